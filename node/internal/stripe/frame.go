package stripe

import "encoding/binary"

// frameTag starts every segment in a stream, so that a reader can find the
// next one after bytes that could not be solved.
const frameTag = 0xB7

// MaxFrameHeader is the most bytes that precede a segment in a stream.
const MaxFrameHeader = 4

// Frame returns a segment as it lies in a stream.
func Frame(segment []byte) []byte {
	b := append(make([]byte, 0, MaxFrameHeader+len(segment)), frameTag)
	return append(binary.AppendUvarint(b, uint64(len(segment))), segment...)
}

// FrameHeader reads the start of a frame: the header's size and the segment's.
func FrameHeader(b []byte) (header, size int, ok bool) {
	if len(b) < 2 || b[0] != frameTag {
		return 0, 0, false
	}
	x, n := binary.Uvarint(b[1:min(len(b), MaxFrameHeader)])
	if n <= 0 || b[n] == 0 {
		return 0, 0, false
	}
	return 1 + n, int(x), true
}
