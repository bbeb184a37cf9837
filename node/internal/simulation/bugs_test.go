package simulation

import (
	"slices"
	"strings"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// Each planted bug breaks one rule from outside, in a hub's messages or on its
// disk, just as a hub with that bug would.

// foldEarly is for one source only, which takes the early marks for a disk gone back in time.
func foldEarly(w *world) {
	w.radio.alter = func(from *port, request wire.Request) {
		if m, ok := request.(*wire.Push); ok && from.site == w.sites[0] {
			m.Mark = m.Range.To
		}
	}
}

// foldTwice adds a repeated push's term again, which cancels it and leaves the parity as it was before.
func foldTwice(w *world) {
	before := map[*wire.Push]image{}
	w.radio.watch = func(_, to *port, request wire.Request, served bool) {
		m, ok := request.(*wire.Push)
		if !ok || served {
			return
		}
		old, repeated := before[m]
		if !repeated {
			before[m] = to.disk.image()
		}
		for _, r := range old {
			if isKind(store.Parity)(r) && len(to.disk.Get([]byte(r.key))) == len(r.value) {
				to.disk.apply([]kv.Op{{Key: []byte(r.key), Value: r.value}})
			}
		}
	}
}

// erase deletes the records with a prefix, in a commit of its own.
func (p *port) erase(prefix []byte) {
	var ops []kv.Op
	for _, r := range p.disk.records {
		if strings.HasPrefix(r.key, string(prefix)) {
			ops = append(ops, kv.Op{Key: []byte(r.key)})
		}
	}
	if len(ops) > 0 && p.alive() {
		p.disk.apply(ops)
	}
}

// whenHubsCall has a hub misbehave each time that it makes a call.
func whenHubsCall(misbehave func(p *port, v *roster.View)) func(*world) {
	return func(w *world) {
		w.radio.alter = func(from *port, _ wire.Request) { misbehave(from, from.Hub.View()) }
	}
}

// dropParityEarly does not wait for a plan's other writers.
func dropParityEarly(p *port, v *roster.View) {
	for _, plan := range v.Plans {
		if slices.ContainsFunc(plan.Writers(), func(id ident.ID) bool { return v.Released(plan, id) }) {
			p.erase(store.Key(store.Parity, plan.Name[:]))
		}
	}
}

// deletePlacesEarly does not wait for the holders to drop their parity.
func deletePlacesEarly(p *port, v *roster.View) {
	for _, plan := range v.PlansOf(p.site.id) {
		if v.Released(plan, p.site.id) {
			p.erase(store.Key(store.Places, plan.Name[:]))
		}
	}
}

// deleteSegmentsEarly deletes what has expired, though parity that others need covers it.
func deleteSegmentsEarly(p *port, _ *roster.View) {
	for _, put := range p.world.model.puts {
		if put.site == p.site && put.stored && p.world.mayExpire(*put) {
			p.erase(store.Key(store.Segments, put.label[:]))
		}
	}
}

// dropSparesOfTheLost does not wait for their adoption.
func dropSparesOfTheLost(p *port, _ *roster.View) {
	for _, s := range p.site.near {
		if s.gone {
			p.erase(store.Key(store.Spares, s.id[:]))
		}
	}
}

func (p *port) key() ident.Key { return ident.Key{Private: p.site.key, Scheme: p.world.scheme} }

// tell gives a record to a hub's neighbours.
func (p *port) tell(body roster.Body) {
	raw := roster.Sign(p.key(), body)
	for _, other := range p.links {
		p.world.after(0, func() { _ = other.Do(func() { other.Hub.Learn(raw) }) })
	}
}

// releaseEarly says that the hub has moved out of a plan as soon as it is asked to.
func releaseEarly(p *port, v *roster.View) {
	for _, plan := range v.PlansOf(p.site.id) {
		if own := v.Hubs[p.site.id]; !v.Released(plan, own.Hub) && v.Draining(plan, plan.Writers()) {
			forged := *own
			forged.Number, forged.Moved = own.Number+1000, own.Moved.Union(span.Of(plan.Generation, plan.Generation+1))
			p.tell(&forged)
		}
	}
}

// coverWithoutAdopting calls a lost neighbour healed, with none of its readings in hand.
func coverWithoutAdopting(p *port, v *roster.View) {
	for _, s := range p.site.near {
		if a := v.Hubs[s.id]; s.gone && a != nil && len(v.Covers[s.id]) == 0 {
			cover := &roster.Cover{Hub: s.id, Number: a.Number, Whole: true}
			for _, plan := range v.PlansOf(s.id) {
				cover.Ends = append(cover.Ends, roster.End{Plan: plan.Name, Offset: 1 << 30, Final: true})
			}
			p.tell(cover)
		}
	}
}

// clearBeforePushes has a source tell each holder to let go of something, just before its push comes.
func clearBeforePushes(fill func(m *wire.Clearance, held *wire.Holdings, push *wire.Push)) func(*world) {
	return func(w *world) {
		w.radio.watch = func(from, to *port, request wire.Request, served bool) {
			push, ok := request.(*wire.Push)
			if !ok || served {
				return
			}
			var held wire.Holdings
			reply, err := to.serve(from.site.id, true, wire.Encode(&wire.AskHoldings{Source: from.site.id}))
			if err != nil || wire.DecodeReply(reply, &held) != nil {
				return
			}
			m := &wire.Clearance{Source: from.site.id, Holder: to.site.id, Epoch: held.Epoch}
			fill(m, &held, push)
			m.Sign(from.key())
			_, _ = to.serve(from.site.id, true, wire.Encode(m))
		}
	}
}

// allSpares lets spare copies go before their readings are below a mark.
func allSpares(m *wire.Clearance, held *wire.Holdings, _ *wire.Push) { m.Spares = held.Spares }

// allBeyondOldMarks ends earlier streams before what lay beyond their marks is in the new one.
func allBeyondOldMarks(m *wire.Clearance, held *wire.Holdings, push *wire.Push) {
	for _, h := range held.Held {
		if h.Plan != push.Plan {
			m.Ends = append(m.Ends, roster.End{Plan: h.Plan, Offset: h.Mark, Final: true})
		}
	}
}

// signForAnything has a hub sign for all that its adopter offers, without taking any of it.
func signForAnything(w *world) {
	w.radio.answer = func(to *port, request wire.Request) []byte {
		offer, ok := request.(*wire.GiveBack)
		if !ok {
			return nil
		}
		taken := &wire.Taken{GiveBack: *offer}
		taken.Sign(to.key())
		return codec.Append(nil, taken)
	}
}

func expireEarly(w *world) { w.alterConfig = func(cfg *hub.Config) { cfg.Retain /= 2 } }

// hideTheMissing has a collector report only the hubs that it could read or rebuild.
func hideTheMissing(w *world) {
	w.alterReport = func(c *report.Collection) {
		c.Hubs = slices.DeleteFunc(c.Hubs, func(o report.Outcome) bool { return o.Source == report.Missing })
		c.Complete = true
	}
}

// acceptPartOfAHub has a collector take a hub for rebuilt once any of its readings have come.
func acceptPartOfAHub(w *world) {
	w.alterReport = func(c *report.Collection) {
		nothingCame := func(o report.Outcome) bool { return o.Source == report.Missing && o.Readings == 0 }
		c.Complete = !slices.ContainsFunc(c.Hubs, nothingCame)
	}
}
