package hub

import (
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// naming keeps a hub from calling readings protected by a new neighbour until
// enough of its earlier ones have heard of that one. A collector that found only
// the earlier ones alive would take its collection for whole.
type naming struct {
	hub *Hub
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

func openNaming(h *Hub) (*naming, error) {
	n := &naming{hub: h, told: map[ident.ID]bool{}}
	return n, h.store.Index(store.NamingIndex, func(_, value []byte) error { return codec.Decode(value, n) })
}

func (n *naming) save() {
	var b store.Batch
	b.SetIndex(namingKey, n)
	if len(n.Earlier) == 0 {
		b.SetRawIndex(namingKey, nil)
	}
	if n.hub.store.Refusal() == nil {
		n.hub.store.Commit(&b)
	}
}

// announce takes an announcement that is about to replace the last.
func (n *naming) announce(last, next *roster.Announcement) {
	before := last.Neighbours()
	if len(before) == 0 || !slices.ContainsFunc(next.Neighbours(), func(id ident.ID) bool { return !slices.Contains(before, id) }) {
		return
	}
	if len(n.Earlier) == 0 {
		n.protected, _ = n.hub.source.ProtectedBelow()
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
	h, before := n.hub, len(n.Earlier)
	n.Earlier = slices.DeleteFunc(n.Earlier, func(named []ident.ID) bool {
		told, awaited := 0, 0
		for _, id := range named {
			if n.told[id] {
				told++
			} else if !h.losses.forGood[id] && h.announcer.names(id) {
				awaited++
			}
		}
		quorum := roster.Quorum(len(named), h.cfg.Tolerate)
		// A collector that takes a new neighbour for healed does not count it among the lost.
		if slices.ContainsFunc(h.announcer.named(), func(id ident.ID) bool { return !slices.Contains(named, id) && len(h.now.View.Keepers(id)) > 0 }) {
			quorum = h.cfg.Tolerate
		}
		return awaited == 0 || told >= quorum
	})
	if len(n.Earlier) < before {
		n.save()
	}
}

// update tells the earlier neighbours that only other hubs lead to.
func (n *naming) update() {
	h := n.hub
	if len(n.Earlier) == 0 || h.announcer.spoken.IsZero() {
		return
	}
	n.forget()
	if len(n.Earlier) == 0 || !h.out.Elapsed(n.asked, 5*h.tick) {
		return
	}
	number, request := h.announcer.last.Number, &wire.Exchange{Offer: [][]byte{h.roster.Raw(roster.AnnouncementKey(h.self))}}
	for _, id := range h.announcer.last.Silent {
		if !n.told[id] && h.now.Reachable.Has(id) && h.links.find(id) == nil {
			n.asked = h.out.Now
			h.out.Call(h.now.Reachable.To(id), request, new(wire.Records), func(err error) {
				h.stepWithin(h.tick)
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
	_, next := n.hub.source.ProtectedBelow()
	return next - n.protected
}
