package segment

import (
	"encoding/binary"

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
	out = append(out, key.Sign(signedPart(out))...)
	return binary.BigEndian.AppendUint32(out, checksum(out))
}

// Verify checks that the hub in a segment's header signed it.
func Verify(s Segment, scheme ident.Scheme) error {
	end := len(s.raw) - signatureBytes - checksumBytes
	if end < 0 || !scheme.Verify(s.Hub, signedPart(s.raw[:end]), s.raw[end:end+signatureBytes]) {
		return ErrSignature
	}
	return nil
}
