package file

import (
	"net/netip"
	"strings"

	"meshnode/node/reading"
)

// A number is what a cell means if the decimal mark is a point, and if it is a
// comma, in JSON's spelling; empty where it is then no number.
type number struct{ point, comma string }

func parseNumber(cell string) number {
	return number{respell(cell, '.'), respell(cell, ',')}
}

// ambiguous reports whether the cell is like 1,234.
func (n number) ambiguous() bool { return n.point != "" && n.comma != "" && n.point != n.comma }

// evidence returns the decimal mark that the cell shows the file to have, if any.
func (n number) evidence(cell string) byte {
	switch {
	case n.comma == "" && n.point != "":
		return '.'
	case n.point == "" && n.comma != "" && strings.Contains(cell, ","): // 1.234.567 may be a version
		return ','
	}
	return 0
}

// plainNumber reports whether the cell is a JSON number that cannot mean anything else.
func plainNumber(cell string, decimal byte) bool {
	return reading.IsNumber(cell) && (decimal == '.' || strings.IndexByte(cell, '.') < 0)
}

// respell keeps every digit that counts. It drops a plus sign, marks between
// thousands, and zeros that pad a number with a fraction; 007 is an id.
func respell(s string, decimal byte) string {
	var buf [48]byte
	b := buf[:0]
	if rest, ok := cutAnyPrefix(s, "-", "−"); ok {
		b, s = append(b, '-'), rest
	} else {
		s = strings.TrimPrefix(s, "+")
	}
	sign, cell := len(b), s
	digits := func() int {
		n := 0
		for n < len(s) && s[n]-'0' < 10 {
			n++
		}
		b, s = append(b, s[:n]...), s[n:]
		return n
	}
	whole := digits()
	if whole >= 1 && whole <= 3 && b[sign] != '0' && s != "" && s[0] != decimal {
		if rest, ok := cutAnyPrefix(s, ",", ".", " ", "'", "’", "\u00a0", "\u202f"); ok {
			for mark := s[:len(s)-len(rest)]; strings.HasPrefix(s, mark); {
				s = s[len(mark):]
				if digits() != 3 {
					return ""
				}
			}
			if isAddress(cell) {
				return ""
			}
		}
	}
	if s != "" && s[0] == decimal {
		if whole == 0 {
			b = append(b, '0')
		}
		for len(b) > sign+1 && b[sign] == '0' {
			b = append(b[:sign], b[sign+1:]...)
		}
		b, s = append(b, '.'), s[1:]
		digits()
	}
	if len(b) == sign || s != "" && s[0]|0x20 != 'e' {
		return ""
	}
	if text := string(append(b, s...)); reading.IsNumber(text) {
		return text
	}
	return ""
}

func isAddress(cell string) bool {
	if strings.Count(cell, ".") != 3 {
		return false
	}
	_, err := netip.ParseAddr(cell)
	return err == nil
}

func cutAnyPrefix(s string, prefixes ...string) (string, bool) {
	for _, prefix := range prefixes {
		if rest, ok := strings.CutPrefix(s, prefix); ok {
			return rest, true
		}
	}
	return s, false
}

// missing reports whether a cell says that there is no value.
func missing(cell string) bool {
	return cell == "" || cell == "?" || len(cell) == 4 && strings.EqualFold(cell, "null")
}

// missingNumber reports whether a cell says so in a column of numbers. Among words it may be a word.
func missingNumber(cell string) bool {
	if len(cell) > 4 {
		return false
	}
	switch strings.ToLower(cell) {
	case "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "none", `\n`:
		return true
	}
	return false
}

// truth returns a truth value in JSON's spelling, or nothing.
func truth(cell string) string {
	for _, word := range [...]string{"true", "false"} {
		if len(cell) == len(word) && strings.EqualFold(cell, word) {
			return word
		}
	}
	return ""
}
