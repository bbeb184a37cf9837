package segment

import (
	"encoding/binary"
	"slices"
	"sync"

	"meshnode/internal/ident"
)

// SignBy returns the encoded segment.
func (b Body) SignBy(key ident.Key, run, seq uint64) []byte {
	hub := key.ID()
	out := make([]byte, 0, maxHeaderBytes+len(b.payload)+signatureBytes+checksumBytes)
	out = append(append(out, version, b.flags), hub[:]...)
	out = binary.BigEndian.AppendUint64(out, run)
	for _, v := range []uint64{seq, uint64(b.count), uint64(b.first - earliest), uint64(b.last - b.first)} {
		out = binary.AppendUvarint(out, v)
	}
	out = append(out, b.payload...)
	out = append(out, key.Sign(slices.Concat([]byte(signedAs), out))...)
	return binary.BigEndian.AppendUint32(out, checksum(out))
}

// Verify checks that the hub in a segment's header signed it.
func Verify(s Segment, scheme ident.Scheme) error {
	end := len(s.raw) - signatureBytes - checksumBytes
	if end < 0 || !verifies(scheme, s.Hub, s.raw[:end], s.raw[end:end+signatureBytes]) {
		return ErrSignature
	}
	return nil
}

// messages spares a collector a copy's worth of garbage for each segment.
var messages = sync.Pool{New: func() any { return new([]byte) }}

func verifies(scheme ident.Scheme, hub ident.ID, signed, signature []byte) bool {
	message := messages.Get().(*[]byte)
	defer messages.Put(message)
	*message = append(append((*message)[:0], signedAs...), signed...)
	return scheme.Verify(hub, *message, signature)
}
