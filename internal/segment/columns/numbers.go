package columns

import (
	"slices"

	"meshnode/node/reading"
)

// A column of numbers is a column of integers at one scale, written all with
// that many decimals or all without trailing zeros, and a list of exceptions.

// maxDigits is how many digits always fit an int64.
const maxDigits = 18

// spelt stands for the decimals of a number that is kept as text.
const spelt = maxDigits + 1

var powers = func() (p [maxDigits + 1]int64) {
	p[0] = 1
	for i := range maxDigits {
		p[i+1] = 10 * p[i]
	}
	return p
}()

// A decimal is digits / 10^places.
type decimal struct {
	digits int64
	places int
}

// parseDecimal takes a JSON number. It gives spelt places for one that a
// decimal would not give back: a long one, minus zero, or one with an exponent.
func parseDecimal(s string) decimal {
	negative := s[0] == '-'
	if negative {
		s = s[1:]
	}
	var d decimal
	for i := range len(s) {
		switch c := s[i]; {
		case c == '.':
			d.places = len(s) - 1 - i
		case c-'0' > 9 || d.digits >= powers[maxDigits-1]:
			return decimal{places: spelt}
		default:
			d.digits = 10*d.digits + int64(c-'0')
		}
	}
	if d.places > maxDigits || negative && d.digits == 0 {
		return decimal{places: spelt}
	}
	if negative {
		d.digits = -d.digits
	}
	return d
}

func (d decimal) trimmed() decimal {
	for d.places > 0 && d.digits%10 == 0 {
		d = decimal{d.digits / 10, d.places - 1}
	}
	return d
}

func (d decimal) append(out []byte) []byte {
	u := uint64(d.digits)
	if d.digits < 0 {
		out, u = append(out, '-'), -u
	}
	var text [maxDigits + 3]byte
	at := len(text)
	for n := 0; u > 0 || n <= d.places; n++ {
		if n == d.places && n > 0 {
			at--
			text[at] = '.'
		}
		at--
		text[at], u = '0'+byte(u%10), u/10
	}
	return append(out, text[at:]...)
}

// nearest returns the digits of d with other places, rounded to the nearest.
func (d decimal) nearest(places int) int64 {
	if places >= d.places {
		return d.digits * powers[places-d.places]
	}
	unit := powers[d.places-places]
	if d.digits < 0 {
		return (d.digits - unit/2) / unit
	}
	return (d.digits + unit/2) / unit
}

// meantPlaces sees through what a float did to a number: 1.9220001 was 1.922.
func (d decimal) meantPlaces() int {
	if d.places >= 6 && (max(d.digits, -d.digits)+50)%1000 <= 100 {
		return decimal{d.nearest(d.places - 3), d.places - 3}.trimmed().places
	}
	return d.places
}

// chooseForm picks the scale and the style that leave few exceptions.
func chooseForm(column []decimal) (scale int, trim bool) {
	var meant [spelt + 1]int
	for _, d := range column {
		meant[d.meantPlaces()]++
	}
	finer := 0
	for scale = maxDigits; scale > 0; scale-- {
		finer += meant[scale]
		if finer > len(column)/32 {
			break
		}
	}
	lead := 0
	for _, d := range column {
		if d.places < scale {
			lead++
		} else if d.places == scale && d.digits%10 == 0 {
			lead--
		}
	}
	return scale, lead > 0
}

// usual is how a column writes the integer v if it is no exception.
func usual(v int64, scale int, trim bool) decimal {
	if trim {
		return decimal{v, scale}.trimmed()
	}
	return decimal{v, scale}
}

func (e *encoder) numbers(column cells) {
	e.decimals = sized(e.decimals, len(column.rows))
	decimals, scaled := e.decimals, e.integers[:len(column.rows)]
	for i := range decimals {
		decimals[i] = parseDecimal(column.at(i))
	}
	scale, trim := chooseForm(decimals)
	var exceptions []int
	var v int64 // a spelt number repeats the one before, which costs least
	for i, d := range decimals {
		if d.places < scale && max(d.digits, -d.digits) >= powers[maxDigits-(scale-d.places)] {
			d.places = spelt
			decimals[i] = d
		}
		if d.places != spelt {
			v = d.nearest(scale)
		}
		scaled[i] = v
		if usual(v, scale, trim) != d {
			exceptions = append(exceptions, i)
		}
	}
	e.int(int64(scale - e.scale))
	e.scale = scale
	if scale > 0 {
		e.flag(trim)
	}
	e.ints(scaled)
	e.count(len(exceptions))
	next, places, text := 0, scale, ""
	for _, i := range exceptions {
		d := decimals[i]
		e.count(i - next)
		e.int(int64(d.places - places))
		next, places = i+1, d.places
		if d.places == spelt {
			e.text(column.at(i), text)
			text = column.at(i)
		} else {
			e.int(d.digits - decimal{scaled[i], scale}.nearest(places))
		}
	}
}

// numbers reads a column, and returns the length of its longest text.
func (d *decoder) numbers(c *column, rows int) (longest int) {
	d.scale = d.within("a scale", int64(d.scale)+d.int(), maxDigits)
	trim := d.scale > 0 && d.flag()
	scaled := d.integers[:rows]
	d.ints(scaled)

	c.marks = take(&d.marks, rows+1)
	c.marks[0] = 0
	all, done := slices.Grow(d.spelling[:0], 6*rows), 0
	mark := func() {
		longest = max(longest, len(all)-int(c.marks[done]))
		done++
		c.marks[done] = uint32(len(all))
	}
	usualUpTo := func(end int) {
		for _, v := range scaled[done:end] {
			all = usual(v, d.scale, trim).append(all)
			mark()
		}
	}
	places, text := d.scale, ""
	for range d.count("the number of exceptions", rows) {
		i := done + d.count("an exception's place", rows-1-done)
		places = d.within("an exception's decimals", int64(places)+d.int(), spelt)
		if d.err != nil {
			return 0
		}
		usualUpTo(i)
		if places == spelt {
			text = d.text(text)
			all, d.doubt = append(all, text...), d.doubt || !reading.IsNumber(text)
		} else {
			all = decimal{decimal{scaled[i], d.scale}.nearest(places) + d.int(), places}.append(all)
		}
		mark()
	}
	usualUpTo(rows)
	c.spelling, d.spelling = string(all), all
	return longest
}
