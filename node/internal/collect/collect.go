package collect

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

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

// ErrSkip, from a Sink, leaves a segment out of the State, and the collection goes on.
var ErrSkip = errors.New("the segment is skipped")

// Options narrow a collection.
type Options struct {
	// Without are hubs, by name or id, to treat as lost. They still relay.
	Without []string
	// Hubs, unless empty, are the only ones whose readings are wanted.
	Hubs   []string
	Period wire.Period
	State  *State
}

// A Sink is given each genuine segment once.
type Sink func(reading.Origin, segment.Segment) error

type collection struct {
	Options
	sink     Sink
	without  map[ident.ID]bool
	only     map[ident.ID]bool
	progress *State   // of streams, in this collection
	skipped  span.Set // by the sink
	outside  span.Set // the period
	outcomes map[ident.ID]*report.Outcome

	*Survey                     // of this round
	missing map[ident.ID]string // found in this round
}

// Collect delivers every segment that can be had, and says whether that is all.
//
// With a hub lost it looks twice. A survey is not of one moment, and a segment
// may move from a spare copy into a stream behind its back.
func (c *Collector) Collect(ctx context.Context, o Options, sink Sink) (report.Collection, error) {
	if o.State == nil {
		o.State = new(State)
	}
	if o.State.got == nil {
		o.State.got = span.Set{}
	}
	run := &collection{Options: o, sink: sink, progress: new(State), skipped: span.Set{}, outside: span.Set{}, outcomes: map[ident.ID]*report.Outcome{}}
	for id, solved := range o.State.solved {
		maps.Copy(run.progress.solvedOf(id), solved)
	}
	for round := 1; ; round++ {
		if err := run.round(ctx, c); err != nil {
			return report.Collection{}, err
		}
		again := run.Shaken() || round < 2 && len(run.lost()) > 0 || round < 3 && len(run.missing) > 0
		if !again || round == maxRounds {
			run.passCovered()
			run.forgetExpired()
			run.saveProgress()
			return run.report(), nil
		}
	}
}

func (c *collection) round(ctx context.Context, from *Collector) (err error) {
	if c.Survey, err = from.Survey(ctx); err != nil {
		return err
	}
	if c.without == nil {
		if c.without, err = c.resolve(c.Without); err != nil {
			return err
		}
		if c.only, err = c.resolve(c.Hubs); err != nil {
			return err
		}
	}
	c.leaveOut(c.without)
	c.lookAgain(ctx)
	c.missing = map[ident.ID]string{}

	// Each hub's own readings first, so that nothing counts as rebuilt needlessly.
	live := c.byName(ident.Sorted(c.hubs))
	for _, own := range []bool{true, false} {
		for _, id := range live {
			set := c.lacking(id).Where(func(origin ident.ID) bool { return (origin == id) == own })
			outside, err := c.fetch(ctx, id, &wire.Fetch{Set: set, Period: c.Period}, c.deliver(own))
			if c.outside = c.outside.Union(outside); err != nil {
				return err
			}
		}
	}
	relies := map[ident.ID][]ident.ID{}
	for _, id := range c.needed() {
		if relies[id], err = c.complete(ctx, id); err != nil {
			return err
		}
	}
	for _, id := range live {
		c.account(id)
	}
	for spreading := true; spreading; {
		spreading = false
		for _, id := range ident.Sorted(relies) {
			for _, adopter := range relies[id] {
				if c.missing[id] == "" && c.missing[adopter] != "" {
					c.missing[id], spreading = fmt.Sprintf("%s adopted its readings, and is missing some", c.label(adopter)), true
				}
			}
		}
	}
	return nil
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
			stale[id] = stale[id] || s.Has(id) && len(set.Minus(s.hubs[id].have)) > 0
		}
	}
	for _, id := range ident.Sorted(stale) {
		if !stale[id] {
			continue
		}
		if fresh, err := s.ask(ctx, s.hubs[id].route); err == nil {
			s.hubs[id].have, s.hubs[id].streams = fresh.have, fresh.streams
		}
	}
}

// complete fetches from elsewhere what a hub did not send itself.
func (c *collection) complete(ctx context.Context, id ident.ID) (relies []ident.ID, err error) {
	solved := c.progress.solvedOf(id)
	if c.Has(id) {
		if c.hubs[id].down.Load() {
			c.missing[id] = "it stopped answering"
			return nil, nil
		}
		if c.hubs[id].bereft && len(c.hubs[id].links) == 0 {
			c.missing[id] = "its store was damaged and set aside, and it has met no other hub since"
		}
		if lacking := c.lacking(id); len(lacking) > 0 {
			if err := c.Find(ctx, id, lacking, solved, c.deliver(false)); err != nil {
				return nil, err
			}
		}
	}
	before := maps.Clone(solved)
	rescue, err := c.Rescue(ctx, id, solved, c.State.got.Union(c.outside).Union(c.skipped), c.deliver(false))
	// Beyond the mark a disk that goes back in time may yet lay other segments.
	for name, offset := range solved {
		if p := c.view.Plan(name); offset > before[name] {
			hub, _ := p.Index(id)
			solved[name] = max(before[name], min(offset, c.Extent(p, hub).Mark))
		}
	}
	if rescue.Missing != "" {
		c.missing[id] = rescue.Missing
	}
	return rescue.Relies, err
}

// passCovered moves the state over lost hubs' streams whose segments came by way
// of others. One that cannot be solved would otherwise be fetched every night.
func (c *collection) passCovered() {
	for _, id := range c.lost() {
		if c.missing[id] != "" {
			continue
		}
		solved, covered := c.progress.solvedOf(id), c.view.Covered(id, roster.Anyone)
		for _, p := range c.view.Plans {
			if hub, member := p.Index(id); member && covered[p.Name].Offset > solved[p.Name] {
				solved[p.Name] = max(solved[p.Name], min(covered[p.Name].Offset, c.Extent(p, hub).Mark))
			}
		}
	}
}

// saveProgress moves the caller's state over the streams that hold only what was delivered.
func (c *collection) saveProgress() {
	if len(c.Hubs) > 0 || c.Period != wire.Always {
		return
	}
	var origins []ident.ID
	for series := range c.skipped {
		origins = append(origins, series.Hub)
	}
	held := c.withAdopters(origins)
	for id, solved := range c.progress.solved {
		if !slices.Contains(held, id) && !(c.Has(id) && len(c.hubs[id].have.Intersect(c.skipped)) > 0) {
			clear(c.State.solvedOf(id))
			maps.Copy(c.State.solvedOf(id), solved)
		}
	}
}

// forgetExpired keeps a state from growing with every plan.
func (c *collection) forgetExpired() {
	for id, solved := range c.progress.solved {
		if a := c.view.Hubs[id]; a != nil && a.Floor > 0 {
			maps.DeleteFunc(solved, func(name roster.Name, _ uint64) bool {
				p := c.view.Plan(name)
				return p == nil || c.view.Released(p, id)
			})
		}
	}
}

// account checks a live hub's list against what has been delivered.
func (c *collection) account(id ident.ID) {
	lacking := c.lacking(id)
	for series := range lacking {
		n := lacking.Where(func(origin ident.ID) bool { return origin == series.Hub }).Size()
		c.missing[series.Hub] = fmt.Sprintf("%d readings that %s should have could not be read or rebuilt", n, c.label(id))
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
	return c.hubs[id].have.Where(c.wanted).Minus(c.State.got, c.outside, c.skipped)
}

func (c *collection) wanted(id ident.ID) bool { return len(c.only) == 0 || c.only[id] }

func (c *collection) deliver(direct bool) Visitor {
	return func(seg segment.Segment) error {
		sp := store.SpanOf(seg)
		if !c.wanted(seg.Hub) || c.State.got.Has(sp) || c.skipped.Has(sp) {
			return nil
		}
		if !c.Period.Touches(seg) {
			c.outside.Add(sp)
			return nil
		}
		o := c.outcome(seg.Hub)
		if err := c.sink(reading.Origin{Name: o.Name, ID: o.ID}, seg); errors.Is(err, ErrSkip) {
			c.skipped.Add(sp)
			return nil
		} else if err != nil {
			return err
		}
		c.State.got.Add(sp)
		if o.Readings += int64(seg.Count); seg.Last.After(o.Last) {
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
		c.outcomes[id] = &report.Outcome{Name: c.label(id), ID: id.String(), Source: report.Direct}
	}
	return c.outcomes[id]
}

// known lists every hub that anybody has heard of.
func (s *Survey) known() []ident.ID {
	ids := slices.Concat(s.view.Known(), ident.Sorted(s.names))
	slices.SortFunc(ids, ident.Compare)
	return s.byName(slices.Compact(ids))
}

// needed lists the wanted hubs, and those whose streams may carry their readings.
func (c *collection) needed() []ident.ID {
	return c.withAdopters(slices.DeleteFunc(c.known(), func(id ident.ID) bool { return !c.wanted(id) }))
}

// withAdopters adds the hubs whose streams may carry these hubs' readings.
func (s *Survey) withAdopters(ids []ident.ID) []ident.ID {
	for i := 0; i < len(ids); i++ {
		for _, adopter := range s.adopters(ids[i]) {
			if !slices.Contains(ids, adopter) {
				ids = append(ids, adopter)
			}
		}
	}
	return ids
}

func (c *collection) lost() []ident.ID { return slices.DeleteFunc(c.known(), c.Has) }

// byName orders hubs as people count: n2 before n10.
func (s *Survey) byName(ids []ident.ID) []ident.ID {
	slices.SortStableFunc(ids, func(a, b ident.ID) int { return report.CompareNames(s.label(a), s.label(b)) })
	return ids
}

// resolve takes a name for every hub that bears it.
func (s *Survey) resolve(names []string) (map[ident.ID]bool, error) {
	ids := map[ident.ID]bool{}
	for _, name := range names {
		matches := slices.DeleteFunc(s.known(), func(id ident.ID) bool { return s.label(id) != name && id.String() != name })
		if len(matches) == 0 {
			return nil, fmt.Errorf("%w called %q", ErrUnknownHub, name)
		}
		for _, id := range matches {
			ids[id] = true
		}
	}
	return ids, nil
}

func (c *collection) report() report.Collection {
	out := report.Collection{Complete: !c.refused.Load(), Hubs: []report.Outcome{}}
	bearers := map[string][]string{}
	for id := range c.missing {
		if c.wanted(id) {
			c.outcome(id)
		}
	}
	for _, id := range c.known() {
		if c.wanted(id) {
			c.outcome(id)
		}
	}
	for _, id := range c.byName(ident.Sorted(c.outcomes)) {
		o := c.outcomes[id]
		if o.Detail = c.missing[id]; o.Detail != "" {
			o.Source, out.Complete = report.Missing, false
		} else if !c.Has(id) {
			o.Source = report.Rebuilt
		}
		out.Hubs, bearers[o.Name] = append(out.Hubs, *o), append(bearers[o.Name], o.ID)
	}
	for _, name := range slices.Sorted(maps.Keys(bearers)) {
		if ids := bearers[name]; len(ids) > 1 {
			c.notice("%d hubs are called %s, and hub_id tells them apart: %s", len(ids), name, strings.Join(ids, ", "))
		}
	}
	unhealed, tolerate := slices.DeleteFunc(c.lost(), c.view.Healed), roster.MaxTolerate
	for _, id := range unhealed {
		if a := c.view.Hubs[id]; a != nil {
			tolerate = min(tolerate, a.Tolerate)
		}
	}
	if known := c.known(); len(known) == 1 {
		c.notice("%s knows of no other hub", c.label(known[0]))
	}
	notices := c.Notices()
	if len(unhealed) > tolerate && slices.ContainsFunc(c.needed(), func(id ident.ID) bool { return slices.Contains(unhealed, id) }) {
		out.Complete = false
		notices = append(notices, fmt.Sprintf("%d hubs are lost and the mesh tolerates %d, so they may have readings that no other hub knows of; "+
			"if some are only cut off, collect with a --peer in each part of the mesh", len(unhealed), tolerate))
	}
	out.Notices, out.FetchedBytes = append([]string{}, notices...), c.fetched.Load()
	return out
}
