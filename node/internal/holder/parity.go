package holder

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// chunkSize is small because each fold writes its chunks again.
const chunkSize = 1 << 10

func (id ParityID) prefix() []byte {
	return binary.BigEndian.AppendUint16(store.Key(store.Parity, id.Plan[:]), uint16(id.Index))
}

func (id ParityID) key(position uint64) []byte {
	return append(id.prefix(), store.Number(position)...)
}

// Chunks widens a range to whole chunks of a parity symbol of that length.
func Chunks(r span.Range, length uint64) span.Range {
	return span.Range{From: r.From / chunkSize * chunkSize, To: min((r.To+chunkSize-1)/chunkSize*chunkSize, length)}
}

// lengths returns how much of each term is in a parity symbol.
func (h *Holder) lengths(p *roster.Plan, me, index int) []uint64 {
	terms := p.Matrix.Hubs[me].Parity[index]
	lengths := make([]uint64, len(terms))
	for i, term := range terms {
		lengths[i] = p.Layout(term.Hub).Length(h.tallies[streamID{p.Name, p.Members[term.Hub]}].Folded, term.Symbol)
	}
	return lengths
}

func longest(lengths []uint64) uint64 { return slices.Max(append([]uint64{0}, lengths...)) }

// readParity returns what there is of a range, and notes any damage.
func (h *Holder) readParity(id ParityID, r span.Range, length uint64) (out wire.Bytes) {
	r.To = min(r.To, length)
	if r.From >= r.To {
		return out
	}
	out.Data = make([]byte, r.Size())
	var found span.Ranges
	whole := Chunks(r, length)
	h.store.Each(id.prefix(), id.key(whole.From), func(key, chunk []byte) bool {
		start := store.LastNumber(key)
		end := min(start+chunkSize, length)
		// A chunk of another length is an old version, which damage can bring back.
		if from := max(start, r.From); start < r.To && start+uint64(len(chunk)) == end {
			copy(out.Data[from-r.From:], chunk[from-start:])
			found = found.Union(span.Of(start, end))
		}
		return start+chunkSize < r.To
	})
	if missing := span.Of(whole.From, whole.To).Minus(found); len(missing) > 0 {
		h.damaged[id] = h.damaged[id].Union(missing)
	}
	out.Known = found.Intersect(span.Of(r.From, r.To))
	return out
}

// writeParity stores the chunks that are known, and removes the others.
func writeParity(b *store.Batch, id ParityID, whole span.Range, parity []byte, known span.Ranges) {
	for at := whole.From; at < whole.To; at += chunkSize {
		if end := min(at+chunkSize, whole.To); known.Covers(span.Range{From: at, To: end}) {
			b.Put(id.key(at), parity[at-whole.From:end-whole.From])
		} else {
			b.Delete(id.key(at))
		}
	}
}

func (h *Holder) parity(p *roster.Plan, index int) (me int, err error) {
	me, ok := p.Index(h.self)
	if !ok || index >= len(p.Matrix.Hubs[me].Parity) {
		return 0, fmt.Errorf("plan %s gives this hub no parity symbol %d", p.Name, index)
	}
	return me, nil
}

// Equation reads a parity symbol with its lengths and copies, all of one moment.
func (h *Holder) Equation(p *roster.Plan, index int, r span.Range) (*wire.Equation, error) {
	me, err := h.parity(p, index)
	if err != nil {
		return nil, err
	}
	terms := p.Matrix.Hubs[me].Parity[index]
	lengths := h.lengths(p, me, index)
	unfolded := func(i int) span.Ranges {
		t := h.tallies[streamID{p.Name, p.Members[terms[i].Hub]}]
		return span.Of(max(lengths[i], r.From), min(p.Layout(terms[i].Hub).Length(t.Received, terms[i].Symbol), r.To))
	}
	for {
		size := r.Size()
		for i := range terms {
			size += unfolded(i).Size()
		}
		if size <= wire.MaxData {
			break
		}
		r.To = r.From + r.Size()/2
		if r.Size() > chunkSize {
			r.To -= r.To % chunkSize
		}
	}

	eq := &wire.Equation{Range: r, Terms: make([]wire.Term, len(terms))}
	eq.Parity = h.readParity(ParityID{p.Name, index}, r, longest(lengths))
	for i, term := range terms {
		eq.Terms[i].Folded = lengths[i]
		for _, part := range unfolded(i) {
			st, err := h.stream(p, p.Members[term.Hub])
			if err != nil {
				return nil, err
			}
			layout := st.share.Layout
			held := span.Range{
				From: st.share.Size(layout.Offset(term.Symbol, part.From)),
				To:   st.share.Size(layout.Offset(term.Symbol, part.To-1) + 1),
			}
			copies, _ := h.readCopies(st, held)
			eq.Terms[i].Copy = st.symbolFrom(term.Symbol, part, copies, held.From)
		}
	}
	return eq, nil
}

// Lengths returns the length of each parity symbol held under a plan.
func (h *Holder) Lengths(p *roster.Plan) (lengths []uint64) {
	if me, ok := p.Index(h.self); ok {
		for index := range p.Matrix.Hubs[me].Parity {
			lengths = append(lengths, longest(h.lengths(p, me, index)))
		}
	}
	return lengths
}

// A Fault is parity that is known to be missing.
type Fault struct {
	ParityID
	span.Ranges
}

// Faults lists the damage, in order.
func (h *Holder) Faults() (faults []Fault) {
	for id, ranges := range h.damaged {
		faults = append(faults, Fault{id, ranges})
	}
	slices.SortFunc(faults, func(a, b Fault) int { return cmp.Or(roster.CompareNames(a.Plan, b.Plan), a.Index-b.Index) })
	return faults
}

// Suspect marks parity that does not agree with its sources, for mending.
func (h *Holder) Suspect(id ParityID, r span.Ranges) {
	h.damaged[id] = h.damaged[id].Union(r)
}

// Mend replaces whole chunks of a parity symbol with those worked out for an
// earlier Equation. It does nothing if more has been folded into the range since.
func (h *Holder) Mend(p *roster.Plan, index int, eq *wire.Equation, right wire.Bytes) error {
	me, err := h.parity(p, index)
	if err != nil {
		return err
	}
	lengths := h.lengths(p, me, index)
	whole := Chunks(eq.Range, longest(lengths))
	for i, length := range lengths {
		if then := eq.Terms[i].Folded; length != then && then < whole.To && length > whole.From || length < then {
			return nil
		}
	}
	var b store.Batch
	var mended span.Ranges
	id := ParityID{p.Name, index}
	for at := whole.From; at < whole.To; at += chunkSize {
		if end := min(at+chunkSize, whole.To); right.Known.Covers(span.Range{From: at, To: end}) {
			b.Put(id.key(at), right.Data[at-eq.Range.From:end-eq.Range.From])
			mended = mended.Union(span.Of(at, end))
		}
	}
	if err := h.store.Refusal(); err != nil {
		return err
	}
	h.store.Commit(&b)
	h.damaged[id] = h.damaged[id].Minus(mended)
	if len(h.damaged[id]) == 0 {
		delete(h.damaged, id)
	}
	return nil
}
