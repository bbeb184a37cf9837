package simulation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// The model knows every put, and what has been promised of it.
type model struct {
	mu   sync.Mutex
	puts []*put
}

// A put is one segment, whose readings have its number for their meter.
type put struct {
	site     *site
	at       time.Time
	readings []reading.Reading
	stored   bool // and its hub's disk has not been harmed since
	waited   bool // WaitProtected has returned
	// protected is waited, with its hub saying since that it tolerates r losses.
	protected bool
}

func (m *model) with(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

// put gives a hub n readings, if it is running.
func (w *world) put(s *site, n int) *put {
	h := s.hub()
	if h == nil {
		return nil
	}
	p := &put{site: s, at: time.Now()}
	wall := time.Now().Add(s.skew).Truncate(time.Second)
	rng := rand.New(rand.NewPCG(w.seed, uint64(len(w.model.puts))))
	for i := range n {
		p.readings = append(p.readings, reading.Reading{
			Meter: strconv.Itoa(len(w.model.puts)), Time: wall.Add(time.Duration(i) * time.Second), Received: wall,
			Values: []reading.Value{{Name: "kwh", Text: strconv.FormatUint(rng.Uint64()>>8, 10)}},
		})
	}
	w.model.with(func() { w.model.puts = append(w.model.puts, p) })
	bodies, err := segment.Pack(p.readings, nil)
	if err != nil {
		w.fatalf("packing: %v", err)
	}
	receipt, err := h.Put(bodies)
	if err != nil {
		return p
	}
	w.model.with(func() { p.stored = true })
	port := s.port
	w.radio.tasks.Go(func() {
		if h.WaitProtected(w.radio.ctx, receipt) == nil {
			fully := h.Status().Tolerates == w.tolerate
			// Nobody hears a hub whose power is cut.
			w.model.with(func() { p.waited, p.protected = port.alive(), port.alive() && fully })
		}
	})
	return p
}

// promote is for a settled mesh, where all that a hub with r links has is protected.
func (w *world) promote() {
	w.model.with(func() {
		for _, p := range w.model.puts {
			p.protected = p.protected || p.stored && len(w.neighbours(p.site)) >= w.tolerate
		}
	})
}

// harm withdraws the promise that a hub keeps what it has only stored.
func (w *world) harm(s *site) {
	w.model.with(func() {
		for _, p := range w.model.puts {
			p.stored = p.stored && p.site != s
		}
	})
}

// promised copies the model as it stands.
func (w *world) promised() (puts []put) {
	w.model.with(func() {
		for _, p := range w.model.puts {
			puts = append(puts, *p)
		}
	})
	return puts
}

// A haul is what a collection gave.
type haul struct {
	report.Collection
	got map[int]int // readings, by put
}

// gather collects, and fails on any reading that was not put.
func (w *world) gather(c *collect.Collector, o collect.Options) (haul, error) {
	out := haul{got: map[int]int{}}
	o.Period = wire.Always
	var err error
	out.Collection, err = c.Collect(w.radio.ctx, o, func(origin reading.Origin, seg segment.Segment) error {
		readings, err := seg.Readings(nil)
		if err != nil {
			return err
		}
		for _, r := range readings {
			n, _ := strconv.Atoi(r.Meter)
			var p *put
			w.model.with(func() { p = w.model.puts[n] })
			i := r.Time.Sub(p.readings[0].Time) / time.Second
			if want := p.readings[i]; !slices.Equal(r.Values, want.Values) || seg.Hub != p.site.id || origin.Name != p.site.name && !w.anyName {
				w.errorf("the collector gave %v from %s, and %v was put at %s", r, origin.Name, want, p.site.name)
			}
			out.got[n]++
		}
		return nil
	})
	return out, err
}

// lacks describes the puts that must be in a haul and are not. A put may
// expire once it is as old as its hub's retention, or an adopter's.
func (w *world) lacks(h haul, puts []put, must func(put) bool) string {
	var missing []string
	for n, p := range puts {
		retain, adopted := p.site.retain, false
		if w.radio.with(func() { adopted = w.radio.adopted[p.site.id] }); adopted {
			retain = slices.MaxFunc(w.sites, func(a, b *site) int { return cmp.Compare(a.retain, b.retain) }).retain
		}
		if got := h.got[n]; got > len(p.readings) {
			missing = append(missing, fmt.Sprintf("put %d came twice", n))
		} else if got < len(p.readings) && must(p) && (retain == 0 || time.Since(p.at) < retain) {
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

// A still is every disk as it was at one instant, each in a hub that has no
// links and so changes nothing, all in reach of a collector.
type still struct {
	world  *world
	puts   []put
	hubs   map[ident.ID]*hub.Hub
	images map[*site]image
}

type noLinks struct{}

func (noLinks) Links() []ident.ID                     { return nil }
func (noLinks) Publish(context.Context, []byte) error { return nil }
func (noLinks) Call(context.Context, []ident.ID, []byte) ([]byte, error) {
	return nil, errors.New("no link")
}

func (w *world) freeze() *still {
	st := &still{world: w, puts: w.promised(), hubs: map[ident.ID]*hub.Hub{}, images: map[*site]image{}}
	sites, disks := w.present(), map[*site]*disk{}
	for _, s := range sites {
		s.disk.mu.Lock()
	}
	for _, s := range sites {
		disks[s], st.images[s] = s.disk.afterPowerCut(), slices.Clone(s.disk.records)
		s.disk.mu.Unlock()
	}
	for _, s := range sites {
		h, err := hub.Start(w.config(s, disks[s], noLinks{}, 0))
		if err != nil {
			st.close()
			w.fatalf("%s would not start after a power cut now: %v", s.name, err)
		}
		st.hubs[s.id] = h
	}
	return st
}

// unheardOf reports whether a hub has spoken since it was healed, and none but the lost ones have heard it.
func (st *still) unheardOf(s *site, lost []*site) bool {
	var left []image
	for other, records := range st.images {
		if !slices.Contains(lost, other) {
			left = append(left, records)
		}
	}
	return rosterIn(left...).Healed(s.id) && !rosterIn(append(left, st.images[s])...).Healed(s.id)
}

func (w *world) rosterOf(s *site) *roster.View { return rosterIn(s.disk.image()) }

// rosterIn joins the rosters of the stores that would open.
func rosterIn(images ...image) *roster.View {
	r := roster.New()
	for _, records := range images {
		if saved, err := store.Open(&disk{records: records}); err == nil {
			_ = saved.Index(store.RosterIndex, func(_, raw []byte) error { return r.Load(raw) })
		}
	}
	return r.View()
}

func (st *still) close() {
	for _, h := range st.hubs {
		_ = h.Close()
	}
}

func (st *still) Call(ctx context.Context, route []ident.ID, request []byte) ([]byte, error) {
	return st.hubs[route[0]].Serve(ctx, ident.ID{}, false, request)
}

func (st *still) collectWithout(lost []*site) haul {
	var entries []collect.Entry
	for _, s := range st.world.present() {
		if !slices.Contains(lost, s) {
			entries = append(entries, collect.Entry{ID: s.id, Route: []ident.ID{s.id}})
		}
	}
	h, err := st.world.gather(collect.New(st, entries), collect.Options{})
	if err != nil {
		st.world.errorf("collecting without %v: %v", names(lost), err)
	}
	return h
}

// survives checks that no protected reading would be lost with those hubs.
func (st *still) survives(lost []*site) haul {
	h := st.collectWithout(lost)
	if missing := st.world.lacks(h, st.puts, isProtected); missing != "" {
		st.world.errorf("protected readings would be lost with %v: %s", names(lost), missing)
	}
	return h
}

func names(sites []*site) (out []string) {
	for _, s := range sites {
		out = append(out, s.name)
	}
	return out
}

// subsets lists every way to pick n sites.
func subsets(sites []*site, n int) (all [][]*site) {
	if n <= 0 {
		return [][]*site{nil}
	}
	for i, s := range sites {
		for _, rest := range subsets(sites[i+1:], n-1) {
			all = append(all, append([]*site{s}, rest...))
		}
	}
	return all
}
