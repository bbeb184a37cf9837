package publish

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/node/reading"
)

const hub = "abcdefghijkmnop"

func publisher() *Publisher {
	return New(Config{Discovery: "ha", Hub: hub}, slog.New(slog.DiscardHandler))
}

func at(second int, meter string, pairs ...string) []reading.Reading {
	r := reading.Reading{Meter: meter, Time: time.Now().Add(time.Duration(second) * time.Second)}
	for _, pair := range pairs {
		name, text, _ := strings.Cut(pair, "=")
		kind := reading.Text
		if reading.IsNumber(text) {
			kind = reading.Number
		}
		r.Values = append(r.Values, reading.Value{Name: name, Kind: kind, Text: text})
	}
	return []reading.Reading{r}
}

func TestSensors(t *testing.T) {
	for values, want := range map[string]string{
		"energy_import_t1_kwh=1":            "Energy import T1|kWh|energy|total_increasing",
		"gas_m3=1":                          "Gas|m³|gas|total_increasing",
		"warm_water_m3=1":                   "Warm water|m³|water|total_increasing",
		"heat_gj=1":                         "Heat|GJ|energy|total_increasing",
		"power_export_l2_w=1":               "Power export L2|W|power|measurement",
		"reactive_energy_import_kvarh=1":    "Reactive energy import|kvarh||total_increasing",
		"power_factor=1":                    "Power factor||power_factor|measurement",
		"1-0:16.8.0=1 1-0:16.8.0_unit=kWh":  "1-0:16.8.0|kWh|energy|total",
		"1-0:36.7.0=1 1-0:36.7.0_unit=W":    "1-0:36.7.0|W|power|measurement",
		"peak_history_1_kw=1 1.8.1*01=1 a=": "",
	} {
		p, got := publisher(), ""
		p.Stored(at(1, "a/b #+é", strings.Fields(values)...))
		for _, m := range p.due(false) {
			if !IsHubs(m.Topic) || strings.ContainsAny(m.Topic, "#+ é:") {
				t.Errorf("%s is published on %s", values, m.Topic)
			}
			var s sensor
			if strings.HasPrefix(m.Topic, "ha/sensor/") && json.Unmarshal([]byte(m.Payload), &s) == nil {
				got += strings.Join([]string{s.Name, s.Unit, s.DeviceClass, s.StateClass}, "|")
			}
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", values, got, want)
		}
	}
	if slug("a.b") == slug("a:b") || IsHubs("meshnode/kitchen/power") {
		t.Error("names or topics that differ are taken for the same")
	}
}

func TestWhatIsPutLeavesEachSensorAtItsLatest(t *testing.T) {
	const year = 365 * 24 * 3600
	var newestFirst, street []reading.Reading
	everyHouse := map[string]string{}
	for n := range 100 {
		newestFirst = append(newestFirst, at(-60*n, "m", fmt.Sprint("gas_m3=", 100-n))...)
		street = append(street, at(0, fmt.Sprint("house", n), "gas_m3=1")...)
		everyHouse[fmt.Sprint("house", n, "/gas_m3")] = "1"
	}
	oneInstant := slices.Concat(at(0, "m", "gas_m3=1"), at(0, "m", "heat_gj=2"))
	oneInstant[1].Time = oneInstant[0].Time
	for name, c := range map[string]struct {
		puts [][]reading.Reading
		want map[string]string
	}{
		"newest first":        {[][]reading.Reading{newestFirst}, map[string]string{"m/gas_m3": "100"}},
		"many meters":         {[][]reading.Reading{street}, everyHouse},
		"rows of one instant": {[][]reading.Reading{oneInstant}, map[string]string{"m/gas_m3": "1", "m/heat_gj": "2"}},
		"a late reading":      {[][]reading.Reading{at(0, "m", "gas_m3=2"), at(-60, "m", "gas_m3=1")}, map[string]string{"m/gas_m3": "2"}},
		"a wrong year":        {[][]reading.Reading{at(year, "m", "gas_m3=9"), at(0, "m", "gas_m3=1")}, map[string]string{"m/gas_m3": "1"}},
		"an old file":         {[][]reading.Reading{at(-year, "m", "gas_m3=1")}, nil},
	} {
		p, got := publisher(), map[string]string{}
		for _, put := range c.puts {
			p.Stored(put)
		}
		for _, m := range p.due(false) {
			if sensor, ok := strings.CutPrefix(m.Topic, "meshnode/"+hub+"/meter/"); ok && m.Retain {
				got[sensor] = m.Payload
			}
		}
		if !maps.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestWhatWaitsForTheBrokerIsBoundedAndKeepsEachLastValue(t *testing.T) {
	p := publisher()
	add := p.Input(func() bool { return true }).Add
	add(at(-9000, "gas", "gas_m3=12.340"))
	p.Stored(at(-8000, "gas", "gas_m3=1"))
	for n := range 5000 {
		add(at(n, "m", fmt.Sprint("energy_import_kwh=", n)))
		add(at(n, fmt.Sprint("other", n), "voltage_v=230"))
	}
	p.Stored(at(7, "m", "energy_import_kwh=7"))
	size, last := 0, map[string]string{}
	for _, m := range p.due(false) {
		size, last[strings.TrimPrefix(m.Topic, "meshnode/"+hub)] = size+len(m.Payload), m.Payload
	}
	if size > 2*maxWaitingBytes || last["/meter/gas/gas_m3"] != "12.340" || last["/meter/m/energy_import_kwh"] != "4999" || last["/status/1"] != online {
		t.Errorf("%d bytes, with gas at %q and energy at %q", size, last["/meter/gas/gas_m3"], last["/meter/m/energy_import_kwh"])
	}
	if again := p.due(false); len(again) > 0 {
		t.Errorf("%d messages are sent twice", len(again))
	}
}

// sent returns the values that a sensor is given, if the broker takes each at once.
func sent(p *Publisher, feed *Feed, from int, values string) (got []string) {
	for i, value := range strings.Fields(values) {
		if value == "now" {
			feed.Replay(false)
		} else {
			feed.Add(at(3600*(from+i), "m", "gas_m3="+value))
		}
		for _, m := range p.due(true) {
			if strings.HasSuffix(m.Topic, "/m/gas_m3") {
				got = append(got, m.Payload)
			}
		}
	}
	return slices.Compact(got)
}

func TestARegistersGlitchesAreNotSent(t *testing.T) {
	p := publisher()
	got := sent(p, p.Input(func() bool { return true }), 0, "0 3012.40 3012.41 0 3012.43 3012430 3012.44 3012.1 3012.45")
	if want := "3012.40 3012.41 3012.43 3012.44 3012.45"; strings.Join(got, " ") != want {
		t.Errorf("got %q", got)
	}
}

func TestOfAFilesHistoryOnlyTheOutcomeIsSent(t *testing.T) {
	p := publisher()
	feed := p.Input(func() bool { return true })
	feed.Replay(true)
	if got := sent(p, feed, -9, "100 101 102 0 now 104"); strings.Join(got, " ") != "102 104" {
		t.Errorf("got %q", got)
	}
}
