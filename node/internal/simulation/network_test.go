package simulation

import (
	"errors"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

const (
	// deadLinkAfter is how long a real link takes to find that nothing crosses it.
	deadLinkAfter = 50 * time.Second
	// framing is what a message costs on the air beside its own bytes, with its acknowledgement.
	framing = 100
)

// A radio is the air between hubs: who hears whom, and how late.
type radio struct {
	world *world
	rng   *rand.Rand
	// perByte is the time that a byte takes to cross a link.
	perByte time.Duration
	// The chances that news of records is lost, and that a push comes again later.
	newsLoss, repeats float64
	bytes             int64 // on the air so far, over all hops
	changes           int64 // of those, all but the audits', which go on regardless of changes
	// watch, unless nil, sees each request about to be served, and again after.
	watch func(from, to *port, request wire.Request, served bool)
	// alter, unless nil, may change a request on its way.
	alter func(from *port, request wire.Request)
	// answer, unless nil, may give the reply to a request in place of the hub.
	answer func(to *port, request wire.Request) []byte
}

func (r *radio) upTo(limit time.Duration) time.Duration {
	return time.Duration(r.rng.Int64N(int64(limit) + 1))
}

func (s *site) hears(other *site) bool { return slices.Contains(s.heard, other) }

// relink makes the links agree with the air, after a time: a real link is slow to find itself dead.
func (r *radio) relink(after time.Duration) {
	r.world.after(after, func() {
		for _, s := range r.world.sites {
			if !s.port.alive() {
				continue
			}
			var links []*port
			for _, other := range s.heard {
				if other.hears(s) && other.port.alive() {
					links = append(links, other.port)
				}
			}
			if p := s.port; !slices.Equal(links, p.links) {
				// A link to a hub that has started again went down first.
				p.setLinks(slices.DeleteFunc(slices.Clone(links), func(q *port) bool { return !slices.Contains(p.links, q) }))
				p.setLinks(links)
			}
		}
	})
}

func (p *port) setLinks(links []*port) {
	var ids []ident.ID
	since := make([]time.Duration, len(links))
	for i, q := range links {
		ids, since[i] = append(ids, q.site.id), min(p.linkedSince(q), p.world.elapsed)
	}
	p.links, p.since = links, since
	_ = p.Do(func() { p.Hub.SetLinks(ids) })
}

const never = time.Duration(math.MaxInt64)

func (p *port) linkedSince(q *port) time.Duration {
	if i := slices.Index(p.links, q); i >= 0 {
		return p.since[i]
	}
	return never
}

// A flight is one call on its way there and back.
type flight struct {
	radio   *radio
	path    []*port
	request wire.Request
	then    func([]byte, error) // nil once it has been called
}

func (r *radio) call(from *port, route []ident.ID, request wire.Request, then func([]byte, error)) {
	w := r.world
	f := &flight{r, append(make([]*port, 0, len(route)+1), from), request, then}
	if r.alter != nil {
		r.alter(from, request)
	}
	_, isPush := request.(*wire.Push)
	if _, isSpare := request.(*wire.Spare); (isPush || isSpare) && len(route) != 1 {
		w.errorf("data was sent over %d hops", len(route))
	}
	for _, id := range route {
		next := f.path[len(f.path)-1].links
		i := slices.IndexFunc(next, func(q *port) bool { return q.site.id == id })
		if i < 0 {
			f.fail(time.Millisecond, "no link")
			return
		}
		f.path = append(f.path, next[i])
	}
	if _, isNews := request.(*wire.News); isNews && r.rng.Float64() < r.newsLoss {
		f.fail(r.upTo(time.Second), "the news was lost")
		return
	}
	b := wire.Encode(request)
	f.forward(0, b)
	if isPush && r.rng.Float64() < r.repeats {
		w.after(r.upTo(5*time.Second), func() { f.forward(0, b) })
	}
}

func (f *flight) end(reply []byte, err error) {
	if then := f.then; then != nil && f.path[0].alive() {
		f.then = nil
		then(reply, err)
	}
}

func (f *flight) fail(after time.Duration, why string) {
	w := f.radio.world
	w.after(after, func() { f.end(nil, errors.New(why)) })
}

// cross carries bytes over one link. A request goes on even if its sender has given up.
func (f *flight) cross(from, to *port, message []byte, arrive func()) {
	r, w := f.radio, f.radio.world
	if !from.alive() {
		f.fail(deadLinkAfter, "a link stopped answering")
		return
	}
	r.bytes += int64(len(message) + framing)
	if _, audits := f.request.(*wire.AskUsage); !audits {
		r.changes += int64(len(message) + framing)
	}
	took := time.Duration(len(message))*r.perByte + r.upTo(max(from.site.delay, to.site.delay, 5*time.Millisecond))
	w.after(took, func() {
		if !to.alive() || !to.site.hears(from.site) {
			f.fail(deadLinkAfter, "a link stopped answering")
			return
		}
		if w.trace != nil {
			w.tracef("%s to %s: %T, %d bytes, %08x", from.site.name, to.site.name, f.request, len(message), crc32.ChecksumIEEE(message))
		}
		arrive()
	})
}

func (f *flight) forward(hop int, request []byte) {
	if hop < len(f.path)-1 {
		f.cross(f.path[hop], f.path[hop+1], request, func() { f.forward(hop+1, request) })
		return
	}
	from, to, r := f.path[0], f.path[hop], f.radio
	if to.site.level == 1 {
		r.world.checkFitsLevel1(to, f.request)
	}
	if r.watch != nil {
		r.watch(from, to, f.request, false)
	}
	if r.answer != nil {
		if reply := r.answer(to, f.request); reply != nil {
			f.back(hop, reply, nil)
			return
		}
	}
	reply, err := to.serve(from.site.id, hop == 1, slices.Clone(request))
	if r.watch != nil {
		r.watch(from, to, f.request, true)
	}
	if _, reads := f.request.(*wire.ReadSymbol); reads && to.lies && len(reply) > 40 {
		reply[20] ^= 1
	}
	if err != nil {
		err = errors.New(err.Error()) // only its text crosses a link
	}
	f.back(hop, reply, err)
}

func (f *flight) back(hop int, reply []byte, err error) {
	if hop == 0 {
		f.end(reply, err)
		return
	}
	f.cross(f.path[hop], f.path[hop-1], reply, func() { f.back(hop-1, reply, err) })
}

// checkFitsLevel1 fails if a hub of level 1 is sent what it would get wrong.
func (w *world) checkFitsLevel1(to *port, request wire.Request) {
	switch m := request.(type) {
	case *wire.Exchange:
		if slices.ContainsFunc(m.Offer, func(raw []byte) bool { return len(raw) > 1 && raw[1] == 'r' }) && !to.site.leaving {
			w.errorf("%s, of level 1, was offered a record that it cannot read", to.site.name)
		}
	case *wire.Push:
		if p := to.Hub.View().Plan(m.Plan); p != nil && len(m.Data) > 0 && mixes(p, to.site.id) {
			w.errorf("%s, of level 1, was given two terms of one source for a parity symbol", to.site.name)
		}
	}
}

func mixes(p *roster.Plan, holder ident.ID) bool {
	me, _ := p.Index(holder)
	for _, terms := range p.Matrix.Hubs[me].Parity {
		seen := map[int]bool{}
		for _, t := range terms {
			if seen[t.Hub] {
				return true
			}
			seen[t.Hub] = true
		}
	}
	return false
}
