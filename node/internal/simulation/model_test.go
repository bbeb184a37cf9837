package simulation

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// The model knows every put, and what has been promised of it.
type model struct {
	puts []*put
	// numbers finds a put by its first reading.
	numbers map[span.Span]int
	// hadLevel1 says that some hub has adopted, or been adopted, without knowing the other's --retain.
	hadLevel1 bool
}

// A put is one segment.
type put struct {
	site *site
	at   time.Duration
	*batch
	segment []byte
	receipt uint64
	stored  bool // and its hub's disk has not been harmed since
	waited  bool // the hub has said that it is protected
	// protected is waited, with its hub saying since that it tolerates r losses.
	protected bool
}

// A batch is readings, packed. Packing is slow, so all worlds share them.
type batch struct {
	readings []reading.Reading
	body     segment.Body
}

var batches sync.Map // by size and skew

func batchOf(n, skew int) *batch {
	if known, ok := batches.Load([2]int{n, skew}); ok {
		return known.(*batch)
	}
	b, wall, rng := new(batch), epoch.AddDate(skew, 0, 0), rand.New(rand.NewPCG(uint64(n), 0))
	for i := range n {
		b.readings = append(b.readings, reading.Reading{
			Meter: "m", Time: wall.Add(time.Duration(i) * time.Second), Received: wall,
			Values: []reading.Value{{Name: "kwh", Text: strconv.FormatUint(rng.Uint64()>>8, 10)}},
		})
	}
	bodies, err := segment.Pack(b.readings, nil)
	if err != nil || len(bodies) != 1 {
		panic(fmt.Sprint(len(bodies), " bodies: ", err))
	}
	b.body = bodies[0]
	batches.Store([2]int{n, skew}, b)
	return b
}

// put gives a hub n readings, if it is running.
func (w *world) put(s *site, n int) *put {
	port := s.port
	if !port.alive() {
		return nil
	}
	p := &put{site: s, at: w.elapsed, batch: batchOf(n, s.skew)}
	w.model.puts = append(w.model.puts, p)
	var err error
	refusal := port.Do(func() {
		if p.receipt, err = port.Hub.Put([]segment.Body{p.body}); err == nil {
			first := span.Span{Series: span.Series{Hub: s.id, Run: port.Hub.Run()}, Range: span.Range{From: p.receipt - uint64(n), To: p.receipt}}
			if w.model.numbers == nil {
				w.model.numbers = map[span.Span]int{}
			}
			w.model.numbers[first] = len(w.model.puts) - 1
			p.segment = p.body.SignBy(ident.Key{Private: s.key, Scheme: w.scheme}, first.Run, first.From)
		}
	})
	p.stored = err == nil && refusal == nil
	if p.stored {
		port.waiting = append(port.waiting, p)
	}
	return p
}

// notePromise reports whether the hub has had its last word on a put.
func (p *port) notePromise(put *put) bool {
	done, err := p.Hub.Protected(put.receipt)
	if done {
		put.waited, put.protected = true, put.protected || p.Hub.Tolerates() == p.world.tolerate
	}
	return done || err != nil
}

// promote is for a settled mesh, where all that a hub with r links has is protected.
func (w *world) promote() {
	for _, p := range w.model.puts {
		p.protected = p.protected || p.stored && len(p.site.neighbours()) >= w.tolerate
	}
}

// harm withdraws the promise that a hub keeps what it has only stored.
func (w *world) harm(s *site) {
	for _, p := range w.model.puts {
		p.stored = p.stored && p.site != s
	}
}

// promised copies the model as it stands.
func (w *world) promised() []put {
	puts := make([]put, len(w.model.puts))
	for i, p := range w.model.puts {
		puts[i] = *p
	}
	return puts
}

// A haul is what a collection gave.
type haul struct {
	report.Collection
	got map[int]int // readings, by put
}

// gather collects through a hub, over the air.
func (w *world) gather(through *site, o collect.Options) (h haul, err error) {
	p := through.port
	p.run(func(ctx context.Context) { h, err = w.gatherWith(ctx, p.Hub.Collector(p), o) })
	return h, err
}

// gatherWith fails on any reading that was not put.
func (w *world) gatherWith(ctx context.Context, c *collect.Collector, o collect.Options) (out haul, err error) {
	out.got = map[int]int{}
	if o.Period == (wire.Period{}) {
		o.Period = wire.Always
	}
	var nameless *site
	out.Collection, err = c.Collect(ctx, o, func(origin reading.Origin, seg segment.Segment) error {
		n, known := w.model.numbers[store.SpanOf(seg)]
		if !known || !bytes.Equal(seg.Bytes(), w.model.puts[n].segment) {
			w.errorf("the collector gave a segment from %s that was not put", origin.Name)
			return nil
		}
		p := w.model.puts[n]
		if origin.Name == p.site.id.String() {
			nameless = p.site
		} else if origin.Name != p.site.name && !w.anyName {
			w.errorf("the collector gave put %d at %s as of %s", n, p.site.name, origin.Name)
		}
		if w.decodes {
			readings, err := seg.Readings(nil)
			if err != nil || !slices.EqualFunc(readings, p.readings, func(a, b reading.Reading) bool { return a.Time.Equal(b.Time) && slices.Equal(a.Values, b.Values) }) {
				w.errorf("put %d came back altered: %v", n, err)
			}
		}
		out.got[n] += seg.Count
		return nil
	})
	// Beyond r, or with fewer links than that, all who knew a hub's name may be lost.
	// A hub that has lost its roster and met nobody since knows no names either.
	alone := slices.ContainsFunc(out.Notices, func(line string) bool { return strings.HasSuffix(line, "knows of no other hub") })
	if nameless != nil && err == nil && !w.anyName && !alone && len(nameless.neighbours()) >= w.tolerate && len(w.unread(out, w.present())) <= w.tolerate {
		w.errorf("the collector gave readings of %s under its id", nameless.name)
	}
	return out, err
}

// unread lists those of the sites that did not give a collection their readings themselves.
func (w *world) unread(h haul, sites []*site) []*site {
	return slices.DeleteFunc(sites, func(s *site) bool {
		return slices.ContainsFunc(h.Hubs, func(o report.Outcome) bool { return o.Name == s.name && o.Source == report.Direct })
	})
}

// mayExpire reports whether a put is as old as its hub's retention, or as that of
// an adopter which could not know it.
func (w *world) mayExpire(p put) bool {
	old := func(s *site) bool { return s.retain > 0 && w.elapsed-p.at >= s.retain }
	return old(p.site) || w.model.hadLevel1 && w.paths["adopted a lost hub's readings"] > 0 && slices.ContainsFunc(w.sites, old)
}

// lacks describes the puts that must be in a haul and are not.
func (w *world) lacks(h haul, puts []put, must func(put) bool) string {
	var missing []string
	for n, p := range puts {
		if got := h.got[n]; got > len(p.readings) {
			missing = append(missing, fmt.Sprintf("put %d came twice", n))
		} else if got < len(p.readings) && must(p) && !w.mayExpire(p) {
			missing = append(missing, fmt.Sprintf("put %d at %s", n, p.site.name))
		}
	}
	if len(missing) == 0 {
		return ""
	}
	return fmt.Sprintf("%v; the collector said %s", missing, describe(h.Collection))
}

func describe(c report.Collection) string {
	text := fmt.Sprintf("complete=%v %q", c.Complete, c.Notices)
	for _, o := range c.Hubs {
		if o.Source != report.Direct {
			text += fmt.Sprintf(" [%s %s %s]", o.Name, o.Source, o.Detail)
		}
	}
	return text
}

func isProtected(p put) bool { return p.protected }
