// Package source is what a hub does for its own readings: it stores them, lays
// them in streams, pushes those to holders, and keeps them protected as the
// mesh changes. docs/design.md derives the order of its writes.
package source

import (
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"sync"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// Config is what a Source works with.
type Config struct {
	Key      ed25519.PrivateKey
	Run      uint64
	Tolerate int
	// MarkDelay is how long a mark waits for a push to ride on.
	MarkDelay time.Duration
	Store     *store.Store
	Net       wire.Network
	// SaveRoster makes every known plan durable.
	SaveRoster func() error
	// Introduce brings a neighbour's roster up to date.
	Introduce func(context.Context, ident.ID) error
	Log       *slog.Logger
}

// Surroundings are the mesh as the hub sees it at one moment.
type Surroundings struct {
	View      *roster.View
	Reachable roster.Routes
	// Links maps each link that is up to a number that changes when it returns.
	Links map[ident.ID]uint64
	// Plan is the one to write under, or nil.
	Plan *roster.Plan
	// Retired says that nothing more may go under it.
	Retired bool
	// Aged is the generation below which readings are past --retain by this
	// disk's clock. The announced floor is higher if the disk has gone back in time.
	Aged uint64
	// Overdue says whether a member's part in a plan is lost for good.
	Overdue func(*roster.Plan, ident.ID) bool
}

// Lost says whether a member's part in a plan cannot be counted on now.
func (s *Surroundings) Lost(p *roster.Plan) func(ident.ID) bool {
	return func(id ident.ID) bool { return !s.Reachable.Has(id) || s.View.Lacks(p.Name, id) }
}

// A Source is safe for concurrent use.
type Source struct {
	Config
	self  ident.ID
	shelf store.Shelf
	ctx   context.Context
	stop  context.CancelFunc
	calls sync.WaitGroup

	// Margins now, and with only the overdue losses; each keeps its own answers.
	margins, lasting roster.Margins

	mu sync.Mutex
	ledger
	around   Surroundings
	streams  map[roster.Name]*stream
	open     *stream // the one being written, if any
	usable   bool    // the open stream gives all the protection to be had
	peers    map[ident.ID]*peer
	next     uint64        // sequence number
	paced    time.Time     // when more may be put again
	progress chan struct{} // closed when more is protected
}

// Open loads the hub's own part of the store.
func Open(cfg Config, v *roster.View) (*Source, error) {
	s := &Source{
		Config: cfg, self: ident.Of(cfg.Key), shelf: cfg.Store.Shelf(store.Key(store.Segments)),
		ledger: newLedger(), streams: map[roster.Name]*stream{}, peers: map[ident.ID]*peer{},
		progress: make(chan struct{}),
	}
	s.around = Surroundings{
		View: v, Reachable: roster.Routes{s.self: s.self},
		Overdue: func(*roster.Plan, ident.ID) bool { return false },
	}
	if err := cfg.Store.Index(store.SeriesIndex, s.loadSeries); err != nil {
		return nil, err
	}
	err := cfg.Store.Index(store.StreamIndex, func(_, value []byte) error {
		var rec streamRecord
		if err := codec.Decode(value, &rec); err != nil {
			return err
		}
		st := s.addStream(v.Plan(rec.Plan))
		if st == nil {
			return errors.New("its plan is not in the roster")
		}
		st.streamRecord, st.durable, st.waitFor = rec, rec.Mark, s.pending()
		return nil
	})
	if err != nil {
		return nil, err
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// Close ends the calls under way and saves the last marks.
func (s *Source) Close() error {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.calls.Wait()
	return s.Flush()
}

// Flush makes the marks durable.
func (s *Source) Flush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.commit(new(change))
}

// Update tells the source how things stand, and lets it act on what is due.
// It must be called about once a second at least.
func (s *Source) Update(around Surroundings) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.around = around
	s.meetPeers()
	for _, p := range around.View.Plans {
		st := s.streams[p.Name]
		if st == nil {
			if st = s.addStream(p); st == nil {
				continue
			}
			s.meetHolders(st)
		}
		st.expired = around.View.Expired(p, around.Reachable)
		if p != around.Plan || around.Retired || around.View.Released(p, s.self) {
			s.close(st)
		} else if s.open != st && !st.Closed {
			s.resume(st)
		}
		s.finalise(st)
	}
	for name, st := range s.streams {
		if around.View.Plan(name) == nil && st.Length == 0 {
			s.close(st)
			delete(s.streams, name)
		}
	}
	s.usable = s.open != nil && s.protects(s.open)
	if s.isDirty() && time.Since(s.dirtied) >= s.MarkDelay {
		_ = s.commit(new(change)) // tried again at the next update
	}
	s.dispatch()
}

// protects reports whether what goes into the stream now is as safe as the
// hub's links allow. If not, spare copies do better.
func (s *Source) protects(st *stream) bool {
	for id := range st.shares {
		if !s.linked(id) {
			return false
		}
	}
	need := min(s.Tolerate, len(s.around.View.PlanLinks(s.self)))
	if len(s.spareTargets()) >= s.Tolerate {
		need = s.Tolerate
	}
	return s.margins.Of(st.plan, st.me, s.around.Lost(st.plan)) >= max(need, st.tolerates)
}

func (s *Source) linked(id ident.ID) bool {
	_, ok := s.around.Links[id]
	return ok
}

func (s *Source) isOwn(id ident.ID) bool { return id == s.self }

// noteDamage records segments that should be on the shelf and are not.
func (s *Source) noteDamage(set span.Set) {
	if len(set) > 0 {
		s.damaged = s.damaged.Union(set.Intersect(s.have))
		s.announceProgress()
	}
	if len(set.Intersect(s.again)) > 0 {
		// Until they are checked, any of the streams being put again may be the one.
		for _, st := range s.streams {
			st.broken = st.broken || st.Queued > 0 && !st.expired
		}
	}
}

func (s *Source) announceProgress() {
	close(s.progress)
	s.progress = make(chan struct{})
}
