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
}

// A put is one segment.
type put struct {
	site *site
	at   time.Duration
	*batch
	segment  []byte
	label    label
	number   int
	receipt  uint64
	stored   bool // and its hub's disk has not been harmed since
	waited   bool // the hub has said that it is protected
	waitedAt time.Duration
	// promise is how many losses it must survive, and protected says that this is r.
	promise   int
	protected bool
	// forfeit says that there have been more losses than that, and that they may have taken it.
	forfeit bool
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
	p := &put{site: s, at: w.elapsed, batch: batchOf(n, s.skew), number: len(w.model.puts)}
	w.model.puts = append(w.model.puts, p)
	var err error
	refusal := port.Do(func() {
		if p.receipt, err = port.Hub.Put([]segment.Body{p.body}); err == nil {
			first := span.Span{Series: span.Series{Hub: s.id, Run: port.Hub.Run()}, Range: span.Range{From: p.receipt - uint64(n), To: p.receipt}}
			if w.model.numbers == nil {
				w.model.numbers = map[span.Span]int{}
			}
			w.model.numbers[first], p.label = p.number, labelOf(s.id, first.Run, first.From)
			p.segment = p.body.SignBy(ident.Key{Private: s.key, Scheme: w.scheme}, first.Run, first.From)
		}
	})
	p.stored = err == nil && refusal == nil
	if p.stored {
		port.waiting = append(port.waiting, p)
	}
	return p
}

// notePromise reports whether the hub has had its last word on a put. Its word says when the
// promise begins, and the world's links say how much is promised. A hub that boasts of more is held to that.
func (p *port) notePromise(put *put) bool {
	done, err := p.Hub.Protected(put.receipt)
	if w := p.world; done {
		put.waited, put.waitedAt = true, w.elapsed
		losses := max(1, p.linksWorkingSince(put.at))
		if losses < w.tolerate && p.Hub.Tolerates() == w.tolerate {
			losses = w.tolerate
		}
		w.promise(put, losses)
	}
	return done || err != nil
}

// A link works once its ends have had time to greet each other: a few steps, and a few messages each way.
const greetingSteps, greetingMessages = 3 * time.Second, 10

// linksWorkingSince counts the links that have worked both ways, without a break, to hubs that stay and have had room.
func (p *port) linksWorkingSince(start time.Duration) (n int) {
	s := p.site
	for _, q := range p.links {
		other := q.site
		heard := q.alive() && s.hears(other) && other.hears(s)
		takes := !other.leaving && q.disk.Room() == nil && q.disk.refusals == 0
		if !heard || !takes {
			continue
		}
		up := max(p.linkedSince(q), q.linkedSince(p), s.heardSince[other], other.heardSince[s], other.cramped)
		if up <= start-greetingSteps-greetingMessages*max(s.slowestSince(up), other.slowestSince(up)) {
			n++
		}
	}
	return n
}

// slowestSince bounds how long the hub's messages have taken.
func (s *site) slowestSince(start time.Duration) time.Duration {
	if s.delay > 0 || s.slowUntil >= start {
		return s.slowest
	}
	return 0
}

func (w *world) setDelay(s *site, delay time.Duration) {
	if s.delay > 0 {
		s.slowUntil = w.elapsed + s.delay
	}
	s.delay, s.slowest = delay, max(s.slowest, delay)
}

// promise raises what a put must survive.
func (w *world) promise(p *put, losses int) {
	if losses = min(losses, w.tolerate); losses <= p.promise {
		return
	}
	p.promise, p.protected = losses, losses == w.tolerate
	if w.trace != nil {
		w.tracef("put %d at %s must survive %d losses", p.number, p.site.name, losses)
	}
	if w.inspector != nil {
		w.inspector.prove(p, "when it is promised")
	}
}

// withdraw ends all promises to a put.
func (p *put) withdraw() { p.promise, p.protected, p.stored, p.forfeit = 0, false, false, false }

// promote is for a settled mesh, where all that a hub has is protected as far as its links allow.
func (w *world) promote() {
	for _, p := range w.model.puts {
		if p.stored {
			w.promise(p, len(p.site.neighbours()))
		}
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
	if w.alterReport != nil {
		w.alterReport(&out.Collection)
	}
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

// mayExpire reports whether a put is as old as its own hub's retention.
func (w *world) mayExpire(p put) bool { return p.site.retain > 0 && w.elapsed-p.at >= p.site.retain }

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

func isPromised(p put) bool { return p.promise > 0 }
