package collect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// maxRounds bounds the attempts on a mesh whose hubs keep failing.
const maxRounds = 6

// ErrUnknownHub refuses options that name a hub of which nobody has heard.
var ErrUnknownHub = errors.New("the mesh knows no hub")

// Options narrow a collection.
type Options struct {
	// Without are hubs, by name or id, to treat as lost. They still relay.
	Without []string
	// Hubs, unless empty, are the only ones whose readings are wanted.
	Hubs   []string
	Period wire.Period
	// Meters, unless empty, let segments that have none of them be left out.
	Meters []string
	State  *State
}

// A Sink is given each genuine segment once.
type Sink func(reading.Origin, segment.Segment) error

type collection struct {
	Options
	sink     Sink
	without  map[ident.ID]bool
	only     map[ident.ID]bool
	progress *State // of streams; the caller's, unless a filter is on
	meters   []wire.MeterFilter
	outside  span.Set // the period, or of other meters
	outcomes map[ident.ID]*report.Outcome

	*Survey                         // of this round
	missing map[ident.ID]string     // found in this round
	relies  map[ident.ID][]ident.ID // the adopters that each hub may not be whole without
}

// Collect delivers every segment that can be had, and says whether that is all.
//
// With a hub lost it looks twice, and again until nothing has been released or
// covered meanwhile. A survey is not of one moment, and a segment may move from a
// spare copy or one stream into another behind its back.
func (c *Collector) Collect(ctx context.Context, o Options, sink Sink) (report.Collection, error) {
	meters := metersOf(o)
	if o.State == nil {
		o.State = new(State)
	}
	if o.State.got == nil {
		o.State.got = span.Set{}
	}
	run := &collection{Options: o, sink: sink, meters: meters, progress: o.State, outside: span.Set{}, outcomes: map[ident.ID]*report.Outcome{}}
	if len(o.Hubs) > 0 || run.narrow() {
		run.progress = new(State)
		for id, solved := range o.State.solved {
			maps.Copy(run.progress.solvedOf(id), solved)
		}
	}
	if c.shedding == nil {
		c.shedding = &shedding{plans: map[roster.Name][]roster.Initials{}}
	}
	before, standing := o.State.got.Clone(), map[ident.ID]string{}
	resumed := len(before)+len(o.State.solved) > 0
	for round := 1; ; round++ {
		survey, err := c.survey(ctx, run.Survey)
		if err != nil {
			return report.Collection{}, err
		}
		// If every hub says just what it did, the last round saw a mesh that held still.
		still := round > 1 && !run.Shaken() && survey.answers == run.answers
		if !still {
			if err := run.round(ctx, survey); err != nil {
				return report.Collection{}, err
			}
		}
		last := standing
		standing = run.standing()
		again := run.Shaken() || !maps.Equal(standing, last) || round < 3 && len(run.missing) > 0
		if still || !again || round == maxRounds {
			run.doubtMoving(last, standing)
			run.tellExpired(before, resumed)
			run.passCovered()
			run.forgetExpired()
			return run.report(), nil
		}
	}
}

// standing sums up where each lost hub's readings are said to be.
func (c *collection) standing() map[ident.ID]string {
	standing := map[ident.ID]string{}
	for _, id := range c.lost() {
		a := cmp.Or(c.view.Hubs[id], new(roster.Announcement))
		standing[id] = fmt.Sprint(len(c.view.Covers[id]), a.Floor, a.Moved)
	}
	return standing
}

// doubtMoving marks the lost hubs that the last round could not see hold still.
func (c *collection) doubtMoving(last, now map[ident.ID]string) {
	for _, id := range c.needed() {
		if now[id] != "" && now[id] != last[id] && c.missing[id] == "" {
			c.missing[id] = "its readings were still being moved when the collection ended; collect again"
		}
	}
	c.spreadMissing()
}

func (c *collection) round(ctx context.Context, survey *Survey) (err error) {
	c.Survey = survey
	if c.without == nil {
		if c.without, err = c.Resolve(c.Without); err != nil {
			return err
		}
		if c.only, err = c.Resolve(c.Hubs); err != nil {
			return err
		}
	}
	c.leaveOut(c.without)
	c.lookAgain(ctx)
	c.recallFor(ctx, c.troubled)
	c.missing = map[ident.ID]string{}

	for _, id := range c.lost() {
		defer c.keepBelowMark(id, maps.Clone(c.progress.solved[id]))
	}
	if err := c.sweepLost(ctx); err != nil {
		return err
	}
	// Each hub's own readings first, so that nothing counts as rebuilt needlessly.
	live := slices.DeleteFunc(c.known(), func(id ident.ID) bool { return !c.Has(id) })
	c.passOtherMeters(ctx, live)
	for _, own := range []bool{true, false} {
		if err := c.fetchLive(ctx, live, own); err != nil {
			return err
		}
	}
	c.recallFor(ctx, func() []ident.ID {
		return slices.DeleteFunc(slices.Clone(live), func(id ident.ID) bool { return len(c.lacking(id)) == 0 })
	})
	c.relies = map[ident.ID][]ident.ID{}
	for _, id := range c.needed() {
		adopters, err := c.complete(ctx, id)
		if err != nil {
			return err
		}
		if len(adopters) > 0 {
			c.relies[id] = adopters
		}
	}
	for _, id := range live {
		c.account(id)
	}
	c.spreadMissing()
	return nil
}

// spreadMissing marks the hubs whose adopters may be missing something.
func (c *collection) spreadMissing() {
	for spreading := true; spreading; {
		spreading = false
		for _, id := range ident.Sorted(c.relies) {
			i := slices.IndexFunc(c.relies[id], func(adopter ident.ID) bool { return c.missing[adopter] != "" })
			if i >= 0 && c.missing[id] == "" {
				c.missing[id] = fmt.Sprintf("%s adopted its readings, and is missing some", c.Label(c.relies[id][i]))
				spreading = true
			}
		}
	}
}

// lookAgain asks once more any hub of which others have more than it said it
// had. Mostly it has just gone on writing.
func (s *Survey) lookAgain(ctx context.Context) {
	stale := map[ident.ID]bool{}
	for _, col := range s.hubs {
		for id, t := range col.held {
			if source := s.hubs[id.source]; source != nil {
				stale[id.source] = stale[id.source] || exceeds(t, source.streams[id.plan])
			}
		}
		for id, set := range col.spares {
			stale[id] = stale[id] || s.Has(id) && !set.Within(s.hubs[id].have, s.hubs[id].expired)
		}
	}
	maps.DeleteFunc(stale, func(_ ident.ID, is bool) bool { return !is })
	ids := ident.Sorted(stale)
	s.Each(len(ids), parallelCalls, func(i int) {
		col := s.hubs[ids[i]]
		if fresh, err := s.ask(ctx, col.way); err == nil {
			col.have, col.expired, col.streams = fresh.have, fresh.expired, fresh.streams
		}
	})
}

// complete fetches from elsewhere what a hub did not send itself.
func (c *collection) complete(ctx context.Context, id ident.ID) (relies []ident.ID, err error) {
	solved := c.progress.solvedOf(id)
	if c.Has(id) {
		if c.hubs[id].down.Load() {
			c.missing[id] = "it stopped answering"
			return nil, nil
		}
		if c.hubs[id].uninformed && len(c.hubs[id].links) == 0 {
			c.missing[id] = "its store was damaged and set aside, and it has met no other hub since"
		}
		if lacking := c.lacking(id); len(lacking) > 0 {
			if err := c.Find(ctx, id, lacking, solved, c.deliver(false)); err != nil {
				return nil, err
			}
		}
	}
	before, skip := maps.Clone(solved), span.Set{}
	for _, holder := range c.near(id) {
		if set := holder.spares[id]; len(set) > 0 {
			skip.Include(set.Minus(set.Minus(c.State.got, c.outside)))
		}
	}
	rescue, err := c.Rescue(ctx, id, solved, skip, c.deliver(false))
	c.keepBelowMark(id, before)
	if rescue.Missing != "" {
		c.missing[id] = rescue.Missing
	}
	return rescue.Relies, err
}

// keepBelowMark takes back what a hub's streams were solved beyond their marks,
// where a disk that goes back in time may yet lay other segments.
func (c *collection) keepBelowMark(id ident.ID, before map[roster.Name]uint64) {
	solved := c.progress.solved[id]
	for name, offset := range solved {
		if p := c.view.Plan(name); offset > before[name] {
			hub, _ := p.Index(id)
			solved[name] = max(before[name], min(offset, c.Extent(p, hub).Mark))
		}
	}
}

// passCovered moves the state over lost hubs' streams whose segments came by way
// of others. One that cannot be solved would otherwise be fetched every night.
func (c *collection) passCovered() {
	for _, id := range c.lost() {
		if c.missing[id] != "" {
			continue
		}
		solved, covered := c.progress.solvedOf(id), c.view.Covered(id, roster.Anyone)
		for _, p := range c.view.PlansOf(id) {
			if hub, _ := p.Writer(id); covered[p.Name].Offset > solved[p.Name] {
				solved[p.Name] = max(solved[p.Name], min(covered[p.Name].Offset, c.Extent(p, hub).Mark))
			}
		}
	}
}

// forgetExpired keeps a state from growing with every plan.
func (c *collection) forgetExpired() {
	for id, solved := range c.progress.solved {
		if a := c.view.Hubs[id]; a != nil && (a.Floor > 0 || len(a.Moved) > 0) {
			maps.DeleteFunc(solved, func(name roster.Name, _ uint64) bool {
				p := c.view.Plan(name)
				return p == nil && !c.shedding.has(name) || p != nil && a.Floor > p.Generation
			})
		}
	}
}

// account checks a live hub's list against what has been delivered.
func (c *collection) account(id ident.ID) {
	lacking := c.lacking(id)
	for _, origin := range lacking.Hubs() {
		c.missing[origin] = fmt.Sprintf("%d readings that %s should have could not be read or rebuilt", lacking.Of(origin).Size(), c.Label(id))
	}
	if len(lacking) > 0 {
		return
	}
	for plan, st := range c.hubs[id].streams {
		if solved := c.progress.solvedOf(id); st.Mark > solved[plan] {
			solved[plan] = st.Mark
		}
	}
}

// lacking is what a live hub lists that is wanted and not yet delivered.
func (c *collection) lacking(id ident.ID) span.Set {
	lacking := c.hubs[id].have.Minus(c.State.got, c.outside)
	maps.DeleteFunc(lacking, func(series span.Series, _ span.Ranges) bool { return !c.wanted(series.Hub) })
	return lacking
}

func (c *collection) wanted(id ident.ID) bool { return len(c.only) == 0 || c.only[id] }

func (c *collection) deliver(direct bool) Visitor {
	return func(seg segment.Segment) error {
		sp := store.SpanOf(seg)
		if !c.wanted(seg.Hub) || c.State.got.Has(sp) {
			return nil
		}
		if !c.Period.Touches(seg.First, seg.Last) {
			c.outside.Add(sp)
			return nil
		}
		o := c.outcome(seg.Hub)
		if err := c.sink(reading.Origin{Name: o.Name, ID: o.ID}, seg); err != nil {
			return err
		}
		c.State.got.Add(sp)
		o.Readings += int64(seg.Count)
		if seg.Last.After(o.Last) {
			o.Last = seg.Last.UTC()
		}
		if !direct {
			o.Source = report.Rebuilt
		}
		return nil
	}
}

func (c *collection) outcome(id ident.ID) *report.Outcome {
	if c.outcomes[id] == nil {
		c.outcomes[id] = &report.Outcome{Name: c.Label(id), ID: id.String(), Source: report.Direct}
	}
	return c.outcomes[id]
}

// known lists every hub that anybody has heard of.
func (s *Survey) known() []ident.ID {
	if s.everyone == nil {
		ids := slices.AppendSeq(slices.Clone(s.view.Known()), maps.Keys(s.names))
		slices.SortFunc(ids, ident.Compare)
		s.everyone = s.byName(slices.Compact(ids))
	}
	return slices.Clone(s.everyone)
}

// needed lists the wanted hubs, and those whose streams may carry their readings.
func (c *collection) needed() []ident.ID {
	return c.withAdopters(slices.DeleteFunc(c.known(), func(id ident.ID) bool { return !c.wanted(id) }))
}

// withAdopters adds the hubs whose streams may carry these hubs' readings.
func (s *Survey) withAdopters(ids []ident.ID) []ident.ID {
	listed := make(map[ident.ID]bool, len(ids))
	for _, id := range ids {
		listed[id] = true
	}
	for i := 0; i < len(ids); i++ {
		for _, adopter := range s.adopters(ids[i]) {
			if !listed[adopter] {
				ids, listed[adopter] = append(ids, adopter), true
			}
		}
	}
	return ids
}

func (s *Survey) lost() []ident.ID { return slices.DeleteFunc(s.known(), s.Has) }

// byName orders hubs as people count: n2 before n10.
func (s *Survey) byName(ids []ident.ID) []ident.ID {
	slices.SortStableFunc(ids, func(a, b ident.ID) int { return report.CompareNames(s.Label(a), s.Label(b)) })
	return ids
}

// Resolve takes a name for every hub that bears it.
func (s *Survey) Resolve(names []string) (map[ident.ID]bool, error) {
	ids := map[ident.ID]bool{}
	for _, name := range names {
		matches := slices.DeleteFunc(s.known(), func(id ident.ID) bool { return s.Label(id) != name && id.String() != name })
		if len(matches) == 0 {
			return nil, fmt.Errorf("%w called %q", ErrUnknownHub, name)
		}
		for _, id := range matches {
			ids[id] = true
		}
	}
	return ids, nil
}
