package postgres

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshnode/node/reading"
)

const (
	columns       = "hub, meter, time, name, value, text, part, hub_id, received, nanos, reading"
	incomingTable = ` (hub text, meter text, time timestamptz, name text, value numeric, text text, part smallint,
		hub_id text, received timestamptz, nanos smallint, reading uuid)`

	batchBytes = 4 << 20
	zeroSymbol = "\u2400"
	null       = `\N`
)

// rows writes the text format of COPY, a row for each value.
type rows struct {
	send    func([]byte) error
	ofSpans bool // a row keeps its key when its values change
	text    []byte
	sorted  []reading.Value
	hashed  []byte
	zeroes  int64 // texts with a zero byte
	outsize int64 // numbers beyond the type numeric
}

// PostgreSQL's text cannot hold a zero byte, so that becomes the symbol for one.
var escapes = strings.NewReplacer(`\`, `\\`, "\t", `\t`, "\n", `\n`, "\r", `\r`, "\x00", zeroSymbol)

func (w *rows) cell(text string) string {
	if strings.Contains(text, "\x00") {
		w.zeroes++
	}
	return escapes.Replace(text)
}

func (w *rows) Write(o reading.Origin, rs []reading.Reading) error {
	hub, hubID := w.cell(o.Name), w.cell(o.ID)
	for _, r := range rs {
		meter, id, received := w.cell(r.Meter), w.digest(o, r), null
		at, nanos := r.Time.UTC().Format("2006-01-02 15:04:05.999999Z"), strconv.Itoa(r.Time.Nanosecond()%1000)
		if !r.Received.IsZero() {
			received = r.Received.UTC().Format(time.RFC3339)
		}
		for i, v := range r.Values {
			number, text := w.value(v)
			for _, cell := range [...]string{hub, meter, at, w.cell(v.Name), number, text, strconv.Itoa(i + 1), hubID, received, nanos, id} {
				w.text = append(append(w.text, cell...), '\t')
			}
			w.text[len(w.text)-1] = '\n'
		}
		if len(w.text) >= batchBytes {
			if err := w.flush(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *rows) value(v reading.Value) (number, text string) {
	switch {
	case v.Kind == reading.Null:
		return null, null
	case v.Kind != reading.Number:
		return null, w.cell(v.Text)
	case fitsNumeric(v.Text):
		return v.Text, null
	}
	w.outsize++
	return null, v.Text
}

// fitsNumeric keeps well within the type's 16,383 decimals, since one refused number would stop all.
func fitsNumeric(number string) bool {
	const most = 1000
	exponent, err := 0, error(nil)
	if i := strings.IndexAny(number, "eE"); i >= 0 {
		exponent, err = strconv.Atoi(number[i+1:])
	}
	return err == nil && -most <= exponent && exponent <= most && len(number) <= 10*most
}

// digest is equal for readings that are equal in hub, meter, time and values, in any order.
func (w *rows) digest(o reading.Origin, r reading.Reading) string {
	if w.sorted = w.sorted[:0]; !w.ofSpans {
		w.sorted = append(w.sorted, r.Values...)
	}
	slices.SortFunc(w.sorted, func(a, b reading.Value) int { return cmp.Compare(a.Name, b.Name) })
	field := func(b []byte, s string) []byte { return append(binary.AppendUvarint(b, uint64(len(s))), s...) }
	b := binary.AppendVarint(field(field(w.hashed[:0], o.ID), r.Meter), r.Time.UnixNano())
	for _, v := range w.sorted {
		b = field(append(field(b, v.Name), byte(v.Kind)), v.Text)
	}
	w.hashed = b
	sum := sha256.Sum256(b)
	return hex.EncodeToString(sum[:16])
}

func (w *rows) flush() error {
	text := w.text
	if w.text = w.text[:0]; len(text) == 0 {
		return nil
	}
	return w.send(text)
}

func (w *rows) Close() error { return w.flush() }

// Notices tells of what could not be stored as it was.
func (w *rows) Notices() (lines []string) {
	if w.zeroes > 0 {
		lines = append(lines, fmt.Sprintf("PostgreSQL cannot hold a zero byte, so it is written as \u2400 (texts: %d)", w.zeroes))
	}
	if w.outsize > 0 {
		lines = append(lines, fmt.Sprintf("numbers beyond PostgreSQL's range are in the column text (numbers: %d)", w.outsize))
	}
	return lines
}
