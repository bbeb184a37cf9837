package file

import (
	"slices"
	"time"

	"meshnode/internal/input/stamp"
	"meshnode/node/reading"
)

// slotValue names the values of a table with a day a row, whose header has only their times.
const slotValue = "value"

// minSlots tells the hours of a day from a few columns such as "07:00" and "23:00" for tariffs.
const minSlots = 12

// A slot is a column that is named after a time of day.
type slot struct {
	column  int
	seconds int // since midnight
}

// findSlots recognises a table with a date a row and a column for each part of the day.
func (l *layout) findSlots() {
	if l.clock != none || !l.looks[l.date].days() {
		return
	}
	for i := range l.header {
		if s, ok := stamp.Parse(cellAt(l.header, i)); ok && !s.HasDate && !s.Zoned && i != l.date && i != l.meter {
			l.slots = append(l.slots, slot{i, s.Seconds})
		}
	}
	n := len(l.slots)
	if n > 0 && l.slots[n-1].seconds == 0 {
		l.slots[n-1].seconds = stamp.Day
	}
	// In any other order, the header does not tell which day or which pass is meant.
	for i := 1; i < n; i++ {
		if l.slots[i].seconds <= l.slots[i-1].seconds {
			n = 0
		}
	}
	if n < minSlots {
		l.slots = nil
	}
}

func (l *layout) isSlot(column int) bool {
	return slices.ContainsFunc(l.slots, func(s slot) bool { return s.column == column })
}

// days gives a reading for each slot of a row, with the row's other values beside it.
type days struct {
	*table
	day row
	at  int // the next slot
}

func (d *days) next(r *row) error {
	if d.at == len(d.slots) {
		if err := d.table.next(r); err != nil || r.err != nil {
			return err
		}
		d.day, d.at = *r, 0
	}
	s := d.slots[d.at]
	d.at++
	*r = d.day
	r.Time = r.Time.Add(time.Duration(s.seconds) * time.Second)
	cells := d.record.cells
	r.empty = s.column >= len(cells) || d.absent(cells[s.column], s.column)
	if r.empty {
		return nil
	}
	v := reading.Value{Name: labelled(slotValue, d.block.label), Text: cells[s.column]}
	if !d.record.isTyped(s.column) && !plainNumber(v.Text, d.columns[s.column].mark) {
		r.err = d.interpret(&v, s.column)
	}
	d.scratch = append(append(d.scratch[:0], v), d.day.Values...)
	r.Values = d.own(d.scratch)
	return nil
}
