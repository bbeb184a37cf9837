package collect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/mod/semver"

	"meshnode/internal/ident"
	"meshnode/node/internal/meters"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// A Clock is the asker's.
type Clock interface {
	Now() time.Time
	Sleep(ctx context.Context, d time.Duration)
}

// A hub that has readings to count is asked again, after pauses that double from this, for about three seconds.
const firstCountingPause, countingTries = 25 * time.Millisecond, 8

// A word is a hub's summary, and how it came.
type word struct {
	*meters.Summary
	fresh    bool  // from the hub itself, just now
	counting bool  // it has not caught up with what it had when first asked
	skew     int64 // seconds by which its clock is ahead
}

type meterTable struct {
	*Survey
	words  map[ident.ID]word // by author
	newest string            // version
	out    report.Meters
}

// Meters makes the table of meters from hubs' summaries, and fetches no reading.
func (s *Survey) Meters(ctx context.Context, clock Clock) (report.Meters, error) {
	t := &meterTable{Survey: s, words: map[ident.ID]word{}}
	t.out = report.Meters{Complete: true, Meters: []report.Meter{}, Notices: []string{}, Asked: clock.Now().UTC()}
	lost, asked := s.inScope(s.lost()), slices.DeleteFunc(s.Answered(), s.isOfLevel1)
	answers := make([][]word, len(asked))
	s.Each(len(asked), parallelCalls, func(i int) { answers[i] = s.askMeters(ctx, clock, asked[i], lost) })
	if err := ctx.Err(); err != nil {
		return report.Meters{}, err
	}
	speakers := map[ident.ID][]word{} // by origin
	for _, id := range slices.Concat(s.Answered(), lost) {
		speakers[id] = nil
	}
	for _, w := range slices.Concat(answers...) {
		if old, ok := t.words[w.Author]; !ok || w.fresh || !old.fresh && w.After(old.Summary) {
			t.words[w.Author] = w
		}
		if w.fresh && semver.Compare("v"+w.Version, "v"+t.newest) > 0 {
			t.newest = w.Version
		}
	}
	for _, author := range ident.Sorted(t.words) {
		for _, origin := range t.words[author].Origins() {
			if origin == author || s.view.Hubs[origin] == nil || slices.Contains(s.view.Keepers(origin), author) {
				speakers[origin] = append(speakers[origin], t.words[author])
			}
		}
	}
	for _, id := range s.byName(ident.Sorted(speakers)) {
		t.list(id, speakers[id])
	}
	return t.out, nil
}

func (s *Survey) isOfLevel1(id ident.ID) bool { return s.view.Cannot(id, roster.List) }

// askMeters returns a hub's own word and those that it keeps of lost hubs, or nothing.
func (s *Survey) askMeters(ctx context.Context, clock Clock, id ident.ID, lost []ident.ID) (words []word) {
	ask := new(wire.AskMeters)
	for _, other := range lost {
		if a := s.view.Hubs[other]; len(ask.Of) < wire.MaxAskedMeters && a != nil && (len(lost) <= parallelCalls || slices.Contains(a.Neighbours(), id)) {
			ask.Of = append(ask.Of, other)
		}
	}
	var aim uint64
	for try, failures := 0, 0; try < countingTries && failures < 2; try++ {
		if try > 0 {
			clock.Sleep(ctx, firstCountingPause<<(try-1))
		}
		var reply wire.Meters
		own, err := (*meters.Summary)(nil), wire.Call(ctx, s.Collector, s.Route(id), ask, &reply)
		if err == nil {
			own, err = s.openOwn(id, reply.Summaries)
		}
		if err != nil {
			failures++
			continue
		}
		if words == nil {
			words, aim, ask.Of = make([]word, 1), own.Counted+own.Uncounted, nil
			for _, raw := range reply.Summaries[1:] {
				if kept, err := meters.Open(raw, s.scheme); err == nil {
					words = append(words, word{Summary: kept})
				}
			}
		}
		words[0] = word{own, true, own.Uncounted > 0 && own.Counted < aim, own.Made.Unix() - clock.Now().Unix()}
		if !words[0].counting {
			break
		}
	}
	return words
}

func (s *Survey) openOwn(id ident.ID, summaries [][]byte) (*meters.Summary, error) {
	if len(summaries) == 0 {
		return nil, errors.New("it gave no summary")
	}
	own, err := meters.Open(summaries[0], s.scheme)
	if err == nil && own.Author != id {
		err = errors.New("it gave another hub's summary")
	}
	return own, err
}

// list adds one hub's rows, on the best of the words that speak of it.
func (t *meterTable) list(id ident.ID, words []word) {
	v, name := t.view, t.Label(id)
	own := t.words[id]
	if own.fresh && (!v.Retired(id) || !v.Healed(id)) {
		t.listLive(id, own)
		return
	}
	if v.Retired(id) && v.Healed(id) { // what it had itself may have been written off
		words = slices.DeleteFunc(words, func(w word) bool { return w.Author == id })
	}
	level1 := t.Has(id) && t.isOfLevel1(id)
	if level1 && len(t.Listed(id)) > 0 {
		row := report.Meter{Readings: int64(t.Listed(id).Size())}
		meters.Mark(&row, report.FlagOldVersion, "its hub's version is too old to list meters")
		t.add(id, name, []report.Meter{row})
	}
	switch {
	case level1:
		t.tell(len(t.Listed(id)) == 0, "%s runs a version that is too old to list its meters", name)
		return
	case len(words) == 0:
		if t.mayHaveReadings(id) {
			t.tell(false, "%s does not answer, and no hub in reach has a summary of its meters", name)
		}
		return
	}
	// An adopter that has counted a healed hub's readings knows best. Otherwise it is whoever knows of most.
	rank := func(w word) (n uint64) {
		n = w.Readings(id)
		if w.fresh && !w.counting && v.Healed(id) {
			n |= 1 << 63
		}
		return n
	}
	best := slices.MaxFunc(words, func(a, b word) int { return cmp.Compare(rank(a), rank(b)) })
	rows := best.Rows(id, false)
	flag, note := report.FlagLost, "its hub is lost; as of "+best.Made.Format("2006-01-02 15:04")+" UTC"
	if v.Retired(id) {
		flag, note = report.FlagRetired, "its hub is retired"
	} else if best.Author != id {
		note = "its hub is lost, and " + t.Label(best.Author) + " has adopted its readings"
	}
	markAll(rows, flag, note)
	if v.Hubs[id] == nil {
		name = cmp.Or(best.Name(id), name)
	}
	if best.counting {
		markAll(rows, report.FlagCounting, "still being counted")
		t.tell(false, "%s is still counting the readings of %s", t.Label(best.Author), name)
	}
	t.add(id, name, rows)
}

func (t *meterTable) listLive(id ident.ID, w word) {
	name, rows := t.Label(id), w.Rows(id, !w.counting)
	trouble := func(flag report.Flag, text string) {
		markAll(rows, flag, "its hub "+text)
		t.tell(flag != report.FlagCounting, "%s %s", name, text)
	}
	if w.Refusing != "" {
		trouble(report.FlagRefusing, "refuses new readings: "+w.Refusing)
	}
	if semver.IsValid("v"+w.Version) && semver.Compare("v"+w.Version, "v"+t.newest) < 0 {
		trouble(report.FlagOldVersion, fmt.Sprintf("runs version %s, and another %s", w.Version, t.newest))
	}
	if w.skew > meters.FarOff {
		trouble(report.FlagHubClock, "has a clock "+meters.Span(w.skew)+" ahead of this one")
	} else if w.skew < -meters.FarOff {
		trouble(report.FlagHubClock, "has a clock "+meters.Span(-w.skew)+" behind this one")
	}
	if w.counting {
		trouble(report.FlagCounting, fmt.Sprintf("has %d readings yet to count", w.Uncounted))
	}
	t.add(id, name, rows)
}

// mayHaveReadings reports whether any hub has or protects something of this one's, or all who would are lost.
func (s *Survey) mayHaveReadings(id ident.ID) bool {
	if len(s.Listed(id)) > 0 {
		return true
	}
	if s.view.Healed(id) {
		return slices.ContainsFunc(s.view.Keepers(id), func(adopter ident.ID) bool { return !s.Has(adopter) && !s.view.Healed(adopter) })
	}
	if a := s.view.Hubs[id]; a != nil {
		if lost := len(slices.DeleteFunc(slices.Clone(a.Neighbours()), s.Has)); lost > 0 && lost >= min(a.Tolerate, len(a.Neighbours())) {
			return true
		}
	}
	for _, col := range s.hubs {
		for stream, tally := range col.held {
			if stream.source == id && tally.Mark > 0 {
				return true
			}
		}
		if len(col.spares[id]) > 0 {
			return true
		}
	}
	return false
}

func markAll(rows []report.Meter, flag report.Flag, note string) {
	for i := range rows {
		meters.Mark(&rows[i], flag, note)
	}
}

func (t *meterTable) add(id ident.ID, name string, rows []report.Meter) {
	for _, row := range rows {
		row.Hub, row.HubID = name, id.String()
		t.out.Meters = append(t.out.Meters, row)
	}
}

func (t *meterTable) tell(complete bool, format string, args ...any) {
	t.out.Complete, t.out.Notices = t.out.Complete && complete, append(t.out.Notices, fmt.Sprintf(format, args...))
}
