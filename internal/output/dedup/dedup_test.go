package dedup

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/reading"
)

func sample(meter string, second int, value string) reading.Reading {
	return reading.Reading{Meter: meter, Time: time.Unix(1_700_000_000+int64(second), 0), Values: []reading.Value{{Name: "kwh", Text: value}}}
}

// naive is the twin: it remembers everything as text.
type naive map[string]bool

func (n naive) filter(hub ident.ID, rs []reading.Reading) (kept []reading.Reading) {
	for _, r := range rs {
		var values []string
		for _, v := range r.Values {
			values = append(values, strconv.Quote(v.Name)+strconv.Itoa(int(v.Kind))+strconv.Quote(v.Text))
		}
		slices.Sort(values)
		if key := string(hub[:]) + strconv.Quote(r.Meter) + strconv.FormatInt(r.Time.UnixNano(), 10) + strings.Join(values, ""); !n[key] {
			n[key], kept = true, append(kept, r)
		}
	}
	return kept
}

func TestAgainstNaiveTwin(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	set, twin := newSet(t.TempDir(), 8), naive{}
	defer set.Close()
	dropped := 0
	for range 600 {
		hub, at, step := ident.ID{byte(rng.IntN(2))}, rng.IntN(8000), rng.IntN(4)-1
		values := 2
		if step == 0 { // a clock that is stuck
			values = 400
		}
		batch := make([]reading.Reading, rng.IntN(500))
		for i := range batch {
			if at += step; step == 2 {
				at = rng.IntN(8000)
			}
			batch[i] = sample(strconv.Itoa(rng.IntN(2)), at, strconv.Itoa(rng.IntN(values)))
			batch[i].Received = time.Unix(int64(i), 0) // tells which of two equals was kept
		}
		want := twin.filter(hub, batch)
		got, err := set.Filter(hub, batch)
		if err != nil || !slices.EqualFunc(got, want, func(a, b reading.Reading) bool { return a.Received.Equal(b.Received) }) {
			t.Fatalf("kept %d, want %d: %v", len(got), len(want), err)
		}
		dropped += len(batch) - len(got)
	}
	if set.tree.height < 2 || set.tree.file == nil || dropped < 10000 {
		t.Errorf("too easy: height %d, %d dropped", set.tree.height, dropped)
	}
}

func TestWhatCountsAsEqual(t *testing.T) {
	at := time.Unix(1_700_000_000, 0)
	a, b := reading.Value{Name: "a", Text: "1"}, reading.Value{Name: "b", Text: "2"}
	of := func(meter string, at time.Time, values ...reading.Value) reading.Reading {
		return reading.Reading{Meter: meter, Time: at, Values: values}
	}
	set := New(filepath.Join(t.TempDir(), "absent")) // a small set needs no file
	defer set.Close()
	for i, c := range []struct {
		r    reading.Reading
		kept int
	}{
		{of("m", at, a, b), 1},
		{of("m", at.In(time.FixedZone("", 3600)), b, a), 0},
		{of("n", at, a, b), 1},
		{of("m", at.Add(1), a, b), 1},
		{of("m", at.Add(1<<32*time.Second), a, b), 1},
		{of("m", at, a), 1},
		{of("m", at, reading.Value{Name: "a", Text: "1.0"}), 1},
		{of("m", at, reading.Value{Name: "a", Kind: reading.Text, Text: "1"}), 1},
		{of("m", at, reading.Value{Name: "a1", Kind: reading.Text}), 1},
		{of("m", at, reading.Value{Name: "a", Text: "2"}, reading.Value{Name: "b", Text: "1"}), 1},
	} {
		if got, err := set.Filter(ident.ID{}, []reading.Reading{c.r}); err != nil || len(got) != c.kept {
			t.Errorf("case %d: kept %d, %v", i, len(got), err)
		}
	}
}

// orders give the meter and the second of the ith of n readings.
var orders = map[string]func(i, n int) (meter, second int){
	"rising":       func(i, n int) (int, int) { return i / (n/12 + 1), i },
	"newest-first": func(i, n int) (int, int) { return i / (n/12 + 1), n - i },
	"interleaved":  func(i, _ int) (int, int) { return i % 12, i / 12 },
	"twice":        func(i, n int) (int, int) { return 0, i % (n/2 + 1) },
	"shuffled":     func(i, _ int) (int, int) { return i % 12, int(uint32(i) * 2654435761 >> 2) },
}

func feed(set *Set, order string, n int) error {
	meters, place := strings.Fields("a b c d e f g h i j k l"), orders[order]
	batch, r := make([]reading.Reading, 0, 4096), sample("", 0, "1.966")
	for i := range n {
		meter, second := place(i, n)
		r.Meter, r.Time = meters[meter], time.Unix(1_000_000_000+int64(second), 0)
		if batch = append(batch, r); len(batch) == cap(batch) || i == n-1 {
			if _, err := set.Filter(ident.ID{}, batch); err != nil {
				return err
			}
			batch = batch[:0]
		}
	}
	return nil
}

func TestPagesAreWellFilled(t *testing.T) {
	const n = 60_000
	for order := range orders {
		dir := t.TempDir()
		set := newSet(dir, 64)
		if err := feed(set, order, n); err != nil {
			t.Fatal(err)
		}
		limit := 28
		if order == "shuffled" {
			limit = 48
		}
		if each := int(set.tree.pages) * pageBytes / n; each > limit {
			t.Errorf("%s: %d bytes a reading", order, each)
		}
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("%s: the file has a name", order)
		}
		set.Close()
	}
}

func TestFailureIsFinal(t *testing.T) {
	set := newSet(filepath.Join(t.TempDir(), "absent"), 4)
	defer set.Close()
	if feed(set, "rising", 5000) == nil || feed(set, "rising", 1) == nil {
		t.Error("a set that could not spill went on")
	}
}

// BenchmarkFilter takes b.N readings; -benchtime 120000000x shows the heap at that size.
func BenchmarkFilter(b *testing.B) {
	for order := range orders {
		b.Run(order, func(b *testing.B) {
			set := New(b.TempDir())
			defer set.Close()
			if err := feed(set, order, b.N); err != nil {
				b.Fatal(err)
			}
			var m runtime.MemStats
			runtime.ReadMemStats(&m)
			b.ReportMetric(float64(m.HeapInuse)/1e6, "heap-MB")
		})
	}
}
