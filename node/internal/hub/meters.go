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
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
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
	*basics
	source *source.Source
	links  *links
	books  *summary.Books
	kept   []ident.ID // the neighbours whose summaries are in the store, or unsaved

	unsaved map[ident.ID][]byte
	since   time.Time // the oldest of those came
}

func metersKey(id ident.ID) []byte { return store.Key(store.MeterIndex, id[:]) }

func newMeters(b *basics, s *source.Source, l *links) *meters {
	m := &meters{basics: b, source: s, links: l, books: new(summary.Books), unsaved: map[ident.ID][]byte{}}
	_ = m.store.Index(store.MeterIndex, func(key, value []byte) error {
		saved := new(summary.Books)
		if bytes.Equal(key, m.self[:]) && codec.Decode(value, saved) == nil { // if not, all is counted again
			m.books = saved
		} else if len(key) == len(m.self) && ident.ID(key) != m.self {
			m.kept = append(m.kept, ident.ID(key))
		}
		return nil
	})
	return m
}

// update drops the summaries of hubs that have other neighbours now, or an adopter that speaks for them.
func (m *meters) update() {
	if len(m.unsaved) > 0 && m.store.Refusal() == nil && m.out.Elapsed(m.since, saveSummariesAfter) {
		m.flush()
	}
	if len(m.kept) == 0 || m.store.Refusal() != nil {
		return
	}
	var b store.Batch
	m.kept = slices.DeleteFunc(m.kept, func(id ident.ID) bool {
		a := m.now.View.Hubs[id]
		spokenFor := m.now.View.Healed(id) && m.now.Presence(id) == policy.Abandoned
		needless := a == nil || spokenFor || m.links.find(id) == nil && !slices.Contains(a.Neighbours(), m.self)
		if needless {
			b.SetRawIndex(metersKey(id), nil)
			delete(m.unsaved, id)
		}
		return needless
	})
	m.store.Commit(&b)
}

func (m *meters) have() span.Set {
	var c wire.Column
	m.source.Describe(&c)
	return c.Have
}

func (m *meters) sign(roomForValues int) []byte {
	have, counted := m.have(), m.books.Counted()
	s := summary.Summary{Run: m.run, Made: m.out.Now, Version: m.cfg.Version, Uncounted: have.Minus(counted).Size() + counted.Minus(have).Size()}
	if err := m.store.Room(); err != nil {
		s.Refusing = err.Error()
	}
	return s.Sign(m.cfg.Key, m.books.Brief(roomForValues))
}

func (m *meters) answer(ask *wire.AskMeters) (codec.Value, error) {
	reply, room := &wire.Meters{Summaries: [][]byte{m.sign(summary.RoomForValues)}}, wire.MaxData
	for _, id := range ask.Of {
		if raw := m.of(id); raw != nil && id != m.self && len(raw) <= room {
			reply.Summaries, room = append(reply.Summaries, raw), room-len(raw)
		}
	}
	return reply, nil
}

func (m *meters) keep(from ident.ID, linked bool, k *wire.KeepMeters) (codec.Value, error) {
	if err := errors.Join(m.admit(from, linked), m.store.Room()); err != nil {
		return nil, err
	}
	if s, err := summary.Open(k.Summary, m.cfg.Key.Scheme); err != nil {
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
	return m.store.Indexed(metersKey(id))
}

func (m *meters) save(id ident.ID, raw []byte) {
	if bytes.Equal(raw, m.of(id)) {
		return
	}
	if len(m.unsaved) == 0 {
		m.since = m.out.Now
	}
	m.unsaved[id] = raw
	m.out.Elapsed(m.since, saveSummariesAfter) // which sets the timer
}

func (m *meters) flush() {
	var b store.Batch
	for _, id := range ident.Sorted(m.unsaved) {
		if b.Size()+len(m.unsaved[id]) > summary.MaxSigned {
			m.store.Commit(&b)
		}
		b.SetRawIndex(metersKey(id), m.unsaved[id])
	}
	m.store.Commit(&b)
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
		if number, usable := h.now.Links[k.id]; usable && k.can(roster.List) && len(s.Keepers) <= h.cfg.Tolerate {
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
