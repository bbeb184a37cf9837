package file

import (
	"fmt"
	"strings"
	"testing"

	made "meshnode/internal/input/meter/metertest"
)

func TestTextBelowTheTable(t *testing.T) {
	const top, first, second = "time,kwh\n2024-01-31 12:00,1\n", noon + "kwh=1", "2024-01-31 13:00,2\n"
	ends := func(name, last string, want ...string) sampleFile {
		return sampleFile{name: name, text: top + second + last, want: append([]string{first, "*=2"}, want...)}
	}
	checkFiles(t, []sampleFile{
		{name: "prose", text: top + "\nDisclaimer:\nMade by App 3.1, for you, with care\nExported on 2024-02-01 12:00\n",
			want: []string{first}, summary: "3 rows, text below the table (lines 4, 5, 6)"},
		{name: "prose among the rows", text: top + "meter was replaced\n" + second, want: []string{first, "bad: line 3: *", "*=2"}},
		ends("prose with other spaces, or none", "Créé\u00a0par App\n数据仅供参考\n"),
		ends("words for a time", "late last night,7\n", "bad: line 4: *"),
		ends("a row with other delimiters", "Wed Jan 31 14:00;3.5\n", "bad: line 4: *"),
		ends("a row cut short", "2024-01-3", "bad: line 4: *"),
		{name: "a row cut after its meter", text: "meter,time,kwh\nflat one,2024-01-31 12:00,1\nflat one,", want: []string{"*=1", "bad: line 3: *"}},
		{name: "a state with no time", text: "time,pump\n2024-01-31 12:00,on\nlast night,off\n", want: []string{`*="on"`, "bad: line 3: *"}},
	})
}

func TestMergedCells(t *testing.T) {
	book := func(name, csv, merged string, want ...string) sampleFile {
		var merges string
		for ref := range strings.FieldsSeq(merged) {
			merges += fmt.Sprintf("<mergeCell ref=%q/>", ref)
		}
		return sampleFile{name: name, text: xlsx("S", cellsOf(csv)+"</sheetData>"+merges+"<sheetData>"), want: want}
	}
	const twelve, one = " 2024-01-31T12:00:00Z ", " 2024-01-31T13:00:00Z "
	checkFiles(t, []sampleFile{
		book("meters, by name and by number", "meter,time,kwh\na,@45322.5,#1\n,2024-01-31 13:00,#2\n#77,@45322.5,#3\n,2024-01-31 13:00,#4\n,@45323,#5",
			"A4:A5 A2:A3", "a"+twelve+"kwh=1", "a"+one+"kwh=2", "77"+twelve+"kwh=3", "77"+one+"kwh=4", "bad: *line 6: the meter is missing*"),
		book("a date and a tariff, but an amount only once", "date,time,tariff,kwh,fee\n2024-01-31,12:00,low,#1,#9\n,13:00,,#2,",
			"A2:A3 C2:C3 E2:E3", "m"+twelve+`tariff="low" kwh=1 fee=9`, "m"+one+`tariff="low" kwh=2`),
		book("a header", "time,note,import\n,,kWh\n@45322.5,ok,#1", "A1:A2 B1:B2", "m"+twelve+`note="ok" import*=1`),
	})
}

func TestAHeaderThatNamesEnds(t *testing.T) {
	slots := func(from int) (text string) {
		for hour := range 24 {
			text += fmt.Sprintf(",%d:00", (from+hour)%24)
		}
		return "date" + text + "\n2024-01-31" + strings.Repeat(",1", 24)
	}
	for text, want := range map[string]bool{
		"Interval End Time,kWh\n2024-01-31 12:00,1":      true,
		"Datum;Endzeit;kWh\n31.01.2024;12:00;1":          true,
		"Date,Hour Ending,kWh\n2024-01-31,12:00,1":       true,
		`[{"periodEnd":"2024-01-31T12:00:00Z","kWh":1}]`: true,
		slots(1): true,
		slots(0): false,
		"start,end,kWh\n2024-01-31 12:00,2024-01-31 13:00,1": false,
		"Zeit von - bis;kWh\n31.01.2024 12:00-12:15;1":       false,
		"time,end reading\n2024-01-31 12:00,1":               false,
	} {
		got, s := transcript(t, strings.NewReader(text), Options{})
		if s.Readings == 0 || s.StampsEnd != want || strings.Contains(s.String(), "collect --stamps end") != want {
			t.Errorf("%.60q gave %.1q and\n%s", text, got, s)
		}
	}
}

func TestARefusalNamesTheFormat(t *testing.T) {
	refused := func(name, text, word string) sampleFile {
		return sampleFile{name: name, text: text, want: []string{"refused: *" + word + "*"}}
	}
	sml, hdlc := made.Meters["sml"].Frame(1), made.Meters["hdlc"].Frame(1)
	push := made.Notification(0, made.Hex("0201 06000000d7"))
	checkFiles(t, []sampleFile{
		refused("a database", "SQLite format 3\x00\x04\x00", "SQLite"),
		refused("plain hex", fmt.Sprintf("%X\n", sml), "hexadecimal"),
		refused("hex in a log", fmt.Sprintf("[uart] got: % x\n", hdlc), "hexadecimal"),
		refused("hex for C", fmt.Sprintf("{% #x}", sml), "hexadecimal"),
		refused("bare TIC groups", strings.Trim(made.Meters["tic standard"].Frame(1), "\x02\x03"), "TIC"),
		refused("bare DLMS, from the middle", push[9:]+push+push, "DLMS messages"),
		refused("cut SML", strings.Repeat(sml[:40], 3), "SML frames"),
		refused("cut HDLC", strings.Repeat(hdlc[:40], 3), "DLMS frames"),
		{name: "a table of digits", text: "1706702400,12345678901234567890\n", want: []string{noon + "*"}},
	})
}
