package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"filippo.io/age"

	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/mesh"
	"meshnode/node/internal/driver"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store/datadir"
	"meshnode/node/reading"
	"meshnode/node/report"
	"meshnode/topology"
)

type (
	// A Reading is a Meter, a Time and its Values: see [reading.Reading].
	Reading = reading.Reading
	// A Value is a Name, a Kind and its Text: see [reading.Value].
	Value = reading.Value
	// An Origin is the Name and ID of the hub that first stored a reading: see [reading.Origin].
	Origin = reading.Origin
	// Status is a hub's links, margin, sizes and problems: see [report.Status].
	Status = report.Status
	// A ScrubReport says what was checked, damaged and mended: see [report.Scrub].
	ScrubReport = report.Scrub
	// A RepairReport says who was healed and what is left: see [report.Repair].
	RepairReport = report.Repair
	// A Collection says whether it is Complete, and how each hub fared: see [report.Collection].
	Collection = report.Collection
)

// The kinds of Value.
const (
	Number = reading.Number
	Text   = reading.Text
	Bool   = reading.Bool
	Null   = reading.Null
)

// What a Config's zero fields stand for.
const (
	DefaultTolerate    = 2
	DefaultSettle      = 10 * time.Second
	DefaultRepairAfter = 24 * time.Hour
	DefaultWaitFor     = 30 * 24 * time.Hour
	DefaultRetainDelay = 24 * time.Hour
	DefaultScrubEvery  = 7 * 24 * time.Hour
	DefaultCellSize    = 96
)

// Limits on a Config.
const (
	MaxTolerate              = 254
	MinCellSize, MaxCellSize = 4, 2048
)

// This compiles only while the limit is the roster's.
var _ [MaxTolerate]struct{} = [roster.MaxTolerate]struct{}{}

// ErrFull refuses new readings for want of space.
var ErrFull = kv.ErrFull

// ErrRetired refuses new readings at a hub that has been taken out of its mesh.
var ErrRetired = hub.ErrRetired

// Config describes a hub. DataDir, MeshKey and Name are required.
type Config struct {
	DataDir string   // holds the hub's identity and its store
	MeshKey mesh.Key // the same on every hub; see mesh.ReadKey
	Name    string   // 1 to 64 bytes, without commas, control characters or outer spaces

	Listen     []string // multiaddrs such as /ip4/0.0.0.0/tcp/4801
	Peers      []string // neighbours to dial: multiaddrs that end in /p2p/ID
	Interfaces []string // where to discover neighbours: names, or patterns such as "wlan*"
	Allow      []string // unless empty, the only hubs to link with, by name or id

	Tolerate    int           // how many hubs may be lost at once
	CellSize    int           // the most hubs that write under one plan
	Settle      time.Duration // how long the graph must be quiet before a new plan
	RepairAfter time.Duration // how long readings may be without any margin before they are healed
	Retain      time.Duration // how long readings are kept at least; 0 is for ever
	ScrubEvery  time.Duration // negative turns the background scrub off
	MaxDisk     int64         // bytes; 0 leaves only the file system's limit
	// WaitFor is how long an absent hub is waited for while the readings around it still survive
	// another loss. It is 0 by default if RepairAfter is set, and if it is negative.
	WaitFor time.Duration
	// RetainDelay is how long a shorter Retain than the last run's waits if it
	// would expire stored readings, so that a mistake can be undone.
	RetainDelay time.Duration
	// SealTo, unless empty, are the only ones who can read this hub's readings.
	SealTo []age.Recipient
	// Live says that readings come in a steady trickle, so that fewer messages
	// matter more than prompt folding.
	Live   bool
	Rate   int64        // expected bytes an hour; 0 has it measured
	Logger *slog.Logger // nil logs nothing
	// Version is the program's, for Status.
	Version string
}

func (c *Config) complete() error {
	c.Tolerate = cmp.Or(c.Tolerate, DefaultTolerate)
	c.CellSize = cmp.Or(c.CellSize, DefaultCellSize)
	c.Settle = cmp.Or(c.Settle, DefaultSettle)
	if c.WaitFor == 0 && c.RepairAfter == 0 {
		c.WaitFor = DefaultWaitFor
	}
	c.RepairAfter = cmp.Or(c.RepairAfter, DefaultRepairAfter)
	c.RetainDelay = cmp.Or(c.RetainDelay, DefaultRetainDelay)
	c.ScrubEvery = max(cmp.Or(c.ScrubEvery, DefaultScrubEvery), 0)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	switch {
	case c.DataDir == "":
		return errors.New("a hub needs a data folder")
	case c.MeshKey == mesh.Key{}:
		return errors.New("a hub needs a mesh key")
	case !ident.ValidName(c.Name):
		return fmt.Errorf("name %q: it must be 1 to %d bytes of text without commas, control characters or outer spaces", c.Name, ident.MaxName)
	case c.Tolerate < 1 || c.Tolerate > MaxTolerate:
		return fmt.Errorf("tolerate %d: it must be from 1 to %d", c.Tolerate, MaxTolerate)
	case c.CellSize < MinCellSize || c.CellSize > MaxCellSize:
		return fmt.Errorf("cell size %d: it must be from %d to %d", c.CellSize, MinCellSize, MaxCellSize)
	case c.Settle < 0 || c.RepairAfter < 0 || c.Retain < 0 || c.RetainDelay < 0 || c.MaxDisk < 0 || c.Rate < 0:
		return errors.New("settle, repair-after, retain, retain-delay, max-disk and rate cannot be negative")
	}
	return segment.CheckRecipients(c.SealTo)
}

// A Hub is a running member of a mesh. It is safe for concurrent use.
type Hub struct {
	driver *driver.Driver
	mesh   *mesh.Mesh
	books  *bookkeeper
	sealTo []age.Recipient
	close  func() error
}

// CheckDataDir refuses a data folder of an unknown version. It changes nothing.
func CheckDataDir(dir string) error { return datadir.Check(dir) }

// Start opens the hub's folder, creating it if need be, and joins the mesh.
func Start(cfg Config) (_ *Hub, err error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	// The network goes first, so that it stops calling the hub.
	var closers []io.Closer
	closeAll := func() (err error) {
		for _, c := range closers {
			err = errors.Join(err, c.Close())
		}
		return err
	}
	defer func() {
		if err != nil {
			_ = closeAll()
		}
	}()
	claim, err := datadir.Claim(cfg.DataDir)
	if err != nil {
		return nil, err
	}
	closers = append(closers, claim)
	key, err := mesh.Identity(cfg.DataDir)
	if err != nil {
		return nil, err
	}
	h := &Hub{sealTo: cfg.SealTo, close: sync.OnceValue(closeAll)}
	h.mesh, err = mesh.New(mesh.Config{
		Identity: key, Key: cfg.MeshKey, Name: cfg.Name, Logger: cfg.Logger,
		Listen: cfg.Listen, Peers: cfg.Peers, Interfaces: cfg.Interfaces, Allow: cfg.Allow,
	})
	if err != nil {
		return nil, err
	}
	closers = slices.Insert(closers, 0, io.Closer(h.mesh))
	h.driver, err = driver.Start(hub.Config{
		Key: ident.Key{Private: key, Scheme: ident.Ed25519{}}, Level: roster.Level, CellSize: cfg.CellSize,
		Name: cfg.Name, Tolerate: cfg.Tolerate, Live: cfg.Live, Rate: uint64(min(cfg.Rate, 1<<40)),
		Settle: cfg.Settle, RepairAfter: cfg.RepairAfter, ScrubEvery: cfg.ScrubEvery,
		WaitFor: cfg.WaitFor, Retain: cfg.Retain, RetainDelay: cfg.RetainDelay,
		Random: rand.Uint64, Plan: topology.Fit, Version: cmp.Or(cfg.Version, "devel"), Log: cfg.Logger,
	}, kv.Folder{Path: cfg.DataDir, MaxSize: cfg.MaxDisk}, network{h.mesh})
	if err != nil {
		return nil, err
	}
	closers = slices.Insert(closers, 1, io.Closer(h.driver))
	if err := h.mesh.Start(handler{h.driver}); err != nil {
		return nil, err
	}
	h.books = startBookkeeper(h.driver, cfg.Live)
	closers = slices.Insert(closers, 0, io.Closer(h.books))
	return h, nil
}

// Close leaves the mesh and closes the store. It may be called again.
func (h *Hub) Close() error { return h.close() }

// A Receipt stands for a put and all before it in this run. Larger is later.
type Receipt uint64

// Put returns once the readings are synced to the hub's disk. If one is not
// valid, none is stored. Those with no time of arrival are given the present.
// A hub that takes no more fails with [ErrFull] or [ErrRetired].
func (h *Hub) Put(ctx context.Context, readings []Reading) (Receipt, error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	if slices.ContainsFunc(readings, func(r Reading) bool { return r.Received.IsZero() }) {
		now := time.Now()
		readings = slices.Clone(readings)
		for i := range readings {
			if readings[i].Received.IsZero() {
				readings[i].Received = now
			}
		}
	}
	bodies, err := segment.Pack(readings, h.sealTo)
	if err != nil {
		return 0, err
	}
	var receipt uint64
	refusal := h.driver.Do(func() { receipt, err = h.driver.Hub.Put(bodies) })
	h.books.stored(len(readings))
	return Receipt(receipt), cmp.Or(err, refusal)
}

// WaitProtected returns once a receipt's readings would outlive the loss of r
// hubs, or of as many as the hub has links if a plan has settled for fewer.
func (h *Hub) WaitProtected(ctx context.Context, r Receipt) error {
	err := h.driver.WaitProtected(ctx, uint64(r))
	if err == nil {
		h.books.flush(ctx)
	}
	return err
}

// Status is the hub's state now.
func (h *Hub) Status() (s Status) {
	h.driver.Look(func() { s = h.driver.Hub.Status() })
	s.Addrs, s.Problems = append(s.Addrs, h.mesh.Addrs()...), append(s.Problems, h.mesh.Problems()...)
	return s
}

// Scrub checks the hub's segments, and its parity against the sources, and
// mends what it can.
func (h *Hub) Scrub(ctx context.Context) (ScrubReport, error) {
	return h.driver.Hub.Scrub(ctx, h.driver)
}

// Repair has the mesh heal now what is lost, and waits for that.
func (h *Hub) Repair(ctx context.Context) (RepairReport, error) {
	return h.driver.Hub.Repair(ctx, h.driver)
}

// Retire takes hubs, given by name or id, out of the mesh for good. A live one
// hands its readings over, and a lost one is healed at once. It returns when they
// are protected elsewhere, or says which cannot be rebuilt; with writeOff it
// records that loss instead.
func (h *Hub) Retire(ctx context.Context, hubs []string, writeOff bool) (report.Retirement, error) {
	return h.driver.Hub.Retire(ctx, h.driver, hubs, writeOff)
}

// Recent returns the hub's own last n segments, oldest first.
func (h *Hub) Recent(n int) (recent []Segment, err error) {
	err = h.driver.Do(func() {
		for _, s := range h.driver.Hub.Recent(n) {
			recent = append(recent, segmentOf(s))
		}
	})
	return recent, err
}

// AddPeer makes a neighbour of the hub at addr, a multiaddr that ends in /p2p/ID.
func (h *Hub) AddPeer(addr string) error { return h.mesh.AddPeer(addr) }

// RemovePeer drops the link to a hub, given by id, and stops dialling it. The
// link returns if that hub dials this one.
func (h *Hub) RemovePeer(id string) error {
	p, err := decodePeer(id)
	if err == nil {
		h.mesh.RemovePeer(p)
	}
	return err
}
