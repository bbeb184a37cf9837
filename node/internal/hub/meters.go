package hub

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/effect"
	summary "meshnode/node/internal/meters"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// roomForSummaries bounds what a hub keeps of its neighbours' meters.
const roomForSummaries = 4 << 20

// saveSummariesAfter keeps their commits from holding up the pushes that they come with.
const saveSummariesAfter = 2 * time.Second

// meters serves and keeps summaries of meters. The counting is left to whoever
// runs the hub, through Stock and SetBooks, since it decodes every segment.
type meters struct {
	hub   *Hub
	books *summary.Books
	kept  []ident.ID // the neighbours whose summaries are in the store, or unsaved

	unsaved map[ident.ID][]byte
	since   time.Time // the oldest of those came
}

func metersKey(id ident.ID) []byte { return store.Key(store.MeterIndex, id[:]) }

func newMeters(h *Hub) *meters {
	m := &meters{hub: h, books: new(summary.Books), unsaved: map[ident.ID][]byte{}}
	_ = h.store.Index(store.MeterIndex, func(key, value []byte) error {
		saved := new(summary.Books)
		if bytes.Equal(key, h.self[:]) && codec.Decode(value, saved) == nil { // if not, all is counted again
			m.books = saved
		} else if len(key) == len(h.self) && ident.ID(key) != h.self {
			m.kept = append(m.kept, ident.ID(key))
		}
		return nil
	})
	return m
}

// update drops the summaries of hubs that have other neighbours now, or an adopter that speaks for them.
func (m *meters) update() {
	h := m.hub
	if len(m.unsaved) > 0 && h.store.Refusal() == nil && h.out.Elapsed(m.since, saveSummariesAfter) {
		m.flush()
	}
	if len(m.kept) == 0 || h.store.Refusal() != nil {
		return
	}
	var b store.Batch
	m.kept = slices.DeleteFunc(m.kept, func(id ident.ID) bool {
		a := h.now.View.Hubs[id]
		needless := a == nil || h.now.View.Healed(id) && h.losses.unexpected(id) || h.links.find(id) == nil && !slices.Contains(a.Neighbours(), h.self)
		if needless {
			b.SetRawIndex(metersKey(id), nil)
			delete(m.unsaved, id)
		}
		return needless
	})
	h.store.Commit(&b)
}

func (m *meters) have() span.Set {
	var c wire.Column
	m.hub.source.Describe(&c)
	return c.Have
}

func (m *meters) sign(roomForValues int) []byte {
	h, have, counted := m.hub, m.have(), m.books.Counted()
	s := summary.Summary{Run: h.Run(), Made: h.out.Now, Version: h.cfg.Version, Uncounted: have.Minus(counted).Size() + counted.Minus(have).Size()}
	if err := h.store.Room(); err != nil {
		s.Refusing = err.Error()
	}
	return s.Sign(h.cfg.Key, m.books.Brief(roomForValues))
}

func (m *meters) answer(ask *wire.AskMeters) (codec.Value, error) {
	reply, room := &wire.Meters{Summaries: [][]byte{m.sign(summary.RoomForValues)}}, wire.MaxData
	for _, id := range ask.Of {
		if raw := m.of(id); raw != nil && id != m.hub.self && len(raw) <= room {
			reply.Summaries, room = append(reply.Summaries, raw), room-len(raw)
		}
	}
	return reply, nil
}

func (m *meters) keep(from ident.ID, linked bool, k *wire.KeepMeters) (codec.Value, error) {
	h := m.hub
	if err := errors.Join(h.admit(from, linked), h.store.Room()); err != nil {
		return nil, err
	}
	if s, err := summary.Open(k.Summary, h.cfg.Key.Scheme); err != nil {
		return nil, err
	} else if s.Author != from {
		return nil, errors.New("a summary of meters is taken only from its author")
	}
	others, size := slices.DeleteFunc(slices.Clone(m.kept), func(id ident.ID) bool { return id == from }), len(k.Summary)
	for _, id := range others {
		size += len(m.of(id))
	}
	if size > roomForSummaries {
		return nil, errors.New("there is no room for more summaries of meters")
	}
	m.kept = append(others, from)
	m.save(from, slices.Clone(k.Summary))
	return new(wire.Done), nil
}

func (m *meters) of(id ident.ID) []byte {
	if raw := m.unsaved[id]; raw != nil {
		return raw
	}
	return m.hub.store.Indexed(metersKey(id))
}

func (m *meters) save(id ident.ID, raw []byte) {
	if bytes.Equal(raw, m.of(id)) {
		return
	}
	if len(m.unsaved) == 0 {
		m.since = m.hub.out.Now
	}
	m.unsaved[id] = raw
	m.hub.out.Elapsed(m.since, saveSummariesAfter) // which sets the timer
}

func (m *meters) flush() {
	var b store.Batch
	for _, id := range ident.Sorted(m.unsaved) {
		if b.Size()+len(m.unsaved[id]) > summary.MaxSigned {
			m.hub.store.Commit(&b)
		}
		b.SetRawIndex(metersKey(id), m.unsaved[id])
	}
	m.hub.store.Commit(&b)
	clear(m.unsaved)
}

// A Stock is what there is to count, and who is to be told.
type Stock struct {
	Have span.Set // own and adopted segments
	View *roster.View
	// Keepers are r+1 neighbours, if there are so many, each with a number that changes when its link returns.
	Keepers map[ident.ID]uint64
}

// Stock changes nothing.
func (h *Hub) Stock() Stock {
	s := Stock{Have: h.meters.have(), View: h.roster.View(), Keepers: map[ident.ID]uint64{}}
	for _, k := range h.links.up {
		if number, usable := h.now.Links[k.id]; usable && k.level > 1 && len(s.Keepers) <= h.cfg.Tolerate {
			if a := s.View.Hubs[k.id]; a != nil && !a.Full && !s.View.Retired(k.id) {
				s.Keepers[k.id] = number
			}
		}
	}
	return s
}

// Books returns the last that were set or saved. The caller must not change them.
func (h *Hub) Books() *summary.Books { return h.meters.books }

// OwnMeters lists the meters that the hub stored itself, and reports whether all their readings are counted.
func (h *Hub) OwnMeters() (rows []report.Meter, complete bool) {
	books := h.meters.books
	return books.Extents(h.self), h.meters.have().Of(h.self).Within(books.Counted())
}

// SetBooks gives the hub its answer to questions about meters. It commits nothing.
func (h *Hub) SetBooks(books *summary.Books) { h.meters.books = books }

// SaveBooks commits them, which only spares counting again after a start. It
// returns the summary for neighbours, which has no reading's values.
func (h *Hub) SaveBooks() []byte {
	raw := codec.Append([]byte{}, h.meters.books.Brief(summary.RoomForValues))
	if h.store.Room() == nil && len(raw) <= summary.MaxSigned {
		h.meters.save(h.self, raw)
	}
	return h.meters.sign(0)
}

// SurveyNearby is the job that surveys the mesh, or in a town this hub's neighbourhood.
func (h *Hub) SurveyNearby(ctx context.Context, env effect.Env) (*collect.Survey, error) {
	return h.surveyAbout(ctx, env, h.self)
}
