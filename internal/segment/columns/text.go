package columns

import (
	"strings"
	"unicode/utf8"

	"meshnode/node/reading"
)

// narrow holds the characters that take four bits: those of ids, times and numbers.
const narrow = "0123456789-:.TZ "

// minNarrowRun is the length from which a narrow run pays for its two counts.
const minNarrowRun = 4

// text writes s as the start that it shares with previous, then wide and narrow runs in turn.
func (w *writer) text(s, previous string) {
	shared := 0
	for shared < min(len(s), len(previous)) && s[shared] == previous[shared] {
		shared++
	}
	w.count(shared)
	s = s[shared:]
	w.count(len(s))
	for s != "" {
		start, end := narrowRun(s)
		w.count(start)
		for i := range start {
			w.bits(uint64(s[i]), 8)
		}
		if start == len(s) {
			return
		}
		w.count(len(s) - end)
		for i := start; i < end; i++ {
			w.bits(uint64(strings.IndexByte(narrow, s[i])), 4)
		}
		s = s[end:]
	}
}

// narrowRun finds the first run worth writing narrow, or else the end of s.
func narrowRun(s string) (start, end int) {
	for ; end < len(s); end++ {
		if strings.IndexByte(narrow, s[end]) >= 0 {
			continue
		}
		if end-start >= minNarrowRun {
			break
		}
		start = end + 1
	}
	return start, end
}

func (d *decoder) text(previous string) string {
	shared := d.count("a text's shared start", len(previous))
	left := d.count("a text's length", min(reading.MaxBytes, d.textLeft)-shared)
	if d.err != nil {
		return ""
	}
	d.textLeft -= shared + left
	var s strings.Builder
	s.Grow(shared + left)
	s.WriteString(previous[:shared])
	for left > 0 && d.err == nil {
		wide := d.count("a wide run", left)
		for range wide {
			s.WriteByte(byte(d.bits(8)))
		}
		left -= wide
		if left == 0 {
			break
		}
		after := d.count("the text after a narrow run", left-1)
		for ; left > after; left-- {
			s.WriteByte(narrow[d.bits(4)])
		}
	}
	return s.String()
}

// texts writes a column as its distinct texts and an index into them for each cell.
func (e *encoder) texts(column cells) {
	index := map[string]int64{}
	var distinct []string
	picks := e.integers[:len(column.rows)]
	for i := range picks {
		s := column.at(i)
		pick, known := index[s]
		if !known {
			pick = int64(len(distinct))
			index[s], distinct = pick, append(distinct, s)
		}
		picks[i] = pick
	}
	e.count(len(distinct) - 1)
	previous := ""
	for _, s := range distinct {
		e.text(s, previous)
		previous = s
	}
	if len(distinct) > 1 {
		e.ints(picks)
	}
}

// texts reads the distinct texts of a column.
func (d *decoder) texts(rows int) []string {
	distinct := make([]string, 1+d.count("the number of texts", rows-1))
	previous := ""
	for i := range distinct {
		distinct[i] = d.text(previous)
		previous, d.doubt = distinct[i], d.doubt || !utf8.ValidString(distinct[i])
	}
	return distinct
}

// choices reads a column of indices into options, and returns the length of the longest option.
func (d *decoder) choices(c *column, rows int, options []string) (longest int) {
	c.options = options
	if len(options) > 1 {
		c.marks = take(&d.marks, rows)
		d.ints(d.integers[:rows])
		for i, pick := range d.integers[:rows] {
			c.marks[i] = uint32(d.within("a text's index", pick, len(options)-1))
		}
	}
	for _, text := range options {
		longest = max(longest, len(text))
	}
	return longest
}
