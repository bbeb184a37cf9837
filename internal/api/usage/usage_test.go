package usage

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
	_ "time/tzdata"

	"meshnode/internal/output"
	"meshnode/internal/output/export"
	"meshnode/internal/output/table"
	"meshnode/internal/segment"
	"meshnode/node/reading"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A store's state is the number of segments delivered.
type store struct {
	segments []segment.Segment
	expired  int
	read     int
}

func (s *store) put(t testing.TB, rs []reading.Reading) {
	bodies, err := segment.Pack(rs, nil)
	must(t, err)
	for _, body := range bodies {
		seg, err := segment.Parse(body.Sign(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), 1, 0))
		must(t, err)
		s.segments = append(s.segments, seg)
	}
}

func (s *store) own(_ context.Context, q export.Query, sink export.Sink) (export.Answer, error) {
	done, _ := strconv.Atoi(string(q.State))
	for _, seg := range s.segments[max(done, s.expired):] {
		if seg.Last.Before(q.From) || !q.To.IsZero() && seg.First.After(q.To) {
			continue
		}
		s.read++
		if err := sink(reading.Origin{}, seg); err != nil {
			return export.Answer{}, err
		}
	}
	return export.Answer{State: json.RawMessage(strconv.Itoa(len(s.segments)))}, nil
}

func (s *store) open(t testing.TB, zone *time.Location, path string) (ask func(Question) Page, stop func()) {
	usual := map[string]table.Stat{"count": table.Delta, "kw": table.Mean}
	book := New(Config{Own: s.own, Zone: zone, Path: path, Usual: func(name string) table.Stat { return usual[name] }, Stored: func() (n int64) {
		for _, seg := range s.segments[s.expired:] {
			n += int64(seg.Count)
		}
		return n
	}})
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { book.Keep(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return func(q Question) Page {
		for {
			page, err := book.Page(ctx, q)
			if must(t, err); !page.Counting {
				return page
			}
		}
	}, stop
}

var epoch = time.Date(2022, 10, 20, 0, 0, 0, 0, time.UTC)

// history has a register with glitches that is replaced now and then, and an export with two rows an instant.
func history(instants int, step time.Duration) (rs []reading.Reading) {
	rng, at, count := rand.New(rand.NewPCG(1, 2)), epoch, 0
	for range instants {
		rs = append(rs, reading.Reading{Meter: "p1", Time: at, Values: []reading.Value{{Name: "count", Text: fmt.Sprintf("%d.%03d", count/1000, count%1000)}}})
		if rng.IntN(40) == 0 {
			rs[len(rs)-1].Values[0].Text = []string{"0", "99999999"}[rng.IntN(2)]
		}
		for _, register := range []string{"in", "out"} {
			rs = append(rs, reading.Reading{Meter: "export", Time: at, Values: []reading.Value{
				{Name: "register", Kind: reading.Text, Text: register}, {Name: "volume", Text: fmt.Sprint("0.", rng.IntN(10))}}})
		}
		if at, count = at.Add(step*time.Duration(1+30*(rng.IntN(100)/99))), count+rng.IntN(900); rng.IntN(300) == 0 {
			count = 0
		}
	}
	return rs
}

func TestAgreesWithCollect(t *testing.T) {
	zone, err := time.LoadLocation("America/St_Johns")
	must(t, err)
	var s store
	ask, _ := s.open(t, zone, "")
	rs := history(1200, 5*time.Hour)
	batches := slices.Collect(slices.Chunk(rs, 20))
	rng := rand.New(rand.NewPCG(3, 4))
	for range 20 { // some come early, and some twice
		i, j := rng.IntN(len(batches)), rng.IntN(len(batches))
		batches[i], batches[j] = batches[j], batches[i]
		batches = append(batches, batches[i])
	}
	for i, batch := range batches {
		if s.put(t, batch); i%15 == 0 {
			ask(Question{By: "day"})
		}
	}
	for by, view := range views {
		for meter, stat := range map[string]table.Stat{"p1": table.Delta, "export": table.Sum} {
			shape := table.Shape{Stat: stat, Wide: true, Zone: zone}
			must(t, shape.Every.Set(view.span))
			all := table.New(shape, table.Period{}, "", func(string) {})
			must(t, all.Write(reading.Origin{}, slices.DeleteFunc(slices.Clone(rs), func(r reading.Reading) bool { return r.Meter != meter })))
			var text strings.Builder
			must(t, all.Finish(t.Context(), &text, output.Options{}))
			var got, want []string
			for _, line := range strings.Fields(strings.ReplaceAll(text.String(), " ", ","))[1:] {
				cells := strings.Split(line, ",")
				want = append(want, meter+","+cells[2]+","+strings.Join(cells[5:], ","))
			}
			for back, earlier := 0, true; earlier; back++ {
				page := ask(Question{Meter: meter, By: by, Back: back})
				rows := strings.Split(strings.TrimSpace(string(page.CSV())), "\n")[1:]
				got, earlier = append(slices.DeleteFunc(rows, func(row string) bool { return strings.HasSuffix(row, ",") }), got...), page.Earlier
			}
			if !slices.Equal(got, want) || len(want) < 2 {
				t.Errorf("%s by %s:\n%q\nnot\n%q", meter, by, got, want)
			}
		}
	}
}

func TestARestartReadsOnlyWhatIsNew(t *testing.T) {
	var s store
	path := filepath.Join(t.TempDir(), "use")
	run := func(zone *time.Location, wantTotal string, wantRead int) {
		t.Helper()
		s.read = 0
		ask, stop := s.open(t, zone, path)
		page := ask(Question{By: "year"})
		if stop(); len(page.Series) != 1 || page.Series[0].Total != wantTotal || s.read != wantRead {
			t.Errorf("%d segments were read for %+v", s.read, page)
		}
	}
	put := func(day int, count string) {
		s.put(t, []reading.Reading{{Meter: "m", Time: epoch.AddDate(0, 0, day), Values: []reading.Value{
			{Name: "count", Text: count}, {Name: "kw", Text: "1"}, {Name: "tariff", Text: "2"}}}})
	}
	put(0, "1.0")
	put(1, "3.0")
	run(time.UTC, "2.0", 2)
	put(2, "7.0")
	run(time.UTC, "6.0", 1)
	run(time.UTC, "6.0", 0)

	// Damage, another zone and expiry each have all counted again.
	text, err := os.ReadFile(path)
	must(t, err)
	text[len(text)-6]++
	must(t, os.WriteFile(path, text, 0o600))
	run(time.UTC, "6.0", 3)
	east := time.FixedZone("east", 3600)
	run(east, "6.0", 3)
	s.expired = 1
	run(east, "4.0", 2)
}

func BenchmarkPageAfterTenYears(b *testing.B) {
	var s store
	s.put(b, history(10*365*8, 3*time.Hour))
	ask, _ := s.open(b, time.UTC, "")
	ask(Question{By: "year"})
	for b.Loop() {
		ask(Question{Meter: "export", By: "year"})
	}
}

func TestARegisterIsGuessedFromItsSteps(t *testing.T) {
	var s store
	for i := range 400 {
		s.put(t, []reading.Reading{{Meter: "m", Time: epoch.Add(time.Duration(i) * 9 * time.Hour), Values: []reading.Value{
			{Name: "replaced", Text: strconv.Itoa(i % 300)}, {Name: "seldom", Text: strconv.Itoa(i % 300 / 299)}}}})
	}
	ask, _ := s.open(t, time.UTC, "")
	if got := ask(Question{By: "year"}).Series; got[0].Stat != table.Delta || got[0].Total != "398" || got[1].Stat != table.Sum || got[1].Total != "1" {
		t.Errorf("got %+v", got)
	}
}

func TestTariffsAreAddedUp(t *testing.T) {
	register := func(name string, values ...string) Series {
		return Series{Name: name, Known: true, Values: values, Total: values[0]}
	}
	got := overTariffs([]Series{register("in_t1_kwh", "0.5", "", ""), register("in_t2_kwh", "1.25", "2", ""), register("out_t1_kwh", "1"), register("out_kwh", "1")})
	if len(got) != 1 || got[0].Name != "in_kwh (all tariffs)" || got[0].Total != "1.75" || !slices.Equal(got[0].Values, []string{"1.75", "2", ""}) {
		t.Errorf("got %+v", got)
	}
}

func TestThePageLeavesOutWhatTotalsDo(t *testing.T) {
	var s store
	ask, _ := s.open(t, time.UTC, "")
	put := func(at time.Time, count string) Page {
		s.put(t, []reading.Reading{{Meter: "m", Time: at, Values: []reading.Value{{Name: "count", Text: count}}}})
		return ask(Question{By: "year"})
	}
	factory := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	put(factory, "3000")
	put(factory.Add(time.Hour), "3001")
	put(epoch, "3002")
	put(epoch.Add(time.Hour), "3003")
	for n := range 200 {
		put(epoch.Add(time.Duration(2+n)*time.Hour), "0")
	}
	put(epoch.Add(300*time.Hour), "3010")
	page := put(epoch.Add(190*time.Hour+time.Minute), "0") // a late one has those days counted again
	if len(page.Starts) != 1 || page.Series[0].Total != "8" || len(page.Notices) != 2 {
		t.Errorf("got %+v", page)
	}
}

func TestAGlitchDoesNotMakeAmountsOfARegister(t *testing.T) {
	var s store
	for i, count := range strings.Fields("4182 4184 0 4189 4192 4193 4196 4199") {
		s.put(t, []reading.Reading{{Meter: "m", Time: epoch.Add(time.Duration(i) * time.Hour), Values: []reading.Value{
			{Name: "register", Text: count}, {Name: "amounts", Text: strconv.Itoa(1 + i%4)}}}})
	}
	ask, _ := s.open(t, time.UTC, "")
	if got := ask(Question{By: "year"}).Series; got[0].Total != "17" || got[1].Total != "20" {
		t.Errorf("got %+v", got)
	}
}
