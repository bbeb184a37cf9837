package recent

import (
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"meshnode/node/reading"
)

var epoch = time.Date(2013, 1, 1, 0, 0, 0, 0, time.UTC)

func at(meter string, t time.Time, kwh string) reading.Reading {
	return reading.Reading{Meter: meter, Time: t, Values: []reading.Value{{Name: "kwh", Text: kwh}}}
}

func TestKeepsTheLatestWhateverTheOrder(t *testing.T) {
	var rs []reading.Reading
	for i := range 1000 {
		rs = append(rs, at("m", epoch.Add(time.Duration(i)*time.Minute), strconv.Itoa(i)+".0"))
	}
	for range 2 {
		var l Log
		for batch := range slices.Chunk(rs, 70) {
			l.Add(batch)
		}
		v := l.Meters()[0].Values[0]
		if v.Text != "999.0" || len(v.Plot) != maxReadings || v.Plot[0][1] != 1000-maxReadings || v.Plot[maxReadings-1][1] != 999 {
			t.Errorf("got %v", v)
		}
		slices.Reverse(rs)
	}
}

func TestBadClocksDoNotPinTheLatest(t *testing.T) {
	var l Log
	l.Add([]reading.Reading{at("stuck", epoch, "1"), at("stuck", epoch, "2"), at("wild", epoch.AddDate(150, 0, 0), "1")})
	l.Add([]reading.Reading{at("stuck", epoch, "3"), at("wild", time.Now(), "3")})
	for _, m := range l.Meters() {
		if m.Values[0].Text != "3" {
			t.Errorf("%s shows %s", m.Meter, m.Values[0].Text)
		}
	}
}

func TestNewMetersPushOutOldOnes(t *testing.T) {
	var (
		l    Log
		many []reading.Reading
	)
	for i := range 500 {
		many = append(many, at(fmt.Sprint("old", i), epoch, "1e999"))
	}
	l.Add(many)
	l.Add([]reading.Reading{at("new", epoch, "1")})
	if ms := l.Meters(); len(ms) != maxMeters || ms[0].Meter != "new" || ms[1].Values[0].Plot != nil {
		t.Errorf("got %v", ms)
	}
}

func TestRowsOfOneInstantAreSeriesOfTheirOwn(t *testing.T) {
	var rs []reading.Reading
	for i := range 1000 {
		r := at("m", epoch.Add(time.Duration(i/2)*time.Hour), strconv.Itoa(i))
		r.Values = append(r.Values, reading.Value{Name: "register", Kind: reading.Text, Text: []string{"in", "out"}[i%2]})
		if i >= 5 {
			r.Values = r.Values[1:]
		}
		rs = append(rs, r)
	}
	var l Log
	l.Add(rs)
	var got []string
	for _, v := range l.Meters()[0].Values {
		got = append(got, fmt.Sprint(v.Name, " ", v.Text, " ", v.Time.Hour(), len(v.Plot)))
	}
	if want := []string{"kwh (in) 4 2 3", "kwh (out) 3 1 2"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
