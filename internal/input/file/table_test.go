package file

import (
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"meshnode/internal/testenv"
)

const noon = "m 2024-01-31T12:00:00Z "

func TestLayouts(t *testing.T) {
	one := []string{noon + "kwh=1.50"}
	checkFiles(t, []sampleFile{
		{name: "plain", text: "time,kwh\n2024-01-31 12:00,1.50", want: one, summary: "taken as UTC"},
		{name: "tabs and padding", text: " time \t kwh\r\n\r\n 2024-01-31 12:00 \t \"1.50\" \r\n\t\r\n", want: one},
		{name: "old Mac line ends", text: "time,kwh\r2024-01-31 12:00,1.50\r", want: one},
		{name: "decimal comma", text: "sep=;\nDatum;Uhrzeit;kwh\n31.01.2024;12:00;1,50\n", want: one, summary: "day first"},
		{name: "quoted decimal comma", text: "time,kwh\n1/31/2024 12:00 PM,\"1,50\"\n", want: one, summary: "month first"},
		{name: "metadata with dates", text: "Report,,\nFrom date,2024-01-01,\nMeter,77,\n,,\nwhen,kwh,\n2024-01-31 12:00,1.50,\n", want: one, summary: "3 rows, above the header"},
		{name: "a table of metadata", text: "Account,Start date,Unit,Kind\n1,2024-01-01,kWh,power\n\ntime,kwh\n" + strings.Repeat("2024-01-31 12:00,1.50\n", 3), want: slices.Repeat(one, 3)},
		{name: "units, comments, totals and a second header", text: "time,kwh\n,[kWh]\n# checked\n2024-01-31 12:00,1.50\ntime,kwh\nTotal,1.50\n", want: one, summary: "a total (line 6)"},
		{name: "an unnamed time column", text: ",kwh\n2024-01-31T13:00+01:00,1.50\n", want: one},
		{name: "Unix time", text: "kwh,ts\n1.50,1706702400000\n", want: one},
		{name: "a date with midnight beside a time", text: "date,time,kwh\n2024-01-31 00:00:00,12:00,1.50\n", want: one},
		{name: "the zone in the header", text: "time (UTC),kwh\n2024-01-31 12:00,1.50\n", options: Options{Zone: zone(t, "Asia/Tokyo")}, want: one},
		{name: "the zone in a column", text: "time,tz\n2024-01-31 13:00,CET\n", want: []string{noon + `tz="CET"`}},
		{name: "an interval goes by its start", text: "end,start,kwh\n2024-01-31 13:00,2024-01-31 12:00,1\n", want: []string{noon + `end="2024-01-31 13:00" kwh=1`}},
		{name: "a span", text: "date,period,kwh\n2024-01-31,12:00-12:15,1\n", want: []string{noon + `period="12:00-12:15" kwh=1`}},
		{name: "columns by flag", text: "a,b,c,d\nm,2020-01-01,2024-01-31,12:00\n", options: Options{MeterColumn: "1", DateColumn: "C", TimeColumn: "d"}, want: []string{noon + `b="2020-01-01"`}},
		{name: "an id", text: "EAN,time,kwh\n=\"007\",2024-01-31 12:00,1\n\"=\"\"008\"\"\",2024-01-31 12:00,1\n", want: []string{"007 *", "008 *"}},
		{name: "a meter by flag drops nothing", text: "meter,time\nx,2024-01-31 12:00\n", options: Options{Meter: "m"}, want: []string{noon + `meter="x"`}},
		{name: "a column called meter with what it reads", text: "time,meter\n2024-01-31 12:00,1.5\n", want: []string{noon + "meter=1.5"}},
		{name: "repeated and empty names", text: "time,a,a,\n2024-01-31 12:00,1,2,3\n", want: []string{noon + "a=1 a (column 3)=2 column 4=3"}},
		{name: "a line end in a cell", text: "note,time\n\"a\r\nb\",2024-01-31 12:00\n", want: []string{noon + `note="a\r\nb"`}},
		{name: "a last column left off", text: "time,kwh,notes\n2024-01-31 12:00,1.50\n", want: one},
		{name: "a time of day with a point", text: "Datum;Zeit;kwh\n31.01.2024;12.00;1,50\n", want: one},
		{name: "hours by number", text: "date,hour,kwh\n2024-01-31,13,1\n", want: []string{`refused: *column "hour"*--time-column "date"*`}},
		{name: "hours by number, kept as values", text: "date,hour,kwh\n2024-01-31,13,1\n", options: Options{TimeColumn: "date"}, want: []string{"m 2024-01-31T00:00:00Z hour=13 kwh=1"}},
		{name: "only a header", text: "time,kwh\n", summary: "readings: 0"},
	})
}

func TestCells(t *testing.T) {
	row := func(cells ...string) string {
		return "time;a;b\n2024-01-31 12:00;" + strings.Join(cells, "\n2024-01-31 12:00;") + "\n"
	}
	late := func(early, last string) string { return row(append(slices.Repeat([]string{early}, 1500), last)...) }
	then := func(last string) []string { return append(slices.Repeat([]string{noon + "*"}, 1500), last) }
	checkFiles(t, []sampleFile{
		{name: "missing", text: row("?;Null", ";1", "n/a;2"), want: []string{noon + "b=1", noon + "b=2"}, summary: "1 row, all values missing (line 2)"},
		{name: "a word that means missing only among numbers", text: row("NA;1", "EU;2"), want: []string{noon + `a="NA" b=1`, noon + `a="EU" b=2`}},
		{name: "spellings", text: row("+1,50;,5", "−2;1.234,5", "1 234,5;1,2E-3", "007;TRUE", "001,0;192.168.100.200"), want: []string{
			noon + "a=1.50 b=0.5", noon + "a=-2 b=1234.5", noon + "a=1234.5 b=1.2E-3", noon + `a="007" b=true`, noon + `a=1.0 b="192.168.100.200"`}},
		{name: "text among numbers", text: row("1;1", "2;2", "1.2.3;3"), want: []string{"*", "*", noon + `a="1.2.3" b=3`}, summary: "stored as text"},
		{name: "units in every cell", text: row("0,5 kWh;3 W"), want: []string{noon + `a="0,5 kWh" b="3 W"`}, summary: "no value is a number"},
		{name: "unclear", text: row("1,234;5"), want: []string{"refused: m.csv: line 2: *1234 or 1.234*--decimal*"}},
		{name: "settled by flag", text: row("1,234;5"), options: Options{Decimal: "comma"}, want: []string{noon + "a=1.234 b=5"}},
		{name: "settled by another column", text: row("1.234;0,5"), want: []string{noon + "a=1234 b=0.5"}, summary: "was read as 1234"},
		{name: "each column its own mark", text: row("1,234;4.2", "0,5;4.200"), want: []string{noon + "a=1.234 b=4.2", noon + "a=0.5 b=4.200"}},
		{name: "settled far down", text: late("1,234;5", "0,5;5"), want: append(slices.Repeat([]string{noon + "a=1.234 b=5"}, 1500), "*")},
		{name: "settled far down against another column", text: late("1,234;4.2", "0,5;5"), want: append(slices.Repeat([]string{noon + "a=1.234 b=4.2"}, 1500), "*")},
		{name: "unclear far down", text: late("1;5", "1,234;5"), want: []string{"refused: m.csv: line 1502: *--decimal*"}},
		{name: "unclear in a column that starts late", text: late(";4.2", "1,234;4.2"), want: then("bad: line 1502: *--decimal*")},
	})
}

func TestDateOrder(t *testing.T) {
	dates := func(d ...string) string { return "date,a\n" + strings.Join(d, ",1\n") + ",1\n" }
	checkFiles(t, []sampleFile{
		{name: "both ways", text: dates("01/02/2024", "02/02/2024"), want: []string{`refused: m.csv: line 2: *"01/02/2024"*--date-order dmy or --date-order mdy`}},
		{name: "by flag", text: dates("01/02/2024"), options: Options{DateOrder: "mdy"}, want: []string{"m 2024-01-02T*"}, summary: "at midnight"},
		{name: "the same both ways", text: dates("02/02/2024"), want: []string{"m 2024-02-02T*"}},
		{name: "mixed", text: dates("13/02/2024", "02/14/2024"), want: []string{"refused: m.csv: line 2 has the day first*line 3 the month*"}},
		{name: "a flag that the file contradicts", text: dates("01/02/2024", "13/02/2024", "14/02/2024"), options: Options{DateOrder: "mdy"}, want: []string{"refused: m.csv: line 3: *"}},
		{name: "short years", text: dates("13/02/24", "14/02/24"), want: []string{"m 2024-02-13T*", "m 2024-02-14T*"}},
		{name: "short years that may come first", text: dates("24/02/13", "24/02/14"), want: []string{"refused: *--date-order dmy or --date-order ymd"}},
		{name: "hours that look like Unix times", text: dates("2024013100", "2024013101"), want: []string{"refused: *Unix*"}},
	})
	// The pipe is spooled beyond memory before the last row settles the order.
	const rows = 3000
	long := "date,a\n" + strings.Repeat("01/02/2024,"+strings.Repeat("x", 1000)+"\n", rows) + "13/02/2024,x\n"
	checkFiles(t, []sampleFile{{name: "by the last row", text: long, want: append(slices.Repeat([]string{"m 2024-02-01T*"}, rows), "m 2024-02-13T*")}})
}

func TestBadInput(t *testing.T) {
	const good = "m,2024-01-31 12:00,1\n"
	between := func(name, row, want string) sampleFile {
		return sampleFile{name: name, text: "meter,time,a\n" + good + row + "\n" + good, want: []string{noon + "a=1", "bad: line 3: " + want, noon + "a=1"}}
	}
	refused := func(name, text, want string) sampleFile {
		return sampleFile{name: name, text: text, want: []string{"refused: m.csv: " + want}}
	}
	checkFiles(t, []sampleFile{
		between("no such date", "m,2023-02-29 12:00,1", "there is no such date*"),
		between("no time", "m,soon,1", `column "time": "soon" is not a date or time`),
		between("far future", "m,2999-01-01 12:00,1", "the year 2999*"),
		between("no meter", ",2024-01-31 12:00,1", "*--meter*"),
		between("too few cells", "m,2024-01-31 12:00", "*3 columns*has 2"),
		between("too many cells", "m,2024-01-31 12:00,1,5", "*3 columns*has 4"),
		between("far too many cells", strings.Repeat(",", 5000), "*limit of 4096 cells"),
		between("a stray quote", `m,2024-01-31 12:00,"1`, "a quote is opened*"),
		between("a long line", strings.Repeat("x", 3<<20), "*limit of 1048576 bytes"),
		{name: "two stray quotes", text: "meter,time,a\n" + good + "m,2024-01-31 12:00,\"1\n" + good + "m,2024-01-31 12:00,2\"\n",
			want: []string{"*", "bad: line 3: *", noon + "a=1", noon + `a="2\""`}},
		{name: "another table", text: "time,a,b\n2024-01-31 12:00,1,2\ntime,b,a\n2024-01-31 12:00,1,2\n", want: []string{"*", "stopped: m.csv: line 3 starts a table*"}},
		{name: "an unknown column", text: "time,a\n2024-01-31,1\n", options: Options{TimeColumn: "x"}, want: []string{`refused: *--time-column "x"*"time" "a"`}},
		refused("empty", "\n\n", "*empty"),
		refused("no header and no numbers", "2024-01-31 12:00,on\n", "line 1 has a date, and no header*"),
		refused("no times", "a,b\n1,2\n", "none of the columns*--time-column"),
		refused("bad times", "time,b\nsoon,2\n", `line 2: column "time": "soon"*`),
		refused("a last row that could be a header", "a,b\nsoon,late\nnext day,late\n", "*"+`"a" "b"`+"*--time-column"),
		refused("a short table above a long one", "date,a\n"+strings.Repeat("2024-01-31,1\n", 3)+"\nmeter,time,a\n"+strings.Repeat(good, 9), "lines 1 and 6 each start a table*"),
		refused("no dates", "time,b\n12:00,2\n", "*--date-column"),
		refused("no values", "meter,time\nm,2024-01-31\n", "*no column is left*"),
		refused("a PDF", "%PDF-1.7", "*export the readings as CSV"),
		refused("binary", strings.Repeat("\x00", 100), "this is not text*"),
	})
}

type endless byte

func (e endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(e)
	}
	return len(p), nil
}

func TestEndlessLine(t *testing.T) {
	for _, format := range []string{"", "csv", "jsonl"} {
		got, _ := transcript(t, endless('x'), Options{Format: format})
		if !strings.Contains(got[len(got)-1], "longer than the limit") {
			t.Errorf("format %q: %q", format, got)
		}
	}
}

func TestFailedReadGivesNoCutRow(t *testing.T) {
	text := "time,a\n" + strings.Repeat("2024-01-31 12:00,1.25\n", 5000) + "2024-01-31 12:00,1.2"
	got, _ := transcript(t, io.MultiReader(strings.NewReader(text), iotest.ErrReader(io.ErrUnexpectedEOF)), Options{Meter: "m"})
	if want := append(slices.Repeat([]string{noon + "a=1.25"}, 5000), "stopped: unexpected EOF"); !slices.Equal(got, want) {
		t.Errorf("%d lines, ending %q", len(got), got[len(got)-1])
	}
}

func TestEncodings(t *testing.T) {
	encode := func(e encoding.Encoding, word string) string {
		text, err := e.NewEncoder().String("time;a\r\n2024-01-31 12:00;" + word + "\r\n")
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	want := []string{noon + `a="Zähler €"`}
	files := []sampleFile{
		{name: "UTF-8", text: encode(unicode.UTF8BOM, "Zähler €"), want: want, summary: "UTF-8"},
		{name: "UTF-16", text: encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "Zähler €"), want: want, summary: "UTF-16LE"},
		{name: "UTF-16 unmarked", text: encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), "Zähler €"), want: want, summary: "UTF-16BE"},
		{name: "Windows-1252", text: encode(charmap.Windows1252, "Zähler €"), want: want, summary: "read as Windows-1252"},
		{name: "Cyrillic", text: encode(charmap.Windows1251, "счётчик"), want: []string{"refused: *line 2: *--encoding"}},
		{name: "Cyrillic by flag", text: encode(charmap.Windows1251, "счётчик"), options: Options{Encoding: "windows-1251"}, want: []string{noon + `a="счётчик"`}},
		{name: "a stray byte", text: encode(unicode.UTF8, "Zähler") + "2024-01-31 12:00;\xe4\n", want: []string{"*", "bad: line 3: *not UTF-8*"}},
	}
	checkFiles(t, files)
	for _, f := range files[:4] {
		if got, _ := transcript(t, iotest.OneByteReader(strings.NewReader(f.text)), Options{Meter: "m"}); !slices.Equal(got, want) {
			t.Errorf("%s, a byte at a time: %q", f.name, got)
		}
	}
}

func TestRealFiles(t *testing.T) {
	for _, f := range []struct {
		name, zone string
		readings   int
		first      string
	}{
		{"lcl-12-households-2013-jan-apr.csv", "UTC", 69115, "MAC000003 2013-01-01T00:00:00Z energy(kWh/hh)=1.966"},
		{"uci-household-power-consumption.txt", "Europe/Paris", 15920, "uci-* 2006-12-16T16:24:00Z * Voltage=234.840 *"},
		{"fluvius-kwartiertotalen-nl.csv", "Europe/Brussels", 3848, "1SAG12345678 2021-10-11T22:00:00Z *"},
		{"pge-green-button-hourly.csv", "America/Los_Angeles", 3145, "pge-* 2018-10-04T07:00:00Z * USAGE=0.24 *"},
	} {
		file, err := os.Open(testenv.Shared(t, "readings/"+f.name))
		if err != nil {
			t.Fatal(err)
		}
		got, summary := transcript(t, file, Options{Name: f.name, Zone: zone(t, f.zone)})
		file.Close()
		if len(got) != f.readings || summary.BadRows != 0 || !matches(got[0], f.first) {
			t.Errorf("%s: %d lines, from %q\n%s", f.name, len(got), got[0], summary)
		}
		if slices.Sort(got); len(slices.Compact(got)) != f.readings {
			t.Errorf("%s: some rows became equal readings", f.name)
		}
	}
}
