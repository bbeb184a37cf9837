package roster

import (
	"bytes"
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/span"
)

// Level is what this program can do. A hub that announces no terms is of level 1.
const Level = 3

// MaxListed bounds the hubs in each list of a hub's terms.
const MaxListed = 32

// Terms are the part of an announcement that hubs of level 1 pass over: they
// travel as gaps under plans that do not exist.
type Terms struct {
	Level  int // 0 stands for 1
	Retain time.Duration
	Cell   uint64
	// Since voids the covers of this hub whose number is lower. It has taken its
	// readings back, and may rely again on streams that were covered.
	Since uint64
	// Moved are generations whose readings it has protected under other plans.
	Moved span.Ranges
	// Drain are generations that it asks its cell to move out of.
	Drain span.Ranges
	// Leaving says that it knows it is retired. It takes no more readings, and
	// this is its last announcement.
	Leaving bool
	// Unsaved is the number of the first announcement that is not on its disk, while that
	// refuses writes. A hub that starts with the one before, or a later, has not gone back in time.
	Unsaved uint64
	// Keeps are lost hubs whose readings it has adopted and protects in full.
	Keeps []Claim
	// Vouches are its neighbours' claims that it has checked.
	Vouches []Claim

	// The rest came with level 3.

	// Load is the number of bits in the size of its own and adopted segments, in units of 16 KiB.
	Load int
	// Cramped says that it has found no room to adopt a lost hub.
	Cramped bool
	// Ages date its readings, if they expire.
	Ages []Age
}

// An Age says that the readings of one run below a number are at least so old.
type Age struct {
	Run, Below uint64
	Age        time.Duration
}

func (a *Age) code(c *codec.Coder) {
	c.Word(&a.Run)
	c.Offset(&a.Below)
	c.Duration(&a.Age)
}

// A Claim is that an adopter has a lost hub's readings, as of that hub's last announcement.
type Claim struct {
	Adopter, Hub ident.ID
	Number       uint64
}

func (k *Claim) code(c *codec.Coder) {
	k.Adopter.Code(c)
	k.Hub.Code(c)
	c.Offset(&k.Number)
}

// Code describes the terms to a coder. Later levels may add fields at the end.
func (t *Terms) Code(c *codec.Coder) {
	c.Int(&t.Level, 1<<16)
	c.Duration(&t.Retain)
	c.Offset(&t.Cell)
	c.Offset(&t.Since)
	t.Moved.Code(c)
	t.Drain.Code(c)
	c.Bool(&t.Leaving)
	codec.List(c, &t.Keeps, MaxListed, (*Claim).code)
	codec.List(c, &t.Vouches, MaxListed, (*Claim).code)
	c.Offset(&t.Unsaved)
	if t.Level >= 3 {
		c.Int(&t.Load, 64)
		c.Bool(&t.Cramped)
		codec.List(c, &t.Ages, MaxListed, (*Age).code)
	}
	c.SkipRest()
}

func (t *Terms) equal(u *Terms) bool {
	return t.Level == u.Level && t.Retain == u.Retain && t.Cell == u.Cell && t.Since == u.Since &&
		slices.Equal(t.Moved, u.Moved) && slices.Equal(t.Drain, u.Drain) && t.Leaving == u.Leaving &&
		t.Unsaved == u.Unsaved && slices.Equal(t.Keeps, u.Keeps) && slices.Equal(t.Vouches, u.Vouches) &&
		t.Load == u.Load && t.Cramped == u.Cramped && slices.Equal(t.Ages, u.Ages)
}

// Outgrows reports whether a hub of level 1 would be wrong to forget the terms.
func (t *Terms) Outgrows() bool { return t.Cell != 0 || t.Since > 0 || len(t.Moved) > 0 || t.Leaving }

var termsTag = []byte("\xffterm")

func (t *Terms) gaps() (gaps []Gap) {
	if t.Level == 0 {
		return nil
	}
	const room = len(Name{}) + len(ident.ID{}) - 5
	for part := range slices.Chunk(codec.Append(nil, t), room) {
		b := slices.Concat(termsTag, part, make([]byte, room))
		gaps = append(gaps, Gap{Name(b), ident.ID(b[len(Name{}):])})
	}
	return gaps
}

// takeFrom reads the terms, and returns the real gaps.
func (t *Terms) takeFrom(gaps []Gap) ([]Gap, error) {
	var b []byte
	for ; len(gaps) > 0 && bytes.HasPrefix(gaps[0].Plan[:], termsTag); gaps = gaps[1:] {
		b = append(append(b, gaps[0].Plan[len(termsTag):]...), gaps[0].Hub[:]...)
	}
	if b == nil {
		return gaps, nil
	}
	return gaps, codec.Decode(b, t)
}
