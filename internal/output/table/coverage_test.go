package table

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"meshnode/node/reading"
)

// steady returns a reading for each step from one time to another, both included. Its value counts the hours of 2024.
func steady(t *testing.T, from, to string, step time.Duration) (rs []reading.Reading) {
	for at := instant(t, "2024-"+from+"Z"); !at.After(instant(t, "2024-"+to+"Z")); at = at.Add(step) {
		hours := at.Sub(instant(t, "2024-01-01T00:00Z")).Hours()
		rs = append(rs, reading.Reading{Meter: "m", Time: at, Values: []reading.Value{{Name: "v", Text: fmt.Sprint(hours)}}})
	}
	return rs
}

type lines []string

func (l *lines) Write(o reading.Origin, rs []reading.Reading) error {
	for _, r := range rs {
		line := o.ID + " " + r.Time.Format("01-02")
		for _, v := range r.Values {
			line += " " + v.Text
		}
		*l = append(*l, line)
	}
	return nil
}

type readingsOf struct {
	hub string // an id, of a hub called pi
	rs  []reading.Reading
}

func totalsOf(t *testing.T, shape Shape, period Period, all ...readingsOf) (rows, notices string) {
	var got, told lines
	table := New(shape, period, "", func(line string) { told = append(told, line) })
	defer table.Discard()
	for _, some := range all {
		must(t, table.Write(reading.Origin{Name: "pi", ID: some.hub}, some.rs))
	}
	must(t, table.Totals(t.Context(), &got))
	return strings.Join(got, ", "), strings.Join(told, "\n")
}

func TestCoverage(t *testing.T) {
	type parts = [][]reading.Reading
	hours := func(from, to string) []reading.Reading { return steady(t, from, to, time.Hour) }
	for _, c := range []struct {
		name       string
		stat       Stat
		end        bool
		parts      parts
		want, told string
	}{
		{"whole", Delta, false, parts{hours("02-28T00:00", "03-05T00:00")}, "24 1.000, 24 1.000, 24 1.000", ""},
		{"a gap within a span", Delta, false, parts{hours("03-01T00:00", "03-02T03:00"), hours("03-02T20:00", "03-04T00:00")},
			"24 1.000, 24 1.000, 24 1.000", ""},
		{"a meter that stops", Delta, false, parts{hours("03-01T00:00", "03-02T06:00")}, "24 1.000, 6 0.250, 0.000",
			"from 2024-03-02T00:00:00Z to 2024-03-03T00:00:00Z is short"},
		{"a meter that starts late", Delta, false, parts{hours("03-02T12:00", "03-04T00:00")}, "0.000, 12 0.500, 24 1.000",
			"from 2024-03-01T00:00:00Z to 2024-03-02T00:00:00Z is empty"},
		{"a gap over a span", Delta, false, parts{hours("03-01T00:00", "03-01T20:00"), hours("03-03T12:00", "03-04T00:00")},
			"60 2.500, 0.000, 12 0.500", "holds use of a later span"},
		{"whole amounts", Max, false, parts{hours("03-01T00:00", "03-03T23:00")}, "1463 1.000, 1487 1.000, 1511 1.000", ""},
		{"amounts with a gap", Max, false, parts{hours("03-01T00:00", "03-02T02:00"), hours("03-02T09:00", "03-03T23:00")},
			"1463 1.000, 1487 0.750, 1511 1.000", "is short"},
		{"amounts that change pace", Max, false, parts{hours("03-01T00:00", "03-01T23:00"), steady(t, "03-02T00:00", "03-03T23:45", 15*time.Minute)},
			"1463 1.000, 1487.75 1.000, 1511.75 1.000", ""},
		{"one amount in thousands is missing", Min, false,
			parts{steady(t, "03-01T00:00", "03-02T11:00", 5*time.Minute), steady(t, "03-02T11:10", "03-03T23:55", 5*time.Minute)},
			"1440 1.000, 1464 0.997, 1488 1.000", "is short"},
		{"end stamps", Max, true, parts{hours("03-01T00:00", "03-04T01:00")}, "1464 1.000, 1488 1.000, 1512 1.000", ""},
		{"end stamps move no rise", Delta, true, parts{hours("03-01T00:00", "03-04T00:00")}, "24 1.000, 24 1.000, 24 1.000", ""},
	} {
		var all []readingsOf
		for _, rs := range c.parts {
			all = append(all, readingsOf{"A", rs})
		}
		shape := Shape{Every: every(t, "1d"), Stat: c.stat, Coverage: true, EndStamps: c.end}
		got, told := totalsOf(t, shape, Period{instant(t, "2024-03-01T00:00Z"), instant(t, "2024-03-04T00:00Z")}, all...)
		got = strings.NewReplacer("A 03-01 ", "", "A 03-02 ", "", "A 03-03 ", "").Replace(got)
		if got != c.want || !strings.Contains(told, c.told) || c.told == "" && told != "" {
			t.Errorf("%s: got %s\n%s", c.name, got, told)
		}
	}
}

func TestAHubOfTheSameNameTakesOverOnlyIfItFollows(t *testing.T) {
	days := func(hub, from, to string) readingsOf { return readingsOf{hub, steady(t, from, to, 6*time.Hour)} }
	old := days("Z", "03-01T00:00", "03-02T06:00")
	for want, others := range map[string][]readingsOf{
		"B 03-01 24, B 03-02 24":                       {days("B", "03-02T18:00", "03-03T00:00")},
		"C 03-01 24, C 03-02 30, C 03-03 6":            {days("B", "03-02T12:00", "03-02T18:00"), days("C", "03-03T06:00", "03-03T12:00")},
		"B 03-02 24, Z 03-01 24, Z 03-02 6":            {days("B", "03-02T00:00", "03-03T00:00")},
		"B 03-02 6, C 03-02 12, Z 03-01 24, Z 03-02 6": {days("B", "03-02T18:00", "03-03T00:00"), days("C", "03-02T12:00", "03-03T00:00")},
	} {
		if got, told := totalsOf(t, Shape{Every: every(t, "1d"), Stat: Delta}, Period{}, append(others, old)...); got != want {
			t.Errorf("got %s, not %s\n%s", got, want, told)
		}
	}
}

func TestASilentHomeIsNotTakenForTheOldCardOfItsNamesake(t *testing.T) {
	var got, told lines
	period := Period{instant(t, "2024-03-01T00:00Z"), instant(t, "2024-03-02T00:00Z")}
	table := New(Shape{Every: every(t, "1d"), Stat: Delta, Coverage: true}, period, "",
		func(line string) { told = append(told, line) })
	defer table.Discard()
	silent, other := reading.Origin{Name: "pi", ID: "A"}, reading.Origin{Name: "pi", ID: "B"}
	must(t, table.Write(other, steady(t, "02-28T00:00", "03-03T00:00", time.Hour)))
	table.Expect(silent, "m", instant(t, "2024-01-01T00:00Z"), instant(t, "2024-02-10T00:00Z"))
	table.Expect(other, "m", instant(t, "2024-01-01T00:00Z"), instant(t, "2024-04-01T00:00Z"))
	must(t, table.Totals(t.Context(), &got))
	rows, notices := strings.Join(got, ", "), strings.Join(told, "\n")
	if rows != "A 03-01 0.000, B 03-01 24 1.000" || !strings.Contains(notices, "at hub pi (A): the period") {
		t.Errorf("got %s\n%s", rows, notices)
	}
}

func TestDailyAmountsThatWerePutInTwoZonesOverlap(t *testing.T) {
	const day = 24 * time.Hour
	days := readingsOf{"A", steady(t, "03-01T00:00", "03-20T00:00", day)}
	for _, c := range []struct {
		name     string
		more     []reading.Reading
		overlaps bool
	}{
		{"an hour earlier", steady(t, "03-04T23:00", "03-10T23:00", day), true},
		{"ten hours later", steady(t, "03-01T10:00", "03-20T10:00", day), true},
		{"twice a day", steady(t, "03-01T12:00", "03-20T12:00", day), false},
		{"an extra one each week", steady(t, "03-01T01:00", "03-20T01:00", 7*day), false},
		{"hours that follow", steady(t, "03-21T00:00", "03-30T00:00", time.Hour), false},
	} {
		_, told := totalsOf(t, Shape{Every: every(t, "1mo"), Stat: Sum}, Period{}, days, readingsOf{"A", c.more})
		if strings.Contains(told, "overlap") != c.overlaps {
			t.Errorf("%s: %s", c.name, told)
		}
	}
}
