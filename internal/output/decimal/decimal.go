// Package decimal is exact arithmetic on the numbers of readings. Those that fit
// 18 digits, as meters' do, cost no allocation.
package decimal

import (
	"cmp"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"

	"meshnode/node/reading"
)

// A Number is digits / 10^places. Its zero value is 0, and it never changes.
type Number struct {
	small  int64    // under limit in size
	large  *big.Int // the digits instead, unless nil
	places int
}

const (
	limit = 1e18 // so that a sum of two fits an int64
	// maxExponent keeps a few bytes such as 1e999999999 from taking all memory.
	maxExponent = 1000
	// meanPlaces is how many decimals a mean gains if it would not end.
	meanPlaces = 9
)

// Parse takes a JSON number.
func Parse(text string) (Number, error) {
	if !reading.IsNumber(text) {
		return Number{}, fmt.Errorf("%.40q is not a number", text)
	}
	var n Number
	for i := range len(text) {
		switch c := text[i]; {
		case c == '-':
		case c == '.':
			n.places = len(text) - 1 - i
		case c > '9' || n.small >= limit/10:
			return parseLarge(text)
		default:
			n.small = 10*n.small + int64(c-'0')
		}
	}
	if text[0] == '-' {
		n.small = -n.small
	}
	return n, nil
}

func parseLarge(text string) (Number, error) {
	mantissa, power, _ := strings.Cut(strings.ToLower(text), "e")
	exponent, err := strconv.Atoi(cmp.Or(power, "0"))
	if err != nil || exponent > maxExponent || exponent < -maxExponent {
		return Number{}, fmt.Errorf("%.40s has an exponent beyond %d", text, maxExponent)
	}
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits, _ := new(big.Int).SetString(whole+fraction, 10)
	n := Number{large: digits, places: len(fraction) - exponent}
	places := max(n.places, 0)
	return of(n.digits(places), places), nil
}

func of(digits *big.Int, places int) Number {
	if small := digits.Int64(); digits.IsInt64() && -limit < small && small < limit {
		return Number{small: small, places: places}
	}
	return Number{large: digits, places: places}
}

// digits returns a copy of n's digits with at least as many places.
func (n Number) digits(places int) *big.Int {
	scale := new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(places-n.places)), nil)
	return scale.Mul(scale, cmp.Or(n.large, big.NewInt(n.small)))
}

// smallDigits is digits for a result that is under limit.
func (n Number) smallDigits(places int) (int64, bool) {
	for ; n.places < places; n.places++ {
		if n.small >= limit/10 || n.small <= -limit/10 {
			return 0, false
		}
		n.small *= 10
	}
	return n.small, n.large == nil
}

// Plus returns the sum, with the decimals of the finer of the two.
func (n Number) Plus(m Number) Number {
	places := max(n.places, m.places)
	a, okA := n.smallDigits(places)
	b, okB := m.smallDigits(places)
	if sum := a + b; okA && okB && -limit < sum && sum < limit {
		return Number{small: sum, places: places}
	}
	sum := n.digits(places)
	return of(sum.Add(sum, m.digits(places)), places)
}

// Minus returns the difference, with the decimals of the finer of the two.
func (n Number) Minus(m Number) Number {
	if m.small = -m.small; m.large != nil {
		m.large = new(big.Int).Neg(m.large)
	}
	return n.Plus(m)
}

// Compare returns -1, 0 or 1 as n is below, equal to or above m.
func (n Number) Compare(m Number) int {
	if n.places == m.places && n.large == nil && m.large == nil {
		return cmp.Compare(n.small, m.small)
	}
	return n.Minus(m).Sign()
}

// Float returns about n, which is good for comparing sizes and never for a total.
func (n Number) Float() float64 {
	if n.large == nil {
		return float64(n.small) / math.Pow10(n.places)
	}
	f, _ := strconv.ParseFloat(n.String(), 64) // out of range, it is an infinity
	return f
}

// Sign returns -1, 0 or 1.
func (n Number) Sign() int {
	if n.large != nil {
		return n.large.Sign()
	}
	return cmp.Compare(n.small, 0)
}

// Over divides by a positive count. The quotient is exact if it ends, and is
// otherwise rounded to the nearest with nine more decimals than n.
func (n Number) Over(count int64) Number {
	divisor := big.NewInt(count)
	more, ends := new(big.Rat).SetFrac(n.digits(n.places), divisor).FloatPrec()
	if !ends {
		more = meanPlaces
	}
	digits := n.digits(n.places + more)
	digits.Add(digits, big.NewInt(int64(n.Sign())*(count/2)))
	return of(digits.Quo(digits, divisor), n.places+more)
}

// String returns a JSON number without an exponent.
func (n Number) String() string {
	text := strconv.FormatInt(n.small, 10)
	if n.large != nil {
		text = n.large.String()
	}
	if n.places == 0 {
		return text
	}
	digits := strings.TrimPrefix(text, "-")
	sign := text[:len(text)-len(digits)]
	digits = strings.Repeat("0", max(0, n.places+1-len(digits))) + digits
	return sign + digits[:len(digits)-n.places] + "." + digits[len(digits)-n.places:]
}

// MarshalText is String.
func (n Number) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText is Parse.
func (n *Number) UnmarshalText(text []byte) (err error) {
	*n, err = Parse(string(text))
	return err
}
