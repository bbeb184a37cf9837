package columns

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/node/reading"
)

func TestBuiltInNamesAreFrozen(t *testing.T) {
	const want = "e00ee87151a89ff2d50632bb2a28149a1623814e5df5d7b00db534bf99b7c2f5"
	if got := fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(builtInNames, " ")))); got != want {
		t.Errorf("stored segments would get other names: the list's hash is %s", got)
	}
}

func TestIntegersOfEverySize(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		want, step, shift := make([]int64, 1+random.IntN(100)), random.Int64N(3), random.IntN(70)
		for i := range want {
			want[i] = int64(i)*step + int64(random.Uint64()>>shift)
			if random.IntN(40) == 0 {
				want[i] = int64(random.Uint64())
			}
		}
		var w writer
		w.ints(want)
		r, got := reader{in: w.finish()}, make([]int64, len(want))
		r.ints(got)
		if r.finish() != nil || !slices.Equal(got, want) {
			t.Fatalf("got %v, %v\nwant %v", got, r.err, want)
		}
	}
}

// A few bytes can describe a great deal, so the decoder must hold to the limits itself.
func TestPayloadsBeyondTheLimitsAreRefused(t *testing.T) {
	var wide []reading.Value
	for i := range 5 {
		wide = append(wide, reading.Value{Name: fmt.Sprint(i), Kind: reading.Null})
	}
	for want, values := range map[string][]reading.Value{
		"the number of values": wide,
		"bytes of text":        {{Name: "t", Kind: reading.Text, Text: strings.Repeat("x", 200)}},
		"two values are named": {wide[0], wide[0]},
	} {
		readings := slices.Repeat([]reading.Reading{{Meter: "m", Time: time.Unix(0, 0), Values: values}}, MaxReadings)
		if _, err := Decode(Encode(readings, 0), MaxReadings, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// The checks on columns must refuse all that a check of each reading would, and
// nothing of one payload may show in the next.
func TestOnlyValidReadingsComeOut(t *testing.T) {
	at := time.Unix(1709272800, 0).UTC()
	sample := func() (rs []reading.Reading) {
		for i := range 4 {
			rs = append(rs, reading.Reading{Meter: []string{"m", "n"}[i%2], Time: at, Received: at, Values: []reading.Value{
				{Name: "a", Text: []string{"1.50", "-2", "1e5"}[i%3]}, {Name: "b", Kind: reading.Text, Text: "é"}, {Name: "c", Kind: reading.Null}}})
		}
		return rs
	}
	var room Room
	for what, spoil := range map[string]func(*reading.Reading){
		"number": func(r *reading.Reading) { r.Values[0].Text = "1e" },
		"text":   func(r *reading.Reading) { r.Values[1].Text = "\xff" },
		"size":   func(r *reading.Reading) { r.Values[1].Text = strings.Repeat("x", reading.MaxBytes) },
		"name":   func(r *reading.Reading) { r.Values[1].Name = "a" },
		"meter":  func(r *reading.Reading) { r.Meter = "" },
		"early":  func(r *reading.Reading) { r.Time = at.AddDate(-200, 0, 0) },
		"late":   func(r *reading.Reading) { r.Time = at.AddDate(200, 0, 0) },
	} {
		rs := sample()
		spoil(&rs[3])
		if _, err := room.Decode(Encode(rs, 0), len(rs), 0); err == nil {
			t.Errorf("a bad %s came out", what)
		}
		for n := range rs {
			if got, err := room.Decode(Encode(sample()[:n+1], 0), n+1, 0); err != nil || !reflect.DeepEqual(got, sample()[:n+1]) {
				t.Errorf("after a bad %s: %v, %v", what, got, err)
			}
		}
	}
}
