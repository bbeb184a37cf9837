package collect

import (
	"maps"
	"slices"
	"strings"

	"meshnode/internal/ident"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

func (c *collection) report() report.Collection {
	out := report.Collection{Complete: !c.refused, Hubs: []report.Outcome{}}
	known := c.known()
	for _, id := range slices.Concat(known, ident.Sorted(c.missing)) {
		if c.wanted(id) && (!c.view.Retired(id) || c.missing[id] != "") {
			c.outcome(id)
		}
		if loss := c.view.WrittenOff(id); loss != nil && c.wanted(id) {
			c.notice("some readings of %s were written off: %s", c.Label(id), loss.Lost)
		}
		for _, adopter := range c.view.Keepers(id) {
			if c.wanted(id) && !c.Has(id) && c.view.WrittenOff(adopter) != nil {
				c.notice("readings of %s may be among those written off with %s, which had adopted them", c.Label(id), c.Label(adopter))
			}
		}
	}
	bearers := map[string][]string{}
	for _, id := range c.byName(ident.Sorted(c.outcomes)) {
		o := c.outcomes[id]
		o.Detail = c.missing[id]
		if o.Detail != "" {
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
	if len(known) == 1 {
		c.notice("%s knows of no other hub", c.Label(known[0]))
	}
	if r := c.view.LeastTolerate(); !out.Complete && c.Unhealed() > r {
		c.notice("%d hubs are lost and the mesh tolerates %d; if some are only cut off, collect with a --peer in each part of the mesh", c.unhealed, r)
	}
	out.Notices, out.FetchedBytes = append([]string{}, c.Notices()...), c.fetched.Load()
	return out
}

// tellExpired names the readings that came and went between two collections
// with one state. The state then passes over them, so that they are told once.
func (c *collection) tellExpired(before span.Set, resumed bool) {
	expired, gaps := span.Set{}, span.Set{}
	for id, col := range c.hubs {
		expired.Include(col.expired.Of(id))
	}
	expired = expired.Where(func(id ident.ID) bool { return c.wanted(id) && c.missing[id] == "" }).Minus(c.State.got, c.outside)
	// Lost hubs, and those of level 1, do not say what has expired. It shows as a gap before what is new.
	for series, news := range c.State.got.Minus(before) {
		a, col := c.view.Hubs[series.Hub], c.hubs[series.Hub]
		if a != nil && a.Floor > 0 && (col == nil || col.expired == nil) && c.missing[series.Hub] == "" && c.Period == wire.Always {
			var last uint64
			if old := before[series]; len(old) > 0 {
				last = old[len(old)-1].To
			}
			gaps.Replace(series, span.Of(last, news[0].From))
		}
	}
	if missed := expired.Union(gaps); resumed {
		for _, id := range c.byName(missed.Hubs()) {
			c.notice("%d readings of %s expired since the last collection with this state, and were never collected", missed.Of(id).Size(), c.Label(id))
		}
	}
	c.State.got.Include(expired)
}
