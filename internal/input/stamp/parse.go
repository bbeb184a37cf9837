package stamp

import (
	"strings"
	"time"
	"unicode"
)

// Parse reads a date, a time of day, or a date and a time, with or without a
// zone. Whether the date exists is left to Wall.
func Parse(text string) (s Stamp, ok bool) {
	var end Stamp
	if !parseSpan(text, &s, &end) {
		return Stamp{}, false
	}
	return s, true
}

// End reads the end of a span such as "00:00 - 00:15".
func End(text string) (end Stamp, ok bool) {
	var s Stamp
	ok = parseSpan(text, &s, &end) && s.Span
	return end, ok
}

func parseSpan(text string, s, end *Stamp) bool {
	p := parser{text: text}
	if !p.stamp(s) {
		return false
	}
	if p.rest() == "" {
		return true
	}
	p.spaces()
	joined := p.take("-") || p.take("–") || p.take("/") || spanWords[p.word()]
	p.spaces()
	s.Span = joined && p.stamp(end) && p.rest() == ""
	// A longer one is more likely a zone, but not surely.
	return s.Span && (end.HasDate || (end.Seconds-s.Seconds+Day)%Day <= 3600)
}

// ParseDigits reads a Unix time in seconds, milliseconds, microseconds or
// nanoseconds, or 20240131 with an optional 2359 or 235959 after it.
func ParseDigits(text string) (Stamp, bool) {
	whole, fraction, _ := strings.Cut(text, ".")
	if len(whole) != len(text) && fraction == "" || !allDigits(whole) || !allDigits(fraction) {
		return Stamp{}, false
	}
	var below int // digits below the second
	switch len(whole) {
	case 8, 12, 14:
		if strings.Trim(fraction, "0") != "" || whole < "19" || whole >= "23" {
			return Stamp{}, false
		}
		if len(whole) == 8 {
			return Parse(whole + "T")
		}
		return Parse(whole[:8] + "T" + whole[8:])
	case 9, 10:
	case 13, 16, 19:
		below = len(whole) - 10
	default:
		return Stamp{}, false
	}
	var seconds int64
	for _, c := range whole[:len(whole)-below] {
		seconds = seconds*10 + int64(c-'0')
	}
	p := parser{text: whole[len(whole)-below:] + fraction}
	nanos, ok := p.fraction()
	y, m, d := time.Unix(seconds, 0).UTC().Date()
	return Stamp{Date: [3]int{y, int(m), d}, HasDate: true, HasClock: true,
		Seconds: int(seconds % Day), Nanos: nanos, Zoned: true}, ok && whole[0] != '0'
}

func allDigits(s string) bool {
	for i := range len(s) {
		if s[i]-'0' > 9 {
			return false
		}
	}
	return true
}

// Offset reads a zone such as "Z", "+01:00", "CEST" or "UTC+1" as seconds east of UTC.
func Offset(text string) (int, bool) {
	p := parser{text: text}
	var s Stamp
	p.zone(&s, false)
	return s.Offset, s.Zoned && p.rest() == ""
}

type parser struct {
	text string
	at   int
}

func (p *parser) rest() string { return p.text[p.at:] }

func (p *parser) peek() byte {
	if p.at < len(p.text) {
		return p.text[p.at]
	}
	return 0
}

func (p *parser) skip(c byte) bool {
	if p.peek() != c {
		return false
	}
	p.at++
	return true
}

// take consumes prefix, in either case.
func (p *parser) take(prefix string) bool {
	if rest := p.rest(); len(rest) < len(prefix) || !strings.EqualFold(rest[:len(prefix)], prefix) {
		return false
	}
	p.at += len(prefix)
	return true
}

func (p *parser) spaces() (n int) {
	for p.skip(' ') || p.peek() >= 0x80 && (p.take("\u00a0") || p.take("\u202f")) {
		n++
	}
	return n
}

// number consumes up to limit digits, and says how many there were.
func (p *parser) number(limit int) (value, digits int) {
	for ; digits < limit && p.peek()-'0' < 10; digits++ {
		value = value*10 + int(p.peek()-'0')
		p.at++
	}
	return value, digits
}

func (p *parser) word() string {
	rest := p.rest()
	if end := strings.IndexFunc(rest, func(r rune) bool { return !unicode.IsLetter(r) }); end >= 0 {
		rest = rest[:end]
	}
	p.at += len(rest)
	return strings.ToLower(rest)
}

// fraction reads the digits after a decimal mark, unless nanoseconds cannot hold them.
func (p *parser) fraction() (nanos int, ok bool) {
	nanos, digits := p.number(9)
	for ; digits < 9; digits++ {
		nanos *= 10
	}
	for p.skip('0') {
	}
	return nanos, p.peek()-'0' > 9
}

func (p *parser) stamp(s *Stamp) bool {
	start := p.at
	s.HasDate = p.date(s)
	if !s.HasDate {
		*s, p.at = Stamp{}, start
		return p.clock(s)
	}
	end := p.at
	if !p.skip('T') && !p.skip('t') && !p.skip('_') {
		p.skip(',')
		p.spaces()
		if p.peek() == 'a' && p.take("at") {
			p.spaces()
		}
	}
	if p.rest() != "" && (p.at == end || !p.clock(s)) {
		p.at = end
	}
	return true
}

func (p *parser) date(s *Stamp) bool {
	start := p.at
	a, aDigits := p.number(8)
	if aDigits == 8 {
		s.Date = [3]int{a / 10000, a / 100 % 100, a % 100}
		return p.peek() == 'T' || p.peek() == ' '
	}
	mark := p.peek()
	if mark == ':' {
		return false
	}
	if aDigits > 0 && (mark == '-' || mark == '/' || mark == '.') {
		p.at++
		p.skip(' ')
		if b, bDigits := p.number(2); bDigits > 0 {
			if !p.skip(mark) {
				return false
			}
			p.skip(' ')
			c, cDigits := p.number(4)
			s.Date = [3]int{a, b, c}
			switch {
			case aDigits == 4:
				return cDigits == 1 || cDigits == 2
			case cDigits == 4 && c >= 1000:
				s.Open = DMY | MDY
			case cDigits == 2 && aDigits == 2:
				s.Open = DMY | MDY | YMD
			case cDigits == 2:
				s.Open = DMY | MDY
			}
			return aDigits <= 2 && s.Open != 0
		}
	}
	p.at = start
	return p.wordyDate(s)
}

// wordyDate reads "1 Feb 2024", "01-Feb-24", "Thursday, February 1st, 2024" and the like.
func (p *parser) wordyDate(s *Stamp) bool {
	gap := func() {
		for p.spaces() > 0 || p.skip(',') || p.skip('.') || p.skip('-') || p.skip('/') {
		}
	}
	start := p.at
	if start == 0 && weekdays[p.word()] {
		gap()
		return p.date(s)
	}
	p.at = start
	first, firstDigits := p.number(4)
	ordinal := func() { _ = p.take("st") || p.take("nd") || p.take("rd") || p.take("th") }
	if firstDigits > 0 {
		ordinal()
		gap()
	}
	month := months[p.word()]
	gap()
	if firstDigits == 0 {
		first, firstDigits = p.number(2)
		ordinal()
		if p.peek()-'0' < 10 {
			return false
		}
		gap()
	}
	last, lastDigits := p.number(4)
	if firstDigits == 4 {
		s.Date = [3]int{first, month, last}
		return month > 0 && lastDigits > 0
	}
	s.Date = [3]int{fullYear(last), month, first}
	return month > 0 && firstDigits > 0 && (lastDigits == 2 || last >= 1000) && p.peek() != ':'
}

func (p *parser) clock(s *Stamp) bool {
	start, hasSeconds := p.at, false
	h, digits := p.number(2)
	if digits == 0 {
		return false
	}
	var m, sec, nanos int
	mark := p.peek()
	// Without a date before it, 12.30 or 1230 is just a number.
	marked := mark == ':' || s.HasDate && (mark == '.' || mark == 'h')
	hasMinutes := marked || s.HasDate && mark-'0' < 10
	if hasMinutes {
		if marked {
			p.at++
		}
		if m, digits = p.number(2); digits != 2 {
			return false
		}
		hasSeconds = marked && p.skip(mark) || !marked && p.peek()-'0' < 10
		if hasSeconds {
			if sec, digits = p.number(2); digits != 2 {
				return false
			}
			if p.skip('.') || p.skip(',') {
				var ok bool
				if nanos, ok = p.fraction(); !ok {
					return false
				}
			}
		}
	}
	half := p.meridiem()
	if half >= 0 {
		if h > 12 {
			return false
		}
		h = h%12 + half
	}
	seconds := h*3600 + m*60 + sec
	if !hasMinutes && half < 0 || m > 59 || sec > 59 || seconds > Day || seconds == Day && nanos > 0 {
		return false
	}
	s.HasClock, s.Seconds, s.Nanos = true, seconds, nanos
	// 00:00-00:15 is a span, but T00:00-08:00 and 00:00:00-08:00 have a zone.
	p.zone(s, !hasSeconds && (start == 0 || p.text[start-1] != 'T'))
	return true
}

// meridiem returns 0 for a.m., 12 for p.m. and -1 for neither.
func (p *parser) meridiem() int {
	start := p.at
	p.spaces()
	switch c := p.peek() | 0x20; {
	case c == 'a' && (p.take("am") || p.take("a.m.")):
		return 0
	case c == 'p' && (p.take("pm") || p.take("p.m.")):
		return 12
	}
	p.at = start
	return -1
}

// zone consumes a zone if there is one. With maySpan, a hyphen starts no offset.
func (p *parser) zone(s *Stamp, maySpan bool) {
	if rest := p.rest(); rest == "" || rest == "Z" {
		s.Zoned = p.skip('Z')
		return
	}
	start := p.at
	p.spaces()
	if w := p.word(); w != "" {
		hours, ok := zoneHours[w]
		if !ok {
			p.at = start
			return
		}
		s.Zoned, s.Offset, start = true, hours*3600, p.at
		if hours != 0 {
			if offset, ok := p.offset(); !ok || offset != s.Offset { // as in "CEST+0200"
				p.at = start
			}
			return
		}
	}
	span := maySpan && p.peek() == '-' && !s.Zoned
	if offset, ok := p.offset(); ok && !span && p.peek() != ':' {
		s.Zoned, s.Offset, start = true, offset, p.at
		// The offset settles it: a name may follow, as in "+0100 CET" or "+01:00[Europe/Paris]".
		p.spaces()
		if rest := p.rest(); strings.HasPrefix(rest, "[") && strings.HasSuffix(rest, "]") {
			p.at = len(p.text)
			return
		}
		if _, ok := zoneHours[p.word()]; ok {
			return
		}
	}
	p.at = start
}

func (p *parser) offset() (int, bool) {
	sign := 1
	if p.skip('-') || p.take("−") {
		sign = -1
	} else if !p.skip('+') {
		return 0, false
	}
	h, digits := p.number(2)
	marked := p.skip(':')
	m, mDigits := p.number(2)
	ok := digits > 0 && h <= 14 && m < 60 && m%15 == 0 && (mDigits == 2 || mDigits == 0 && !marked)
	return sign * (h*3600 + m*60), ok
}
