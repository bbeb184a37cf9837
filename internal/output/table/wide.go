package table

import (
	"context"
	"fmt"
	"io"
	"slices"

	"meshnode/internal/output"
	"meshnode/node/reading"
)

// The time has no offset, since a spreadsheet would then take it for text. The
// zone tells apart the hour that comes twice.
var fixedColumns = []string{"hub", "meter", "time", "zone"}

const (
	maxColumns = 16384 // of a spreadsheet
	flushBytes = 64 << 10
)

type column struct {
	numbers bool
	cell    []byte // of the row being gathered, written out
}

type wide struct {
	*Table
	w       io.Writer
	buf     []byte
	columns byName[column]
	hubs    map[*reading.Origin]string // as they are written
	at      row                        // of the row being gathered
	extra   int64                      // rows that repeat a meter and time
	clash   row                        // the first of those
}

// writeWide goes through the rows twice, since the header needs every name.
func (t *Table) writeWide(ctx context.Context, to io.Writer, rows func(context.Context, func(Row) error) error) error {
	w := &wide{Table: t, w: to, hubs: map[*reading.Origin]string{}}
	if err := rows(ctx, w.findColumns); err != nil {
		return err
	}
	w.nameHubs()
	w.header()
	if err := rows(ctx, w.add); err != nil {
		return err
	}
	if w.endRow(); w.extra > 0 {
		t.tellf("readings overlap: a meter has different values at one instant in %d cases, "+
			"first meter %q at %s, and each has a row of its own",
			w.extra, w.clash.Meter, t.local(w.clash.Time))
	}
	_, err := to.Write(w.buf)
	return err
}

func (w *wide) findColumns(r Row) error {
	w.hubs[r.hub] = r.hub.Name
	for place, v := range r.Values {
		c, _ := w.columns.at(place, v.Name)
		c.numbers = c.numbers || v.Kind == reading.Number
	}
	if len(fixedColumns)+len(w.columns.all) > maxColumns {
		return fmt.Errorf("--wide would need more than %d columns: choose fewer meters with --meter or --hub", maxColumns)
	}
	return nil
}

// header puts the numbers first, where a spreadsheet shows them without scrolling.
func (w *wide) header() {
	rank := func(c *named[column]) int {
		switch {
		case w.shape.Coverage && c.name == coverageName:
			return 1
		case c.item.numbers:
			return 0
		}
		return 2
	}
	slices.SortStableFunc(w.columns.all, func(a, b *named[column]) int { return rank(a) - rank(b) })
	for _, name := range fixedColumns {
		w.buf = append(append(w.buf, name...), ',')
	}
	for _, c := range w.columns.all {
		name := c.name
		for slices.Contains(fixedColumns, name) || name != c.name && w.columns.index[name] != nil {
			name += " (value)"
		}
		w.buf = append(output.AppendCell(w.buf, name), ',')
	}
	w.buf[len(w.buf)-1] = '\n'
}

func (w *wide) add(r Row) (err error) {
	if r.meterID() != w.at.meterID() || !r.Time.Equal(w.at.Time) {
		w.endRow()
	} else if w.contradicts(r) {
		if w.extra++; w.extra == 1 {
			w.clash = *r.row
		}
		w.endRow()
	}
	w.at = *r.row
	for place, v := range r.Values {
		if c, _ := w.columns.at(place, v.Name); v.Kind != reading.Null {
			c.cell = appendValue(c.cell[:0], v.Value)
		}
	}
	if len(w.buf) >= flushBytes {
		_, err = w.w.Write(w.buf)
		w.buf = w.buf[:0]
	}
	return err
}

func appendValue(b []byte, v reading.Value) []byte {
	if v.Kind == reading.Text {
		return output.AppendCell(b, v.Text)
	}
	return append(b, v.Text...)
}

func (w *wide) contradicts(r Row) bool {
	for place, v := range r.Values {
		if c, _ := w.columns.at(place, v.Name); len(c.cell) > 0 && v.Kind != reading.Null && string(c.cell) != string(appendValue(nil, v.Value)) {
			return true
		}
	}
	return false
}

func (w *wide) endRow() {
	if w.at.hub == nil {
		return
	}
	w.buf = append(output.AppendCell(w.buf, w.hubs[w.at.hub]), ',')
	w.buf = append(output.AppendCell(w.buf, w.at.Meter), ',')
	w.buf = w.at.Time.In(w.shape.Zone).AppendFormat(w.buf, "2006-01-02 15:04:05.999999999")
	w.buf = w.at.Time.In(w.shape.Zone).AppendFormat(append(w.buf, ",UTC"...), "-07:00")
	for _, c := range w.columns.all {
		w.buf, c.item.cell = append(append(w.buf, ','), c.item.cell...), c.item.cell[:0]
	}
	w.buf = append(w.buf, '\n')
}

// nameHubs adds the id to a name that two hubs in the table bear.
func (w *wide) nameHubs() {
	bearers := map[string]int{}
	for hub := range w.hubs {
		bearers[hub.Name]++
	}
	for hub := range w.hubs {
		if bearers[hub.Name] > 1 {
			w.hubs[hub] = withID(hub)
		}
	}
}

func withID(hub *reading.Origin) string { return hub.Name + " (" + hub.ID + ")" }
