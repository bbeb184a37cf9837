package hub_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store"
	"meshnode/node/internal/store/storetest"
	"meshnode/node/internal/wire"
	"meshnode/topology"
)

const (
	settle      = 10 * time.Second
	repairAfter = time.Hour
)

// A street is hubs a, b, c, ... in order of id, all linked, with r = 1. It does
// at once and in order what they ask for, and writes that down.
type street struct {
	t          *testing.T
	now        time.Time
	houses     []*house
	queue      []func()
	transcript []string
}

// A house is one hub's driver, and the effect.Env of its jobs.
type house struct {
	*street
	name string
	cfg  hub.Config
	disk *storetest.Store
	hub  *hub.Hub // nil while it is off
	wake time.Time
	// lie, unless nil, answers in the hub's place, and may ask it for the truth.
	lie func(request wire.Request, truth func() []byte) []byte
}

func newStreet(t *testing.T, hubs int, retain time.Duration) *street {
	s := &street{t: t, now: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)}
	var keys []ident.Key
	for i := range hubs {
		keys = append(keys, ident.Key{Private: ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, 32)), Scheme: ident.Ed25519{}})
	}
	slices.SortFunc(keys, func(a, b ident.Key) int { return ident.Compare(a.ID(), b.ID()) })
	for i, key := range keys {
		name := string(rune('a' + i))
		h := &house{street: s, name: name, disk: storetest.New(t), cfg: hub.Config{
			Key: key, Name: name, Tolerate: 1, CellSize: 96, Level: roster.Level, Settle: settle, RepairAfter: repairAfter, Retain: retain,
			Rate: 1000, Random: rand.New(rand.NewPCG(1, uint64(i))).Uint64, Plan: topology.Fit, Log: slog.New(slog.DiscardHandler),
		}}
		s.houses = append(s.houses, h)
		h.start()
	}
	return s
}

func (s *street) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *street) house(id ident.ID) *house {
	return s.houses[slices.IndexFunc(s.houses, func(h *house) bool { return h.cfg.Key.ID() == id })]
}

func (s *street) names(ids ...ident.ID) (names []string) {
	for _, id := range ids {
		names = append(names, s.house(id).name)
	}
	return names
}

// link tells each running hub that all the others are its links.
func (s *street) link() {
	for _, h := range s.houses {
		var ids []ident.ID
		for _, other := range s.houses {
			if other != h && other.hub != nil {
				ids = append(ids, other.cfg.Key.ID())
			}
		}
		_ = h.Do(func() { h.hub.SetLinks(ids) })
	}
}

// pass lets time go by. A hub is woken only when it has asked to be.
func (s *street) pass(d time.Duration) {
	for end := s.now.Add(d); ; {
		for len(s.queue) > 0 {
			next := s.queue[0]
			s.queue = s.queue[1:]
			next()
		}
		var first *house
		for _, h := range s.houses {
			if h.hub != nil && !h.wake.IsZero() && !h.wake.After(end) && (first == nil || h.wake.Before(first.wake)) {
				first = h
			}
		}
		if first == nil {
			s.now = end
			return
		}
		if first.wake.After(s.now) {
			s.now = first.wake
		}
		_ = first.Do(func() {})
	}
}

// expect requires that the lines about a topic, since the last call, are these.
// A line that repeats the one before counts once.
func (s *street) expect(topic string, want ...string) {
	s.t.Helper()
	about := regexp.MustCompile(topic)
	got := slices.Compact(slices.DeleteFunc(s.transcript, func(line string) bool { return !about.MatchString(line) }))
	s.transcript = nil
	if !slices.Equal(got, want) {
		s.t.Errorf("got:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

// skip lets time pass unrecorded.
func (s *street) skip(d time.Duration) {
	s.pass(d)
	s.transcript = nil
}

func (h *house) note(format string, args ...any) {
	h.transcript = append(h.transcript, h.name+" "+fmt.Sprintf(format, args...))
}

func (h *house) start() {
	var err error
	h.disk = storetest.Open(h.t, h.disk.Map)
	h.hub, err = hub.New(h.cfg, h.disk.Store, h.now)
	h.must(err)
	h.must(h.Do(func() {}))
}

func (h *house) put(readings int) {
	bodies, err := segment.Pack(slices.Collect(household.Readings(1, h.name, h.now, time.Minute, readings)), nil)
	h.must(err)
	h.must(h.Do(func() { _, err = h.hub.Put(bodies) }))
	h.must(err)
}

var errOff = errors.New("the hub is off")

func (h *house) Do(event func()) error {
	if h.hub == nil {
		return errOff
	}
	h.hub.Advance(h.now)
	event()
	r := h.hub.Ready()
	for ; r.Commit != nil; r = h.hub.Ready() {
		h.noteCommit(r.Commit)
		h.disk.Write(r.Commit)
		h.hub.Committed(nil)
	}
	h.wake = r.Wake
	for _, call := range r.Calls {
		h.queue = append(h.queue, func() {
			err := wire.Call(h.t.Context(), h, call.Route, call.Request, call.Reply)
			_ = h.Do(func() { call.Then(err) })
		})
	}
	for _, job := range r.Jobs {
		h.queue = append(h.queue, func() { job(h.t.Context(), h) })
	}
	return nil
}

func (h *house) Call(_ context.Context, route []ident.ID, request wire.Request) (reply []byte, err error) {
	to := h
	if len(route) > 0 {
		to = h.house(route[len(route)-1])
	}
	h.note("calls %s: %s", to.name, strings.TrimPrefix(fmt.Sprintf("%T", request), "*wire."))
	truth := func() (reply []byte) {
		if off := to.Do(func() { reply, err = to.hub.Serve(h.cfg.Key.ID(), len(route) == 1, wire.Encode(request)) }); off != nil {
			err = off
		}
		return reply
	}
	if to.lie == nil {
		reply = truth()
	} else {
		reply = to.lie(request, truth)
	}
	return reply, err
}

func (*house) Each(n, _ int, work func(int)) {
	for i := range n {
		work(i)
	}
}

func (h *house) Sleep(_ context.Context, d time.Duration) { h.pass(d) }

// noteCommit tells of segments, parity and the hub's own records.
func (h *house) noteCommit(ops []kv.Op) {
	self := h.cfg.Key.ID()
	for _, op := range ops {
		what := map[store.Kind]string{store.Segments: "segments", store.Parity: "parity"}[store.Kind(op.Key[0])]
		switch {
		case what != "" && op.Value == nil:
			h.note("deletes %s", what)
		case what != "":
			h.note("commits %s", what)
		case bytes.HasPrefix(op.Key, []byte{'i', byte(store.RosterIndex)}) && op.Value != nil && bytes.HasPrefix(op.Value[2:], self[:]):
			h.noteRecord(op.Value[:len(op.Value)-4])
		}
	}
}

func (h *house) noteRecord(raw []byte) {
	alone := roster.New(ident.Ed25519{}, 1)
	h.must(alone.Load(raw))
	v := alone.View()
	for _, a := range v.Hubs {
		line := fmt.Sprint("announces links ", h.names(a.Links...))
		if len(a.Silent) > 0 {
			line += fmt.Sprint(", silent ", h.names(a.Silent...))
		}
		if a.Floor > 1 {
			line += fmt.Sprint(", floor ", a.Floor)
		}
		if a.Since > 0 {
			line += ", covers void"
		}
		h.note("%s", line)
	}
	for _, p := range v.Plans {
		h.note("proposes plan %d for %v", p.Generation, h.names(p.Members...))
	}
	for id, covers := range v.Covers {
		if id != covers[0].By {
			h.note("covers %s, whole: %t", h.house(id).name, covers[0].Whole)
		}
	}
}
