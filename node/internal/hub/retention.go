package hub

import (
	"fmt"
	"time"

	"meshnode/internal/codec"
	"meshnode/node/internal/store"
)

// A shortening is a --retain that waits to take effect, since it would expire
// stored readings and may be a typing error. Until then the last one stands.
type shortening struct {
	Retain time.Duration
	Since  time.Duration // the hub's age
}

func (s *shortening) Code(c *codec.Coder) {
	c.Duration(&s.Retain)
	c.Duration(&s.Since)
}

var shorteningKey = store.Key(store.ShorteningIndex)

// askRetain takes this run's --retain. Oldest is the first generation that has
// readings of the hub's own, if any are stored. It reports whether readings are now kept for longer.
func (m *memory) askRetain(retain, delay time.Duration, oldest uint64, stored bool) (longer bool) {
	if retain > 0 {
		retain = max(retain.Truncate(time.Millisecond), time.Millisecond) // as it is stored
	}
	last := m.Retain
	shorter := retain > 0 && (last == 0 || retain < last)
	if !shorter || !stored || m.age()-m.reached(oldest)+delay < retain {
		m.setRetain(retain)
		return !shorter && retain != last
	}
	if codec.Decode(m.store.Indexed(shorteningKey), &m.shortening) != nil || m.shortening.Retain != retain {
		m.shortening = shortening{retain, m.age()}
		var b store.Batch
		b.SetIndex(shorteningKey, &m.shortening)
		m.store.Commit(&b)
	}
	return false
}

func (m *memory) setRetain(retain time.Duration) {
	m.Retain, m.shortening, m.saved = retain, shortening{}, time.Time{}
	if m.store.Indexed(shorteningKey) != nil {
		var b store.Batch
		b.SetRawIndex(shorteningKey, nil)
		m.store.Commit(&b)
	}
}

// reached returns an age at which the hub had put nothing under a generation yet.
func (m *memory) reached(generation uint64) (age time.Duration) {
	for _, f := range m.Followed {
		if f.Generation <= generation {
			age = f.Since
		}
	}
	return age
}

// updateRetain lets a shortening take effect when its time has come.
func (h *Hub) updateRetain() {
	m, line := h.memory, ""
	switch s := m.shortening; {
	case s.Retain == 0:
	case m.elapsed(s.Since, h.cfg.RetainDelay):
		h.cfg.Log.Warn("the shorter --retain takes effect, and older readings expire", "retain", period(s.Retain))
		m.setRetain(s.Retain)
	default:
		was := "for ever"
		if m.Retain > 0 {
			was = "for " + period(m.Retain)
		}
		line = fmt.Sprintf("--retain %s will delete stored readings, which were to be kept %s. "+
			"It takes effect within %s of running time; to keep them, change it back and restart the hub",
			period(s.Retain), was, period(s.Since+h.cfg.RetainDelay-m.age()))
	}
	h.notices.set("retain", line)
}

// period writes a duration in a unit that --retain takes, rounded up.
func period(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d >= 2*day:
		return fmt.Sprint(int64((d+day-1)/day), "d")
	case d >= time.Hour:
		return fmt.Sprint(int64((d+time.Hour-1)/time.Hour), "h")
	}
	return fmt.Sprint(int64((d+time.Second-1)/time.Second), "s")
}
