package file

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// maxHeadingRows is how far a header may reach on each side of its main row.
const maxHeadingRows = 8

var (
	unitName = regexp.MustCompile(`(?i)^([\[(].*[\])]|[kmg]?(wh?|varh?|vah?|j)|m[3³](/h)?|l|v|a|hz|°?c|%|therms?|ccf)$`)
	// What inverters say of a column in a row of their header, which does not name it.
	channelKind  = regexp.MustCompile(`(?i)^(analog|counter|status)$`)
	quantityName = regexp.MustCompile(`quantit|channel|measure|param|descri|grö(ß|ss)e|kanal|messwert|groothe|grande[uz]|magnitud|register|obis|unit|einheit|eenheid`)
)

// A heading is a row that is tried as the header, with the rows near it that are not blank.
type heading struct {
	header       record
	above, under []record
}

func headingAt(rows []record, i int) heading {
	return heading{header: rows[i], above: rows[max(0, i-maxHeadingRows):i], under: rows[i+1 : min(len(rows), i+1+maxHeadingRows)]}
}

// An owner is the meter that a column belongs to, and the column's name among that meter's.
type owner struct{ meter, name string }

// joinHeading names the values by all rows of a header, where one row does not
// tell them apart or has only units. A row of serial numbers gives them their
// meters if mayOwn is set, and is part of the names otherwise.
func (l *layout) joinHeading(h heading, mayOwn bool) error {
	columns := slices.DeleteFunc(slices.Clone(l.values), func(i int) bool { return l.looks[i].filled == 0 && l.header[i] == "" || i == l.date || i == l.clock })
	if len(columns) == 0 || len(l.slots) > 0 || l.bare() {
		return nil
	}
	distinct := slices.Compact(slices.Sorted(slices.Values(pick(h.header.cells, columns))))
	unclear := len(distinct) < len(columns) || distinct[0] == "" && len(columns) > 1
	rows, main := l.headingRows(h, columns, unclear)
	if top := len(h.above) - main; unclear && main > 0 && top > 0 && h.above[top-1].flaw != nil { // it may name the meters
		return fmt.Errorf("line %d: %w", h.above[top-1].line, h.above[top-1].flaw)
	}
	if len(rows) == 1 {
		return nil
	}
	cells := spread(rows, columns)
	last := len(rows) - 1
	meters := l.meterRow(rows, cells, main, unclear)
	grouped := unclear && slices.ContainsFunc(slices.Delete(slices.Clone(cells), main, main+1), func(row []string) bool { return varies(row, nil) })
	if !grouped && !l.onlyUnits(rows, cells, main) && (meters == none || !varies(cells[meters], nil)) {
		return nil
	}
	var groups []string
	if meters != none {
		groups = cells[meters]
	}
	naming := []int{main}
	for r := last; r >= 0; r-- {
		if r == main || r == meters || all(cells[r], channelKind.MatchString) {
			continue
		}
		wordless := !slices.ContainsFunc(naming, func(r int) bool { return !slices.ContainsFunc(cells[r], unitName.MatchString) })
		if varies(cells[r], groups) || wordless && (len(columns) > 1 || l.aboutColumns(rows[r])) || all(cells[r], unitName.MatchString) {
			naming = append(naming, r)
		}
	}
	slices.Sort(naming)
	if len(naming) == 1 && meters == none {
		return nil
	}
	l.top, l.bottom, l.names = rows[0].line, rows[last].line, slices.Clone(l.plain)
	if meters != none && mayOwn {
		l.owners = map[string]owner{}
	}
	for _, i := range columns {
		l.names[i] = ""
	}
	for k, i := range columns {
		var parts []string
		for _, r := range naming {
			parts = append(parts, cells[r][k])
		}
		short := cmp.Or(tidy(strings.Join(slices.Compact(parts), " ")), l.plain[i])
		meter := cellAt(groups, k)
		name := tidy(meter + " " + short)
		if slices.Contains(l.names, name) {
			suffix := fmt.Sprintf(" (column %d)", i+1)
			name, short = name+suffix, short+suffix
		}
		l.names[i] = name
		if l.owners != nil && meter != "" {
			l.owners[name] = owner{meter, short}
		}
	}
	return nil
}

// headingRows returns the rows that say something of each column, and the index of the main one.
// A blank line ends them, unless the main row's names are unclear.
func (l *layout) headingRows(h heading, columns []int, unclear bool) (rows []record, main int) {
	describes := func(r record) bool {
		cells := pick(r.cells, columns)
		if r.flaw != nil || len(filled(r.cells)) > len(l.header) || l.timed(r.cells) || slices.ContainsFunc(cells, func(c string) bool {
			return numeric(c) && !identifies(c) && !labelsMeter(r.cells[0]) || !numeric(c) && dated(c)
		}) {
			return false
		}
		if len(filled(r.cells)) == 1 { // a title
			return false
		}
		// Groups leave gaps. So do metadata, which have their key where the time's column is.
		some := len(slices.DeleteFunc(slices.Clone(cells), func(c string) bool { return c == "" }))
		return some == len(columns) || some > 1 && len(filled(cells)) > some || some > 0 && cellAt(r.cells, l.date) == ""
	}
	top, bottom := len(h.above), 0
	for top > 0 && describes(h.above[top-1]) && (unclear || h.header.line-h.above[top-1].line == len(h.above)-top+1) {
		top--
	}
	for bottom < len(h.under) && describes(h.under[bottom]) && !strings.ContainsAny(cellAt(h.under[bottom].cells, l.date), "0123456789") {
		bottom++
	}
	return slices.Concat(h.above[top:], []record{h.header}, h.under[:bottom]), len(h.above) - top
}

// spread returns each row's cells in the columns. A group's name reaches over the gaps to its right.
func spread(rows []record, columns []int) [][]string {
	cells := make([][]string, len(rows))
	for r, rec := range rows {
		cells[r] = pick(rec.cells, columns)
		for k := 1; k < len(columns) && r < len(rows)-1; k++ {
			if cells[r][k] == "" && !unitName.MatchString(cells[r][k-1]) {
				cells[r][k] = cells[r][k-1]
			}
		}
	}
	return cells
}

// meterRow returns the row that is labelled as the meters', or else the last that looks like serial numbers, or none.
// Unless the main row's names are unclear, a row such as "Meter,77,Tariff,Night" is metadata.
func (l *layout) meterRow(rows []record, cells [][]string, main int, unclear bool) int {
	found := none
	for r := range rows {
		numbered := all(cells[r], func(c string) bool { return strings.ContainsAny(c, "0123456789") })
		if r != main && labelsMeter(rows[r].cells[0]) && (unclear || numbered) && (found == none || all(cells[r], identifies)) {
			found = r
		}
	}
	for r := len(rows) - 1; found == none && r >= 0; r-- {
		if r != main && all(cells[r], identifies) && (unclear && varies(cells[r], nil) || cellAt(rows[r].cells, l.date) == "") {
			found = r
		}
	}
	return found
}

// onlyUnits reports whether the main row has nothing but units, under a row that is about the columns.
func (l *layout) onlyUnits(rows []record, cells [][]string, main int) bool {
	return all(cells[main], unitName.MatchString) && slices.ContainsFunc(rows[:main], func(r record) bool {
		// Over one column, "Channel,Import" is as likely to be metadata.
		return cellAt(r.cells, l.date) == "" || len(cells[main]) > 1 && l.aboutColumns(r) && !all(pick(r.cells, l.values), unitName.MatchString)
	})
}

// aboutColumns tells a row of a header from one of metadata, such as "Customer,Smith".
func (l *layout) aboutColumns(r record) bool {
	label := cellAt(r.cells, l.date)
	return label == "" || quantityName.MatchString(words(label))
}

// varies reports whether cells differ within a group, or anywhere if there are no groups.
func varies(cells, groups []string) bool {
	first := map[string]string{}
	for k, cell := range cells {
		if other, ok := first[cellAt(groups, k)]; ok && other != cell {
			return true
		}
		first[cellAt(groups, k)] = cell
	}
	return false
}

func pick(cells []string, columns []int) []string {
	picked := make([]string, len(columns))
	for k, i := range columns {
		picked[k] = cellAt(cells, i)
	}
	return picked
}

func all(cells []string, are func(string) bool) bool {
	return !slices.ContainsFunc(cells, func(c string) bool { return !are(c) })
}

// tidy leaves single spaces between words.
func tidy(text string) string { return strings.Join(strings.Fields(text), " ") }

// byMeter splits each row into a reading for each meter that owns some of its columns.
type byMeter struct {
	*totals
	split []row
}

func (b *byMeter) next(r *row) error {
	if len(b.split) == 0 {
		if err := b.totals.next(r); err != nil || r.err != nil || r.empty {
			return err
		}
		b.divide(r)
	}
	*r, b.split = b.split[0], b.split[1:]
	return nil
}

func (b *byMeter) divide(r *row) {
	for _, v := range r.Values {
		o, owned := b.owners[v.Name]
		if !owned {
			continue
		}
		i := slices.IndexFunc(b.split, func(r row) bool { return r.Meter == o.meter })
		if i < 0 {
			i, b.split = len(b.split), append(b.split, *r)
			b.split[i].Meter, b.split[i].Values = o.meter, nil
		}
		v.Name = labelled(o.name, b.block.label)
		b.split[i].Values = append(b.split[i].Values, v)
	}
	if len(b.split) == 0 {
		b.split = append(b.split, *r)
		return
	}
	for _, v := range r.Values { // what no meter owns is about them all
		if _, owned := b.owners[v.Name]; !owned {
			for i := range b.split {
				b.split[i].Values = append(b.split[i].Values, v)
			}
		}
	}
}
