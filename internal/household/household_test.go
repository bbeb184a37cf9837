package household_test

import (
	"bytes"
	"reflect"
	"slices"
	"strconv"
	"testing"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/input/p1"
	"meshnode/node/reading"
)

var start = time.Date(2024, 7, 1, 0, 0, 0, 0, time.UTC)

func month(seed uint64) []reading.Reading {
	return slices.Collect(household.Readings(seed, "m", start, 30*time.Minute, 30*48))
}

func TestTheSeedDecidesTheHome(t *testing.T) {
	if !reflect.DeepEqual(month(1), month(1)) || reflect.DeepEqual(month(1), month(2)) {
		t.Error("readings do not follow from the seed alone")
	}
}

func TestAHomeUsesAPlausibleAmountMostlyInTheEvening(t *testing.T) {
	for seed := range uint64(20) {
		var byHour [24]float64
		var total float64
		for _, r := range month(seed) {
			kwh, err := strconv.ParseFloat(r.Values[0].Text, 64)
			if err != nil || r.Validate() != nil {
				t.Fatalf("bad reading %v", r)
			}
			byHour[r.Time.Hour()] += kwh
			total += kwh
		}
		if daily := total / 30; daily < 4 || daily > 30 || byHour[18] < 2*byHour[3] {
			t.Errorf("seed %d: %.1f kWh a day, by hour %.1f", seed, daily, byHour)
		}
	}
}

func TestTelegramsDecodeASecondApart(t *testing.T) {
	const n = 300
	var stream bytes.Buffer
	sent := 0
	for telegram := range household.Telegrams(3, start) {
		stream.Write(telegram)
		if sent++; sent == n {
			break
		}
	}
	d := p1.NewDecoder(&stream, p1.Options{})
	for i := range n {
		readings, err := d.Next()
		if err != nil {
			t.Fatal(err)
		}
		r := readings[0]
		if r.Meter != "E0000000000000003" || !r.Time.Equal(start.Add(time.Duration(i)*time.Second)) || len(r.Values) != 30 {
			t.Fatalf("telegram %d gave %v", i, r)
		}
	}
}
