package roster

import (
	"bytes"
	"slices"

	"meshnode/internal/codec"
)

// Initials are the start of a hub's id.
type Initials [4]byte

func compareInitials(a, b Initials) int { return bytes.Compare(a[:], b[:]) }

// Code describes the initials to a coder.
func (i *Initials) Code(c *codec.Coder) { c.Fixed(i[:]) }

// Subjects are hubs that records speak of, by their initials and in order. They are never changed in place.
type Subjects []Initials

// Has reports whether a hub is among them.
func (s Subjects) Has(hub Initials) bool {
	_, found := slices.BinarySearchFunc(s, hub, compareInitials)
	return found
}

// With adds hubs, which may be in any order.
func (s Subjects) With(hubs []Initials) Subjects {
	all := slices.Concat(s, hubs)
	slices.SortFunc(all, compareInitials)
	return slices.Compact(all)
}

// Code describes the subjects to a coder.
func (s *Subjects) Code(c *codec.Coder) {
	codec.List(c, (*[]Initials)(s), MaxRecords, (*Initials).Code)
	c.Require(slices.IsSortedFunc(*s, compareInitials), "hubs out of order")
}
