package file

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// Limits on the search for blocks.
const (
	maxBlocks = 4096
	maxTables = 32 // each is read from the top of the file
	// How far a file with no title is searched for a second block: over a year of quarter hours.
	untitledRows = 50_000
)

// A block is a run of rows under a title or a header, in a file that stacks several.
type block struct {
	piece
	from, line int      // the first and the last line of its title and header
	header     []string // nil if it has only a title
	ownTable   bool     // its columns are not those of the block above
	rows       int
}

// openTables reads whichever of the grids makes a table, and any that are stacked under it.
func openTables(in *input, grids []grid) (decoder, error) {
	c, err := findHeader(in, grids, 0, 0)
	if err != nil {
		return nil, err
	}
	blocks, err := findBlocks(newTable(in, c, 0, 0, nil), c.above)
	if err != nil {
		return nil, err
	}
	s := &stack{}
	for from := 0; len(blocks) > 0; {
		if c.another != 0 && !slices.ContainsFunc(blocks, func(b *block) bool { return b.from <= c.another && c.another <= b.line }) {
			return nil, fmt.Errorf("lines %d and %d each start a table; put each in a file of its own", c.line, c.another)
		}
		n, to := len(blocks), 0
		if i := slices.IndexFunc(blocks[1:], func(b *block) bool { return b.ownTable }); i >= 0 {
			n, to = i+1, blocks[i+1].from
		}
		blocks[0].line = 0 // the table itself passes its heading
		t := newTable(in, c, from, to, blocks[:n])
		d, err := t.prepare()
		if err != nil {
			return nil, err
		}
		s.tables, s.decoders = append(s.tables, t), append(s.decoders, d)
		blocks, from = blocks[n:], to
		if len(blocks) == 0 {
			break
		}
		if len(s.tables) == maxTables {
			return nil, fmt.Errorf("line %d starts a table beyond the limit of %d; split the file", from, maxTables)
		}
		to = 0
		if len(blocks) > 1 {
			to = blocks[1].from
		}
		if c, err = findHeader(in, []grid{c.grid}, from, to); err != nil {
			return nil, err
		}
	}
	return s, s.tables[0].begin(len(s.tables) == 1)
}

// A stack reads tables one after another.
type stack struct {
	tables   []*table
	decoders []decoder
}

func (s *stack) next(r *row) error {
	for {
		err := s.decoders[0].next(r)
		if len(s.tables) == 1 || !errors.Is(err, io.EOF) {
			return err
		}
		s.tables, s.decoders = s.tables[1:], s.decoders[1:]
		if err := s.tables[0].begin(len(s.tables) == 1); err != nil {
			return err
		}
	}
}

// A blockSearch walks down a table, and looks at the rows between those that have a time.
type blockSearch struct {
	*table
	above   []record
	found   []*block
	current []string // the header in force
	dateAt  int
	gap     []record
	compare comparison
}

// findBlocks returns at least the block that t starts with.
func findBlocks(t *table, above []record) ([]*block, error) {
	s := &blockSearch{table: t, above: above, current: t.header, dateAt: t.date}
	s.add(&block{header: t.header, piece: piece{title: titleOf(above)}})
	if t.verbatim {
		return s.found, nil
	}
	if err := t.start(false, func(int) {}); err != nil {
		return nil, err
	}
	limit := untitledRows
	if t.source.Live() {
		limit = surveyRows
	}
	var rec record
	// An error is met again, and told, when the rows before it have been read.
	for rows := 0; (rows < limit || len(above) > 0 || len(s.found) > 1) && len(s.found) < maxBlocks && t.rows.next(&rec) == nil; rows++ {
		if len(filled(rec.cells)) > 0 {
			s.step(&rec)
		}
	}
	s.compare.turnTo(nil)
	return s.settle(), nil
}

func (s *blockSearch) add(b *block) {
	s.found = append(s.found, b)
	s.compare.turnTo(&b.piece)
}

func (s *blockSearch) step(rec *record) {
	timed := dated(cellAt(rec.cells, s.dateAt)) && !isComment(rec.cells[0])
	if len(s.gap) > 0 && (s.startsBlock(rec, timed) || timed) {
		s.gap, timed = nil, true
	}
	if !timed {
		if len(s.gap) < maxPreamble && len(strings.Join(rec.cells, ",")) <= maxCells*4 {
			s.gap = append(s.gap, rec.clone())
		}
		return
	}
	s.found[len(s.found)-1].rows++
	if s.compare.full() {
		return
	}
	var key []string
	var numbers []int
	for i, cell := range filled(rec.cells) {
		if i != s.dateAt && i != s.meter && i != s.clock && i != s.exact && numeric(cell) && !s.identifying(i) {
			numbers = append(numbers, i)
		} else if !missing(cell) {
			key = append(key, cell)
		}
	}
	for _, i := range numbers {
		s.compare.add(hashOf(key...), cmp.Or(cellAt(s.current, i), cellAt(s.names, i)), rec.cells[i])
	}
}

// identifying reports whether a column numbers a channel or the like, and so tells blocks apart itself.
func (s *blockSearch) identifying(i int) bool {
	return i < len(s.looks) && !s.looks[i].varies && s.looks[i].fractions == 0 && idName.MatchString(words(cellAt(s.current, i)))
}

// startsBlock adds a block if the gap above rec has a header or a title.
func (s *blockSearch) startsBlock(rec *record, timed bool) bool {
	last := s.found[len(s.found)-1]
	for at := len(s.gap) - 1; timed && at >= 0; at-- {
		if header := s.gap[at].cells; slices.Equal(filled(header), filled(s.current)) {
			b := s.blockAt(at)
			b.ownTable = s.top < s.bottom && !slices.Equal(b.title, last.title[max(0, len(last.title)-len(b.title)):])
			s.add(b)
			return true
		}
	}
	for at := len(s.gap) - 1; last.rows > 0 && at >= max(0, len(s.gap)-2); at-- { // units may lie between
		if column := s.timeColumn(s.gap[at].cells, rec.cells); column != none {
			b := s.blockAt(at)
			if len(b.title) == 0 && s.sharesValues(b.header, column) {
				return false // nothing says whether it is the same series
			}
			b.ownTable, s.current, s.dateAt = true, b.header, column
			s.add(b)
			return true
		}
	}
	if title := s.gap[len(s.gap)-1]; timed && len(filled(title.cells)) == 1 && !s.isRow(title.cells) {
		s.add(&block{from: title.line, line: title.line, piece: piece{title: titleOf([]record{title})}})
	}
	return false
}

// blockAt returns the block whose header is in the gap at an index.
func (s *blockSearch) blockAt(at int) *block {
	top := at
	for top > 0 && !s.isRow(s.gap[top-1].cells) {
		top--
	}
	return &block{from: s.gap[top].line, line: s.gap[at].line, header: s.gap[at].cells, piece: piece{title: titleOf(s.gap[top:at])}}
}

// isRow reports whether cells with no time belong to the block above: a total, or a damaged reading.
func (s *blockSearch) isRow(cells []string) bool {
	if !slices.ContainsFunc(cells, numeric) {
		return false
	}
	when := cellAt(cells, s.dateAt)
	return totalName.MatchString(cmp.Or(cells...)) || when == "" && s.top == s.bottom || when != "" && when[0]-'0' < 10
}

// timeColumn returns the column of times if header is a header and cells a reading under it, or none.
func (s *blockSearch) timeColumn(header, cells []string) int {
	if len(filled(header)) < 2 || len(header) < len(filled(cells)) || isComment(header[0]) || !timeAndNumber(cells) ||
		slices.ContainsFunc(header, func(c string) bool { return numeric(c) || dated(c) }) ||
		slices.ContainsFunc(s.above, func(r record) bool { return slices.Equal(r.cells, header) }) {
		return none
	}
	for i, name := range header {
		if name != "" && dated(cellAt(cells, i)) && (timeScore(name) > 0 || name == s.header[s.date]) {
			return i
		}
	}
	return none
}

func (s *blockSearch) sharesValues(header []string, timeAt int) bool {
	return slices.ContainsFunc(header, func(name string) bool {
		return name != "" && name != header[timeAt] && timeScore(name) <= 0 && meterRank(name) < 0 && slices.Contains(s.current, name)
	})
}

// settle drops the lone lines that proved to be no titles, and names the series.
func (s *blockSearch) settle() []*block {
	blocks := s.found
	if !slices.ContainsFunc(blocks, func(b *block) bool { return b.header == nil && b.rival != nil }) {
		blocks = slices.DeleteFunc(blocks, func(b *block) bool { return b.header == nil })
	}
	var pieces []*piece
	depth := 0
	for i, b := range blocks {
		if b.rows > 0 || i == 0 && len(blocks) == 1 || i == 0 && blocks[1].header != nil {
			pieces = append(pieces, &b.piece)
		}
		if i > 0 {
			depth = max(depth, len(b.title))
		}
	}
	// What stands above the first block's title is about the whole file.
	first := blocks[0]
	first.title = first.title[max(0, len(first.title)-depth):]
	if s.top < s.bottom && slices.ContainsFunc(blocks, func(b *block) bool { return b.ownTable }) && s.owners != nil {
		return blocks // the headers name the meters
	}
	tellApart(pieces, s.meter == none && s.Meter == "")
	for _, b := range blocks {
		if s.meter != none && !b.contested {
			b.label = ""
		}
	}
	return blocks
}

// titleOf returns rows as lines of text, with "key: value" for a pair of cells.
func titleOf(rows []record) (title []string) {
	for _, rec := range rows {
		cells := slices.DeleteFunc(slices.Clone(rec.cells), func(c string) bool { return c == "" })
		if len(cells) == 2 && !strings.Contains(cells[0], ":") {
			cells[0] += ":"
		}
		title = append(title, fmt.Sprintf("%.*s", 2*maxLabel, strings.Join(cells, " ")))
	}
	return title
}

// enterBlock takes the names of the next block.
func (t *table) enterBlock() {
	t.block, t.blocks, t.started = t.blocks[0], t.blocks[1:], false
	t.valueNames = slices.Clone(t.names)
	for i, name := range t.names {
		t.valueNames[i] = t.nameIn(t.block, name)
	}
}

func (t *table) nameIn(b *block, name string) string {
	if _, owned := t.owners[name]; owned || name == t.names[t.date] || name == cellAt(t.names, t.clock) {
		return name
	}
	return labelled(name, b.label)
}

// describeBlock settles the block's meter, and adds it and its values to the summary.
func (t *table) describeBlock(b *block, names []string) {
	s := &t.summary
	for _, name := range names {
		if o, owned := t.owners[name]; owned {
			o.name = labelled(o.name, b.label)
			s.Meters, name, b.meter = including(s.Meters, o.meter), o.name, cmp.Or(b.meter, o.meter)
		} else {
			name = t.nameIn(b, name)
		}
		s.ValueColumns = including(s.ValueColumns, name)
	}
	switch {
	case t.meter != none:
		b.meter = t.Meter
	case b.meter != "":
		s.Meters = including(s.Meters, b.meter)
	default:
		b.meter = t.soleMeter()
	}
	if b.label != "" {
		s.note("the file stacks several series, so the names of values end in what tells their blocks apart")
	}
}
