package hub

import (
	"cmp"
	"fmt"

	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// SetAside tells the hub that it starts with a new store, because the last was damaged.
func (h *Hub) SetAside(why error, where string) {
	h.notices.set("aside", fmt.Sprintf("%v; it was moved to %s, and the hub rebuilds its column from its neighbours", why, where))
}

// Salvage takes what can be read of a damaged store, for the sake of readings
// that were stored and not yet protected. It runs each event with do. What it
// does not finish is taken up at the next start.
func (h *Hub) Salvage(wreck kv.Wreck, do func(event func()) error) {
	h.wrecked = true
	if wreck.Salvaged() {
		return
	}
	var batch []segment.Segment
	var err error
	count, fits := 0, store.Budget(wire.MaxData)
	keep := func() {
		if err == nil {
			refusal := do(func() { err = h.source.Keep(batch) })
			err = cmp.Or(err, refusal)
		}
		batch, fits = nil, store.Budget(wire.MaxData)
	}
	store.Salvage(wreck, h.cfg.Key.Scheme, func(seg segment.Segment) {
		batch, count = append(batch, seg), count+seg.Count
		if !fits(seg) {
			keep()
		}
	})
	keep()
	if err == nil {
		err = wreck.MarkSalvaged()
	}
	if err != nil {
		h.notices.set("salvage", fmt.Sprintf("not all of the damaged store could be taken over, so keep it, make room and restart the hub: %v", err))
	} else {
		if h.notices.lines["aside"] == "" {
			h.notices.set("aside", "a damaged part of the store was set aside; the hub has taken over what could be read, and rebuilds the rest from its neighbours")
		}
		h.cfg.Log.Info("took over what could be read of the damaged store", "readings", count)
	}
}

// uninformed reports whether the hub cannot yet tell what it and the mesh once had:
// it has lost a store and met no neighbour since, or has just started and is about to.
func (h *Hub) uninformed() bool {
	return h.wrecked && h.roster.View().Hubs[h.self] == nil || len(h.links.up) > 0 && h.spoken.IsZero()
}
