package simulation

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/wire"
)

// deadLinkAfter is how long a real link takes to find that nothing crosses it.
const deadLinkAfter = 50 * time.Second

// A radio is the air between hubs: who hears whom, and how late.
type radio struct {
	report func(format string, args ...any)
	tasks  sync.WaitGroup
	ctx    context.Context

	mu    sync.Mutex
	rng   *rand.Rand
	ports map[ident.ID]*port
	hears map[[2]ident.ID]bool // from, to
	// linked lags behind hears, as a real link is slow to find itself dead.
	linked map[[2]*port]bool
	delay  map[ident.ID]time.Duration // the most that a message to or from the hub takes
	// perByte is the time that a byte takes to cross a link.
	perByte time.Duration
	// The chances that gossip is lost, and that a push comes again later.
	gossipLoss, repeats float64
	adopted             map[ident.ID]bool // at any time so far
	// watch, unless nil, sees each request about to be served, and again after.
	watch func(from, to *port, request wire.Request, served bool)
}

// A port is one run of a hub on the air.
type port struct {
	radio *radio
	id    ident.ID
	hub   atomic.Pointer[hub.Hub]
	dead  atomic.Bool
	lies  atomic.Bool // in what it serves of its own data symbols
}

func (r *radio) with(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *radio) chance(p float64) (yes bool) {
	r.with(func() { yes = r.rng.Float64() < p })
	return yes
}

func (r *radio) upTo(limit time.Duration) (d time.Duration) {
	r.with(func() { d = time.Duration(r.rng.Int64N(int64(limit) + 1)) })
	return d
}

func wait(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// relink makes the links agree with the air, after a time.
func (r *radio) relink(after time.Duration) {
	r.tasks.Go(func() {
		if !wait(r.ctx, after) {
			return
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		now := map[[2]*port]bool{}
		for pair, heard := range r.hears {
			a, b := r.ports[pair[0]], r.ports[pair[1]]
			if heard && r.hears[[2]ident.ID{pair[1], pair[0]}] && a.alive() && b.alive() {
				now[[2]*port{a, b}] = true
			}
		}
		r.linked = now
		for _, p := range r.ports {
			if p.alive() {
				p.hub.Load().LinksChanged()
			}
		}
	})
}

func (p *port) alive() bool { return p != nil && !p.dead.Load() && p.hub.Load() != nil }

func (p *port) neighbours() (ports []*port) {
	p.radio.with(func() {
		for pair := range p.radio.linked {
			if pair[0] == p {
				ports = append(ports, pair[1])
			}
		}
	})
	slices.SortFunc(ports, func(a, b *port) int { return ident.Compare(a.id, b.id) })
	return ports
}

func (p *port) Links() (ids []ident.ID) {
	for _, q := range p.neighbours() {
		ids = append(ids, q.id)
	}
	return ids
}

// cross carries bytes over one link, and reports whether they arrived.
func (p *port) cross(to *port, message []byte) bool {
	r := p.radio
	var limit, transfer time.Duration
	r.with(func() {
		limit, transfer = max(r.delay[p.id], r.delay[to.id], 5*time.Millisecond), time.Duration(len(message))*r.perByte
	})
	if !p.alive() {
		return false
	}
	arrives := wait(r.ctx, transfer+r.upTo(limit)) && to.alive()
	r.with(func() { arrives = arrives && r.hears[[2]ident.ID{p.id, to.id}] })
	return arrives
}

func (p *port) Call(ctx context.Context, route []ident.ID, request []byte) ([]byte, error) {
	m, err := wire.Decode(request)
	if err != nil {
		p.radio.report("a hub sent a request that cannot be read: %v", err)
		return nil, err
	}
	_, isPush := m.(*wire.Push)
	if _, isSpare := m.(*wire.Spare); (isPush || isSpare) && len(route) != 1 {
		p.radio.report("data was sent over %d hops", len(route))
	}
	path := []*port{p}
	for _, id := range route {
		next := path[len(path)-1].neighbours()
		i := slices.IndexFunc(next, func(q *port) bool { return q.id == id })
		if i < 0 {
			return nil, errors.New("no link")
		}
		path = append(path, next[i])
	}
	type answer struct {
		reply []byte
		err   error
	}
	answered := make(chan answer, 2)
	// A request goes on even if its sender has given up.
	lose := func() {
		if wait(ctx, deadLinkAfter) {
			answered <- answer{err: errors.New("a link stopped answering")}
		}
	}
	deliver := func() {
		for i := 1; i < len(path); i++ {
			if !path[i-1].cross(path[i], request) {
				lose()
				return
			}
		}
		reply, err := p.serveAt(path[len(path)-1], len(route) == 1, m, request)
		for i := len(path) - 1; i > 0; i-- {
			if !path[i].cross(path[i-1], reply) {
				lose()
				return
			}
		}
		answered <- answer{reply, err}
	}
	p.radio.tasks.Go(deliver)
	if isPush && p.radio.chance(p.radio.repeats) {
		p.radio.tasks.Go(func() {
			if wait(p.radio.ctx, p.radio.upTo(5*time.Second)) {
				deliver()
			}
		})
	}
	select {
	case a := <-answered:
		return a.reply, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (p *port) serveAt(to *port, linked bool, m wire.Request, request []byte) ([]byte, error) {
	var watch func(from, to *port, request wire.Request, served bool)
	p.radio.with(func() { watch = p.radio.watch })
	if watch != nil {
		watch(p, to, m, false)
		defer watch(p, to, m, true)
	}
	reply, err := to.hub.Load().Serve(p.radio.ctx, p.id, linked, slices.Clone(request))
	if _, reads := m.(*wire.ReadSymbol); reads && to.lies.Load() && len(reply) > 40 {
		reply[20] ^= 1
	}
	if err != nil {
		err = errors.New(err.Error()) // only its text crosses a link
	}
	return reply, err
}

func (p *port) Publish(_ context.Context, record []byte) error {
	// A cover names its hub straight after its signer.
	if hub := ident.ID(record[34:]); record[1] == 'c' && hub != p.id {
		p.radio.with(func() { p.radio.adopted[hub] = true })
	}
	p.flood(nil, record)
	return nil
}

func (p *port) flood(from *port, record []byte) {
	for _, q := range p.neighbours() {
		if q != from && !p.radio.chance(p.radio.gossipLoss) {
			p.radio.tasks.Go(func() {
				if p.cross(q, record) && q.hub.Load().Gossip(record) {
					q.flood(p, record)
				}
			})
		}
	}
}
