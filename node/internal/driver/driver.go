package driver

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/wire"
)

// ErrStopped refuses an event at a hub that is stopping.
var ErrStopped = errors.New("the hub is stopping")

// A Transport carries calls along routes, each of which starts at a link.
type Transport interface {
	Call(ctx context.Context, route []ident.ID, request []byte) ([]byte, error)
}

// A Network is a Transport that links a hub to its neighbours. It calls the
// driver's Serve, Gossip and LinksChanged.
type Network interface {
	Transport
	Links() []ident.ID
	// Background marks calls as bulk work that can wait.
	Background(context.Context) context.Context
}

// Remote is the wire.Network of a collector that is no hub.
type Remote struct{ Transport }

// Call sends a request. The transport gives up once its bytes stand still.
func (r Remote) Call(ctx context.Context, route []ident.ID, request wire.Request) ([]byte, error) {
	return r.Transport.Call(ctx, route, wire.Encode(request))
}

// Each runs work in goroutines.
func (Remote) Each(n, limit int, work func(int)) {
	if n == 1 {
		work(0)
		return
	}
	var group errgroup.Group
	group.SetLimit(limit)
	for i := range n {
		group.Go(func() error { work(i); return nil })
	}
	_ = group.Wait()
}

// A Driver runs a hub, one event at a time. It is safe for concurrent use, and
// is the effect.Env of the hub's jobs.
type Driver struct {
	Remote
	// Hub may be touched only in an event, or through its jobs.
	Hub *hub.Hub

	net        Network
	ctx        context.Context
	stop       context.CancelFunc
	tasks      sync.WaitGroup
	compacting sync.Mutex
	relinked   chan struct{}
	awaited    chan struct{}
	queued     atomic.Bool // a compaction waits for its turn

	mu      sync.Mutex
	core    *Core
	timer   *time.Timer
	waiters map[chan error]uint64 // by receipt
}

// Start opens the store and sets the hub running.
func Start(cfg hub.Config, disk kv.Disk, net Network) (*Driver, error) {
	core, err := Open(cfg, disk, time.Now())
	if err != nil {
		return nil, err
	}
	d := &Driver{
		Remote: Remote{net}, Hub: core.Hub, net: net, core: core, timer: time.NewTimer(0), waiters: map[chan error]uint64{},
		relinked: make(chan struct{}, 1), awaited: make(chan struct{}, 1),
	}
	d.ctx, d.stop = context.WithCancel(context.Background())
	d.tasks.Go(d.keepTime)
	return d, nil
}

// keepTime wakes the hub when it has asked, when its links change, and when its
// disk fills or empties.
func (d *Driver) keepTime() {
	poll, hadRoom := time.NewTicker(time.Second), true
	defer poll.Stop()
	for {
		select {
		case <-d.ctx.Done():
			return
		case <-d.timer.C:
			_ = d.Do(nil) // the hub tells of a refusal itself
		case <-d.relinked:
			_ = d.Do(func() { d.Hub.SetLinks(d.net.Links()) })
		case <-poll.C:
			if hasRoom := d.core.DB.Room() == nil; hasRoom != hadRoom {
				hadRoom = hasRoom
				_ = d.Do(d.Hub.DiskChanged)
			}
		}
	}
}

// Do runs an event, and returns once its commits are synced.
func (d *Driver) Do(event func()) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return ErrStopped
	}
	r, err := d.core.Step(time.Now(), event)
	for _, call := range r.Calls {
		d.tasks.Go(func() { d.send(call) })
	}
	for _, job := range r.Jobs {
		d.tasks.Go(func() { job(d.net.Background(d.ctx), d) })
	}
	if r.Compact && !d.queued.Swap(true) {
		d.tasks.Go(d.compact)
	}
	if !r.Wake.IsZero() {
		d.timer.Reset(time.Until(r.Wake))
	}
	for waiter, receipt := range d.waiters {
		if done, err := d.Hub.Protected(receipt); done || err != nil {
			waiter <- err
			delete(d.waiters, waiter)
		}
	}
	return err
}

func (d *Driver) send(call effect.Call) {
	err := wire.Call(d.ctx, d.Remote, call.Route, call.Request, call.Reply)
	_ = d.Do(func() { call.Then(err) })
}

func (d *Driver) compact() {
	d.compacting.Lock()
	defer d.compacting.Unlock()
	d.queued.Store(false)
	err := d.core.DB.Compact()
	_ = d.Do(func() { d.Hub.Compacted(err) })
}

// Call is the network with the hub itself at the end of the empty route.
func (d *Driver) Call(ctx context.Context, route []ident.ID, request wire.Request) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if len(route) > 0 {
		return d.Remote.Call(ctx, route, request)
	}
	return d.Serve(ident.ID{}, false, wire.Encode(request))
}

// Sleep waits, unless the context or the hub ends first.
func (d *Driver) Sleep(ctx context.Context, period time.Duration) {
	timer := time.NewTimer(period)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	case <-d.ctx.Done():
	}
}

// Serve answers a request, once all that the answer rests on is synced.
func (d *Driver) Serve(from ident.ID, linked bool, request []byte) (reply []byte, err error) {
	if refusal := d.Do(func() { reply, err = d.Hub.Serve(from, linked, request) }); refusal != nil {
		return nil, refusal
	}
	return reply, err
}

// Gossip takes a record that a hub of level 1 has published, and reports
// whether it is worth passing on, which it is to other such hubs.
func (d *Driver) Gossip(raw []byte) (relay bool) {
	_ = d.Do(func() { relay = d.Hub.Learn(raw) && d.Hub.LinksToLevel1() > 1 })
	return relay
}

// LinksChanged has the hub look at its links. It does not block.
func (d *Driver) LinksChanged() { signal(d.relinked) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Awaited tells one listener that somebody has begun to wait for protection.
func (d *Driver) Awaited() <-chan struct{} { return d.awaited }

// WaitProtected returns once a put, and all before it in this run, are protected.
func (d *Driver) WaitProtected(ctx context.Context, receipt uint64) error {
	waiter := make(chan error, 1)
	_ = d.Do(func() { d.waiters[waiter] = receipt })
	signal(d.awaited)
	select {
	case err := <-waiter:
		return err
	case <-d.ctx.Done():
		return ErrStopped
	case <-ctx.Done():
		_ = d.Do(func() { delete(d.waiters, waiter) })
		return ctx.Err()
	}
}

// Look runs an event that changes nothing, even if the hub has stopped.
func (d *Driver) Look(event func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	event()
}

// Close stops the hub. Its network must have stopped calling it.
func (d *Driver) Close() error {
	err := d.Do(d.Hub.Stop)
	d.Look(d.stop)
	d.tasks.Wait()
	d.timer.Stop()
	if errors.Is(err, kv.ErrFull) {
		err = nil // all of that is found out again at the next start
	} else if err != nil {
		err = fmt.Errorf("saving the last marks: %w", err)
	}
	return errors.Join(err, d.core.DB.Close())
}
