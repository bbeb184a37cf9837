package policy_test

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"iter"
	"slices"
	"time"

	"meshnode/erasure"
	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// A world is four linked hubs and two plans, as hub 0 sees them. It is plain data, which the twin
// reads as it is, and which the policy gets as a hub would: through signed records and a roster.
type world struct {
	hubs [4]hub
	// claimed and vouched say that hub 0 claims the hubs that it has adopted, and that hub 1 has checked that.
	claimed, vouched bool
}

type hub struct {
	awayFor time.Duration // 0 in reach
	release release
	cover   cover // by hub 0, or of that one by hub 1
	retired bool
	old     bool
	retain  time.Duration
}

// A release is what a hub has announced of the first plan. The second is the current one.
type release int

const (
	needed release = iota
	moved
	expired
)

type cover int

const (
	uncovered cover = iota
	inPart
	whole
	outdated // whole, but the hub has spoken since
)

const day = 24 * time.Hour

var timeouts = policy.NewTimeouts(10*time.Second, day, 0)

// unsigned spares the time of signatures, which are not what is tested.
type unsigned struct{}

func (unsigned) Sign(ed25519.PrivateKey, []byte) []byte { return make([]byte, ed25519.SignatureSize) }
func (unsigned) Verify(ident.ID, []byte, []byte) bool   { return true }

var scheme = roster.Sharing(unsigned{})

var keys, ids = func() (keys []ident.Key, ids []ident.ID) {
	for i := range 4 {
		keys = append(keys, ident.Key{Private: ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, 32)), Scheme: scheme})
	}
	slices.SortFunc(keys, func(a, b ident.Key) int { return ident.Compare(a.ID(), b.ID()) })
	for _, key := range keys {
		ids = append(ids, key.ID())
	}
	return keys, ids
}()

// planOf has each hub hold the stream of the one before it.
func planOf(generation uint64) []byte {
	p := &roster.Plan{Generation: generation, Tolerate: 1, Members: ids, Units: []int{64, 64, 64, 64}}
	p.Matrix.Tolerate = 1
	for i := range ids {
		parity := [][]erasure.Term{{{Hub: (i + 3) % 4, Coefficient: 1}}}
		p.Matrix.Hubs = append(p.Matrix.Hubs, erasure.Column{DataSymbols: 1, Parity: parity})
	}
	return roster.Sign(keys[0], p)
}

var plans = [][]byte{planOf(1), planOf(2)}

// sparesOf are the spare copies that a whole cover of a hub lists.
func sparesOf(i int) span.Set { return span.Set{{Hub: ids[i], Run: 1}: span.Of(0, 10)} }

func (w *world) announcement(i int) *roster.Announcement {
	h := w.hubs[i]
	a := &roster.Announcement{Number: 5, Name: fmt.Sprint("n", i), Tolerate: 1, Unit: 64}
	for j, other := range w.hubs {
		claim := roster.Claim{Adopter: ids[0], Hub: ids[j], Number: 5}
		switch {
		case j == i:
			continue
		case other.awayFor > 0 && h.awayFor == 0:
			a.Silent = append(a.Silent, ids[j])
		default:
			a.Links = append(a.Links, ids[j])
		}
		if i == 0 && w.claimed && other.cover == whole {
			a.Keeps = append(a.Keeps, claim)
		}
		if i == 1 && w.vouched {
			a.Vouches = append(a.Vouches, claim)
		}
	}
	a.Level, a.Retain = roster.Level, h.retain
	switch h.release {
	case moved:
		a.Moved = span.Of(1, 2)
	case expired:
		a.Floor = 2
	}
	if h.old {
		a.Terms = roster.Terms{}
	}
	return a
}

func (w *world) facts() policy.Facts {
	r := roster.New(scheme, 1)
	add := func(raw []byte) {
		if _, err := r.Add(raw); err != nil {
			panic(err)
		}
	}
	add(plans[0])
	add(plans[1])
	f := policy.Facts{Self: ids[0], Now: 1000 * day, Reachable: roster.Routes{}}
	f.Horizon = &roster.Horizon{Whole: true}
	for i, h := range w.hubs {
		add(roster.Sign(keys[i], w.announcement(i)))
		if h.cover != uncovered {
			c := &roster.Cover{Hub: ids[i], Number: 5, Whole: h.cover != inPart, Spares: sparesOf(i)}
			if h.cover == outdated {
				c.Number = 4
			}
			adopter := 0
			if i == 0 {
				adopter = 1
			}
			add(roster.Sign(keys[adopter], c))
		}
		if h.retired {
			add(roster.Sign(keys[0], &roster.Retirement{Hub: ids[i]}))
		}
		if h.awayFor == 0 {
			f.Reachable[ids[i]], f.Horizon.Cell = ids[0], append(f.Horizon.Cell, ids[i])
		} else {
			f.Absent = append(f.Absent, policy.Absence{Hub: ids[i], Since: f.Now - h.awayFor})
		}
	}
	f.View = r.View()
	return f
}

// each varies one field of every hub in a list.
func each[T any](hubs []hub, set func(*hub, T), values ...T) (out []hub) {
	for _, h := range hubs {
		for _, value := range values {
			set(&h, value)
			out = append(out, h)
		}
	}
	return out
}

// worlds gives hub 3 every state, and the others those that bear on its fate.
func worlds() iter.Seq[*world] {
	releases := func(hubs []hub) []hub {
		return each(hubs, func(h *hub, r release) { h.release = r }, needed, moved, expired)
	}
	away := func(h *hub, d time.Duration) { h.awayFor = d }
	covered := func(h *hub, c cover) { h.cover = c }
	retained := func(h *hub, d time.Duration) { h.retain = d }

	last := each(releases([]hub{{}}), away, 0, time.Hour, day, 3*day, 30*day)
	last = each(last, covered, uncovered, inPart, whole, outdated)
	last = each(each(last, retained, 0, 2*day, 20*day), func(h *hub, is bool) { h.retired = is }, false, true)
	for _, h := range last {
		if h.retain == 0 && h.release != moved {
			h.old = true
			last = append(last, h)
		}
	}
	third := append(releases([]hub{{retain: 10 * day}}), hub{awayFor: day}, hub{awayFor: day, cover: whole, retain: day})
	second := []hub{{release: moved}, {release: expired, retain: 10 * day}, {awayFor: day, cover: whole, retain: day}}
	return func(yield func(*world) bool) {
		for _, self := range releases([]hub{{retain: 10 * day}}) {
			for i := range len(second) * len(third) * len(last) * 3 {
				w := &world{hubs: [4]hub{self, second[i%len(second)]}}
				i /= len(second)
				w.hubs[2], i = third[i%len(third)], i/len(third)
				w.hubs[3], i = last[i%len(last)], i/len(last)
				w.claimed, w.vouched = i != 0, i != 1
				if !yield(w) {
					return
				}
			}
		}
	}
}
