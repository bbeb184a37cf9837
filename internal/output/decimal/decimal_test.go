package decimal

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"strings"
	"testing"

	"meshnode/node/reading"
)

func parse(t *testing.T, text string) Number {
	t.Helper()
	n, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func TestAgreesWithFractions(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	random := func() (Number, *big.Rat) {
		text := []string{"", "-"}[rng.IntN(2)] + fmt.Sprint(rng.Uint64()>>rng.IntN(65))
		if rng.IntN(2) == 0 {
			text += "." + strings.Repeat("0", rng.IntN(3)) + fmt.Sprint(rng.Uint64()>>rng.IntN(65))
		}
		if rng.IntN(8) == 0 {
			text += fmt.Sprintf("E%+d", rng.IntN(50)-25)
		}
		r, _ := new(big.Rat).SetString(text)
		return parse(t, text), r
	}
	for range 5000 {
		a, x := random()
		b, y := random()
		for got, want := range map[Number]*big.Rat{a.Plus(b): new(big.Rat).Add(x, y), a.Minus(b): new(big.Rat).Sub(x, y)} {
			if r, _ := new(big.Rat).SetString(got.String()); !reading.IsNumber(got.String()) || r.Cmp(want) != 0 || got.Sign() != want.Sign() {
				t.Fatalf("%s and %s gave %s, not %s", a, b, got, want)
			}
		}
	}
}

func TestDecimalsAreKept(t *testing.T) {
	for _, c := range []struct {
		got  Number
		want string
	}{
		{parse(t, "0.10").Plus(parse(t, "0.2")), "0.30"},
		{parse(t, "1.500").Minus(parse(t, "1.500")), "0.000"},
		{parse(t, "3.00").Over(2), "1.50"},
		{parse(t, "1").Over(4096), "0.000244140625"},
		{parse(t, "-2.0").Over(3), "-0.6666666667"},
		{parse(t, "1").Over(3), "0.333333333"},
	} {
		if c.got.String() != c.want {
			t.Errorf("got %s, want %s", c.got, c.want)
		}
	}
	for _, text := range []string{"1e1001", "1e-99999999999999999999", "", "1,5"} {
		if _, err := Parse(text); err == nil {
			t.Errorf("%q was taken", text)
		}
	}
}
