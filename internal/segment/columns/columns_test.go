package columns

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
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
			if want[i] = int64(i)*step + int64(random.Uint64()>>shift); random.IntN(40) == 0 {
				want[i] = int64(random.Uint64())
			}
		}
		var w writer
		w.ints(want)
		r, got := reader{in: w.finish()}, make([]int64, len(want))
		if r.ints(got); r.finish() != nil || !slices.Equal(got, want) {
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
