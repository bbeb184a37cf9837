package simulation

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
)

var (
	years   = flag.Int("years", 10, "how many years BenchmarkStreet lasts")
	waitFor = flag.Duration("wait-for", 30*day, "how long its hubs wait for an absent one")
	weekly  = flag.Int("weekly", 1000, "how many readings, of 8 bytes, each of its hubs stores a week")
)

// BenchmarkStreet takes twelve hubs through the years. Each stores some readings
// each week. Each house has two weeks' holiday a year with its hub off, there are two
// blackouts a year, and every other year a card dies and a new hub takes its place.
func BenchmarkStreet(b *testing.B) {
	w := newWorld(1, 12, 2, street(12))
	w.repairAfter, w.waitFor, w.scheme = day, *waitFor, roster.Sharing(w.scheme)
	w.live(func() {
		w.powerOnAll()
		w.settle()
		houses, back := slices.Clone(w.sites), map[*site]int{}
		var data int64
		fmt.Fprintln(os.Stdout, "year  MB of data  stored/data  with all at home  on air/new data  plans  roster records  days at margin 0/1/2")
		for year := range *years {
			holidays, blackouts, death := w.rng.Perm(363)[:12], w.rng.Perm(365)[:2], w.rng.IntN(365)
			air, before, ratios, atHome, days := w.radio.bytes, data, 0.0, 0.0, 0.0
			var margins [3]int
			for date := range 365 {
				for i, s := range houses {
					switch {
					case date == death && year%2 == 1 && i == year:
						houses[i] = w.replace(s)
					case date == holidays[i]:
						w.powerOff(s)
						back[s] = year*365 + date + 14
					case s.hub() == nil && back[s] <= year*365+date:
						w.powerOn(s)
					}
					if p := w.putWeekly(houses[i], date+i); p != nil {
						data += int64(len(p.segment))
					}
				}
				if slices.Contains(blackouts, date) {
					w.blackout(houses, 3*time.Hour)
				}
				w.sleep(day)
				ratio := float64(w.storedAnywhere()) / float64(data)
				ratios += ratio
				margins[w.leastMargin()]++
				if !slices.ContainsFunc(houses, func(s *site) bool { return s.hub() == nil }) {
					atHome, days = atHome+ratio, days+1
				}
			}
			running := houses[slices.IndexFunc(houses, func(s *site) bool { return s.hub() != nil })]
			records := len(slices.DeleteFunc(running.disk.image(), func(r record) bool { return r.key[:min(2, len(r.key))] != "iR" }))
			fmt.Fprintf(os.Stdout, "%4d  %10.1f  %11.2f  %16.2f  %15.1f  %5d  %14d  %20s\n", year+1, float64(data)/1e6, ratios/365, atHome/days,
				float64(w.radio.bytes-air)/float64(data-before), len(running.hub().View().Plans), records, fmt.Sprint(margins))
		}
		w.powerOnAll()
		w.settle()
		w.sleep(32 * day)
		if stored, fresh := w.stored(), w.fresh(w.model.puts); stored*10 > fresh*13 {
			w.errorf("at the end it stores %d bytes, and a fresh mesh would %d", stored, fresh)
		} else {
			b.ReportMetric(float64(stored)/float64(fresh), "stored/fresh")
		}
		h, err := w.gather(houses[0], collect.Options{Without: ids(houses[5:7])})
		if missing := w.lacks(h, w.promised(), isProtected); err != nil || missing != "" || !h.Complete {
			w.errorf("at the end: %v, missing %s, %s", err, missing, describe(h.Collection))
		}
	})
	for _, f := range w.failures {
		b.Error(f.text)
	}
}

// leastMargin is the lowest that any running hub reports.
func (w *world) leastMargin() int {
	least := w.tolerate
	for _, s := range w.present() {
		if s.hub() != nil {
			least = min(least, s.hub().Tolerates())
		}
	}
	return least
}

func (w *world) putWeekly(s *site, date int) *put {
	if date%7 != 0 {
		return nil
	}
	return w.put(s, *weekly)
}

// storedAnywhere counts the columns of hubs that are switched off too.
func (w *world) storedAnywhere() (bytes int64) {
	for _, s := range w.present() {
		if s.hub() != nil {
			status := s.hub().Status()
			s.column = status.DataBytes + status.AdoptedBytes + status.ParityBytes + status.CopyBytes
		}
		bytes += s.column
	}
	return bytes
}

func (w *world) replace(old *site) *site {
	w.destroy(old)
	s := w.addSite()
	for _, other := range old.neighbours() {
		w.addLink(len(w.sites)-1, slices.Index(w.sites, other))
	}
	w.powerOn(s)
	return s
}

func (w *world) blackout(sites []*site, length time.Duration) {
	running := slices.DeleteFunc(slices.Clone(sites), func(s *site) bool { return s.hub() == nil })
	for _, s := range running {
		w.powerOff(s)
	}
	w.sleep(length)
	for _, s := range running {
		w.powerOn(s)
	}
}
