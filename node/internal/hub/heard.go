package hub

import (
	"time"

	"meshnode/internal/codec"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store"
)

// A hearing is since when this hub has had an absent one's last announcement. The ages in that
// count on from then, and not from the start of the absence: it may have spoken meanwhile, to others.
type hearing struct {
	Number uint64
	Since  time.Duration

	saved bool
}

func (h *hearing) Code(c *codec.Coder) {
	c.Offset(&h.Number)
	c.Duration(&h.Since)
}

// heard returns that time. It is saved only if this hub has readings which it dates.
func (l *losses) heard(a *roster.Announcement, adopted bool) time.Duration {
	key, h := store.Key(store.HeardIndex, a.Hub[:]), l.hearings[a.Hub]
	if h == nil {
		h = new(hearing)
		h.saved = codec.Decode(l.store.Indexed(key), h) == nil
		l.hearings[a.Hub] = h
	}
	if h.Number != a.Number {
		*h = hearing{Number: a.Number, Since: l.memory.age()}
	}
	if adopted && !h.saved && l.store.Refusal() == nil {
		var b store.Batch
		b.SetIndex(key, h)
		l.store.Commit(&b)
		h.saved = true
	}
	return h.Since
}
