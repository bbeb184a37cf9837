package workbook

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"

	"github.com/richardlehane/mscfb"

	"meshnode/internal/input/file/archive"
)

// Limits on an .xls file, which is read into memory.
const (
	maxXLSBytes = 32 << 20
	maxIndex    = 2 << 20
)

// The records of BIFF8 that matter here, as [MS-XLS] numbers them.
const (
	recFormula    = 0x006
	recEOF        = 0x00a
	recDate1904   = 0x022
	recFilePass   = 0x02f
	recContinue   = 0x03c
	recBoundSheet = 0x085
	recMulRK      = 0x0bd
	recRString    = 0x0d6
	recXF         = 0x0e0
	recMergeCells = 0x0e5
	recSST        = 0x0fc
	recLabelSST   = 0x0fd
	recNumber     = 0x203
	recLabel      = 0x204
	recBoolErr    = 0x205
	recString     = 0x207
	recRK         = 0x27e
	recFormat     = 0x41e
	recBOF        = 0x809

	biff8 = 0x600
)

var (
	errDamaged  = errors.New("the workbook is damaged or cut short")
	errPassword = errors.New("the workbook has a password; save it without one")
	errOld      = errors.New("the workbook is from before Excel 97; save it as .xlsx or CSV")
	// ErrOther is returned for a compound file that is no workbook, such as a letter.
	ErrOther = errors.New("this is an Office document, but no workbook")
)

// OpenXLS lists the sheets of a workbook from Excel 97 to 2003.
func OpenXLS(r *io.SectionReader) ([]Sheet, error) {
	stream, err := workbookStream(r)
	if err != nil {
		return nil, err
	}
	b := &book{}
	var sheets []Sheet
	var starts []int64
	rec := record{rest: stream}
	if !rec.next() || rec.kind != recBOF || rec.uint16() != biff8 {
		return nil, errOld
	}
	for err == nil && rec.kind != recEOF {
		if !rec.next() {
			return nil, errDamaged
		}
		switch rec.kind {
		case recFilePass:
			err = errPassword
		case recDate1904:
			b.from1904 = rec.uint16() == 1
		case recFormat:
			id := rec.uint16()
			err = b.addCode(id, rec.text(rec.uint16()))
		case recXF:
			rec.take(2)
			err = b.addStyle(rec.uint16())
		case recSST:
			for rec.take(8); err == nil && rec.more(); err = b.endString() {
				b.text.WriteString(rec.text(rec.uint16()))
			}
		case recBoundSheet:
			start, state := int64(binary.LittleEndian.Uint32(rec.take(4))), rec.take(2)
			sheet := Sheet{Name: rec.text(int(rec.take(1)[0])), Hidden: state[0]&3 != 0, Merges: b.takeMerges}
			if start >= int64(len(stream)) || slices.Contains(starts, start) {
				return nil, errDamaged
			}
			sheet.Rows = func(each func(int, []Cell) error) error {
				end := int64(len(stream))
				for _, other := range starts {
					if other > start {
						end = min(end, other)
					}
				}
				return b.rows(stream[start:end], each)
			}
			starts = append(starts, start)
			if len(starts) > maxSheets {
				return nil, errSheets
			}
			if state[1] == 0 { // not a chart or a macro
				sheets = append(sheets, sheet)
			}
		}
		if rec.short {
			return nil, errDamaged
		}
	}
	return sheets, err
}

func workbookStream(r *io.SectionReader) ([]byte, error) {
	if r.Size() > maxXLSBytes {
		return nil, fmt.Errorf("the workbook is larger than the limit of %d MiB for .xls; save it as .xlsx or CSV", maxXLSBytes>>20)
	}
	index := &archive.Rationed{ReaderAt: r, Left: maxIndex}
	compound, err := mscfb.New(index)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errDamaged, err)
	}
	index.Lift()
	err = ErrOther
	for _, f := range compound.File {
		switch name := strings.ToLower(f.Name); {
		case len(f.Path) > 0:
		case name == "encryptedpackage":
			err = errPassword
		case name == "book":
			err = errOld
		case name == "workbook" && f.Size > r.Size():
			return nil, errDamaged
		case name == "workbook":
			stream := make([]byte, f.Size)
			for piece := range slices.Chunk(stream, 16<<10) { // the library's time for one read grows with its square
				if _, err := io.ReadFull(f, piece); err != nil {
					return nil, fmt.Errorf("%w: %w", errDamaged, err)
				}
			}
			return stream, nil
		}
	}
	return nil, err
}

// A record is read from the front. Past its end it gives zeros, and sets short.
type record struct {
	kind       int
	data, rest []byte
	short      bool
}

func (r *record) next() bool {
	if len(r.rest) < 4 {
		return false
	}
	end := 4 + int(binary.LittleEndian.Uint16(r.rest[2:]))
	if end > len(r.rest) {
		return false
	}
	r.kind, r.data, r.rest = int(binary.LittleEndian.Uint16(r.rest)), r.rest[4:end], r.rest[end:]
	return true
}

// more reports whether data is left, and goes on to the record that continues this one if need be.
func (r *record) more() bool {
	for kind := r.kind; len(r.data) == 0; r.kind = kind {
		if !bytes.HasPrefix(r.rest, []byte{recContinue, 0}) || !r.next() {
			return false
		}
	}
	return true
}

func (r *record) take(n int) []byte {
	if len(r.data) < n {
		r.data, r.short = nil, true
		return make([]byte, n)
	}
	taken := r.data[:n]
	r.data = r.data[n:]
	return taken
}

func (r *record) uint16() int { return int(binary.LittleEndian.Uint16(r.take(2))) }

// text reads a string of so many characters. Each record that it goes on in says anew how wide they are.
func (r *record) text(length int) string {
	const wide, extended, rich = 1, 4, 8
	if length == 0 && len(r.data) == 0 {
		return ""
	}
	flags := r.take(1)[0]
	var trailer int64
	if flags&rich != 0 {
		trailer = 4 * int64(r.uint16())
	}
	if flags&extended != 0 {
		trailer += int64(binary.LittleEndian.Uint32(r.take(4)))
	}
	var units []uint16
	for len(units) < length && !r.short {
		switch {
		case len(r.data) == 0:
			r.more()
			flags = r.take(1)[0]
		case flags&wide != 0:
			units = append(units, uint16(r.uint16()))
		default:
			units = append(units, uint16(r.take(1)[0]))
		}
	}
	for trailer > 0 && r.more() {
		trailer -= int64(len(r.take(int(min(trailer, int64(len(r.data)))))))
	}
	return string(utf16.Decode(units))
}

// rows reads a sheet. Some programs write cells in any order, so it sorts them first.
func (b *book) rows(sheet []byte, each func(int, []Cell) error) error {
	type place struct{ row, at int32 }
	var places []place
	rec := record{rest: sheet}
	for depth := 0; ; { // a chart has a start and an end of its own inside the sheet
		at := len(sheet) - len(rec.rest)
		if !rec.next() {
			return errDamaged
		}
		switch rec.kind {
		case recBOF:
			depth++
		case recEOF:
			depth--
		case recMergeCells:
			if err := b.addMerges(&rec); err != nil {
				return err
			}
		case recFormula, recMulRK, recRString, recLabelSST, recNumber, recLabel, recBoolErr, recRK:
			if len(rec.data) < 6 {
				return errDamaged
			}
			if depth == 1 {
				places = append(places, place{int32(rec.uint16()), int32(at)})
			}
		}
		if depth <= 0 {
			break
		}
	}
	slices.SortFunc(places, func(a, b place) int { return cmp.Or(cmp.Compare(a.row, b.row), cmp.Compare(a.at, b.at)) })
	var cells []Cell
	for i, p := range places {
		rec := record{rest: sheet[p.at:]}
		rec.next()
		var err error
		cells, err = b.putRecord(cells, &rec)
		if err == nil && len(cells) > 0 && (i+1 == len(places) || places[i+1].row != p.row) {
			err, cells = each(int(p.row)+1, cells), cells[:0]
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *book) addMerges(rec *record) (err error) {
	for n := rec.uint16(); n > 0 && err == nil; n-- {
		m := Merge{FirstRow: rec.uint16() + 1, LastRow: rec.uint16() + 1, Column: rec.uint16()}
		rec.take(2) // the last column
		if rec.short {
			return errDamaged
		}
		err = b.addMerge(m)
	}
	return err
}

func (b *book) putRecord(cells []Cell, rec *record) (_ []Cell, err error) {
	rec.take(2)
	column := rec.uint16()
	for ; rec.kind == recMulRK && len(rec.data) >= 6 && err == nil; column++ {
		style := rec.uint16()
		cells, err = put(cells, column, b.number(unpackRK(rec.take(4)), style))
	}
	if rec.kind == recMulRK {
		return cells, err
	}
	var c Cell
	switch style := rec.uint16(); rec.kind {
	case recNumber:
		c = b.number(math.Float64frombits(binary.LittleEndian.Uint64(rec.take(8))), style)
	case recRK:
		c = b.number(unpackRK(rec.take(4)), style)
	case recLabelSST:
		c, err = b.shared(int(int32(binary.LittleEndian.Uint32(rec.take(4)))))
	case recLabel, recRString:
		c = textCell(rec.text(rec.uint16()))
	case recBoolErr:
		if value := rec.take(2); value[1] == 0 {
			c.Text = strconv.FormatBool(value[0] != 0)
		}
	case recFormula:
		c = b.result(rec, style)
	}
	if rec.short {
		return cells, errDamaged
	}
	if err != nil {
		return cells, err
	}
	return put(cells, column, c)
}

// result returns what a formula last came to. A text is in a record of its own, after at most one other.
func (b *book) result(rec *record, style int) Cell {
	const text, truth = 0, 1
	switch value := rec.take(8); {
	case value[6] != 0xff || value[7] != 0xff:
		return b.number(math.Float64frombits(binary.LittleEndian.Uint64(value)), style)
	case value[0] == truth:
		return Cell{Text: strconv.FormatBool(value[2] != 0)}
	case value[0] == text:
		for range 2 {
			if rec.next() && rec.kind == recString {
				return textCell(rec.text(rec.uint16()))
			}
		}
		return Cell{Uncomputed: true}
	}
	return Cell{}
}

// unpackRK reads a number of 30 bits: whole or the top of a float, and perhaps in hundredths.
func unpackRK(packed []byte) float64 {
	bits := binary.LittleEndian.Uint32(packed)
	x := math.Float64frombits(uint64(bits&^3) << 32)
	if bits&2 != 0 {
		x = float64(int32(bits) >> 2)
	}
	if bits&1 != 0 {
		x /= 100
	}
	return x
}
