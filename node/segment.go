package node

import (
	"time"

	"filippo.io/age"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
)

// ErrSealed says that none of the identities given opens a sealed segment.
var ErrSealed = segment.ErrSealed

// A Segment is a signed, immutable batch of one hub's readings.
type Segment struct {
	Header
	inner segment.Segment
}

// A Header is the part of a Segment that is never encrypted.
type Header struct {
	// Hub is the 32 bytes of the public key of the hub that first stored the
	// readings. Its String method gives the peer id, as in Origin.ID.
	Hub ident.ID
	// Run is drawn anew when the hub starts, and Seq is how many readings that run
	// had stored before. With Hub they name the segment.
	Run, Seq uint64
	Count    int // of readings
	// First and Last bound the readings' times, rounded outward to seconds.
	First, Last time.Time
	Sealed      bool // to the hub's Config.SealTo
}

func segmentOf(s segment.Segment) Segment { return Segment{Header(s.Header), s} }

// Readings decodes the segment, with times in UTC. A sealed one needs one of its
// recipients' identities, or fails with [ErrSealed]; for others they may be nil.
func (s Segment) Readings(identities []age.Identity) ([]Reading, error) {
	return s.inner.Readings(identities)
}

// Verify checks that the segment is signed by its hub. A collection has done so already.
func (s Segment) Verify() error { return s.inner.Verify() }

// Bytes returns the segment in the format of docs/segments.md. The caller must not change them.
func (s Segment) Bytes() []byte { return s.inner.Bytes() }
