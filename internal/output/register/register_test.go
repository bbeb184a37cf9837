package register

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/output/decimal"
)

var epoch = time.Date(2025, 3, 1, 0, 0, 0, 0, time.UTC)

func number(text string) decimal.Number {
	n, err := decimal.Parse(text)
	if err != nil {
		panic(err)
	}
	return n
}

// feed gives a filter hourly values. A word such as "@B" names the equipment, and "+9y" lets years pass.
func feed(f *Filter, values string, give func(Step), each func()) {
	at, equipment := epoch, ""
	for word := range strings.FieldsSeq(values) {
		switch word[0] {
		case '@':
			equipment = word[1:]
		case '+':
			at = at.AddDate(9, 0, 0)
		default:
			f.Add(Reading{at, number(word)}, equipment, give)
			at = at.Add(time.Hour)
			each()
		}
	}
}

func TestVerdicts(t *testing.T) {
	zeros := strings.Repeat("0 ", 40)
	for _, c := range []struct{ name, wrapsAt, values, use, told string }{
		{"a zero", "0", "3012.40 3012.41 0 3012.43", "0.03", "out 0"},
		{"a zero in every other reading", "0", "50 0 51 0 52 0 53", "3", "out 0, out 0, out 0"},
		{"a zero in a young register", "0", "0 1 2 0 0 0 6 7", "7", "out 0, out 0, out 0"},
		{"a spike", "0", "73120 74415 74415902 77030", "3910", "out 74415902"},
		{"a spike in a register at zero", "0", "0 0 0 9999 0 0", "0", "out 9999"},
		{"spikes of two sizes", "0", "100 100 5000 90000 100 100", "0", "out 5000, out 90000"},
		{"a spike and then a zero", "0", "100 101 99999 0 104 105", "5", "out 99999, out 0"},
		{"a zero and then a spike", "0", "100 101 0 99999 104 105", "5", "out 0, out 99999"},
		{"a dip in two stages", "0", "4182 4184 0 2000 4189 4190", "8", "out 0, out 2000"},
		{"small dips", "0", "57.34 57.48 57.00 57.52 57.66 57.60 57.71", "0.37", "out 57.00, out 57.60"},
		{"a surge", "0", "10 11 12 5000 5001 5002", "4992", "jump 5000"},
		{"a surge at the end", "0", "10 11 12 5000", "4990", "jump 5000"},
		{"a surge and then a zero", "0", "10 11 60 0 61 62", "52", "out 0"},
		{"a surge from zero", "0", "0 50 50.1 50.2", "50.2", "jump 50"},
		{"a zero before all else", "0", "0 3012.40 3012.41 3012.43", "0.03", "out 0"},
		{"spikes from the first reading on", "0", "10000 101 102 10300 104 105 10600 107", "6", "fall 101, out 10300, out 10600"},
		{"a new meter", "0", "1000 1010 0 5 9", "19", "fall 0"},
		{"a reset that soon passes the old value", "0", "0 5 10 0 4 8 12 16", "26", "fall 0"},
		{"a counter that is reset daily", "0", "0 3 6 9 0 3 6 10 0 4", "23", "fall 0, fall 0"},
		{"a spike in a new meter", "0", "99 100 0 1 2 99999 4 5 6", "7", "fall 0, out 99999"},
		{"a spike before a new meter", "0", "99 100 99999 0 1 2", "3", "out 99999, fall 0"},
		{"a zero before a used meter", "0", "4183 4184 0 1200 1201 1202", "3", "out 0, fall 1200"},
		{"a long run of zeros", "0", "3011 3012 " + zeros + "3020 3021", "10", "fall 0, back 3020"},
		{"a new meter that waits at zero", "0", "3011 3012 " + zeros + "1 2", "3", "fall 0"},
		{"a higher meter", "0", "@A 10 12 @B 26008 26010", "4", "swap 26008"},
		{"an id that is not always sent", "0", "10 @A 11 @ 12 @A 13", "3", ""},
		{"a wrap", "100000", "99979.5 99991.0 2.4 13.1", "33.6", ""},
		{"many wraps", "100", "10 45 80 15 50 85 20", "210", ""},
		{"a zero just before a wrap", "100000", "99980 99985 0 99995 1 6", "26", "out 0"},
		{"a dip at a wrap", "100000", "99980 99991 50000 2 13", "33", "out 50000"},
		{"a new meter is no wrap", "100000", "60000 60001 0 1", "2", "fall 0"},
		{"nor is one that stands still", "100000", "60000 60000 60000 0.5 0.5", "0", "fall 0.5"},
		{"nor one that is read seldom", "100000", "77100 77400 77700 0 300 600 900 1200 1500 1800 2100 2400 2700",
			"3300", "fall 0"},
		{"a long run of zeros is no wrap", "100000", "60000 60000 " + zeros + "60000 60000", "0", "fall 0, back 60000"},
		{"a wrap between two rests", "100000", "99999 99999 99999 2 2 2", "3", ""},
		{"a wrap in the only step", "100000", "95000 2000", "7000", ""},
		{"a long run of zeros in a young register at rest", "0", "50 50 " + zeros + "70 71", "21", "fall 0, back 70"},
		{"a long run of zeros between two rests", "0", "48 49 " + strings.Repeat("50 ", 20) + zeros + "70 70",
			"22", "fall 0, back 70"},
		{"a small spike at the end", "0", "3012.00 3012.01 3012.02 3300", "288", "jump 3300"},
		{"a small spike that lasts", "0", "3011 3012 " + strings.Repeat("3300 ", 20) + strings.Repeat("3013 ", 20),
			"289", "jump 3300, fall 3013"},
		{"a clock years behind", "0", "612 613 +9y 610 611 614 615", "5", "misdated 612, misdated 613"},
		{"a clock years ahead", "0", "610 611 614 615 +9y 612 613", "5", "misdated 612, misdated 613"},
		{"a true pause of years", "0", "610 611 +9y 9000 9001", "8391", ""},
	} {
		var (
			f    = Filter{WrapsAt: number(c.wrapsAt)}
			use  decimal.Number
			told []string
		)
		words := map[Kind]string{Jump: "jump", Back: "back", Fall: "fall", Swap: "swap", OutOfLine: "out", Misdated: "misdated"}
		give := func(s Step) {
			if use = use.Plus(s.Use); words[s.Kind] != "" {
				told = append(told, words[s.Kind]+" "+s.Value.String())
			}
		}
		feed(&f, c.values, give, func() {})
		f.Rest(give)
		want := strings.Split(c.told, ", ")
		slices.Sort(told)
		slices.Sort(want)
		if use.Compare(number(c.use)) != 0 || strings.Join(told, ", ") != strings.Join(want, ", ") {
			t.Errorf("%s: %s and %q, not %s and %q", c.name, use, told, c.use, c.told)
		}
	}
}

func TestPresentWithholdsWhatMayBeLeftOut(t *testing.T) {
	for values, want := range map[string]string{
		"100 101 0 103 104":             "100 101 103 104",
		"100 101 99999 99999 104":       "100 101 104",
		"100 99999 102":                 "100 102",
		"0 4184 4185":                   "4184 4185",
		"100 101 90 103":                "100 101 103",
		"@A 100 101 @B 5 6":             "100 101 5 6",
		"7 " + strings.Repeat("0 ", 40): "7",
		strings.Repeat("0 ", 15):        "0 0",
		"900 901 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19": "900 901 18 19",
	} {
		var (
			f   Filter
			got []string
		)
		feed(&f, values, func(Step) {}, func() {
			if value, sound := f.Present(); sound {
				got = append(got, value.String())
			}
		})
		if strings.Join(got, " ") != want {
			t.Errorf("%s gives %q, not %s", values, got, want)
		}
	}
}

// Each series has idle stretches, surges, and in some trials wraps or new meters. The
// glitches are extra readings, so every rise between clean ones must stay as it was.
func TestPlantedGlitchesChangeNoRise(t *testing.T) {
	for seed := range uint64(200) {
		var (
			rng         = rand.New(rand.NewPCG(seed, 21))
			step        = []time.Duration{time.Second, 10 * time.Second, 15 * time.Minute, 24 * time.Hour}[seed%4]
			wraps       = seed%3 == 0
			at, count   = epoch, 1_000_000 + rng.Int64N(8_000_000)
			f           Filter
			got, want   []string
			out, placed []string
		)
		const turn = 10_000_000
		thousandths := func(n int64) decimal.Number { return number(fmt.Sprintf("%d.%03d", n/1000, n%1000)) }
		give := func(s Step) {
			if s.Kind.LeftOut() {
				out = append(out, fmt.Sprint(s.Reading))
			} else if s.Kind != First {
				got = append(got, fmt.Sprint(s.From.At, s.Use))
			}
		}
		if wraps {
			f.WrapsAt, count = thousandths(turn), turn-20_000-rng.Int64N(30_000)
		}
		for i, calm := 0, 0; i < 300; i++ {
			f.Add(Reading{at, thousandths(count)}, "", give)
			use := rng.Int64N(500) * min(1, rng.Int64N(4))
			next := count + use
			switch calm++; {
			case i == 299:
				continue
			case calm > 3 && i < 295 && count > 500_000 && next < turn && rng.IntN(8) == 0:
				for n := range 1 + rng.IntN(5) {
					bad := []int64{0, count / 10, count - 200_000, count + turn, count * 1000}[rng.IntN(5)]
					r := Reading{at.Add(step * time.Duration(n+1) / 8), thousandths(bad)}
					f.Add(r, "", give)
					placed, calm = append(placed, fmt.Sprint(r)), 0
				}
			case !wraps && rng.IntN(60) == 0:
				use = rng.Int64N(15_000)
				next = count + use
			case !wraps && i == 150 && seed%2 == 0:
				use, next, calm = 0, rng.Int64N(1000), -ShortRun
			}
			want = append(want, fmt.Sprint(at, thousandths(use)))
			if at, count = at.Add(step), next; wraps {
				count %= turn
			}
			if i == 100 { // it goes on from what was saved
				text, err := json.Marshal(f)
				if f = (Filter{}); err != nil || json.Unmarshal(text, &f) != nil {
					t.Fatalf("%v: %s", err, text)
				}
			}
		}
		f.Rest(give)
		slices.Sort(out)
		slices.Sort(placed)
		for i := range want {
			if i >= len(got) || got[i] != want[i] {
				t.Fatalf("seed %d: rise %d is %q, not %s", seed, i, got[min(i, len(got)):min(i+1, len(got))], want[i])
			}
		}
		if !slices.Equal(out, placed) {
			t.Fatalf("seed %d: left out\n%q, not\n%q", seed, out, placed)
		}
	}
}

// A dip that lands among earlier values may be taken for a spike before it. That moves use, and loses none.
func TestSmallDipsChangeNoTotal(t *testing.T) {
	for seed := range uint64(300) {
		rng, count, values := rand.New(rand.NewPCG(seed, 22)), 10_000, ""
		for i := range 100 {
			count += rng.IntN(10) + 300*(rng.IntN(40)/39)
			if values += fmt.Sprint(" ", count); i%10 == 5 {
				values += strings.Repeat(fmt.Sprint(" ", count-1-rng.IntN(200)), 1+rng.IntN(3))
			}
		}
		var (
			f   Filter
			use decimal.Number
		)
		give := func(s Step) { use = use.Plus(s.Use) }
		feed(&f, "10000"+values, give, func() {})
		if f.Rest(give); use.String() != fmt.Sprint(count-10_000) {
			t.Fatalf("seed %d: %s, not %d", seed, use, count-10_000)
		}
	}
}

func TestAnyStreamHasAVerdictOnEachReadingInBoundedMemory(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	for name, value := range map[string]func(int) int{
		"rising": func(i int) int { return i }, "falling": func(i int) int { return -i }, "noise": func(int) int { return rng.IntN(100) },
	} {
		var f Filter
		const readings = 6000
		verdicts := 0
		give := func(s Step) {
			if verdicts++; s.Use.Sign() < 0 {
				t.Fatalf("%s: a use of %s", name, s.Use)
			}
		}
		for i := range readings {
			f.Add(Reading{epoch.Add(time.Duration(i) * time.Millisecond), number(fmt.Sprint(value(i)))}, "", give)
			if len(f.Held) > 3*longestRun {
				t.Fatalf("%s: %d readings are held", name, len(f.Held))
			}
		}
		if f.Rest(give); verdicts != readings {
			t.Errorf("%s: %d verdicts", name, verdicts)
		}
	}
}

func TestAFactoryDateIsTrueUnlessTheMeterSaysOtherwise(t *testing.T) {
	factory := time.Date(1999, 12, 31, 23, 0, 0, 0, time.UTC)
	var c Clock
	c.Observe(factory)
	alone := c
	c.Observe(epoch)
	if alone.Unset(factory) || !c.Unset(factory) || c.Unset(epoch) || !c.Differs(alone) {
		t.Errorf("got %+v", c)
	}
	if c.Observe(factory.AddDate(2, 0, 0)); c.Unset(factory) {
		t.Error("a series that goes on from 2000 is taken for a factory clock")
	}
}
