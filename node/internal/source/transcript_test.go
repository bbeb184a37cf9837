package source_test

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/erasure"
	"meshnode/internal/codec"
	"meshnode/internal/household"
	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/store/storetest"
	"meshnode/node/internal/wire"
)

const markDelay = 300 * time.Millisecond

// A bench is the source a, with r = 1, and its neighbours b and c. Calls wait
// until the test has them answered, which a real holder then does.
type bench struct {
	*source.Source
	t          *testing.T
	keys       []ident.Key
	disk       *storetest.Store
	out        effect.List
	roster     *roster.Roster
	facts      policy.Facts
	around     source.Surroundings
	holders    map[ident.ID]*holder.Holder
	waiting    []effect.Call
	transcript []string
}

const a, b, c = 0, 1, 2

func newBench(t *testing.T) *bench {
	s := &bench{t: t, disk: storetest.New(t), roster: roster.New(ident.Ed25519{}, 1), holders: map[ident.ID]*holder.Holder{}}
	s.out.Now = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	for i := range 3 {
		s.keys = append(s.keys, ident.Key{Private: ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, 32)), Scheme: ident.Ed25519{}})
	}
	slices.SortFunc(s.keys, func(x, y ident.Key) int { return ident.Compare(x.ID(), y.ID()) })
	s.around.Links = map[ident.ID]uint64{s.id(b): 1, s.id(c): 2}
	s.facts = policy.Facts{
		Self: s.id(a), Horizon: &roster.Horizon{Whole: true},
		Reachable: roster.Routes{s.id(a): s.id(a), s.id(b): s.id(a), s.id(c): s.id(a)},
	}
	var err error
	for hub := range 3 {
		s.announce(hub, 0)
		s.holders[s.id(hub)], err = holder.Open(s.id(hub), storetest.New(t).Store, ident.Ed25519{}, 0)
		s.must(err)
	}
	s.Source, err = source.Open(source.Config{
		Key: s.keys[a], Run: 1, Tolerate: 1, MarkDelay: markDelay, Pause: time.Second,
		Store: s.disk.Store, Roster: s.roster, Out: &s.out, Free: s.disk.Spare, Log: slog.New(slog.DiscardHandler),
	})
	s.must(err)
	s.update()
	s.calm()
	return s
}

func (s *bench) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *bench) id(hub int) ident.ID { return s.keys[hub].ID() }

func (s *bench) publish(hub int, body roster.Body) {
	_, err := s.roster.Add(roster.Sign(s.keys[hub], body))
	s.must(err)
}

func (s *bench) announce(hub int, floor uint64) {
	s.publish(hub, &roster.Announcement{
		Number: 1 + floor, Name: string(rune('a' + hub)), Tolerate: 1, Unit: 4096, Floor: floor, Terms: roster.Terms{Level: roster.Level},
		Links: slices.Delete([]ident.ID{s.id(a), s.id(b), s.id(c)}, hub, hub+1),
	})
}

// plan has the source follow a plan under which one hub holds all its stream.
func (s *bench) plan(generation uint64, holder int) {
	s.publish(a, &roster.Plan{
		Generation: generation, Tolerate: 1, Members: []ident.ID{s.id(a), s.id(holder)}, Units: []int{4096, 4096},
		Matrix: erasure.Code{Tolerate: 1, Hubs: []erasure.Column{
			{DataSymbols: 1}, {DataSymbols: 1, Parity: [][]erasure.Term{{{Hub: 0, Coefficient: 1}}}},
		}},
	})
	s.update()
}

func (s *bench) update() {
	s.facts.View = s.roster.View()
	s.around.Verdicts = policy.Decide(s.facts, policy.NewTimeouts(time.Second, time.Hour, 0))
	s.around.Plan = s.around.View.Latest(s.id(a))
	s.Update(s.around)
	s.dispatch()
}

func (s *bench) put() (receipt uint64) {
	bodies, err := segment.Pack(slices.Collect(household.Readings(1, "meter", s.out.Now, time.Minute, 10)), nil)
	s.must(err)
	receipt, err = s.Put(bodies)
	s.must(err)
	s.dispatch()
	return receipt
}

// dispatch is the driver: it writes the commits, and notes them and the calls.
func (s *bench) dispatch() {
	for more := true; more; {
		s.Dispatch()
		for _, call := range s.out.Calls {
			s.transcript = append(s.transcript, fmt.Sprint("call ", s.around.View.Label(call.Route[0]), ": ", describeCall(call.Request)))
		}
		s.waiting, s.out.Calls = append(s.waiting, s.out.Calls...), nil
		writes := s.disk.Sync()
		for _, ops := range writes {
			s.transcript = append(s.transcript, "commit "+describeCommit(ops))
		}
		more = len(writes) > 0
	}
}

func describeCall(request wire.Request) string {
	switch m := request.(type) {
	case *wire.Push:
		switch {
		case len(m.Data) > 0:
			return "push data"
		case m.Mark > 0:
			return "push mark"
		}
		return "push nothing"
	case *wire.Clearance:
		return fmt.Sprintf("clear %d copies", m.Spares.Size())
	}
	return strings.TrimPrefix(fmt.Sprintf("%T", request), "*wire.")
}

// describeCommit names the records in bulk; one with none saves marks.
func describeCommit(ops []kv.Op) string {
	var words []string
	for _, op := range ops {
		if word := map[store.Kind]string{store.Segments: "segment", store.Places: "place"}[store.Kind(op.Key[0])]; word != "" && op.Value == nil {
			words = append(words, "-"+word)
		} else if word != "" {
			words = append(words, word)
		}
	}
	slices.Sort(words)
	if len(words) == 0 {
		return "index"
	}
	return strings.Join(slices.Compact(words), ", ")
}

// answer ends the oldest call, with a failure or else the holder's reply.
func (s *bench) answer(failure error) {
	call, self := s.waiting[0], s.id(a)
	s.waiting = s.waiting[1:]
	if failure == nil {
		h := s.holders[call.Route[0]]
		var reply codec.Value = new(wire.Done)
		var err error
		switch m := call.Request.(type) {
		case *wire.AskHoldings:
			reply, err = h.Holdings(self)
		case *wire.Spare:
			err = h.Spare(self, m)
		case *wire.Clearance:
			s.must(h.Clear(s.around.View, m))
			reply, err = h.Holdings(self)
		case *wire.Push:
			var tally wire.Tally
			tally, err = h.Push(s.around.View.Plan(m.Plan), self, m)
			reply = &tally
		}
		s.must(errors.Join(err, codec.Decode(codec.Append(nil, reply), call.Reply)))
	}
	call.Then(failure)
	s.dispatch()
}

func (s *bench) answerAll() {
	for len(s.waiting) > 0 {
		s.answer(nil)
	}
}

// wake goes on to the time that the source has asked for.
func (s *bench) wake() {
	s.t.Helper()
	if s.out.Wake.IsZero() {
		s.t.Fatal("no timer is set")
	}
	s.transcript = append(s.transcript, fmt.Sprint("after ", s.out.Wake.Sub(s.out.Now)))
	s.out.Now, s.out.Wake = s.out.Wake, time.Time{}
	s.update()
}

// calm runs on, unrecorded, until the source wants nothing.
func (s *bench) calm() {
	for s.answerAll(); !s.out.Wake.IsZero(); s.answerAll() {
		s.wake()
	}
	s.transcript = nil
}

func (s *bench) expect(want ...string) {
	s.t.Helper()
	if !slices.Equal(s.transcript, want) {
		s.t.Errorf("got:\n%s\nwant:\n%s", strings.Join(s.transcript, "\n"), strings.Join(want, "\n"))
	}
	s.transcript = nil
}

func (s *bench) expectProtected(receipt uint64, want bool) {
	s.t.Helper()
	if got, err := s.Protected(receipt); err != nil || got != want {
		s.t.Errorf("protected: %t, %v", got, err)
	}
}

func TestAReadingIsStoredThenPushedAndItsMarkStoredThenPushed(t *testing.T) {
	s := newBench(t)
	s.plan(1, b)
	receipt := s.put()
	s.expect("commit place, segment", "call b: push nothing")
	s.answer(nil)
	s.expect("call b: push data")
	s.expectProtected(receipt, false)
	s.answer(nil)
	s.expect()
	s.expectProtected(receipt, true)
	s.wake()
	s.expect("after 300ms", "commit index", "call b: push mark")
}

func TestWithNoPlanACopyProtectsUntilTheMarkIsStored(t *testing.T) {
	s := newBench(t)
	receipt := s.put()
	s.expect("commit segment", "call b: Spare")
	s.answer(errors.New("no answer"))
	s.expect("call c: Spare")
	s.expectProtected(receipt, false)
	s.answer(nil)
	s.expectProtected(receipt, true)
	s.calm()

	s.plan(1, b)
	s.answerAll()
	s.expect("commit place", "call b: push nothing", "call b: push data", "commit index", "call c: clear 10 copies")
}

func TestAStreamIsCoveredOnlyOnceItsReadingsAreSafeInAnother(t *testing.T) {
	s := newBench(t)
	s.plan(1, b)
	s.put()
	s.calm()
	first := s.around.Plan.Name

	// While its holder may come back, nothing is moved.
	delete(s.around.Links, s.id(b))
	delete(s.around.Reachable, s.id(b))
	s.plan(2, c)
	s.wake()
	s.expect("after 300ms", "commit index")

	s.facts.Absent, s.facts.Now = []policy.Absence{{Hub: s.id(b)}}, time.Hour
	s.update()
	s.answer(nil)
	s.expect("commit place", "call c: push nothing", "call c: push data")
	if ends, _ := s.Coverable(); ends != nil {
		t.Errorf("before the holder has answered: %v", ends)
	}
	s.answer(nil)
	if ends, durable := s.Coverable(); durable {
		t.Errorf("before the mark is stored: %v", ends)
	}
	s.Persist()
	s.dispatch()
	s.expect("commit index")
	if ends, durable := s.Coverable(); !durable || len(ends) != 1 || ends[0].Plan != first || !ends[0].Final {
		t.Errorf("at last: %v", ends)
	}
}

func TestExpiredReadingsStayUntilTheirHolderHasDroppedThem(t *testing.T) {
	s := newBench(t)
	s.plan(1, b)
	s.put()
	s.calm()
	first := s.around.Plan.Name
	s.plan(2, b)
	s.calm()

	s.facts.Followed, s.facts.Retain, s.facts.Now = []policy.Followed{{Generation: 2}}, time.Hour, time.Hour
	s.update()
	s.calm()
	if state, release := s.State(), s.Releasable(); state.Expired != 10 || release.Floor != 2 || s.Tidy() {
		t.Fatalf("%+v, %+v", state, release)
	}
	s.announce(a, 2)
	s.update()
	s.wake()
	s.answer(nil)
	s.expect("after 1s", "call b: AskHoldings")
	if s.Tidy() {
		t.Fatal("it deletes what a holder's parity covers")
	}

	s.holders[s.id(b)].Drop(first)
	s.update()
	s.wake()
	s.answer(nil)
	for s.Tidy() {
		s.dispatch()
	}
	s.expect("after 2s", "call b: AskHoldings", "commit -place", "commit -segment")
}

// The store fails the test if a write is too large.
func TestYearsOfRunsAreGivenBackInCommitsThatFit(t *testing.T) {
	s := newBench(t)
	bodies, err := segment.Pack(slices.Collect(household.Readings(1, "meter", s.out.Now, time.Minute, 1)), nil)
	s.must(err)
	all := span.Set{}
	for run := range uint64(6000) {
		seg, err := segment.Parse(bodies[0].SignBy(s.keys[b], run<<48, 0))
		s.must(errors.Join(err, s.Adopt([]segment.Segment{seg})))
		all.Add(store.SpanOf(seg))
		s.disk.Sync()
	}
	s.GiveBack(all, "its hub has signed for it")
	s.Flush()
	if writes := s.disk.Sync(); len(writes) < 2 || s.State().Adopted != 0 {
		t.Errorf("%d writes, %+v", len(writes), s.State())
	}
	var column wire.Column
	if s.Describe(&column); len(column.Have)+len(column.Expired) > 0 {
		t.Errorf("of what it gave back, it lists %d readings and calls %d expired", column.Have.Size(), column.Expired.Size())
	}
}
