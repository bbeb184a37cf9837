package file

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"regexp"
	"slices"
	"strings"

	"meshnode/internal/input/stamp"
)

// A piece is a block of a table, a sheet, a file in an archive or a list in a
// document. It may go on where another left off, or be a series of its own.
type piece struct {
	title []string
	// rival is an earlier piece that has other numbers at the same times.
	rival *piece

	// What tellApart decides.
	meter     string // that the title names
	label     string // empty if all pieces of the meter are one series
	contested bool   // some of the meter's pieces are rivals
	repeat    int    // how many rivals have had the same title
}

// How much a comparison remembers.
const (
	comparedValues = 2000 // of each piece
	maxSightings   = 1 << 16
)

// A comparison finds rivals among pieces that are shown to it one after another.
type comparison struct {
	seen                      map[uint64]sighting
	current, other            *piece
	values, shared, differing int
}

type sighting struct {
	number uint64
	in     *piece
}

func hashOf(texts ...string) uint64 {
	h := fnv.New64a()
	for _, text := range texts {
		h.Write(append([]byte(text), 0))
	}
	return h.Sum64()
}

// turnTo ends the current piece and starts the next, if any.
func (c *comparison) turnTo(p *piece) {
	// Exports that overlap agree, but for the odd value that was revised.
	if 10*c.differing > c.shared && (c.differing > 1 || c.values == c.shared) {
		c.current.rival = c.other
	}
	if c.seen == nil || len(c.seen) > maxSightings {
		c.seen = map[uint64]sighting{}
	}
	*c = comparison{seen: c.seen, current: p}
}

func (c *comparison) full() bool { return c.values >= comparedValues }

// add takes a number, its name, and a hash of its meter, time and whatever else sets its row apart.
func (c *comparison) add(row uint64, name, number string) {
	key, now := row^hashOf(name), sighting{hashOf(number), c.current}
	if before, ok := c.seen[key]; ok && before.in != c.current {
		c.shared++
		if before.number != now.number {
			c.differing, c.other = c.differing+1, before.in
		}
	}
	c.seen[key] = now
	c.values++
}

var (
	dateInTitle = regexp.MustCompile(`\d{1,4}[-./]\d\d?[-./]\d{1,4}(T|\b)|\d\d?:\d\d(:\d\d)?Z?`)
	// Numbers that count pages, days, months or years.
	countInTitle = regexp.MustCompile(`^(\D*?)(\d\d?|(19|20)\d\d(\d\d){0,2})$`)
)

// maxLabel leaves room for a value's name beside it.
const maxLabel = 100

// gist returns what a title says apart from its period.
func gist(title string) string {
	var kept []string
	for word := range strings.FieldsSeq(words(dateInTitle.ReplaceAllString(title, " "))) {
		if m := countInTitle.FindStringSubmatch(word); m != nil && !strings.ContainsAny(m[1], "0123456789") {
			word = m[1]
		}
		if word != "" && !stamp.CalendarWord(word) {
			kept = append(kept, word)
		}
	}
	return strings.Join(kept, " ")
}

// meterIn returns the meter of a title such as "Serial number: 123" or "Meter 7".
func meterIn(title string) string {
	title = strings.TrimLeft(title, "# ")
	i := strings.IndexAny(title, ":=")
	if i < 0 {
		i = strings.LastIndexByte(title, ' ')
		if !strings.ContainsAny(title[i+1:], "0123456789") {
			return ""
		}
	}
	if i < 0 || !labelsMeter(title[:i]) {
		return ""
	}
	return strings.TrimSpace(title[i+1:])
}

// tellApart gives pieces their meters, if mayName is set and their titles name
// several, and labels those of one meter that are different series.
func tellApart(pieces []*piece, mayName bool) {
	if mayName {
		nameMeters(pieces)
	}
	byMeter := map[string][]*piece{}
	for _, p := range pieces {
		byMeter[p.meter] = append(byMeter[p.meter], p)
	}
	for _, group := range byMeter {
		label(group)
	}
}

func nameMeters(pieces []*piece) {
	shared := common(pieces, tidy)
	for _, p := range pieces {
		for _, line := range p.title {
			if !shared[tidy(line)] {
				p.meter = cmp.Or(p.meter, meterIn(line))
			}
		}
	}
}

// common returns the lines, as seen by view, that all pieces have in their titles.
func common(pieces []*piece, view func(string) string) map[string]bool {
	counts, shared := map[string]int{}, map[string]bool{}
	for i, p := range pieces {
		for _, line := range p.title {
			line = view(line)
			if counts[line] == i {
				counts[line]++
				shared[line] = i+1 == len(pieces)
			}
		}
	}
	return shared
}

// label labels pieces if some are rivals, or if their titles differ by more than a period.
func label(pieces []*piece) {
	undated := func(line string) string {
		return strings.Trim(tidy(dateInTitle.ReplaceAllString(line, " ")), "#=*-_:, ")
	}
	contested := slices.ContainsFunc(pieces, func(p *piece) bool { return p.rival != nil && p.rival.meter == p.meter })
	view := undated
	if !contested {
		view = gist
		if slices.ContainsFunc(pieces, func(p *piece) bool { return all(p.title, isComment) }) {
			return
		}
	}
	shared, labels := common(pieces, view), map[string]string{}
	for _, p := range pieces {
		var own, seen []string
		for _, line := range p.title {
			if v := view(line); v != "" && !shared[v] {
				own, seen = append(own, undated(line)), append(seen, v)
			}
		}
		key := strings.Join(seen, "\n")
		labels[key] = cmp.Or(labels[key], fmt.Sprintf("%.*s", maxLabel, strings.Join(own, ", ")))
		p.label, p.contested = labels[key], contested
	}
	for _, p := range pieces {
		if p.rival != nil && p.rival.meter == p.meter && p.rival.label == p.label {
			p.repeat = p.rival.repeat + 1
		}
	}
	for _, p := range pieces {
		if p.repeat > 0 {
			p.label = tidy(fmt.Sprintf("%s series %d", p.label, p.repeat+1))
		}
	}
}

// labelled returns the name that a value has in a piece with a label.
func labelled(name, label string) string {
	if label == "" {
		return name
	}
	return name + " (" + label + ")"
}
