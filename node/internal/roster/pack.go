package roster

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"slices"

	"meshnode/internal/ident"
)

// Most of a record is the ids of hubs, and most of those its reader knows
// already. So records cross a link packed: bytes as they are, then a token, and
// so on. A token is the end, a new id, a run of zeros, or an id that the reader
// has offered or been given, by its number.
const (
	endToken = iota
	idToken
	firstCounted // an even token from here counts zeros, and an odd one ids
	minZeros     = 4
)

// Expected returns the hubs that some records probably name, given the view.
func (v *View) Expected(entries []Entry, h *Horizon) []ident.ID {
	// Of a hub that has announced itself before, that announcement says most.
	subjects := map[Initials]bool{}
	for _, e := range entries {
		if e.About == [2]Initials{} {
			return h.Hubs
		}
		subjects[e.About[0]] = true
	}
	ids := map[ident.ID]bool{}
	add := func(a *Announcement) {
		ids[a.Hub] = true
		for _, id := range a.Neighbours() {
			ids[id] = true
		}
	}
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
	return ident.Sorted(ids)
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

// Pack returns records for a reader who knows hubs with those initials. One that
// the roster lacks is empty. Should other hubs have the same initials, the reader
// gets other bytes than were packed.
func (r *Roster) Pack(keys []Name, known []Initials) [][]byte {
	offered, numbers := make(map[Initials]int, len(known)), map[ident.ID]int{}
	for i, initials := range known {
		offered[initials] = i
	}
	packed, next := make([][]byte, len(keys)), len(known)
	for i, key := range keys {
		rec := r.records[key]
		if rec == nil {
			continue
		}
		var out []byte
		rest := rec.signedPart()
		for _, id := range rec.hubs() {
			before, after, found := bytes.Cut(rest, id[:])
			if !found {
				break
			}
			out, rest = appendPlain(out, before), after
			number, ok := offered[Initials(id[:])]
			if !ok {
				number, ok = numbers[id]
			}
			if ok {
				out = binary.AppendUvarint(out, uint64(firstCounted+2*number+1))
			} else {
				out, numbers[id] = append(append(out, idToken), id[:]...), next
				next++
			}
		}
		packed[i] = append(append(appendPlain(out, rest), endToken), rec.raw[len(rec.raw)-ed25519.SignatureSize:]...)
	}
	return packed
}

// appendPlain leaves out runs of zeros. A token must follow.
func appendPlain(out, b []byte) []byte {
	for {
		at := bytes.Index(b, make([]byte, minZeros))
		if at < 0 {
			return append(binary.AppendUvarint(out, uint64(len(b))), b...)
		}
		rest := bytes.TrimLeft(b[at:], "\x00")
		out = append(binary.AppendUvarint(out, uint64(at)), b[:at]...)
		out, b = binary.AppendUvarint(out, uint64(firstCounted+2*(len(b)-at-len(rest)))), rest
	}
}

var errPacking = errors.New("a packed record is malformed")

// Unpack undoes Pack for a reader who offered those hubs' initials. It fails if
// the records come to more than limit bytes.
func Unpack(packed [][]byte, known []ident.ID, limit int) ([][]byte, error) {
	u, records := unpacker{slices.Clip(known), limit}, make([][]byte, len(packed))
	for i, b := range packed {
		if len(b) == 0 {
			continue
		}
		if records[i] = u.record(b); records[i] == nil {
			return nil, errPacking
		}
		u.room -= len(records[i])
	}
	return records, nil
}

type unpacker struct {
	known []ident.ID
	room  int
}

// record returns nil if the bytes are malformed.
func (u *unpacker) record(b []byte) (out []byte) {
	for len(out) <= u.room {
		plain, n := binary.Uvarint(b)
		if n <= 0 || plain > uint64(len(b)-n) {
			return nil
		}
		out, b = append(out, b[n:][:plain]...), b[n:][plain:]
		token, n := binary.Uvarint(b)
		if n <= 0 {
			return nil
		}
		b = b[n:]
		switch count := (token - firstCounted) / 2; {
		case token == endToken && len(out)+len(b) <= u.room:
			return append(out, b...)
		case token == idToken && len(b) >= len(ident.ID{}):
			id := ident.ID(b)
			u.known, out, b = append(u.known, id), append(out, id[:]...), b[len(id):]
		case token%2 == 0 && count <= MaxRecord:
			out = append(out, make([]byte, count)...)
		case token%2 == 1 && count < uint64(len(u.known)):
			out = append(out, u.known[count][:]...)
		default:
			return nil
		}
	}
	return nil
}
