package workbook

import (
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"

	"meshnode/internal/input/file/archive"
	"meshnode/internal/input/file/safexml"
)

// Limits on the XML of a workbook.
const (
	maxXMLBytes  = 1 << 30
	maxCellBytes = 256 << 10
	maxNameBytes = 1 << 10
)

// parts are the files of a workbook, by their names in lower case.
type parts map[string]archive.Member

// Is reports whether the files of a zip archive are those of a spreadsheet.
func Is(members []archive.Member) bool {
	for _, m := range members {
		if name := strings.ToLower(m.Name); name == "xl/workbook.xml" || name == "xl/workbook.bin" || name == "content.xml" && members[0].Name == "mimetype" {
			return true
		}
	}
	return false
}

// OpenXLSX lists the sheets of a workbook from Excel 2007 on.
func OpenXLSX(members []archive.Member) ([]Sheet, error) {
	p, b, size := parts{}, &book{}, int64(0)
	for _, m := range members {
		p[strings.ToLower(m.Name)], size = m, size+m.Size
	}
	if _, ok := p["xl/workbook.xml"]; !ok {
		return nil, errors.New("this is an OpenDocument file or a binary workbook; save it as .xlsx or CSV")
	}
	if size > maxXMLBytes {
		return nil, fmt.Errorf("the workbook unpacks to more than the limit of %d GiB; save the sheet as CSV", maxXMLBytes>>30)
	}
	sheetParts, others := map[string]string{}, map[string]string{"styles": "xl/styles.xml", "sharedStrings": "xl/sharedstrings.xml"}
	err := p.each("xl/_rels/workbook.xml.rels", func(d *safexml.Decoder) error {
		if d.End || d.Name != "Relationship" || len(d.Attr("Id"))+len(d.Attr("Target")) > maxNameBytes {
			return nil
		}
		target, fromRoot := strings.CutPrefix(strings.ToLower(d.Attr("Target")), "/")
		if !fromRoot {
			target = path.Join("xl", target)
		}
		if kind := path.Base(d.Attr("Type")); kind == "worksheet" {
			sheetParts[d.Attr("Id")] = target
		} else if others[kind] != "" {
			others[kind] = target
		}
		if len(sheetParts) > maxSheets {
			return errSheets
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	var sheets []Sheet
	taken := map[string]bool{}
	err = p.each("xl/workbook.xml", func(d *safexml.Decoder) error {
		if d.End {
			return nil
		}
		if since := d.Attr("date1904"); d.Name == "workbookPr" && (since == "1" || since == "true") {
			b.from1904 = true
		}
		if name := sheetParts[d.Attr("id")]; d.Name == "sheet" && name != "" && !taken[name] {
			taken[name] = true
			sheets = append(sheets, Sheet{fmt.Sprintf("%.100s", d.Attr("name")), strings.HasSuffix(d.Attr("state"), "idden"), func(each func(int, []Cell) error) error {
				return p.each(name, (&sheetReader{book: b, each: each}).visit)
			}, b.takeMerges})
		}
		return nil
	})
	if _, ok := p[others["styles"]]; ok && err == nil {
		err = p.each(others["styles"], b.visitStyles)
	}
	if m, ok := p[others["sharedStrings"]]; ok && err == nil {
		b.text.Grow(int(min(m.Size, maxStringBytes+maxCellBytes))) // growing by steps would take four times as much
		err = p.each(others["sharedStrings"], b.visitStrings)
	}
	return sheets, err
}

func (p parts) each(name string, visit func(*safexml.Decoder) error) error {
	m, ok := p[name]
	if !ok {
		return fmt.Errorf("the workbook is damaged: it lacks %q", name)
	}
	d := safexml.New(m.Open(), false)
	return d.Each(func() error { return visit(d) })
}

func (b *book) visitStyles(d *safexml.Decoder) error {
	id, _ := strconv.Atoi(d.Attr("numFmtId"))
	switch {
	case d.End:
	case d.Name == "numFmt" && d.Parent() == "numFmts":
		return b.addCode(id, d.Attr("formatCode"))
	case d.Name == "xf" && d.Parent() == "cellXfs":
		return b.addStyle(id)
	}
	return nil
}

func (b *book) visitStrings(d *safexml.Decoder) error {
	switch {
	case endsText(d):
		b.text.WriteString(unescape(d.Text()))
		return b.checkStrings()
	case d.End && d.Name == "si":
		return b.endString()
	}
	return nil
}

// endsText reports whether a run of a string ends here, other than a guide to its pronunciation.
func endsText(d *safexml.Decoder) bool { return d.End && d.Name == "t" && d.Parent() != "rPh" }

// unescape reads the _x000D_ with which a workbook writes what XML cannot hold.
func unescape(text string) string {
	var b strings.Builder
	for {
		i := strings.Index(text, "_x")
		if i < 0 || len(text) < i+7 {
			return b.String() + text
		}
		if n, err := strconv.ParseUint(text[i+2:i+6], 16, 16); err == nil && text[i+6] == '_' && !utf16.IsSurrogate(rune(n)) {
			b.WriteString(text[:i] + string(rune(n)))
			text = text[i+7:]
		} else {
			b.WriteString(text[:i+2])
			text = text[i+2:]
		}
	}
}

// A sheetReader gathers rows. Rows and cells without an address follow the one before.
type sheetReader struct {
	*book
	each func(int, []Cell) error

	row, column, size int
	cells             []Cell
	kind, value       string
	style             int
	formula           bool
}

func (s *sheetReader) visit(d *safexml.Decoder) (err error) {
	switch {
	case d.Name == "row" && d.Parent() == "sheetData" && !d.End:
		number, _ := strconv.ParseInt(d.Attr("r"), 10, 24)
		s.row, s.column, s.size, s.cells = max(int(number), s.row+1), -1, 0, s.cells[:0]
	case d.Name == "row" && d.Parent() == "sheetData" && len(s.cells) > 0:
		return s.each(s.row, s.cells)
	case d.Name == "c" && !d.End:
		if column := columnOf(d.Attr("r")); column >= 0 {
			s.column = column
		} else {
			s.column++
		}
		s.style, _ = strconv.Atoi(d.Attr("s"))
		s.kind, s.value, s.formula = d.Attr("t"), "", false
	case d.Name == "mergeCell" && !d.End:
		first, last, _ := strings.Cut(strings.ReplaceAll(d.Attr("ref"), "$", ""), ":")
		return s.addMerge(Merge{FirstRow: rowOf(first), LastRow: rowOf(last), Column: columnOf(first)})
	case d.Name == "f":
		s.formula = true
	case d.End && d.Name == "v", endsText(d):
		text := d.Text()
		s.value, s.size = s.value+text, s.size+len(text)
		if s.size > maxCellBytes {
			return fmt.Errorf("row %d has more than the limit of %d KiB of text", s.row, maxCellBytes>>10)
		}
	case d.Name == "c" && d.Parent() == "row":
		var c Cell
		if c, err = s.cell(); err == nil {
			s.cells, err = put(s.cells, s.column, c)
		}
	}
	return err
}

// rowOf returns 1 for A1, and 0 if there is no address.
func rowOf(address string) int {
	row, _ := strconv.ParseInt(strings.TrimLeftFunc(address, unicode.IsLetter), 10, 24)
	return int(row)
}

// columnOf returns 0 for A1, and -1 if there is no address.
func columnOf(address string) int {
	column := 0
	for i := 0; i < len(address) && i < 4 && address[i]|0x20-'a' < 26; i++ {
		column = column*26 + int(address[i]|0x20-'a') + 1
	}
	return column - 1
}

func (s *sheetReader) cell() (Cell, error) {
	value := strings.TrimSpace(s.value)
	switch {
	case value == "":
		return Cell{Uncomputed: s.formula && s.kind != "str"}, nil
	case s.kind == "e":
		return Cell{}, nil
	case s.kind == "s":
		i, err := strconv.Atoi(value)
		if err != nil {
			i = -1
		}
		return s.shared(i)
	case s.kind == "b":
		return Cell{Text: strconv.FormatBool(value == "1" || value == "true")}, nil
	case s.kind == "d": // no cell has a zone, though some programs write a Z
		return Cell{Text: strings.TrimSuffix(value, "Z")}, nil
	case s.kind != "" && s.kind != "n":
		return textCell(unescape(value)), nil
	case len(value) > 15 && value[0] != '0' && strings.Trim(value, "0123456789") == "": // an id, of which 15 digits would name another meter
		return Cell{Text: value, Number: true}, nil
	}
	x, err := strconv.ParseFloat(value, 64)
	if err != nil {
		return textCell(value), nil
	}
	return s.number(x, s.style), nil
}
