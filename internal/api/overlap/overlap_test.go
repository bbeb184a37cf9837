package overlap

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"meshnode/node/reading"
	"meshnode/node/report"
)

// hours has a reading for each hour from first to last, with a status beside its number.
func hours(first, last float64, name, status string) (rs []reading.Reading) {
	for hour := first; hour <= last; hour++ {
		rs = append(rs, reading.Reading{Meter: "m", Time: time.Unix(int64(hour*3600), 0), Values: []reading.Value{
			{Name: name, Text: strconv.Itoa(int(hour))}, {Name: "status", Kind: reading.Text, Text: status},
		}})
	}
	return rs
}

// overlapping counts what Find would, with no segments in between.
func overlapping(t *testing.T, stored, put []reading.Reading, counted bool) int64 {
	row := report.Meter{Meter: "m", First: stored[0].Time, Last: stored[len(stored)-1].Time}
	c := New(report.Meters{Complete: counted, Meters: []report.Meter{row}})
	c.Add(put)
	m := c.meters["m"]
	m.sort()
	for _, rs := range [][]reading.Reading{stored, put} {
		if err := (comparer{c}).Write(reading.Origin{}, rs); err != nil {
			t.Fatal(err)
		}
	}
	return m.others
}

func TestWhatOverlaps(t *testing.T) {
	actual := func(first, last float64) []reading.Reading { return hours(first, last, "kwh", "actual") }
	guessed := func(first, last float64) []reading.Reading { return hours(first, last, "kwh", "guessed") }
	for _, c := range []struct {
		what        string
		stored, put []reading.Reading
		want        int64
	}{
		{"the same again", actual(0, 20), actual(0, 20), 0},
		{"a part of it", actual(0, 20), actual(5, 9), 0},
		{"a longer export", actual(0, 20), actual(0, 40), 0},
		{"what follows", actual(0, 20), actual(21, 40), 0},
		{"what touches", guessed(0, 20), actual(20, 40), 0},
		{"what fills a gap", append(guessed(0, 10), guessed(20, 30)...), actual(10, 20), 0},
		{"what lies around it", actual(10, 20), append(actual(0, 10), actual(20, 30)...), 0},
		{"another quantity", actual(0, 20), hours(0, 20, "m3", "actual"), 0},
		{"another status", guessed(0, 20), actual(0, 20), 21},
		{"another status in the last row", append(actual(0, 19), guessed(20, 20)...), actual(0, 20), 1},
		{"one row corrected", guessed(0, 20), actual(5, 5), 1},
		{"moved by half a step", actual(0, 20), actual(0.5, 20.5), 19},
	} {
		if got := overlapping(t, c.stored, c.put, true); got != c.want {
			t.Errorf("%s: %d readings overlap, want %d", c.what, got, c.want)
		}
	}
	if got := overlapping(t, guessed(0, 20), actual(0, 20), false); got != 19 {
		t.Errorf("at a hub that is still counting, %d readings overlap, want all but the two at the ends", got)
	}
}

func TestALongPutIsComparedInPart(t *testing.T) {
	c := New(report.Meters{})
	r := hours(0, 0, "kwh", "actual")
	for range maxMarks + 10 {
		r[0].Time = r[0].Time.Add(time.Second)
		c.Add(r)
	}
	m := c.meters["m"]
	m.sort()
	_ = comparer{c}.Write(reading.Origin{}, r) // its own last reading, which it has no mark of
	if len(m.marks) != maxMarks/2 || m.others != 0 || !strings.Contains(c.notice("m", m), "at least") {
		t.Errorf("%d marks are kept, and %d readings overlap", len(m.marks), m.others)
	}
}
