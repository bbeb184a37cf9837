package file

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/output"
	"meshnode/node/reading"
)

// pieces are what formats and spreadsheets give a meaning to.
var pieces = []string{"a", "é", "😀", " ", "\u00a0", "\t", "\n", "\r", "\r\n", "\x00", "\x1a", "\ufeff", "\ufffd", `"`, "'", `\`, ",", ";", "|",
	"=", `="`, "+", "-", "@", "#", "# ", "%", "%41", "?", "null", "n/a", "true", "TRUE", "0", "007", "1.5", "1,234", "1 234", "1e5", "e", ".", "{", `{"a":`,
	"2024-01-31", "12:00", "time", "meter", "hub", "nulls", "repeat", "Total", "part"}

func randomReading(rng *rand.Rand) reading.Reading {
	text := func(least int) (s string) {
		for range least + rng.IntN(3) {
			s += pieces[rng.IntN(len(pieces))]
		}
		return s
	}
	r := reading.Reading{Meter: "m", Time: time.Unix(1706702400, 0).UTC(), Received: time.Unix(1706702400, 0)}
	if rng.IntN(2) == 0 {
		r.Meter, r.Time = text(1), time.Unix(rng.Int64N(9e9)-2e9, rng.Int64N(2)*rng.Int64N(1e9)).UTC()
	}
	for range 1 + rng.IntN(4) {
		v := reading.Value{Name: text(1), Kind: reading.Kind(rng.IntN(4))}
		numbers := []string{"0", "-0", "234.840", "1.966", "0.10", "1e5", "-1.50E-07", "1706702400", "123456789012345678901234567890"}
		v.Text = [...]string{numbers[rng.IntN(len(numbers))], text(0), []string{"true", "false"}[rng.IntN(2)], ""}[v.Kind]
		if !slices.ContainsFunc(r.Values, func(w reading.Value) bool { return w.Name == v.Name }) {
			r.Values = append(r.Values, v)
		}
	}
	return r
}

func write(t testing.TB, format string, rs []reading.Reading) []byte {
	t.Helper()
	var b bytes.Buffer
	w, err := output.New(&b, format)
	if err != nil {
		t.Fatal(err)
	}
	if err := w.Write(reading.Origin{Name: "n3", ID: "12D3KooWAbc"}, rs); err != nil {
		t.Fatal(err)
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

func checkRoundTrip(t *testing.T, format string, rs []reading.Reading) {
	t.Helper()
	var want []string
	for _, r := range rs {
		if format == "influx" { // which lists nulls last
			r.Values = slices.Clone(r.Values)
			slices.SortStableFunc(r.Values, func(a, b reading.Value) int { return int(a.Kind/reading.Null) - int(b.Kind/reading.Null) })
		}
		want = append(want, show(r))
	}
	file := write(t, format, rs)
	if got, _ := transcript(t, bytes.NewReader(file), Options{}); !slices.Equal(got, want) {
		t.Fatalf("%s\n%q\ngave\n%q\nnot\n%q", format, file, strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestReadsBackWhatCollectWrites(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 400 {
		rs := make([]reading.Reading, 1+rng.IntN(6))
		for i := range rs {
			rs[i] = randomReading(rng)
		}
		for _, format := range []string{"csv", "jsonl", "influx"} {
			checkRoundTrip(t, format, rs)
		}
	}
}

func TestCollectionAfterASpreadsheet(t *testing.T) {
	const header = "hub;meter;time;name;value;part;hub_id;received\r\n"
	row := func(cells string) string { return "n3;m;2024-01-31T12:00:00Z;" + cells + ";id;\r\n" }
	checkFiles(t, []sampleFile{
		{name: "saved again", text: header + row("a;0,5;1") + row("b;TRUE;2") + row("c;'007;3"), want: []string{noon + `a=0.5 b=true c="007"`}},
		{name: "filtered and joined", text: header + row("b;1;2") + header + row("b;2;2"), want: []string{noon + "b=1", noon + "b=2"}},
		{name: "empty", text: header},
		{name: "with remarks", text: "remarks;" + header + "seen;" + row("a;1;1"), want: []string{`refused: *column "remarks"*remove it`}},
	})
}
