package file

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"meshnode/internal/input/file/archive"
	"meshnode/internal/input/file/workbook"
	"meshnode/internal/input/lines"
)

// Limits on archives and workbooks.
const (
	maxPipedBytes = 1 << 30   // of one that comes through a pipe, and so goes to a temporary file
	maxSpoolBytes = 256 << 20 // of the cells of sheets, and of archives inside archives
	maxNesting    = 3
	maxParts      = 10_000
)

var errParts = fmt.Errorf("it has more than the limit of %d files, sheets or lists", maxParts)

// containerOf names the container that starts with head, if any.
func containerOf(head []byte) string {
	switch {
	case bytes.HasPrefix(head, []byte("PK\x03\x04")), bytes.HasPrefix(head, []byte("PK\x05\x06")):
		return "zip"
	case bytes.HasPrefix(head, []byte("\x1f\x8b\x08")):
		return "gzip"
	case bytes.HasPrefix(head, []byte("\xd0\xcf\x11\xe0")):
		return "xls"
	}
	return ""
}

// An unpacker finds the files and sheets in a container. It reads each to its
// end, so that damage and limits show before anything is stored.
type unpacker struct {
	*input
	budget *archive.Budget
	parts  []*part
}

func openContainer(in *input, kind string) (decoder, error) {
	whole, err := in.source.Whole(maxPipedBytes)
	if err != nil {
		return nil, err
	}
	in.spool = &lines.Spool{Dir: in.TempDir}
	u := &unpacker{input: in, budget: archive.NewBudget(whole.Size())}
	if err := u.unpack(kind, whole, "", 1); err != nil {
		return nil, err
	}
	return openParts(in, u.parts)
}

// unpack adds the parts of a container, whose name is empty if it is the input itself.
func (u *unpacker) unpack(kind string, r *io.SectionReader, name string, depth int) error {
	if depth > maxNesting {
		return fmt.Errorf("archives are nested deeper than the limit of %d", maxNesting)
	}
	switch kind {
	case "gzip":
		m, err := archive.Gzip(r, u.budget)
		if err != nil {
			return err
		}
		return u.addMember(m, name, depth)
	case "xls":
		sheets, err := workbook.OpenXLS(r)
		if errors.Is(err, workbook.ErrOther) && name != "" {
			u.summary.note("%q was passed over: %v", name, err)
			return nil
		} else if err != nil {
			return err
		}
		return u.addSheets(sheets, "xls", name)
	}
	members, err := archive.Zip(r, u.budget)
	if err != nil {
		return err
	}
	if workbook.Is(members) {
		sheets, err := workbook.OpenXLSX(members)
		if err != nil {
			return err
		}
		if depth == 1 {
			u.summary.Format = "xlsx"
		}
		return u.addSheets(sheets, "xlsx", name)
	}
	for _, m := range members {
		if strings.HasPrefix(m.Name, "__MACOSX/") || strings.HasPrefix(path.Base(m.Name), ".") {
			continue
		}
		_, err := io.Copy(io.Discard, m.Open())
		if err == nil {
			err = u.addMember(m, path.Join(name, m.Name), depth)
		}
		if err != nil {
			return fmt.Errorf("%q: %w", m.Name, err)
		}
	}
	return nil
}

func (u *unpacker) addMember(m archive.Member, name string, depth int) error {
	head, _ := bufio.NewReaderSize(m.Open(), lines.SniffBytes).Peek(lines.SniffBytes)
	kind := containerOf(head)
	if kind == "" {
		return u.add(&part{file: name, content: func() io.Reader { return m.Open() }, open: (*input).open})
	}
	start := u.spool.Size()
	if err := u.room(m.Size); err != nil {
		return err
	}
	if _, err := io.Copy(u.spool, m.Open()); err != nil {
		return err
	}
	return u.unpack(kind, io.NewSectionReader(u.spool, start, m.Size), name, depth+1)
}

func (u *unpacker) room(n int64) error {
	if u.spool.Size()+n > maxSpoolBytes {
		return fmt.Errorf("its cells and inner archives take more than the limit of %d MiB; unpack it, or save the sheets as CSV", maxSpoolBytes>>20)
	}
	return nil
}

func (u *unpacker) add(p *part) error {
	u.parts = append(u.parts, p)
	if len(u.parts) > maxParts {
		return errParts
	}
	dir, base := path.Split(p.file)
	p.title = []string{strings.TrimSuffix(dir, "/"), stem(base)}
	return nil
}

// addSheets copies cells to the spool, since a table is read several times and XML is slow.
func (u *unpacker) addSheets(sheets []workbook.Sheet, format, file string) error {
	for _, sheet := range sheets {
		if sheet.Hidden && len(u.Parts) == 0 {
			u.summary.note("the sheet %q is hidden, so it was passed over; --part names it", sheet.Name)
			continue
		}
		var (
			start      = u.spool.Size()
			out        = bufio.NewWriterSize(u.spool, 64<<10)
			row        []byte
			width      int
			uncomputed int // the first row with such a cell
		)
		err := sheet.Rows(func(number int, cells []workbook.Cell) error {
			row = binary.AppendUvarint(binary.AppendUvarint(row[:0], uint64(number)), uint64(len(cells)))
			for _, c := range cells {
				size := uint64(len(c.Text)) << 1
				if c.Number {
					size |= 1
				}
				if c.Uncomputed {
					uncomputed = cmp.Or(uncomputed, number)
				}
				row = append(binary.AppendUvarint(row, size), c.Text...)
				if len(row) > lines.MaxBytes {
					return fmt.Errorf("row %d: %w", number, lines.ErrTooLong)
				}
			}
			width = max(width, len(cells))
			_, err := out.Write(row)
			return cmp.Or(err, u.room(0))
		})
		if err = cmp.Or(err, out.Flush()); err != nil {
			return fmt.Errorf("sheet %q: %w", sheet.Name, err)
		}
		size, merges := u.spool.Size()-start, sortMerges(sheet.Merges())
		err = u.add(&part{file: file, name: sheet.Name,
			content: func() io.Reader { return io.NewSectionReader(u.spool, start, size) },
			open: func(in *input) (decoder, error) {
				in.summary.Format = format
				if uncomputed != 0 {
					in.summary.note("line %d has a formula that was saved without its result; such cells count as empty until a spreadsheet saves the file again", uncomputed)
				}
				return openTables(in, []grid{&sheetRows{source: in.source, width: width, merges: merges}})
			}})
		if err != nil {
			return err
		}
	}
	return nil
}

// sheetRows reads what addSheets wrote. Every row has the sheet's width.
type sheetRows struct {
	source *lines.Source
	width  int
	merges []workbook.Merge
	merged mergedCells
	r      *bufio.Reader
	cells  []string
	typed  []bool
}

func (s *sheetRows) rewind(last bool) error {
	s.r, s.cells, s.typed = bufio.NewReaderSize(s.source, 32<<10), make([]string, s.width), make([]bool, s.width)
	s.merged = newMergedCells(s.merges, s.width)
	return s.source.Rewind(last)
}

func (s *sheetRows) next(rec *record) error {
	line, err := binary.ReadUvarint(s.r)
	if err != nil {
		return err
	}
	clear(s.cells)
	clear(s.typed)
	n, err := binary.ReadUvarint(s.r)
	for i := 0; err == nil && i < int(n); i++ {
		var size uint64
		if size, err = binary.ReadUvarint(s.r); err == nil {
			text := make([]byte, size>>1)
			_, err = io.ReadFull(s.r, text)
			s.cells[i], s.typed[i] = string(text), size&1 == 1
		}
	}
	*rec = record{line: int(line), cells: s.cells, typed: s.typed}
	s.merged.fill(rec)
	return err
}
