package file

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
)

// zipped takes names and contents in turn.
func zipped(files ...string) string {
	var b bytes.Buffer
	z := zip.NewWriter(&b)
	for file := range slices.Chunk(files, 2) {
		w, _ := z.Create(file[0])
		_, _ = io.WriteString(w, file[1])
	}
	z.Close()
	return b.String()
}

func gzipped(text string) string {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	_, _ = io.WriteString(z, text)
	z.Close()
	return b.String()
}

// xlsx takes the names and rows of sheets in turn. Style 1 is a date and time, and string 0 is "kWh".
func xlsx(sheets ...string) string {
	var names, links string
	files := []string{
		"xl/styles.xml", `<styleSheet><cellStyleXfs><xf numFmtId="14"/></cellStyleXfs><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>`,
		"xl/sharedStrings.xml", `<sst><si><r><t>k</t></r><r><t>W_x0068_</t></r><rPh><t>no</t></rPh></si></sst>`,
	}
	for i := 0; i < len(sheets); i += 2 {
		name, state, _ := strings.Cut(sheets[i], "|")
		names += fmt.Sprintf(`<sheet name=%q state=%q r:id="s%d"/>`, name, state, i)
		links += fmt.Sprintf(`<Relationship Id="s%d" Type="x/worksheet" Target="/xl/Sheet%[1]d.xml"/>`, i)
		files = append(files, fmt.Sprintf("xl/sheet%d.xml", i), "<worksheet><sheetData>"+sheets[i+1]+"</sheetData></worksheet>")
	}
	return zipped(append(files, "xl/workbook.xml", "<workbook><sheets>"+names+"</sheets></workbook>",
		"xl/_rels/workbook.xml.rels", "<Relationships>"+links+"</Relationships>")...)
}

// cellsOf writes CSV as a sheet's rows. A cell that starts with # is a number, and one with @ a count of days.
func cellsOf(csv string) (xml string) {
	for line := range strings.Lines(csv) {
		xml += "<row>"
		for cell := range strings.SplitSeq(strings.TrimSpace(line), ",") {
			switch {
			case strings.HasPrefix(cell, "#"):
				xml += "<c><v>" + cell[1:] + "</v></c>"
			case strings.HasPrefix(cell, "@"):
				xml += `<c s="1"><v>` + cell[1:] + "</v></c>"
			default:
				xml += `<c t="inlineStr"><is><t>` + cell + "</t></is></c>"
			}
		}
		xml += "</row>"
	}
	return xml
}

func TestWorkbooks(t *testing.T) {
	may := func(a, b string) string { return cellsOf("time,kWh\n@45426.375,#" + a + "\n@45426.416666666664,#" + b) }
	june := strings.ReplaceAll(may("3", "4"), "45426", "45457")
	cover := cellsOf("Customer,Smith\nMeter,#12345678\nFrom,@45426\nTo,@45457")
	one := hours("m", "kWh=1", "kWh=2")
	two := xlsx("Cover", cover, "In", may("1", "2"), "Out", may("3", "4"))
	checkFiles(t, []sampleFile{
		{name: "a number is never ambiguous", text: xlsx("S", may("1.234", "2.345")), want: hours("m", "kWh=1.234", "kWh=2.345"), summary: "Excel workbook"},
		{name: "a text may be", text: xlsx("S", cellsOf("time,kWh\n@45322.5,1.234")), want: []string{`refused: m.csv: "S": line 2: *--decimal*`}},
		{name: "anywhere in the sheet", want: []string{noon + "kWh=1.5 id=541448820052377134"}, summary: "header on line 7",
			text: xlsx("S", `<row r="7"><c r="AB7" t="s"><v>0</v></c><c r="C7" t="str"><v>time</v></c><c r="AC7" t="str"><v>id</v></c></row>`+
				`<row r="9"><c r="C9" t="d"><v>2024-01-31T12:00:00</v></c><c r="D9" t="e"><v>#DIV/0!</v></c><c r="AB9"><f>A1</f><v>1.5</v></c><c><v>541448820052377134</v></c></row>`)},
		{name: "a formula with no result", text: xlsx("S", may("1", "2")+`<row><c s="1"><v>45427</v></c><c><f>B2</f></c></row>`), want: one, summary: "line 4 has a formula"},
		{name: "a total", text: xlsx("S", may("1", "2")+cellsOf(",#3")), want: one, summary: "a total (line 4)"},
		{name: "a bad row", text: xlsx("S", may("1", "2")+cellsOf("soon,#7")), want: append(one[:2:2], `bad: "S": line 4: *`)},
		{name: "a sheet for each series", text: two, want: slices.Concat(hours("m In", "kWh=1", "kWh=2"), hours("m Out", "kWh=3", "kWh=4")), summary: `"Cover" was passed over`},
		{name: "those under one meter", text: two, options: Options{Meter: "x"}, want: slices.Concat(hours("x", "kWh (In)=1", "kWh (In)=2"), hours("x", "kWh (Out)=3", "kWh (Out)=4"))},
		{name: "one of those", text: two, options: Options{Parts: []string{"out"}}, want: hours("m", "kWh=3", "kWh=4")},
		{name: "none of those", text: two, options: Options{Parts: []string{"gas"}}, want: []string{`refused: *--part "gas" is not among "Cover" "In" "Out"`}},
		{name: "numbered sheets", text: xlsx("Blad1", may("1", "2"), "Blad2", may("3", "4")), want: []string{"m Blad1 *", "m Blad1 *", "m Blad2 *", "m Blad2 *"}},
		{name: "a sheet for each month", text: xlsx("Mei", may("1", "2"), "Juni", june), want: append(one[:2:2], "m 2024-06-14T09*", "m 2024-06-14T10*"), summary: "2 parts"},
		{name: "a hidden sheet", text: xlsx("S", may("1", "2"), "Old|hidden", may("3", "4")), want: one, summary: `"Old" is hidden`},
		{name: "an open date in a later sheet", text: xlsx("S", may("1", "2"), "T", cellsOf("date,a\n01/02/2024,#1")), want: []string{`refused: m.csv: "T": *--date-order*--part`}},
		{name: "days that are not formatted as dates", text: xlsx("S", may("1", "2"), "T", cellsOf("date,a\n#45322,#1\n#45323,#1\n#45324,#1")), want: []string{`refused: m.csv: "T": *format the column as dates*`}},
		{name: "no readings", text: xlsx("A", cover, "B", ""), want: []string{"refused: *none of its 2 parts*"}},
		{name: "OpenDocument", text: zipped("mimetype", "x", "content.xml", "x"), want: []string{"refused: *save it as .xlsx or CSV"}},
		{name: "a web page called .xls", text: "<html><table>", want: []string{"refused: *web page*"}},
	})
}

func TestArchives(t *testing.T) {
	first, second := "time,kWh\n"+rowsOf(atHour, "1", "2"), "time,kWh\n"+rowsOf(atHour, "3", "4")
	one := func(meter string) []string { return hours(meter, "kWh=1", "kWh=2") }
	damage := func(text string, at int) string { return text[:at] + string(text[at]^1) + text[at+1:] }
	packed := gzipped(first)
	checkFiles(t, []sampleFile{
		{name: "gzip", text: packed, options: Options{Name: "m.csv.gz"}, want: one("m"), summary: "CSV in gzip"},
		{name: "gzip in two pieces", text: gzipped(first[:20]) + gzipped(first[20:]), want: one("m")},
		{name: "gzip of JSON Lines", text: gzipped(`{"time":1706702400,"a":1}`), want: []string{noon + "a=1"}},
		{name: "a list in gzip", text: gzipped(`{"x":[[1706702400,1]],"y":[[1706702400,2]]}`), options: Options{Parts: []string{"y"}}, want: []string{noon + "value=2"}},
		{name: "gzip cut short", text: packed[:len(packed)-9], want: []string{"refused: *cut short*"}},
		{name: "gzip with a wrong sum", text: damage(packed, len(packed)-6), want: []string{"refused: *checksum*"}},
		{name: "among other files", text: zipped("terms.pdf", "%PDF-1.4", "logo.png", "\x89PNG\x00\x00", "about.json", `{"v":1}`, "__MACOSX/._shed.csv", "x", "d/shed.csv", first), want: one("shed"), summary: `"terms.pdf" was passed over`},
		{name: "a file for each series", text: zipped("in.csv", first, "out.csv", second), want: append(one("in"), hours("out", "kWh=3", "kWh=4")...)},
		{name: "a folder for each", text: zipped("a/x.csv", first, "b/x.csv", second), want: append(one("a"), "b *", "b *")},
		{name: "a file for each month", text: zipped("use-2024-05.csv", first, "use-2024-06.csv", strings.ReplaceAll(second, "-05-", "-06-")), want: append(one("m"), "m *", "m *")},
		{name: "nested", text: zipped("a.csv.gz", packed, "b.xlsx", xlsx("S", cellsOf("time,gas\n@45322.5,#7"))), want: append(one("a"), "b 2024-01-31T12:00:00Z gas=7")},
		{name: "a damaged file", text: zipped("a.csv", first, "b.csv.gz", packed[:20]), want: []string{`refused: m.csv: "b.csv.gz": *cut short*`}},
		{name: "empty", text: zipped(), want: []string{"refused: *no readings*"}},
	})
}

func TestLimitsOfContainers(t *testing.T) {
	refused := func(name, text, want string) sampleFile {
		return sampleFile{name: name, text: text, want: []string{"refused: *" + want + "*"}}
	}
	var lying bytes.Buffer
	z := zip.NewWriter(&lying)
	_, _ = z.CreateRaw(&zip.FileHeader{Name: "a.csv", Method: zip.Deflate, UncompressedSize64: 1 << 40})
	z.Close()
	var many bytes.Buffer
	z = zip.NewWriter(&many)
	for range 1001 {
		_, _ = z.CreateRaw(&zip.FileHeader{Name: "a"})
	}
	z.Close()
	checkFiles(t, []sampleFile{
		refused("a gzip bomb", strings.Repeat(gzipped(strings.Repeat("0", 1<<20)), 4000), "200 times its size"),
		refused("a zip bomb", lying.String(), "200 times its size"),
		refused("many files", many.String(), "limit of 1000 files"),
		refused("archives in archives", gzipped(gzipped(gzipped(gzipped("x")))), "nested deeper"),
		refused("deep XML", xlsx("S", strings.Repeat("<a>", 100)), "limit of 64"),
		refused("a long text", xlsx("S", strings.Repeat("x", 2<<20)), "longer than the limit"),
		refused("a far column", xlsx("S", `<row><c r="XFD1"><v>1</v></c></row>`), "limit of 4096 cells"),
		refused("a text that is not there", xlsx("S", `<row><c t="s"><v>9</v></c></row>`), "damaged"),
	})
}

func FuzzSheet(f *testing.F) {
	f.Add(cellsOf("time,kWh\n@45322.5,#1") + `<row r="5"><c r="B5" t="s"><v>0</v></c></row>`)
	f.Fuzz(func(t *testing.T, rows string) { transcript(t, strings.NewReader(xlsx("S", rows)), Options{}) })
}
