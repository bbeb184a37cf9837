package erasure

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func members(set uint) (hubs []int) {
	for ; set != 0; set &= set - 1 {
		hubs = append(hubs, bits.TrailingZeros(set))
	}
	return hubs
}

// encoded is a code with real bytes in it.
type encoded struct {
	code   *Code
	size   int
	data   map[Symbol][]byte
	parity [][][]byte
}

func encode(c *Code, size int, rng *rand.Rand) *encoded {
	e := &encoded{c, size, map[Symbol][]byte{}, make([][][]byte, len(c.Hubs))}
	for hub, column := range c.Hubs {
		for i := range column.DataSymbols {
			data := make([]byte, size)
			for j := range data {
				data[j] = byte(rng.Uint32())
			}
			e.data[Symbol{hub, i}] = data
		}
	}
	for hub, column := range c.Hubs {
		for _, terms := range column.Parity {
			sum := make([]byte, size)
			for _, t := range terms {
				Fold(sum, e.data[t.symbol()], t.Coefficient)
			}
			e.parity[hub] = append(e.parity[hub], sum)
		}
	}
	return e
}

// decode rebuilds what it can of the lost hubs, from the others' bytes alone.
func (e *encoded) decode(gone []int) map[Symbol][]byte {
	var equations [][]Term
	var rest [][]byte
	var unknown []Symbol
	for hub, column := range e.code.Hubs {
		if slices.Contains(gone, hub) {
			for i := range column.DataSymbols {
				unknown = append(unknown, Symbol{hub, i})
			}
			continue
		}
		for i, terms := range column.Parity {
			sum := slices.Clone(e.parity[hub][i])
			for _, t := range terms {
				if !slices.Contains(gone, t.Hub) {
					Fold(sum, e.data[t.symbol()], t.Coefficient)
				}
			}
			equations, rest = append(equations, terms), append(rest, sum)
		}
	}
	rebuilt := map[Symbol][]byte{}
	for s, steps := range Solve(equations, unknown) {
		rebuilt[s] = make([]byte, e.size)
		for _, step := range steps {
			Fold(rebuilt[s], rest[step.Equation], step.Factor)
		}
	}
	return rebuilt
}

// survivors returns the hubs whose bytes can all be had, as a set.
func (e *encoded) survivors(t *testing.T, gone uint) uint {
	t.Helper()
	rebuilt, whole := e.decode(members(gone)), uint(1)<<len(e.code.Hubs)-1
	for s, want := range e.data {
		if got, ok := rebuilt[s]; ok && !slices.Equal(got, want) {
			t.Fatalf("without hubs %v, symbol %v came back altered", members(gone), s)
		} else if !ok && gone>>s.Hub&1 == 1 {
			whole &^= 1 << s.Hub
		}
	}
	return whole
}

// randomCode obeys no rule, and draws from few coefficients, so that it often fails.
func randomCode(rng *rand.Rand) *Code {
	n := 2 + rng.IntN(6)
	c := &Code{Tolerate: 1 + rng.IntN(min(n-1, 4)), Hubs: make([]Column, n)}
	crowding, coefficients := rng.Float64(), []int{1, 3, 255}[rng.IntN(3)]
	for hub := range c.Hubs {
		c.Hubs[hub].DataSymbols = 1 + rng.IntN(3)
		for i := range c.Hubs[hub].DataSymbols {
			for _, other := range rng.Perm(n - 1)[:c.Tolerate-rng.IntN(12)/11] {
				parity := &c.Hubs[(hub+1+other)%n].Parity
				at := len(*parity)
				if at > 0 && rng.Float64() < crowding {
					at = rng.IntN(at)
				} else {
					*parity = append(*parity, nil)
				}
				(*parity)[at] = append((*parity)[at], Term{hub, i, byte(1 + rng.IntN(coefficients))})
			}
		}
	}
	return c
}

// agreesWithBytes holds CheckHub and Margin to every pattern of loss, really decoded.
func agreesWithBytes(t *testing.T, c *Code, rng *rand.Rand) (sound bool) {
	t.Helper()
	e, whole := encode(c, 8, rng), make([]uint, 1<<len(c.Hubs))
	for gone := range whole {
		whole[gone] = e.survivors(t, uint(gone))
	}
	margin := func(hub int, gone uint) int {
		least := len(c.Hubs)
		for more := range uint(len(whole)) {
			if whole[gone|more]>>hub&1 == 0 {
				least = min(least, bits.OnesCount(more)-1)
			}
		}
		return least
	}
	sound = true
	for hub := range c.Hubs {
		err, want := c.CheckHub(hub), margin(hub, 0) >= c.Tolerates(hub)
		if (err == nil) != want {
			t.Fatalf("hub %d of %+v: CheckHub says %v, the bytes say %v", hub, c, err, want)
		}
		if loss, ok := errors.AsType[*LossError](err); ok {
			if _, solved := e.decode(loss.Lost)[loss.Symbol]; solved || len(loss.Lost) > c.Tolerates(hub) {
				t.Fatalf("%+v: untrue: %v", c, err)
			}
		}
		sound = sound && want
		for range 8 {
			gone := rng.UintN(uint(len(whole))) & rng.UintN(uint(len(whole)))
			if got, want := c.Margin(hub, members(gone)), min(margin(hub, gone), c.Tolerate); got != want {
				t.Fatalf("hub %d of %+v without %v: margin %d, want %d", hub, c, members(gone), got, want)
			}
		}
	}
	if err := c.Check(); (err == nil) != sound {
		t.Fatalf("%+v: Check says %v, the bytes say %v", c, err, sound)
	}
	return sound
}

func TestRankCheckAgreesWithErasingBytes(t *testing.T) {
	rng, verdicts := rand.New(rand.NewPCG(1, 2)), map[bool]int{}
	for range 500 {
		verdicts[agreesWithBytes(t, randomCode(rng), rng)]++
	}
	if verdicts[true] < 50 || verdicts[false] < 50 {
		t.Errorf("too one-sided to mean much: %v", verdicts)
	}
}

func TestSpoiltRowsAreNotTakenOnTrust(t *testing.T) {
	rng, refuted := rand.New(rand.NewPCG(3, 4)), 0
	for i := range 60 {
		c := array(t, 6, 2+i%3)
		a, b := c.Hubs[0].Parity[0], c.Hubs[3-i%3%2].Parity[0] // of one row
		switch i / 3 % 4 {
		case 1:
			copy(a, b)
		case 2:
			a[1].Coefficient = byte(1 + rng.IntN(255))
		case 3:
			for _, column := range c.Hubs {
				column.Parity[0][1].Coefficient = column.Parity[0][0].Coefficient
			}
		}
		if !agreesWithBytes(t, c, rng) {
			refuted++
		}
	}
	if refuted < 15 {
		t.Errorf("only %d codes were really spoilt", refuted)
	}
}

func TestWorkIsBounded(t *testing.T) {
	c := array(t, 60, 30)
	if got := c.Margin(0, []int{0, 1, 2, 4}); got != 26 { // a row has all 60 hubs
		t.Errorf("margin %d, want 26", got)
	}
	for i := range c.Hubs[1].Parity[0] { // as sound as before, but no longer plainly Cauchy
		c.Hubs[1].Parity[0][i].Coefficient = Mul(c.Hubs[1].Parity[0][i].Coefficient, 2)
	}
	if err := c.CheckHub(0); !errors.Is(err, ErrTooLarge) {
		t.Errorf("got %v, want ErrTooLarge", err)
	}
}

func TestValidate(t *testing.T) {
	for want, spoil := range map[string]func(*Code){
		"at least 2 hubs":   func(c *Code) { c.Hubs = nil },
		"losses, not 0":     func(c *Code) { c.Tolerate = 0 },
		"losses, not 4":     func(c *Code) { c.Tolerate = 4 },
		"0 data symbols":    func(c *Code) { c.Hubs[2].DataSymbols = 0 },
		"256 data symbols":  func(c *Code) { c.Hubs[2].DataSymbols = 256 },
		"no terms":          func(c *Code) { c.Hubs[0].Parity[0] = nil },
		"hub -1, which do":  func(c *Code) { c.Hubs[0].Parity[0][0].Hub = -1 },
		"hub 4, which does": func(c *Code) { c.Hubs[0].Parity[0][0].Hub = 4 },
		"symbol 1 of hub 1": func(c *Code) { c.Hubs[0].Parity[0][0].Symbol = 1 },
		"its own":           func(c *Code) { c.Hubs[0].Parity[0][0].Hub = 0 },
		"zero":              func(c *Code) { c.Hubs[0].Parity[0][0].Coefficient = 0 },
		"twice":             func(c *Code) { c.Hubs[0].Parity = append(c.Hubs[0].Parity, c.Hubs[0].Parity[0]) },
	} {
		c := array(t, 4, 2)
		spoil(c)
		for _, err := range []error{c.Validate(), c.Check(), c.CheckHub(0)} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
}

func array(t testing.TB, n, r int) *Code {
	t.Helper()
	c, err := Array(n, r)
	if err != nil {
		t.Fatal(err)
	}
	return c
}
