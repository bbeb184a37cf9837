package file

import (
	"cmp"
	"slices"

	"meshnode/internal/input/file/workbook"
)

// mergedCells repeats a cell that is merged downwards in each of its rows. A sheet has it only in the first.
type mergedCells struct {
	ahead []workbook.Merge // by their first rows
	open  []mergedCell     // by column
	marks []bool
}

type mergedCell struct {
	text    string
	typed   bool
	lastRow int
}

func sortMerges(merges []workbook.Merge) []workbook.Merge {
	slices.SortFunc(merges, func(a, b workbook.Merge) int { return cmp.Compare(a.FirstRow, b.FirstRow) })
	return merges
}

func newMergedCells(sorted []workbook.Merge, width int) mergedCells {
	if len(sorted) == 0 {
		return mergedCells{}
	}
	return mergedCells{ahead: sorted, open: make([]mergedCell, width), marks: make([]bool, width)}
}

// fill takes rows in order. Cells that start in a title or a header are left as they are.
func (m *mergedCells) fill(rec *record) {
	for i, above := range m.open {
		m.marks[i] = rec.line <= above.lastRow && rec.cells[i] == ""
		if m.marks[i] {
			rec.cells[i], rec.typed[i] = above.text, above.typed
		}
	}
	rec.repeated = m.marks
	if len(m.ahead) == 0 || m.ahead[0].FirstRow > rec.line {
		return
	}
	isReading := slices.ContainsFunc(rec.cells, dated) || slices.ContainsFunc(rec.cells, numeric)
	for ; len(m.ahead) > 0 && m.ahead[0].FirstRow <= rec.line; m.ahead = m.ahead[1:] {
		if merge := m.ahead[0]; isReading && merge.FirstRow == rec.line && merge.Column < len(m.open) {
			m.open[merge.Column] = mergedCell{rec.cells[merge.Column], rec.typed[merge.Column], merge.LastRow}
		}
	}
}

// dropRepeatedAmounts leaves a merged number in its first row alone, or it would count once for each.
func (t *table) dropRepeatedAmounts() {
	for i, repeated := range t.record.repeated {
		if !repeated || i == t.date || i == t.clock || i == t.exact || i == t.meter || !numeric(t.record.cells[i]) {
			continue
		}
		if name := cellAt(t.names, i); !labelsMeter(name) && !idName.MatchString(words(name)) {
			t.record.cells[i], t.record.typed[i] = "", false
		}
	}
}
