package export

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/output/table"
	"meshnode/internal/segment"
	"meshnode/node/reading"
)

// glitchy returns a register that is read every seven minutes, a few readings to a segment.
func glitchy(t *testing.T, rng *rand.Rand, segments int) (all []segment.Segment) {
	count, n := 50_000, 0
	for range segments {
		var rs []reading.Reading
		for range 1 + rng.IntN(6) {
			count, n = count+rng.IntN(50), n+1+40*(rng.IntN(60)/59)
			value := []int{0, count * 100, count}[min(2, rng.IntN(16))]
			rs = append(rs, reading.Reading{Meter: "m", Time: second(420 * n), Received: second(0), Values: []reading.Value{{Name: "n", Text: fmt.Sprint(value)}}})
		}
		bodies, err := segment.Pack(rs, nil)
		must(t, err)
		s, err := segment.Parse(bodies[0].Sign(key, 1, uint64(n)))
		must(t, err)
		all = append(all, s)
	}
	return all
}

// lastRows returns the last row of CSV for each time and name.
func lastRows(text string) map[string]string {
	rows := map[string]string{}
	for line := range strings.Lines(text) {
		cells := strings.Split(line, ",")
		rows[cells[2]+" "+cells[3]] = cells[4]
	}
	return rows
}

func hourlyUse(t *testing.T) Files {
	files := Files{Format: "csv", Shape: table.Shape{Stat: table.Delta}}
	must(t, files.Shape.Every.Set("1h"))
	return files
}

func rowsOf(t *testing.T, job Job, m *mesh) map[string]string {
	var out strings.Builder
	files := hourlyUse(t)
	files.Stdout = &out
	_, err := job.Save(t.Context(), m.collect, files)
	must(t, err)
	return lastRows(out.String())
}

func TestWhereAPeriodIsCutChangesNoTotal(t *testing.T) {
	m := mesh{segments: glitchy(t, rand.New(rand.NewPCG(1, 2)), 80)}
	whole, pieces := rowsOf(t, Job{}, &m), map[string]string{}
	for from := second(0); from.Before(m.segments[79].Last); from = from.Add(time.Hour) {
		maps.Copy(pieces, rowsOf(t, Job{Query: Query{From: from, To: from.Add(time.Hour)}}, &m))
	}
	if !maps.Equal(pieces, whole) || len(whole) < 30 {
		t.Errorf("got\n%v, not\n%v", pieces, whole)
	}
}

func TestAFollowersLastRowsAreTheTotals(t *testing.T) {
	var (
		m        mesh
		out      strings.Builder
		segments = glitchy(t, rand.New(rand.NewPCG(3, 4)), 60)
		files    = hourlyUse(t)
	)
	files.Stdout, files.State = &out, filepath.Join(t.TempDir(), "state")
	segments[20], segments[45] = segments[45], segments[20] // one comes early, and one late
	for _, run := range [][]segment.Segment{segments[:30], segments[30:]} {
		var steps []func()
		for _, s := range run {
			steps = append(steps, m.gains(s))
		}
		m.fetched = 0
		_, err := follow(t, Job{Notice: func(string) {}}, &m, files, steps...)
		if must(t, err); m.fetched > 4*len(segments) {
			t.Errorf("%d segments were fetched", m.fetched)
		}
	}
	got := lastRows(out.String())
	for key, want := range rowsOf(t, Job{}, &m) {
		if got[key] != want {
			t.Errorf("%s is %s, not %s", key, got[key], want)
		}
		delete(got, key)
	}
	for key, value := range got {
		if value != "0" {
			t.Errorf("%s is left at %s", key, value)
		}
	}
}

func TestALongRunOfZerosIsNoUseWhereverThePeriodBegins(t *testing.T) {
	var rs []reading.Reading
	for n := range 600 {
		value := fmt.Sprint(3000 + n)
		if 20 <= n && n < 570 {
			value = "0"
		}
		rs = append(rs, reading.Reading{Meter: "m", Time: second(60 * n), Values: []reading.Value{{Name: "n", Text: value}}})
	}
	rs = slices.Delete(rs, 535, 570) // it comes back after the period's end
	bodies, err := segment.Pack(rs, nil)
	must(t, err)
	s, err := segment.Parse(bodies[0].Sign(key, 1, 0))
	must(t, err)
	got := rowsOf(t, Job{Query: Query{From: second(8 * 3600), To: second(9 * 3600)}}, &mesh{segments: []segment.Segment{s}})
	if use := got["2024-03-01T14:00:00Z n"]; use != "551" {
		t.Errorf("got %v", got)
	}
}
