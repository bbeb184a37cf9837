package roster

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"slices"

	"meshnode/erasure"
	"meshnode/internal/ident"
)

// Most of a record its reader has already: the ids of hubs, and what a plan kept
// of the one before. So records cross a link packed: bytes as they are, then a
// token that stands for others, and so on. A token is one of these kinds, and a number.
const (
	zerosToken  = iota // so many, or with 0 the end
	knownToken         // an id that the reader offered or has been given
	memberToken        // an id in one of its plans
	parityToken        // a parity symbol of one of those
	idToken            // a new id follows
	tokenKinds
)

const (
	minZeros = 4
	// MaxBases is how many plans a reader may offer.
	MaxBases = 4
)

// Familiar is what a reader has that records may repeat.
type Familiar struct {
	Hubs  []ident.ID
	Plans []*Plan
}

// Familiar returns what some records probably repeat, for a hub with that horizon.
func (v *View) Familiar(entries []Entry, self ident.ID, h *Horizon) (f Familiar) {
	subjects := map[Initials]bool{}
	for _, e := range entries {
		subjects[e.About[0]] = true
	}
	if subjects[Initials{}] { // perhaps a plan
		for _, id := range slices.Concat([]ident.ID{self}, v.Neighbours(self)) {
			if p := v.Latest(id); p != nil && len(f.Plans) < MaxBases && !slices.Contains(f.Plans, p) {
				f.Plans = append(f.Plans, p)
			}
		}
		delete(subjects, Initials{})
		if v.Latest(self) == nil {
			f.Hubs = h.Hubs
			return f
		}
	}
	ids := map[ident.ID]bool{}
	add := func(a *Announcement) {
		ids[a.Hub] = true
		for _, id := range a.Neighbours() {
			ids[id] = true
		}
	}
	// Of a hub that has announced itself before, that announcement says most.
	for id, a := range v.Hubs {
		if subjects[Initials(id[:])] {
			delete(subjects, Initials(id[:]))
			add(a)
		}
	}
	for _, a := range v.Hubs {
		if len(subjects) > 0 && slices.ContainsFunc(a.Links, func(id ident.ID) bool { return subjects[Initials(id[:])] }) {
			add(a)
		}
	}
	f.Hubs = ident.Sorted(ids)
	return f
}

// hubs lists the ids in a record, in the order in which they stand there.
func (r *record) hubs() []ident.ID {
	signer := []ident.ID{r.signer}
	switch body := r.body.(type) {
	case *Announcement:
		return slices.Concat(signer, body.Links, body.Silent, body.Owed)
	case *Plan:
		return append(signer, body.Members...)
	}
	return append(signer, r.subject())
}

func (p *Plan) parities() (all [][]erasure.Term) {
	for _, column := range p.Matrix.Hubs {
		all = append(all, column.Parity...)
	}
	return all
}

// parityAmong returns the bytes that a parity symbol of the plan would have in one
// with those members, or nil if it has a term of another hub.
func (p *Plan) parityAmong(members []ident.ID, terms []erasure.Term) []byte {
	b := binary.AppendUvarint(nil, uint64(len(terms)))
	for _, t := range terms {
		hub, found := slices.BinarySearchFunc(members, p.Members[t.Hub], ident.Compare)
		if !found {
			return nil
		}
		b = append(binary.AppendUvarint(binary.AppendUvarint(b, uint64(hub)), uint64(t.Symbol)), t.Coefficient)
	}
	return b
}

// Pack returns records for a reader who has hubs with those initials, and those plans.
// One that the roster lacks is empty. Should other hubs have the same initials, the
// reader gets other bytes than were packed.
func (r *Roster) Pack(keys []Name, hubs []Initials, plans []Name) [][]byte {
	p := packer{offered: make(map[Initials]int, len(hubs)), given: map[ident.ID]int{}, next: len(hubs), bases: make([]*Plan, len(plans))}
	for i, initials := range hubs {
		p.offered[initials] = i
	}
	for i, name := range plans {
		if rec := r.records[name]; rec != nil {
			p.bases[i], _ = rec.body.(*Plan)
		}
	}
	packed := make([][]byte, len(keys))
	for i, key := range keys {
		if rec := r.records[key]; rec != nil {
			packed[i] = p.record(rec)
		}
	}
	return packed
}

type packer struct {
	offered   map[Initials]int
	given     map[ident.ID]int
	next      int
	bases     []*Plan // nil for one that this roster lacks
	out, rest []byte
}

func (p *packer) record(rec *record) []byte {
	p.out, p.rest = nil, rec.signedPart()
	for _, id := range rec.hubs() {
		if p.skipTo(id[:]) {
			p.id(id)
		}
	}
	if plan, ok := rec.body.(*Plan); ok {
		numbers := map[string]int{}
		for b, base := range p.bases {
			if base == nil {
				continue
			}
			for n, terms := range base.parities() {
				numbers[string(base.parityAmong(plan.Members, terms))] = n*MaxBases + b
			}
		}
		for _, terms := range plan.parities() {
			b := plan.parityAmong(plan.Members, terms)
			if number, ok := numbers[string(b)]; ok && p.skipTo(b) {
				p.token(parityToken, number)
			}
		}
	}
	p.plain(p.rest)
	p.token(zerosToken, 0)
	return append(p.out, rec.raw[len(rec.raw)-ed25519.SignatureSize:]...)
}

// skipTo packs what lies before some bytes, if they are to come. Their token must follow.
func (p *packer) skipTo(b []byte) bool {
	before, after, found := bytes.Cut(p.rest, b)
	if found {
		p.plain(before)
		p.rest = after
	}
	return found
}

func (p *packer) token(kind, number int) {
	p.out = binary.AppendUvarint(p.out, uint64(number*tokenKinds+kind))
}

func (p *packer) id(id ident.ID) {
	number, ok := p.offered[Initials(id[:])]
	if !ok {
		number, ok = p.given[id]
	}
	if ok {
		p.token(knownToken, number)
		return
	}
	for b, base := range p.bases {
		if base == nil {
			continue
		}
		if n, member := base.Index(id); member {
			p.token(memberToken, n*MaxBases+b)
			return
		}
	}
	p.token(idToken, 0)
	p.out, p.given[id] = append(p.out, id[:]...), p.next
	p.next++
}

// plain leaves out runs of zeros. A token must follow.
func (p *packer) plain(b []byte) {
	for {
		at := bytes.Index(b, make([]byte, minZeros))
		if at < 0 {
			p.out = append(binary.AppendUvarint(p.out, uint64(len(b))), b...)
			return
		}
		rest := bytes.TrimLeft(b[at:], "\x00")
		p.out = append(binary.AppendUvarint(p.out, uint64(at)), b[:at]...)
		p.token(zerosToken, len(b)-at-len(rest))
		b = rest
	}
}

// Unpack undoes Pack. It fails if the records come to more than limit bytes.
func (f Familiar) Unpack(packed [][]byte, limit int) ([][]byte, error) {
	u, records := unpacker{Familiar: f, room: limit}, make([][]byte, len(packed))
	u.Hubs = slices.Clip(u.Hubs)
	for _, p := range f.Plans {
		u.parities = append(u.parities, p.parities())
	}
	for i, b := range packed {
		if len(b) == 0 {
			continue
		}
		records[i] = u.record(b)
		if records[i] == nil {
			return nil, errors.New("a packed record is malformed")
		}
		u.room -= len(records[i])
	}
	return records, nil
}

type unpacker struct {
	Familiar
	parities [][][]erasure.Term // by plan
	room     int
	ids      []ident.ID // in the record so far
}

// record returns nil if the bytes are malformed.
func (u *unpacker) record(b []byte) (out []byte) {
	for u.ids = nil; len(out) <= u.room; {
		plain, n := binary.Uvarint(b)
		if n <= 0 || plain > uint64(len(b)-n) {
			return nil
		}
		out, b = append(out, b[n:][:plain]...), b[n:][plain:]
		token, n := binary.Uvarint(b)
		if n <= 0 || token/tokenKinds > MaxRecord {
			return nil
		}
		b = b[n:]
		if token == zerosToken && len(out)+len(b) <= u.room {
			return append(out, b...)
		}
		kind, number := int(token%tokenKinds), int(token/tokenKinds)
		if kind == idToken && len(b) >= len(ident.ID{}) {
			kind, number = knownToken, len(u.Hubs)
			u.Hubs, b = append(u.Hubs, ident.ID(b)), b[len(ident.ID{}):]
		}
		more := u.expand(kind, number)
		if len(more) == 0 {
			return nil
		}
		out = append(out, more...)
	}
	return nil
}

// expand returns the bytes that a token stands for, if any.
func (u *unpacker) expand(kind, number int) []byte {
	var id ident.ID
	switch n, b := number/MaxBases, number%MaxBases; {
	case kind == zerosToken:
		return make([]byte, number)
	case kind == knownToken && number < len(u.Hubs):
		id = u.Hubs[number]
	case kind == memberToken && b < len(u.Plans) && n < len(u.Plans[b].Members):
		id = u.Plans[b].Members[n]
	case kind == parityToken && b < len(u.Plans) && n < len(u.parities[b]) && len(u.ids) > 0:
		return u.Plans[b].parityAmong(u.ids[1:], u.parities[b][n]) // the members follow the signer
	default:
		return nil
	}
	u.ids = append(u.ids, id)
	return id[:]
}
