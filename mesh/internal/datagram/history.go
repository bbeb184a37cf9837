package datagram

import (
	"encoding/binary"
	"slices"
)

const (
	// historyBytes hold a few calls, so that a push can cite the last across a call of another kind.
	historyBytes = 1024
	// minCited is what a citation and the length after it can take, so none makes a body longer.
	minCited, maxCited = 5, 255
	// maxGrowth is the length before the first bytes.
	maxGrowth = 2
)

// A history is the last bodies that both ends have seen. A hub's pushes repeat
// its id, its plan and the hash of the one before, which is a fifth of a flush.
// It is never changed, only replaced.
type history []byte

func (h history) then(body []byte) history {
	all := slices.Concat(h, body)
	return all[max(0, len(all)-historyBytes):]
}

// shorten writes a body as bytes after their count, and citations of the history,
// in turn. A citation is its length in a byte, and how far from the end it starts.
func (h history) shorten(body []byte) (short []byte) {
	var latest [1 << 11]uint16 // where each hash of four bytes was last seen
	slot := func(b []byte) *uint16 { return &latest[binary.LittleEndian.Uint32(b)*2654435761>>21] }
	for at := 0; at+minCited <= len(h); at++ {
		*slot(h[at:]) = uint16(at)
	}
	spell := func(b []byte) { short = append(binary.AppendUvarint(short, uint64(len(b))), b...) }
	done := 0
	for at := 0; at+minCited <= len(body); at++ {
		start, from, n := at, int(*slot(body[at:])), 0
		for n < maxCited && start+n < len(body) && from+n < len(h) && body[start+n] == h[from+n] {
			n++
		}
		for n > 0 && n < maxCited && start > done && from > 0 && body[start-1] == h[from-1] {
			start, from, n = start-1, from-1, n+1
		}
		if n >= minCited {
			spell(body[done:start])
			short = binary.AppendUvarint(append(short, byte(n)), uint64(len(h)-from))
			done = start + n
			at = done - 1
		}
	}
	if done < len(body) {
		spell(body[done:])
	}
	return short
}

// restore undoes shorten.
func (h history) restore(short []byte) (body []byte, ok bool) {
	for len(short) > 0 && len(body) <= MaxBody {
		count, size := binary.Uvarint(short)
		if size <= 0 || count > uint64(len(short)-size) {
			return nil, false
		}
		if body, short = append(body, short[size:][:count]...), short[size:][count:]; len(short) == 0 {
			break
		}
		n := uint64(short[0])
		back, size := binary.Uvarint(short[1:])
		if size <= 0 || back > uint64(len(h)) || n > back {
			return nil, false
		}
		body, short = append(body, h[len(h)-int(back):][:n]...), short[1+size:]
	}
	return body, len(body) <= MaxBody
}
