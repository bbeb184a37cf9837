package simulation

import (
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// An inspector reads every commit, and after each that takes something away proves
// again that the promised puts survive every set of losses that they must.
type inspector struct {
	*world
	harmed []*site // and not yet mended or healed: they count as lost

	codes   map[roster.Name]*code
	layings map[label][]laying
	streams map[stream][]place
	// spoke says when each hub's announcements first reached any disk, by number.
	spoke map[ident.ID]map[uint64]time.Duration
	// relied are the disks that each put's last proof rests on.
	relied  map[*put]crowd
	scratch system
}

type stream struct {
	plan   roster.Name
	source ident.ID
}

func newInspector(w *world) *inspector {
	return &inspector{
		world: w, codes: map[roster.Name]*code{}, layings: map[label][]laying{}, streams: map[stream][]place{},
		spoke: map[ident.ID]map[uint64]time.Duration{}, relied: map[*put]crowd{},
	}
}

func (in *inspector) column(s *site) *column {
	if s.disk.column == nil {
		s.disk.column = readColumn(s.id, s.disk.records)
	}
	return s.disk.column
}

func readColumn(owner ident.ID, records image) *column {
	c := &column{
		owner: owner, segments: map[label]bool{}, spares: map[label][]ident.ID{},
		parts: map[roster.Name]*part{}, letGo: map[series]span.Ranges{},
	}
	for _, r := range records {
		key := []byte(r.key)
		c.enter(key, content(key, r.value))
	}
	return c
}

// A loss is what one commit has taken from a disk.
type loss struct {
	wholesale bool // segments, places, parity or a plan
	spares    []label
	// shifted are the positions at which unfolded bytes have been folded or dropped.
	shifted map[*code]span.Range
}

func (in *inspector) committed(s *site, ops []kv.Op) {
	var gone loss
	if c := s.disk.column; c != nil {
		for _, op := range ops {
			in.weigh(c, op, &gone)
		}
		for _, op := range ops {
			c.enter(op.Key, content(op.Key, op.Value))
		}
	} else {
		gone.wholesale = true
	}
	in.remember(s, ops)
	if !gone.wholesale && gone.spares == nil && gone.shifted == nil {
		return
	}
	for _, p := range in.model.puts {
		if in.relied[p].has(s) && in.touches(gone, p) {
			in.prove(p, "after a commit of "+s.name)
		}
	}
}

// weigh adds what an op takes from a column to a loss.
func (in *inspector) weigh(c *column, op kv.Op, gone *loss) {
	deletes := op.Value == nil
	switch kind, rest := kindOf(op.Key); kind {
	case "s", "p", "f":
		gone.wholesale = gone.wholesale || deletes
	case "iR":
		gone.wholesale = gone.wholesale || deletes && c.parts[rest.plan()] != nil
	case "iS":
		more := readLetGo(content(op.Key, op.Value)).Minus(c.letGo[series(rest)])
		gone.wholesale = gone.wholesale || len(more) > 0
	case "c":
		if deletes {
			gone.spares = append(gone.spares, label(rest[idSize:]))
		}
	case "u", "iY":
		plan, source := rest.plan(), rest.id()
		if c.parts[plan] == nil {
			return
		}
		old := c.parts[plan].tallies[source]
		switch {
		case deletes && kind == "iY":
			gone.wholesale = true
		case deletes:
			gone.shift(in.codes[plan], source, span.Range{From: old.folded, To: old.received})
		case kind == "iY":
			if t := readTally(op.Value); t.folded != old.folded || t.received < old.received {
				gone.shift(in.codes[plan], source, span.Range{From: min(old.folded, t.folded), To: max(old.received, t.folded)})
			}
		}
	}
}

func (l *loss) shift(c *code, source ident.ID, r span.Range) {
	hub, _ := c.Index(source)
	at := c.positions(hub, r)
	if l.shifted == nil {
		l.shifted = map[*code]span.Range{}
	} else if old, ok := l.shifted[c]; ok {
		at = span.Range{From: min(at.From, old.From), To: max(at.To, old.To)}
	}
	l.shifted[c] = at
}

// touches reports whether a loss can bear on a put. Parity mixes only bytes of the same position.
func (in *inspector) touches(gone loss, p *put) bool {
	if gone.wholesale || slices.Contains(gone.spares, p.label) {
		return true
	}
	return slices.ContainsFunc(in.layings[p.label], func(at laying) bool {
		shifted, own := gone.shifted[at.code], at.positions(at.hub, at.Range)
		return shifted.From < own.To && own.From < shifted.To
	})
}

// remember keeps what the disks may yet lose: plans, places, and when hubs spoke.
func (in *inspector) remember(s *site, ops []kv.Op) {
	for _, op := range ops {
		if kind, rest := kindOf(op.Key); kind == "iR" && op.Value != nil {
			in.rememberRecord(rest.plan(), op.Value[:len(op.Value)-4])
		}
	}
	for _, op := range ops {
		if kind, rest := kindOf(op.Key); kind == "p" && op.Value != nil {
			in.lay(stream{rest.plan(), s.id}, readPlace(s.id, op.Value))
		}
	}
}

func (in *inspector) rememberRecord(key roster.Name, raw []byte) {
	switch kind, signer, body := signedRecord(raw); {
	case kind == 'p' && in.codes[key] == nil:
		p := &roster.Plan{Name: key}
		if err := codec.Decode(body, p); err != nil {
			panic(err)
		}
		in.codes[key] = in.codeOf(p)
	case kind == 'a':
		if in.spoke[signer] == nil {
			in.spoke[signer] = map[uint64]time.Duration{}
		}
		if number := body.number(); in.spoke[signer][number] == 0 {
			in.spoke[signer][number] = in.elapsed
		}
	}
}

// lay notes a place. A disk that has gone back in time may lay a segment over one that no holder has.
func (in *inspector) lay(st stream, pl place) {
	if slices.Contains(in.streams[st], pl) {
		return
	}
	c := in.codes[st.plan]
	hub, _ := c.Index(st.source)
	in.streams[st] = append(slices.DeleteFunc(in.streams[st], func(old place) bool {
		overlaid := old.From < pl.To && pl.From < old.To
		if overlaid {
			same := func(at laying) bool { return at == laying{c, hub, old.Range} }
			in.layings[old.segment] = slices.DeleteFunc(in.layings[old.segment], same)
		}
		return overlaid
	}), pl)
	in.layings[pl.segment] = append(in.layings[pl.segment], laying{c, hub, pl.Range})
}

const unprotected = "%s, put %d at %s, which must survive %d losses, cannot be rebuilt without %v"

// prove fails unless a put survives the harmed hubs' loss and as many more as it was promised. Where
// more are harmed than that and it has survived them, no hub may make away with it.
func (in *inspector) prove(p *put, when string) {
	delete(in.relied, p)
	if p.promise == 0 || p.forfeit || in.mayExpire(*p) || len(in.failures) > 0 {
		return
	}
	lost, further := crowdOf(in.harmed...), p.promise-len(in.harmed)
	if further < 0 {
		lost = 0
	}
	var relied crowd
	if fatal, found := in.breaks(p, lost, 0, further, &relied); found {
		in.errorf(unprotected, when, p.number, p.site.name, p.promise, names(in.sitesIn(fatal)))
	}
	in.relied[p] = relied
}

func (in *inspector) proveAll(when string) {
	for _, p := range in.model.puts {
		in.prove(p, when)
	}
}

// forfeitWeak follows the harming of a disk. A put that was promised fewer losses than there now are
// may be gone, which a collector must still say.
func (in *inspector) forfeitWeak() {
	for _, p := range in.model.puts {
		exposed, atHome := isPromised(*p) && p.promise < len(in.harmed), p.stored && !p.site.gone
		if exposed && !atHome && !in.canRebuild(p, crowdOf(in.harmed...)) {
			p.forfeit = true
		}
	}
}

// mended is for a mesh that has settled, in which only some hubs still count as lost.
func (in *inspector) mended(stillLost []*site) {
	in.harmed = stillLost
	for _, p := range in.model.puts {
		if p.forfeit && in.canRebuild(p, 0) {
			p.forfeit = false
		} else if p.forfeit {
			p.withdraw()
		}
	}
	in.proveAll("in a settled mesh")
}
