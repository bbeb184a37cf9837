package hub

import (
	"errors"
	"fmt"

	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

func (h *Hub) openStore() (err error) {
	h.store, err = store.Open(h.cfg.Disk)
	if !errors.Is(err, kv.ErrUnusable) {
		return err
	}
	where, asideErr := h.cfg.Disk.SetAside()
	if asideErr != nil {
		return fmt.Errorf("%w, and cannot be set aside: %w", err, asideErr)
	}
	h.notices.set("aside", fmt.Sprintf("%v; it was moved to %s, and the hub rebuilds its column from its neighbours", err, where))
	h.store, err = store.Open(h.cfg.Disk)
	return err
}

// salvage takes what can be read of damaged stores, for the sake of readings
// that were stored and not yet protected. What it does not finish is taken up
// at the next start.
func (h *Hub) salvage() {
	for _, wreck := range h.cfg.Disk.Wrecks() {
		if h.wrecked = true; wreck.Salvaged() {
			continue
		}
		if count, err := h.takeOver(wreck); err != nil {
			h.notices.set("salvage", fmt.Sprintf("not all of the damaged store could be taken over, so keep it, make room and restart the hub: %v", err))
		} else {
			h.cfg.Log.Info("took over what could be read of the damaged store", "readings", count)
		}
	}
}

func (h *Hub) takeOver(wreck kv.Wreck) (count int, err error) {
	var batch []segment.Segment
	fits := store.Budget(wire.MaxData)
	keep := func() {
		if err == nil {
			err = h.store.Room()
		}
		if err == nil {
			err = h.source.Keep(batch)
		}
		batch, fits = nil, store.Budget(wire.MaxData)
	}
	store.Salvage(wreck, func(seg segment.Segment) {
		batch, count = append(batch, seg), count+seg.Count
		if !fits(seg) {
			keep()
		}
	})
	if keep(); err != nil {
		return 0, err
	}
	return count, wreck.MarkSalvaged()
}

// bereft reports whether the hub has lost a store and met no neighbour since,
// so that it cannot tell what it and the mesh once had.
func (h *Hub) bereft() bool { return h.wrecked && h.roster.View().Hubs[h.self] == nil }
