package hub

import (
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// naming keeps a hub from calling readings protected by a new neighbour until
// enough of its earlier ones have heard of that one. A collector that found only
// the earlier ones alive would take its collection for whole.
type naming struct {
	*basics
	source *source.Source
	// Earlier are the neighbours as each announcement named them that is the
	// last which too many of them may know.
	Earlier [][]ident.ID
	number  uint64 // of the last announcement that added one
	told    map[ident.ID]bool
	asked   time.Time
	// protected is how far this run's readings were, when the wait began.
	protected uint64
}

const maxEarlier = 16

func (n *naming) Code(c *codec.Coder) {
	codec.List(c, &n.Earlier, maxEarlier, func(ids *[]ident.ID, c *codec.Coder) { codec.List(c, ids, 2*roster.MaxLinks, (*ident.ID).Code) })
}

var namingKey = store.Key(store.NamingIndex)

func openNaming(b *basics, s *source.Source) (*naming, error) {
	n := &naming{basics: b, source: s, told: map[ident.ID]bool{}}
	return n, b.store.Index(store.NamingIndex, func(_, value []byte) error { return codec.Decode(value, n) })
}

func (n *naming) save() {
	var b store.Batch
	b.SetIndex(namingKey, n)
	if len(n.Earlier) == 0 {
		b.SetRawIndex(namingKey, nil)
	}
	if n.store.Refusal() == nil {
		n.store.Commit(&b)
	}
}

// announce takes an announcement that is about to replace the last.
func (n *naming) announce(last, next *roster.Announcement) {
	before := last.Neighbours()
	if len(before) == 0 || !slices.ContainsFunc(next.Neighbours(), func(id ident.ID) bool { return !slices.Contains(before, id) }) {
		return
	}
	if len(n.Earlier) == 0 {
		n.protected, _ = n.source.ProtectedBelow()
	}
	n.Earlier, n.number = append(n.Earlier[:min(len(n.Earlier), maxEarlier-1)], before), next.Number
	clear(n.told)
	n.save()
}

// heard notes that a hub has this one's announcement with that number.
func (n *naming) heard(id ident.ID, number uint64) {
	if len(n.Earlier) > 0 && number >= n.number {
		n.told[id] = true
		n.forget()
	}
}

func (n *naming) forget() {
	before := len(n.Earlier)
	n.Earlier = slices.DeleteFunc(n.Earlier, func(named []ident.ID) bool {
		told, awaited := 0, 0
		for _, id := range named {
			if n.told[id] {
				told++
			} else if n.now.Presence(id) < policy.Late && n.names(id) {
				awaited++
			}
		}
		quorum := roster.Quorum(len(named), n.cfg.Tolerate)
		// A collector that takes a new neighbour for healed does not count it among the lost.
		if slices.ContainsFunc(n.said.Neighbours(), func(id ident.ID) bool { return !slices.Contains(named, id) && len(n.now.View.Keepers(id)) > 0 }) {
			quorum = n.cfg.Tolerate
		}
		return awaited == 0 || told >= quorum
	})
	if len(n.Earlier) < before {
		n.save()
	}
}

// update tells the earlier neighbours that only other hubs lead to.
func (n *naming) update(linked func() []ident.ID) {
	if len(n.Earlier) == 0 || n.spoken.IsZero() {
		return
	}
	n.forget()
	if len(n.Earlier) == 0 || !n.out.Elapsed(n.asked, 5*n.tick) {
		return
	}
	number, request := n.said.Number, &wire.Exchange{Offer: [][]byte{n.roster.Raw(roster.AnnouncementKey(n.self))}}
	for _, id := range n.said.Silent {
		if !n.told[id] && n.now.Reachable.Has(id) && !roster.Contains(linked(), id) {
			n.asked = n.out.Now
			n.out.Call(n.now.Reachable.To(id), request, new(wire.Records), func(err error) {
				n.stepWithin(n.tick)
				if err == nil {
					n.heard(id, number)
				}
			})
		}
	}
}

// vouchesFor reports whether readings below a number that the source calls protected may be called so.
func (n *naming) vouchesFor(below uint64) bool { return len(n.Earlier) == 0 || below <= n.protected }

// withheld is how many of this run's readings may not.
func (n *naming) withheld() uint64 {
	if len(n.Earlier) == 0 {
		return 0
	}
	_, next := n.source.ProtectedBelow()
	return next - n.protected
}
