// Package file reads readings from files and pipes: CSV as utilities and
// spreadsheets save it, workbooks, JSON, Green Button, NEM12 and NEM13, captures of
// meter ports, whatever collect writes, and archives of those. It works out the format,
// and refuses to guess where a file can be read in two ways. Each format either
// streams or has a limit.
package file

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"meshnode/internal/input/lines"
	"meshnode/internal/input/stamp"
	"meshnode/node/reading"
)

// Formats are those that can be named. Archives and workbooks are always known by
// their first bytes, and p1 stands for a capture of any kind of meter port.
var Formats = []string{"csv", "jsonl", "json", "influx", "greenbutton", "nem12", "nem13", "p1"}

// Options settle what a file does not say. Each is named after its flag, and
// the zero value detects.
type Options struct {
	Name   string // the file's name, for messages and as the default meter of a CSV
	Format string // one of Formats; of what is inside, for an archive
	// Meter names the meter of every row of a CSV, unless MeterColumn is given
	// too. Otherwise it names that of the rows which name none.
	Meter string
	Zone  *time.Location // of times without one; nil is UTC, and the summary says so
	// Columns go by name or by number, from 1. In JSON Lines they name keys.
	TimeColumn, DateColumn, MeterColumn string
	// ValueColumns, if any, are the only columns of a CSV that become values.
	ValueColumns []string
	// Parts, if any, name the only sheets, files of an archive or lists of a document that are read.
	Parts []string

	DateOrder string // dmy, mdy or ymd
	Delimiter string // one character, or comma, semicolon or tab
	Decimal   string // "." or ",", or point or comma
	Encoding  string // such as utf-16le or windows-1250
	// MeterKeyFile is the path of the key to an encrypted capture.
	MeterKeyFile string
	TempDir      string // for a pipe that has to be read twice

	// Held, if set, is told why the rows that a slow pipe has given cannot be read yet.
	Held func(why error)
}

// A RowError is a row that cannot be read. The rows after it still can.
type RowError struct {
	Part string // the sheet, file or list that it is in, if any
	Line int
	Err  error
}

func (e *RowError) Error() string {
	return ifSet("%q: ", e.Part) + fmt.Sprintf("line %d: %v", e.Line, e.Err)
}

func (e *RowError) Unwrap() error { return e.Err }

// A row is a reading and where it came from.
type row struct {
	reading.Reading
	line int
	part string
	// local means that Time has no zone yet: it shows the wall clock as if in UTC.
	local bool
	err   error // set if the row is bad
	// empty means that all values are missing. The row still tells the clock where it is.
	empty bool
}

// A decoder reads the rows of one format. Its errors end the input.
type decoder interface {
	next(r *row) error
}

// A Reader gives the readings of one file. It is for one goroutine.
type Reader struct {
	in      *input
	decoder decoder
	clock   *clock
	footer  footer
	row     row
	err     error

	hasNumber bool // among the readings so far
}

// input is what every decoder works with.
type input struct {
	Options
	order     stamp.Order
	delimiter byte
	decimal   byte

	source   *lines.Source
	encoding lines.Encoding
	lines    *lines.Reader
	spool    *lines.Spool // for what is unpacked
	fallback string       // names a part's meter, as a file's name does
	summary  Summary
	slab     []reading.Value
	tabular  bool // it plainly holds readings, whether or not they can be read
	edited   bool // telegrams with padded lines or the wrong line ends
}

// Check says what is wrong with the options themselves, before any file is read.
func (o Options) Check() error {
	_, err := newInput(o)
	return err
}

func newInput(o Options) (*input, error) {
	in := &input{Options: o, summary: Summary{Name: o.Name}}
	var err error
	if in.order, err = stamp.ParseOrder(strings.ToLower(o.DateOrder)); err != nil {
		return nil, fmt.Errorf("--date-order %w", err)
	}
	if o.Format != "" && !slices.Contains(Formats, o.Format) {
		return nil, fmt.Errorf("--format %q is not one of %s", o.Format, strings.Join(Formats, ", "))
	}
	marks := map[string]byte{"comma": ',', "semicolon": ';', "tab": '\t', `\t`: '\t', "point": '.', "dot": '.'}
	mark := func(s string) byte {
		if len(s) == 1 && s[0] < 0x80 {
			return s[0]
		}
		return marks[s]
	}
	in.delimiter = mark(o.Delimiter)
	if o.Delimiter != "" && strings.IndexByte("\x00\"\r\n", in.delimiter) >= 0 {
		return nil, fmt.Errorf("--delimiter %q is not comma, semicolon, tab or one ASCII character", o.Delimiter)
	}
	in.decimal = mark(o.Decimal)
	if o.Decimal != "" && in.decimal != '.' && in.decimal != ',' {
		return nil, fmt.Errorf("--decimal %q is not point or comma", o.Decimal)
	}
	if o.Meter != "" {
		trial := reading.Reading{Meter: o.Meter, Time: time.Unix(0, 0), Values: []reading.Value{{Name: "x", Text: "0"}}}
		if err := trial.Validate(); err != nil {
			return nil, fmt.Errorf("--meter: %w", err)
		}
	}
	_, err = lines.Detect(nil, o.Encoding)
	return in, err
}

// Open works out how to read r. It reads as far ahead as that takes, which for
// a format with a reading a line is the first record. Whenever r returns lines.ErrIdle, it
// tries with what has come so far. Its errors start with the file's name.
func Open(r io.Reader, o Options) (*Reader, error) {
	in, err := newInput(o)
	if err != nil {
		return nil, err
	}
	in.source = lines.NewSource(r, o.TempDir)
	d, err := in.open()
	for said := ""; err != nil && in.source.Resume(); d, err = in.open() {
		if o.Held != nil && err.Error() != said && !errors.Is(err, lines.ErrIdle) {
			said = err.Error()
			o.Held(in.named(err))
		}
		in.summary = Summary{Name: o.Name}
	}
	if err != nil {
		in.close()
		return nil, in.named(err)
	}
	return newReader(in, d), nil
}

func newReader(in *input, d decoder) *Reader { return &Reader{in: in, decoder: d, clock: newClock(in)} }

func (in *input) close() error { return errors.Join(in.source.Close(), in.spool.Close()) }

func (in *input) open() (decoder, error) {
	format, err := in.detect()
	if err != nil {
		return nil, err
	}
	if format == "jsonl" && in.Format == "" {
		if whole, err := in.startsDocument(); err != nil {
			return nil, err
		} else if whole {
			format = "json"
		}
	}
	in.summary.Format = format
	switch {
	case format == "zip", format == "gzip", format == "xls":
		return openContainer(in, format)
	case format == "json":
		return openDocument(in)
	case len(in.Parts) > 0:
		return nil, errors.New("--part is for a workbook, an archive or a JSON document, which this is not")
	case format == "csv":
		return openTables(in, in.delimited())
	case len(in.ValueColumns) > 0:
		return nil, errNoColumns
	case format == "greenbutton":
		return openGreenButton(in)
	case format == "nem12", format == "nem13":
		return openNEM12(in)
	case format == "p1":
		return openPort(in)
	}
	in.encoding = in.encoding.OrUTF8()
	in.tabular = format == "influx"
	if in.tabular {
		return &influxDecoder{input: in}, in.rewind(true)
	}
	return newJSONDecoder(in), in.rewind(true)
}

func (in *input) rewind(last bool) error {
	if err := in.source.Rewind(last); err != nil {
		return err
	}
	in.lines = lines.NewReader(in.source, in.encoding)
	return nil
}

func (in *input) named(err error) error {
	if in.Name == "" || in.Name == "-" {
		return err
	}
	return fmt.Errorf("%s: %w", in.Name, err)
}

// soleMeter names the meter of readings that name none, and says so.
func (in *input) soleMeter() string {
	if in.summary.Meter == "" {
		in.summary.Meter = cmp.Or(in.Meter, in.defaultMeter())
		if in.Meter == "" {
			in.summary.note("no column names the meter, so it is called %q; --meter or --meter-column changes that", in.summary.Meter)
		}
	}
	return in.summary.Meter
}

// missingMeter names the meter of a line that has none. Among lines that have, only a flag does.
func (in *input) missingMeter(othersHave bool) string {
	if othersHave || in.MeterColumn != "" {
		return in.Meter
	}
	return in.soleMeter()
}

// defaultMeter names the meter of a table that has no column for it.
func (in *input) defaultMeter() string {
	if in.Name == "" || in.Name == "-" || strings.HasPrefix(in.Name, "/dev/") {
		return cmp.Or(in.fallback, "unnamed")
	}
	return stem(filepath.Base(in.Name))
}

// stem returns a file's name without its extension, or the two of a compressed file.
func stem(name string) string {
	name = strings.ToValidUTF8(name, "?")
	if rest, ok := strings.CutSuffix(name, ".gz"); ok && rest != "" {
		name = rest
	}
	return cmp.Or(strings.TrimSuffix(name, filepath.Ext(name)), name)
}

// own copies values to memory that the caller may keep, many rows to an allocation.
func (in *input) own(values []reading.Value) []reading.Value {
	n := len(values)
	if len(in.slab) < n {
		in.slab = make([]reading.Value, max(n, 256))
	}
	owned := in.slab[:n:n]
	in.slab = in.slab[n:]
	copy(owned, values)
	return owned
}

// Next returns the next reading, which is valid and is the caller's to keep, or
// io.EOF. After a *RowError it can be called again; any other error is final.
func (r *Reader) Next() (reading.Reading, error) {
	row := &r.row
	for {
		if err := r.aboveFooter(row); err != nil {
			return reading.Reading{}, err
		}
		if !row.empty {
			break
		}
		r.in.summary.skip(row.line, "all values missing")
	}
	if row.err == nil {
		row.err = row.Validate()
	}
	if row.err != nil {
		bad := &RowError{Part: row.part, Line: row.line, Err: row.err}
		r.in.summary.bad(bad)
		return reading.Reading{}, bad
	}
	r.in.summary.count(row.Time)
	r.hasNumber = r.hasNumber || slices.ContainsFunc(row.Values, func(v reading.Value) bool { return v.Kind == reading.Number })
	return row.Reading, nil
}

// aboveFooter is advance without the prose that ends a table.
func (r *Reader) aboveFooter(row *row) error {
	for !r.footer.release(row) {
		if err := r.advance(row); err != nil {
			r.footer.end(&r.in.summary)
			return err
		}
		if held := r.footer.hold(row); !held {
			break
		}
	}
	return nil
}

// advance gets the next row that is bad or has its final time.
func (r *Reader) advance(row *row) error {
	for !r.clock.release(row) {
		if r.err != nil {
			return r.err
		}
		row.err, row.local, row.empty = nil, false, false
		if err := r.decoder.next(row); err != nil {
			r.err = r.in.named(err)
			if errors.Is(err, io.EOF) {
				r.err = io.EOF
			}
			r.clock.settleAll()
			continue
		}
		if row.err != nil || !row.local || r.clock.place(row) {
			break
		}
	}
	return nil
}

// Summary says what has been understood so far.
func (r *Reader) Summary() Summary {
	s := r.in.summary.clone()
	if l := r.in.lines; l != nil {
		s.Encoding = l.Encoding()
		if l.Guessed() {
			s.Notes = append(s.Notes, "the file is not UTF-8, so it was read as Windows-1252; --encoding names another")
		}
	}
	if s.Readings > 0 && !r.hasNumber {
		s.Notes = append(s.Notes, "no value is a number, so these readings give no totals; a number with a unit, or in quotes in JSON Lines, is stored as text")
	}
	if s.StampsEnd = s.StampsEnd || namesEnds(s.DateColumn, s.TimeColumn); s.StampsEnd {
		s.Notes = append(s.Notes, "the header says that each time is the end of its interval, and it is stored as given; "+
			"for totals, give collect --stamps end")
	}
	if d, ok := r.decoder.(interface{ explain(*Summary) }); ok {
		d.explain(&s)
	}
	return s
}

// Slow reports whether the input has lately kept the reader waiting.
func (r *Reader) Slow() bool { return r.in.source.Slow() }

// Close frees any temporary file. It does not close the reader given to Open.
func (r *Reader) Close() error { return r.in.close() }
