package file

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Summary says how a file was read.
type Summary struct {
	Name   string `json:"name,omitempty"`
	Format string `json:"format"`
	// Container is the archive that the file came in, and Part its one sheet, file or list with readings.
	Container string `json:"container,omitempty"`
	Part      string `json:"part,omitempty"`
	Encoding  string `json:"encoding,omitempty"`
	Delimiter string `json:"delimiter,omitempty"`
	Decimal   string `json:"decimal,omitempty"`
	// HeaderLine is where a CSV's header is. Nothing above it is stored.
	HeaderLine   int      `json:"header_line,omitempty"`
	DateColumn   string   `json:"date_column,omitempty"`
	TimeColumn   string   `json:"time_column,omitempty"`
	DateOrder    string   `json:"date_order,omitempty"`
	MeterColumn  string   `json:"meter_column,omitempty"`
	Meter        string   `json:"meter,omitempty"`  // of all rows, when no column names it
	Meters       []string `json:"meters,omitempty"` // that titles or a header name
	ValueColumns []string `json:"value_columns,omitempty"`
	// Zone is that of the times which had none; it is empty if all had one.
	Zone        string `json:"zone,omitempty"`
	ZoneAssumed bool   `json:"zone_assumed,omitempty"` // UTC, for want of --tz
	// StampsEnd means that the header calls the times the ends of intervals.
	StampsEnd bool `json:"stamps_end,omitempty"`

	Readings int64     `json:"readings"`
	First    time.Time `json:"first,omitzero"`
	Last     time.Time `json:"last,omitzero"`
	// Skipped rows held no reading. Bad rows may have held one.
	Skipped []Skip   `json:"skipped,omitempty"`
	BadRows int64    `json:"bad_rows"`
	Bad     []BadRow `json:"bad,omitempty"` // the first few
	Notes   []string `json:"notes,omitempty"`

	// Where several parts hold readings, the first few are described here.
	PartCount int       `json:"part_count,omitempty"`
	Parts     []Summary `json:"parts,omitempty"`
}

// AssumedUTC reports whether times without a zone were taken as UTC, in any of the parts.
func (s Summary) AssumedUTC() bool {
	return s.ZoneAssumed || slices.ContainsFunc(s.Parts, Summary.AssumedUTC)
}

// A Skip counts the rows left out for one reason.
type Skip struct {
	Reason string `json:"reason"`
	Rows   int64  `json:"rows"`
	Lines  []int  `json:"lines"` // the first few
}

// A BadRow is a RowError as text.
type BadRow struct {
	Part  string `json:"part,omitempty"`
	Line  int    `json:"line"`
	Error string `json:"error"`
}

// How many examples a summary keeps.
const (
	maxSkipLines     = 5
	maxBadRows       = 20
	maxPartSummaries = 20
	maxNotes         = 20
	maxPrinted       = 12 // value columns
)

func (s *Summary) count(t time.Time) {
	s.Readings++
	if s.Readings == 1 {
		s.First, s.Last = t, t
	} else if t.After(s.Last) {
		s.Last = t
	} else if t.Before(s.First) {
		s.First = t
	}
}

func (s *Summary) skip(line int, reason string) {
	i := slices.IndexFunc(s.Skipped, func(k Skip) bool { return k.Reason == reason })
	if i < 0 {
		i, s.Skipped = len(s.Skipped), append(s.Skipped, Skip{Reason: reason})
	}
	k := &s.Skipped[i]
	k.Rows++
	if len(k.Lines) < maxSkipLines {
		k.Lines = append(k.Lines, line)
	}
}

func (s *Summary) bad(e *RowError) {
	s.BadRows++
	if len(s.Bad) < maxBadRows {
		s.Bad = append(s.Bad, BadRow{e.Part, e.Line, e.Err.Error()})
	}
}

func (s *Summary) note(format string, args ...any) {
	if len(s.Notes) < maxNotes {
		s.Notes = including(s.Notes, fmt.Sprintf(format, args...))
	}
}

// including adds name to a list that lacks it, unless the list is very long.
func including(names []string, name string) []string {
	if len(names) > maxCells || slices.Contains(names, name) {
		return names
	}
	return append(names, name)
}

func (s Summary) clone() Summary {
	s.Meters, s.ValueColumns = slices.Clone(s.Meters), slices.Clone(s.ValueColumns)
	s.Skipped, s.Bad, s.Notes = slices.Clone(s.Skipped), slices.Clone(s.Bad), slices.Clone(s.Notes)
	return s
}

// Print writes the summary for people. It counts bad rows but does not list
// them, since Next has already returned each.
func (s Summary) Print(w io.Writer) error {
	_, err := io.WriteString(w, s.String())
	return err
}

// String returns the lines that Print writes.
func (s Summary) String() string {
	var b strings.Builder
	line := func(label string, parts ...string) {
		parts = slices.DeleteFunc(parts, func(p string) bool { return p == "" })
		if len(parts) > 0 {
			fmt.Fprintf(&b, "%-9s %s\n", label+":", strings.Join(parts, ", "))
		}
	}
	words := map[string]string{"csv": "CSV", "jsonl": "JSON Lines", "p1": "P1 telegrams", "influx": "InfluxDB line protocol",
		"iec": "IEC 62056-21 telegrams", "tic": "Linky TIC frames", "sml": "SML frames", "dlms": "DLMS/COSEM frames",
		"json": "JSON", "greenbutton": "Green Button XML", "nem12": "NEM12", "nem13": "NEM13",
		"xlsx": "Excel workbook", "xls": "Excel 97-2003 workbook",
		",": "comma", ";": "semicolon", "\t": "tab", ".": "point",
		"dmy": "day first", "mdy": "month first", "ymd": "year first"}
	delimiter := words[s.Delimiter]
	if delimiter == "" {
		delimiter = ifSet("%q", s.Delimiter)
	}
	line("format", cmp.Or(words[s.Format], s.Format)+ifSet(" in %s", s.Container), ifSet("%d parts with readings", s.PartCount), s.Encoding, ifSet("%s-separated", delimiter),
		ifSet("decimal %s", words[s.Decimal]), ifSet("header on line %d", s.HeaderLine))
	line("part", ifSet("%q", s.Part))
	if s.DateColumn != "" && s.TimeColumn != "" {
		line("time", fmt.Sprintf("columns %q and %q", s.DateColumn, s.TimeColumn), words[s.DateOrder])
	} else {
		line("time", ifSet("column %q", s.DateColumn+s.TimeColumn), words[s.DateOrder])
	}
	if s.ZoneAssumed {
		line("zone", "times without a zone were taken as UTC; if they are local, give --tz")
	} else {
		line("zone", s.Zone)
	}
	line("meter", append([]string{ifSet("column %q", s.MeterColumn), ifSet("%q", s.Meter)}, someOf(s.Meters)...)...)
	line("values", someOf(s.ValueColumns)...)
	if s.Readings == 0 {
		line("readings", "0")
	} else {
		line("readings", fmt.Sprintf("%d, from %s to %s", s.Readings, s.First.UTC().Format(time.RFC3339), s.Last.UTC().Format(time.RFC3339)))
	}
	for _, k := range s.Skipped {
		line("skipped", k.String())
	}
	line("bad rows", ifSet("%d", s.BadRows))
	for _, note := range s.Notes {
		line("note", note)
	}
	for _, p := range s.Parts {
		line("part", strconv.Quote(p.Name))
		for text := range strings.Lines(p.String()) {
			b.WriteString("  " + text)
		}
	}
	return b.String()
}

func someOf(names []string) (quoted []string) {
	for _, name := range names[:min(len(names), maxPrinted)] {
		quoted = append(quoted, strconv.Quote(name))
	}
	return append(quoted, ifSet("and %d more", len(names)-len(quoted)))
}

func (k Skip) String() string {
	numbers := strings.ReplaceAll(strings.Trim(fmt.Sprint(k.Lines), "[]"), " ", ", ")
	if k.Rows == 1 {
		return fmt.Sprintf("1 row, %s (line %s)", k.Reason, numbers)
	}
	if k.Rows > int64(len(k.Lines)) {
		numbers += ", ..."
	}
	return fmt.Sprintf("%d rows, %s (lines %s)", k.Rows, k.Reason, numbers)
}

func ifSet[T comparable](format string, v T) string {
	if v == *new(T) {
		return ""
	}
	return fmt.Sprintf(format, v)
}
