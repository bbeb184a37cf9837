package table

import (
	"errors"
	"fmt"
	"io"
	"math/big"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"meshnode/internal/household"
	"meshnode/internal/input/file"
	"meshnode/internal/output"
	"meshnode/internal/testenv"
	"meshnode/node/reading"
)

var hub = reading.Origin{Name: "a", ID: "A"}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func zoneOf(t testing.TB, name string) *time.Location {
	zone, err := time.LoadLocation(name)
	must(t, err)
	return zone
}

func every(t testing.TB, text string) (s Span) {
	must(t, s.Set(text))
	return s
}

func instant(t testing.TB, text string) time.Time {
	at, err := time.Parse("2006-01-02T15:04Z07:00", text)
	must(t, err)
	return at
}

// parse reads lines such as "m 2024-03-01T06:00Z kwh=1.5 tariff=night".
func parse(t testing.TB, lines string) (rs []reading.Reading) {
	for line := range strings.Lines(strings.TrimSpace(lines)) {
		words := strings.Fields(line)
		r := reading.Reading{Meter: words[0], Time: instant(t, words[1])}
		for _, word := range words[2:] {
			name, text, _ := strings.Cut(word, "=")
			v := reading.Value{Name: name, Text: text}
			if text == "" {
				v.Kind = reading.Null
			} else if !reading.IsNumber(text) {
				v.Kind = reading.Text
			}
			r.Values = append(r.Values, v)
		}
		rs = append(rs, r)
	}
	return rs
}

// wideOf uses so little memory that runs are merged more than once.
func wideOf(t *testing.T, shape Shape, to time.Time, rs []reading.Reading) (text, notices string) {
	t.Helper()
	shape.Wide = true
	var told []string
	table := New(shape, Period{To: to}, t.TempDir(), func(line string) { told = append(told, line) })
	defer table.Discard()
	table.sorted.limits = limits{run: 50 * len(rs), chunk: 2000, merged: 2}
	var b strings.Builder
	must(t, errors.Join(table.Write(hub, rs), table.Finish(t.Context(), &b, output.Options{})))
	return b.String(), strings.Join(told, "\n")
}

func TestSpansFollowTheWallClock(t *testing.T) {
	for _, c := range [][4]string{
		{"15m", "Asia/Kathmandu", "2024-03-01T06:14+05:45", "2024-03-01T06:00+05:45"},
		{"1h", "Asia/Kolkata", "2024-03-01T06:59+05:30", "2024-03-01T06:00+05:30"},
		{"1h", "Europe/Brussels", "2024-10-27T02:30+02:00", "2024-10-27T02:00+02:00"},
		{"1h", "Europe/Brussels", "2024-10-27T02:30+01:00", "2024-10-27T02:00+01:00"},
		{"2h", "Europe/Brussels", "2024-03-31T03:30+02:00", "2024-03-31T03:00+02:00"},
		{"6h", "Europe/Brussels", "2024-10-27T05:59+01:00", "2024-10-27T00:00+02:00"},
		{"1d", "Europe/Brussels", "2024-10-27T23:59+01:00", "2024-10-27T00:00+02:00"},
		{"1d", "America/Sao_Paulo", "2018-11-04T12:00-02:00", "2018-11-04T01:00-02:00"}, // no midnight
		{"1d", "America/Havana", "2023-11-05T00:30-05:00", "2023-11-05T00:00-04:00"},    // two
		{"1d", "UTC", "1969-12-31T23:00Z", "1969-12-31T00:00Z"},
		{"1w", "Europe/Brussels", "2024-03-31T23:00+02:00", "2024-03-25T00:00+01:00"},
		{"1mo", "Europe/Brussels", "2124-03-31T23:59+02:00", "2124-03-01T00:00+01:00"},
		{"3mo", "UTC", "2024-06-30T00:00Z", "2024-04-01T00:00Z"},
		{"1y", "Australia/Sydney", "2024-12-31T23:00+11:00", "2024-01-01T00:00+11:00"},
	} {
		span := every(t, c[0])
		if got := span.Start(instant(t, c[2]), zoneOf(t, c[1])); !got.Equal(instant(t, c[3])) {
			t.Errorf("%q starts at %v", c, got)
		}
		zone := zoneOf(t, c[1])
		if end := span.End(instant(t, c[2]), zone); !span.Start(end, zone).Equal(end) || !span.Start(end.Add(-1), zone).Equal(instant(t, c[3])) {
			t.Errorf("%q ends at %v", c, end)
		}
	}
	for _, bad := range []string{"", "0d", "1.5d", "-1h", "10ms", "month"} {
		if new(Span).Set(bad) == nil {
			t.Errorf("%q is a span", bad)
		}
	}
}

func TestStatistics(t *testing.T) {
	rs := parse(t, `
		m 2024-03-01T12:00Z v=0.20 s=y
		m 2024-03-03T00:00Z v=1e1
		m 2024-03-01T00:00Z v=0.1 s=x
		m 2024-03-02T06:00Z v=
		m 2024-03-01T23:59Z v=-0.6`)
	for stat, want := range map[Stat][2]string{
		Sum: {"-0.30", "10"}, Mean: {"-0.10", "10"}, Min: {"-0.6", "1e1"}, Max: {"0.20", "1e1"}, First: {"0.1,x", "1e1,"}, Last: {"-0.6,y", "1e1,"},
	} {
		got, _ := wideOf(t, Shape{Every: every(t, "1d"), Stat: stat}, time.Time{}, rs)
		if _, got, _ = strings.Cut(got, "\n"); got != "a,m,2024-03-01 00:00:00,UTC+00:00,"+want[0]+"\na,m,2024-03-03 00:00:00,UTC+00:00,"+want[1]+"\n" {
			t.Errorf("%s:\n%s", stat, got)
		}
	}
}

func TestTextThatTotalsLeaveOutIsTold(t *testing.T) {
	rs := parse(t, `
		m 2024-03-01T00:00Z v=1 unit=kWh
		m 2024-03-01T01:00Z v=#DIV/0! unit=kWh
		words 2024-03-01T00:00Z v=2kWh`)
	for stat, want := range map[Stat]string{
		Sum:  `meter "m": "v" is text in 1 of its readings, which count as nothing` + "\n" + `meter "words" has text but no number, so it has no totals` + "\n",
		Last: "",
	} {
		if _, got := wideOf(t, Shape{Every: every(t, "1d"), Stat: stat}, time.Time{}, rs); !strings.HasPrefix(got, want+`meter "m" at hub`) {
			t.Errorf("%s: %s", stat, got)
		}
	}
}

func TestRegisters(t *testing.T) {
	rs := parse(t, `
		m 2024-03-01T00:00Z kwh=100.0 kw=1 valve=1
		m 2024-03-01T12:00Z kwh=101.5 kw=2
		m 2024-03-02T00:00Z kwh=103.0 gas=7
		m 2024-03-02T12:00Z kwh=0.5
		m 2024-03-02T18:00Z kwh=1.0
		m 2024-03-05T00:00Z kwh=11.0
		m 2024-03-06T00:00Z kwh=12.0 kw=9
		m 2024-03-07T00:00Z kwh=20.0 gas=9`)
	usual := map[string]Stat{"kwh": Delta, "gas": Delta, "kw": Mean}
	shape := Shape{Every: every(t, "1d"), Usual: func(name string) Stat { return usual[name] }}
	got, notices := wideOf(t, shape, instant(t, "2024-03-06T00:00Z"), rs)
	if want := `hub,meter,time,zone,kwh,kw,gas
a,m,2024-03-01 00:00:00,UTC+00:00,3.0,1.5,
a,m,2024-03-02 00:00:00,UTC+00:00,10.5,,2
a,m,2024-03-05 00:00:00,UTC+00:00,1.0,,
`; got != want {
		t.Errorf("got\n%s", got)
	}
	if want := `values of unknown kind are left out, and need --stat: ["valve"]
meter "m": "kwh" falls from 103.0 to 0.5 at 2024-03-02T12:00:00Z, which counts as nothing
meter "m": "kwh" rises by 10.0 over a gap from 2024-03-02T18:00:00Z to 2024-03-05T00:00:00Z, and all of it counts at the gap's start
meter "m": "gas" rises by 2 over a gap from 2024-03-02T00:00:00Z to 2024-03-07T00:00:00Z, and all of it counts at the gap's start
meter "m" at hub a: the period from 2024-03-02T00:00:00Z to 2024-03-03T00:00:00Z holds use of a later span (coverage 5.000)
meter "m" at hub a: the period from 2024-03-03T00:00:00Z to 2024-03-05T00:00:00Z is empty (coverage 0.000)
meter "m" at hub a: the period from 2024-03-05T00:00:00Z to 2024-03-06T00:00:00Z is short of readings (coverage 0.000)`; notices != want {
		t.Errorf("it told\n%s", notices)
	}

	table := New(shape, Period{}, "", nil)
	must(t, table.Write(hub, append(rs, parse(t, "other 2024-03-01T00:00Z energy=1")...)))
	if err := table.Finish(t.Context(), nil, output.Options{}); !errors.Is(err, ErrNeedsStat) || !strings.Contains(err.Error(), `"energy" of meter "other"`) {
		t.Errorf("got %v", err)
	}
}

// The twin adds fractions by the date as it is printed.
func TestAnyOrderAgreesWithANaiveTwin(t *testing.T) {
	rng, zone := rand.New(rand.NewPCG(3, 4)), zoneOf(t, "Europe/Brussels")
	var rs []reading.Reading
	want := map[Stat]map[string]*big.Rat{Sum: {}, Delta: {}}
	add := func(stat Stat, key string, thousandths int64) {
		if want[stat][key] == nil {
			want[stat][key] = new(big.Rat)
		}
		want[stat][key].Add(want[stat][key], big.NewRat(thousandths, 1000))
	}
	for _, meter := range []string{"m1", "m2", "m10"} {
		at, count := instant(t, "2024-03-01T00:00Z"), int64(0)
		for i := range 2000 {
			key := meter + "," + at.In(zone).Format(time.DateOnly)
			rs = append(rs, reading.Reading{Meter: meter, Time: at, Values: []reading.Value{{Name: "v", Text: fmt.Sprintf("%d.%03d", count/1000, count%1000)}}})
			next := count + rng.Int64N(900)
			if rng.IntN(100) == 0 && count > 20_000 { // a lower one could be back within a short run
				next = rng.Int64N(10)
			}
			if add(Sum, key, count); i < 1999 {
				add(Delta, key, max(0, next-count))
			}
			at, count = at.Add(time.Duration(1+rng.IntN(4)+200*(rng.IntN(50)/49))*time.Hour), next
		}
	}
	rng.Shuffle(len(rs), func(i, j int) { rs[i], rs[j] = rs[j], rs[i] })
	for stat, want := range want {
		text, _ := wideOf(t, Shape{Every: every(t, "1d"), Stat: stat, Zone: zone}, time.Time{}, rs)
		lines := strings.Split(strings.TrimSpace(text), "\n")[1:]
		for _, line := range lines {
			cells := strings.Split(line, ",")
			date, clock, _ := strings.Cut(cells[2], " ")
			if got, _ := new(big.Rat).SetString(cells[4]); clock != "00:00:00" || got.Cmp(want[cells[1]+","+date]) != 0 {
				t.Fatalf("%s: %s is not %v", stat, line, want[cells[1]+","+date])
			}
		}
		if len(lines) != len(want) || !slices.IsSortedFunc(lines, func(a, b string) int {
			return strings.Compare(strings.Replace(a, "m10", "m9", 1), strings.Replace(b, "m10", "m9", 1))
		}) {
			t.Errorf("%s: %d rows of %d, or not in order", stat, len(lines), len(want))
		}
	}
}

func TestWide(t *testing.T) {
	got, notices := wideOf(t, Shape{Zone: zoneOf(t, "Europe/Brussels")}, time.Time{}, parse(t, `
		p 2024-10-27T01:00Z kwh=2 time==1+1
		p 2024-10-27T00:00Z kwh=1.0
		p 2024-10-27T00:00Z volts=230
		p 2024-10-27T01:00Z kwh=3 time==1+1
		f 2024-10-27T00:00Z state=good register=in kwh=1 unit=kWh
		f 2024-10-27T00:00Z state=none register=out kwh= unit=kWh
		f 2024-10-27T00:15Z state=good register=out kwh=4 unit=kWh
		f 2024-10-27T00:15Z state=good register=in kwh=3 unit=kWh`))
	if want := `hub,meter,time,zone,kwh (in),kwh (out),kwh,volts,state (in),unit,state (out),time (value)
a,f,2024-10-27 02:00:00,UTC+02:00,1,,,,good,kWh,none,
a,f,2024-10-27 02:15:00,UTC+02:00,3,4,,,good,kWh,good,
a,p,2024-10-27 02:00:00,UTC+02:00,,,1.0,230,,,,
a,p,2024-10-27 02:00:00,UTC+01:00,,,2,,,,,'=1+1
a,p,2024-10-27 02:00:00,UTC+01:00,,,3,,,,,'=1+1
`; got != want || !strings.Contains(notices, "row of its own") {
		t.Errorf("got\n%s%s", got, notices)
	}
}

func TestAMomentOfAStuckClockRenamesNothing(t *testing.T) {
	rs := slices.Collect(household.Readings(1, "m", instant(t, "2024-03-01T00:00Z"), time.Minute, 500))
	rs = append(rs, parse(t, "m 2024-03-01T01:00Z kwh=9 message=hello")...)
	got, notices := wideOf(t, Shape{Every: every(t, "1d"), Stat: Max}, time.Time{}, rs)
	if !strings.HasPrefix(got, "hub,meter,time,zone,kwh\n") || !strings.Contains(notices, "several values") {
		t.Errorf("got\n%s%s", got, notices)
	}
}

func fluvius(t *testing.T, zone *time.Location, edit *strings.Replacer) (rs []reading.Reading) {
	text, err := os.ReadFile(testenv.Shared(t, "readings/fluvius-kwartiertotalen-nl.csv"))
	must(t, err)
	in, err := file.Open(strings.NewReader(edit.Replace(string(text))), file.Options{Zone: zone})
	must(t, err)
	defer in.Close()
	for r, err := in.Next(); !errors.Is(err, io.EOF); r, err = in.Next() {
		must(t, err)
		rs = append(rs, r)
	}
	return rs
}

func TestAnExportThatIsPutTwiceKeepsItsColumns(t *testing.T) {
	zone, same := zoneOf(t, "Europe/Brussels"), strings.NewReplacer()
	first := fluvius(t, zone, same)
	confirmed := fluvius(t, zone, strings.NewReplacer("Geschat", "Gevalideerd"))
	confirmed = slices.DeleteFunc(confirmed, func(r reading.Reading) bool { // as a collection drops repeats
		return slices.ContainsFunc(first, func(o reading.Reading) bool { return o.Time.Equal(r.Time) && slices.Equal(o.Values, r.Values) })
	})
	for _, c := range []struct {
		again       []reading.Reading
		total, told string
	}{{fluvius(t, nil, same), ",36.284,", "all of them count"}, {confirmed, ",18.142,", "count once"}} {
		got, notices := wideOf(t, Shape{Every: every(t, "1mo"), Stat: Sum, Zone: zone}, time.Time{}, slices.Concat(first, c.again))
		if strings.Count(got, "Volume") != 4 || !strings.Contains(got, c.total) || !strings.Contains(notices, "overlap") || !strings.Contains(notices, c.told) {
			t.Errorf("got\n%s%s", got, notices)
		}
	}
}

func TestTheFluviusExport(t *testing.T) {
	zone := zoneOf(t, "Europe/Brussels")
	rs := fluvius(t, zone, strings.NewReplacer())
	if got, notices := wideOf(t, Shape{Zone: zone}, time.Time{}, rs); strings.Count(got, "\n") != 1+len(rs)/2 || notices != "" {
		t.Errorf("%d lines for %d readings; %s", strings.Count(got, "\n"), len(rs), notices)
	}
	got, _ := wideOf(t, Shape{Every: every(t, "1mo"), Stat: Sum, Zone: zone}, time.Time{}, rs)
	if want := `hub,meter,time,zone,Volume (Afname Dag),Volume (Injectie Dag),Volume (Afname Nacht),Volume (Injectie Nacht)
a,1SAG12345678,2021-10-01 00:00:00,UTC+02:00,18.142,0.000,0.050,0.000
`; got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestAnExportsRowsWithoutUseAreNoGap(t *testing.T) {
	zone := zoneOf(t, "Europe/Brussels")
	shape := Shape{Every: every(t, "1d"), Stat: Sum, Zone: zone, Coverage: true}
	got, _ := wideOf(t, shape, time.Time{}, fluvius(t, zone, strings.NewReplacer()))
	if !strings.Contains(got, "2021-10-13 00:00:00,UTC+02:00,3.072,0.000,,,1.000\n") {
		t.Errorf("got\n%s", got)
	}
}
