package file

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// hours returns transcript lines for a meter's readings from 09:00 on.
func hours(meter string, values ...string) (want []string) {
	for i, v := range values {
		want = append(want, fmt.Sprintf("%s 2024-05-14T%02d:00:00Z %s", meter, 9+i, v))
	}
	return want
}

// rowsOf writes a row for each value. In the format, %[1] is the hour from 9 on, %[2] the next hour, and %[3] the value.
func rowsOf(format string, values ...string) (text string) {
	for i, v := range values {
		text += fmt.Sprintf(format+"\n", 9+i, 10+i, v)
	}
	return text
}

const (
	atHour   = "2024-05-14 %02[1]d:00,%[3]s"
	fromTo   = "2024-05-14 %02d:00,2024-05-14 %02d:00,%s"
	wholeDay = "2024-05-14 09:00,2024-05-14 13:00,"
)

func TestTotals(t *testing.T) {
	four := []string{"1.5", "2.25", "3.5", "0.5"}
	want := hours("m", "*a=1.5", "*a=2.25", "*a=3.5", "*a=0.5")
	total := func(name, text string) sampleFile {
		return sampleFile{name: name, text: text, want: want, summary: "a total"}
	}
	kept := func(name, text string, n int) sampleFile {
		return sampleFile{name: name, text: text, want: slices.Repeat([]string{"m *"}, n)}
	}
	newestFirst := strings.SplitAfter(rowsOf(fromTo, four...), "\n")
	slices.Reverse(newestFirst)
	twoMeters := rowsOf("x,"+fromTo+"\ny,2024-05-14 %02[1]d:00,2024-05-14 %02[2]d:00,1", four...)
	checkFiles(t, []sampleFile{
		total("at the bottom", "Od,Do,a\n"+rowsOf(fromTo, four...)+wholeDay+"7.75\n"),
		total("at the top", "from,to,a\n"+wholeDay+"7.75\n"+rowsOf(fromTo, four...)),
		total("rounded", "from,to,a\n"+rowsOf(fromTo, four...)+wholeDay+"7.76\n"),
		total("beside a mean", "from,to,°C,a\n"+rowsOf(fromTo, "9,1.5", "9,2.25", "9,3.5", "9,0.5")+wholeDay+"9,7.75\n"),
		total("and a mean under it", "from,to,a\n"+rowsOf(fromTo, four...)+wholeDay+"7.75\n"+wholeDay+"1.94\n"),
		{name: "of months", text: "Von;Bis;a\n01.01.2024;29.02.2024;3\n01.01.2024;31.01.2024;1\n01.02.2024;29.02.2024;2\n", want: []string{"m 2024-01-01T*a=1", "m 2024-02-01T*a=2"}},
		total("of a span", "period,a\n"+rowsOf("2024-05-14 %02d:00 bis 2024-05-14 %02d:00,%s", four...)+"2024-05-14 09:00 bis 2024-05-14 13:00,7.75\n"),
		total("with times apart", "date,start,end,a\n"+rowsOf("2024-05-14,%02d:00,%02d:00,%s", four...)+"2024-05-14,00:00,24:00,7.75\n"),
		total("with no time", "time,a\n"+rowsOf(atHour, four...)+",7.75\n"),
		total("with no time, at the top", "time,a\n,7.75\n"+rowsOf(atHour, four...)),
		total("in another language", "time,a\n"+rowsOf(atHour, four...)+"Yhteensä,7.75\n"),
		total("with the first time again", "time,a\n"+rowsOf(atHour, four...)+"2024-05-14 09:00,7.75\n"),
		total("labelled beside a time", "time,kind,a\n"+rowsOf(atHour, ",1.5", ",2.25", ",3.5", ",0.5")+"2024-05-14 13:00,Total,7.75\n"),
		total("subtotals", "from,to,a\n"+strings.Replace(rowsOf(fromTo, four...), "2.25\n", "2.25\n2024-05-14 09:00,2024-05-14 11:00,3.75\n", 1)+
			"2024-05-14 11:00,2024-05-14 13:00,4\n"+wholeDay+"7.75\n"),
		{name: "newest first", text: "from,to,a\n" + strings.Join(newestFirst, "") + wholeDay + "7.75\n", want: []string{want[3], want[2], want[1], want[0]}},
		{name: "of each meter", text: "meter,from,to,a\n" + twoMeters + "x," + wholeDay + "7.75\ny," + wholeDay + "4\n," + wholeDay + "11.75\n",
			want: slices.Repeat([]string{"*"}, 8), summary: "3 rows, a total"},

		{name: "spanning, but no sum", text: "from,to,a\n" + rowsOf(fromTo, four...) + wholeDay + "3.5\n", want: append(want[:4:4], "*a=3.5"), summary: "not their sum"},
		{name: "no time, and no sum", text: "time,a\n" + rowsOf(atHour, four...) + ",3\n", want: append(want[:4:4], "bad: line 6: *")},
		kept("a sum by chance", "time,a\n"+rowsOf(atHour, "1", "1", "2", "4", "8", "16"), 6),
		kept("a sum by chance at a repeated time", "time,a\n"+rowsOf(atHour, "1", "1", "1", "1")+"2024-05-14 12:00,4\n2024-05-14 13:00,1\n", 6),
		kept("a register called total", "time,kind,a\n"+rowsOf(atHour, "Total,1", "Total,1", "Total,2"), 3),
		kept("a total of phases", "time,kind,a\n"+rowsOf("2024-05-14 %02[1]d:00,L1,%[3]s\n2024-05-14 %02[1]d:00,L2,%[3]s\n2024-05-14 %02[1]d:00,Total,%[3]s0", "0", "0.0"), 6),
		kept("rows that all end with the export", "time,until,a\n2024-05-14 11:00,2024-05-14 12:00,1\n2024-05-14 10:00,2024-05-14 12:00,1\n2024-05-14 09:00,2024-05-14 12:00,2\n", 3),
	})
}

func TestStackedBlocks(t *testing.T) {
	const header = "time,kWh\n"
	first, second := rowsOf(atHour, "1", "2"), rowsOf(atHour, "3", "4")
	later := strings.ReplaceAll(second, "05-14", "06-14")
	both := func(a, b string) []string {
		return slices.Concat(hours("m", a+"=1", a+"=2"), hours("m", b+"=3", b+"=4"))
	}
	oneSeries := append(hours("m", "kWh=1", "kWh=2"), "m 2024-06-14T09:00:00Z kWh=3", "m 2024-06-14T10:00:00Z kWh=4")
	twoMeters := slices.Concat(hours("A1", "kWh=1", "kWh=2"), hours("B2", "kWh=3", "kWh=4"))
	long := strings.Repeat(first, 1000)
	checkFiles(t, []sampleFile{
		{name: "titles", text: "Bericht\n\nBezug\n" + header + first + "\nEinspeisung\n" + header + second, want: both("kWh (Bezug)", "kWh (Einspeisung)"), summary: "a block's title (line 8)"},
		{name: "numbered", text: "Channel,1\n" + header + first + "Total,3\nChannel,2\n" + header + second, want: both("kWh (Channel: 1)", "kWh (Channel: 2)")},
		{name: "comments", text: "# in\n" + header + first + "# out\n" + header + second, want: both("kWh (in)", "kWh (out)")},
		{name: "equal titles", text: "Usage\n" + header + first + "Usage\n" + header + second, want: both("kWh", "kWh (series 2)")},
		{name: "no titles", text: header + first + "\n" + header + second, want: both("kWh", "kWh (series 2)")},
		{name: "one header", text: header + "Import\n" + first + "Export\n" + second, want: both("kWh (Import)", "kWh (Export)")},
		{name: "meters", text: "Zählernummer: A1\n" + header + first + "Zählernummer: B2\n" + header + second, want: twoMeters},
		{name: "meters in cells", text: "Meter,A1\nUnit,kWh\n" + header + first + "\nMeter,B2\nUnit,kWh\n" + header + second, want: twoMeters},
		{name: "meters under a flag", text: "Meter A1\n" + header + first + "Meter B2\n" + header + second, options: Options{Meter: "m"}, want: both("kWh (Meter A1)", "kWh (Meter B2)")},
		{name: "other columns", text: "Power\n" + header + first + "Gas\nm3,time\n3,2024-05-14 09:00\n4,2024-05-14 10:00\n", want: both("kWh (Power)", "m3 (Gas)")},
		{name: "other values", text: header + first + "time,m3\n" + second, want: both("kWh", "m3")},
		{name: "far down", text: "In\n" + header + long + "Out\n" + header + second,
			want: append(slices.Repeat([]string{"* kWh (In)=*"}, 2000), hours("m", "kWh (Out)=3", "kWh (Out)=4")...)},

		{name: "months", text: "Usage May 2024\n" + header + first + "Usage June 2024\n" + header + later, want: oneSeries},
		{name: "a logger's restarts", text: "# started\n" + header + first + "# restarted\n" + header + later, want: oneSeries},
		{name: "an export twice", text: header + first + header + first, want: slices.Repeat(hours("m", "kWh=1", "kWh=2"), 2)},
		{name: "a column of meters", text: "North\nmeter," + header + rowsOf("A1,"+atHour, "1", "2") + "South\nmeter," + header + rowsOf("B2,"+atHour, "3", "4"), want: twoMeters},
		{name: "a line of noise", text: header + first + "reboot\n" + later, want: slices.Insert(slices.Clone(oneSeries), 2, "bad: line 4: *")},
		{name: "a damaged row above a title", text: "In\n" + header + first + "2024-05-1,9x,5\nOut\n" + header + second, want: slices.Insert(both("kWh (In)", "kWh (Out)"), 2, "bad: line 5: *")},
	})
}

func TestHeaderOfSeveralRows(t *testing.T) {
	file := func(name, header, cells string, want ...string) sampleFile {
		return sampleFile{name: name, text: header + "\n2024-01-31 12:00," + cells + "\n", want: want}
	}
	const at = " 2024-01-31T12:00:00Z "
	const inverters = "Typ,Roof 5,Roof 3\nSeriennummer,A-1,A-2\nMessgröße,Ertrag,Ertrag\nZeit,[Wh],[Wh]"
	named := file("meters under a flag", inverters, "1,2", noon+"A-1 Ertrag [Wh]=1 A-2 Ertrag [Wh]=2")
	named.options.Meter = "m"
	chosen := file("a column by one row's name", inverters, "1,2", noon+"[Wh] (column 3)=2")
	chosen.options.ValueColumns = []string{"[Wh] (column 3)"}
	checkFiles(t, []sampleFile{
		file("meters", inverters, "1,2", "A-1"+at+"Ertrag [Wh]=1", "A-2"+at+"Ertrag [Wh]=2"), named, chosen,
		file("rows with no labels", "sep=,\n\n,Roof,Roof,Shed\n,2100000001,2100000001,2100000002\n,Yield,Power,Yield\n,Counter,Analog,Counter\nyyyy-MM-dd HH:mm,kWh,kW,kWh", "1,2,3",
			"2100000001"+at+"Yield kWh=1 Power kW=2", "2100000002"+at+"Yield kWh=3"),
		file("one column", ",2100000001\n,Yield\n,Counter\nyyyy-MM-dd,[Wh]", "1", "2100000001"+at+"Yield [Wh]=1"),
		file("groups", "Report\n,Power,,Gas,\nDay,Index,Used,Index,Used", "1,2,3,4", noon+"Power Index=1 Power Used=2 Gas Index=3 Gas Used=4"),
		file("the time's name in the row of groups", "Date,Power,,Gas,\n,Index,Used,Index,Used", "1,2,3,4", noon+"Power Index=1 Power Used=2 Gas Index=3 Gas Used=4"),
		file("meters under the names", "Time,Yield,Yield\nSerial,A-1,A-2\nUnit,Wh,Wh", "1,2", "A-1"+at+"Yield Wh=1", "A-2"+at+"Yield Wh=2"),
		file("units under other names", ",Import,Export\nTime,kWh,kWh", "1,2", noon+"Import kWh=1 Export kWh=2"),

		file("metadata above one unit", "Customer,Smith\nMeter,77\nTime,kWh", "1", noon+"kWh=1"),
		file("metadata in pairs", "Meter,77,Tariff,Night\nTime,a,b,c", "1,2,3", noon+"a=1 b=2 c=3"),
		file("units that tell nothing apart", "Time,a,a\n,kWh,kWh", "1,2", noon+"a=1 a (column 3)=2"),
		file("a channel above one unit", "Meter,77\nChannel,Import\nUnit,kWh\nTime,kWh", "1", noon+"kWh=1"),
		file("blank lines between", strings.ReplaceAll(inverters, "\n", "\n\n"), "1,2", "A-1 *", "A-2 *"),
		file("a row that cannot be read", strings.Replace(inverters, "Serien", "\xd1\xe5\xf0\xe8\xe9", 1), "1,2", "refused: *line 2: *--encoding"),
		file("groups above names that differ", ",Power,Gas\nTime,used,burnt", "1,2", noon+"used=1 burnt=2"),
		file("units under names that differ", "Time,in,out\n,kWh,kWh", "1,2", noon+"in=1 out=2"),
		{name: "the order of dates", text: "dd/MM/yyyy;kWh\n01/02/2024;1\n", want: []string{"m 2024-02-01T*"}},
	})
}

func TestExactTimeBesideLocal(t *testing.T) {
	const row = "\n2024-01-31 13:00,1706702400,1\n"
	same := []string{noon + "moment=1706702400 a=1"}
	checkFiles(t, []sampleFile{
		{name: "under any name", text: "time,moment,a" + row, want: same, summary: `column "moment"`},
		{name: "as with the zone", text: "time,moment,a" + row, options: Options{Zone: zone(t, "Europe/Paris")}, want: same},
		{name: "in milliseconds, beside two columns", text: "Datum;Uhrzeit;ms;a\n01.02.2024;07:00;1706788800000;1\n", want: []string{"m 2024-02-01T12:00:00Z *"}},
		{name: "with seconds that the local time lacks", text: "time,x,a\n2024-01-31 17:30,1706702407,1\n", want: []string{"m 2024-01-31T12:00:07Z *"}},
		{name: "with a zone", text: "start,iso,a\n2024-01-31 13:00,2024-01-31T12:00:00Z,1\n", want: []string{noon + "*"}},
		{name: "the end of the interval", text: "start,end,a\n2024-01-31 12:00,1706706000,1\n", want: []string{noon + "*"}},
		{name: "a counter", text: "time,Wh,a\n2024-01-31 12:00,1706703511,1\n", want: []string{noon + "*"}},
		{name: "overruled", text: "time,moment,a" + row, options: Options{TimeColumn: "time"}, want: []string{"m 2024-01-31T13:00:00Z *"}},
		{name: "a zone's name and offset", text: "time,a\n2024-01-31 13:00:00 CET+0100,1\n", want: []string{noon + "a=1"}},
	})
}

func TestNoHeader(t *testing.T) {
	twice := func(name, row, want string) sampleFile {
		return sampleFile{name: name, text: row + "\n" + row + "\n", want: []string{want, want}, summary: "there is no header"}
	}
	checkFiles(t, []sampleFile{
		twice("a time and a number", "2024-01-31 12:00,1.5", noon+"column 2=1.5"),
		twice("a date and a time apart", "31.01.2024;12:00;1,5;ok", noon+`column 3=1.5 column 4="ok"`),
		twice("the number first", "1.5\t2024-01-31T12:00Z", noon+"column 1=1.5"),
		twice("a serial number", "E0012345,2024-01-31 12:00,1", "E0012345 2024-01-31T12:00:00Z column 3=1"),
		{name: "Unix times beside words", text: "1706702400,ok,1\n1706702401,ok,2\n", want: []string{noon + `column 2="ok" column 3=1`, "*"}},
		{name: "under a title", text: "# my meter\n20240131,7\n20240201,8\n", want: []string{"m 2024-01-31T00:00:00Z column 2=7", "*=8"}, summary: "above the header (line 1)"},
		{name: "a damaged row", text: "2024-01-31 12:00,1\n2024-01-31 12:00,2\nsoon,3\n2024-01-31 12:00,4\n", want: []string{"*=1", "*=2", "bad: line 3: *", "*=4"}},
		{name: "columns by flag", text: "x,1706702400,1,2\n", options: Options{MeterColumn: "1", TimeColumn: "2", ValueColumns: []string{"4"}}, want: []string{"x 2024-01-31T12:00:00Z column 4=2"}},
		{name: "an open date", text: "01/02/2024,1\n", want: []string{"refused: *--date-order*"}},
	})
}

func TestForeignLineProtocol(t *testing.T) {
	line := func(name, text, want string) sampleFile {
		return sampleFile{name: name, text: text + " 1706702400000000000\n", want: []string{noon + want}}
	}
	checkFiles(t, []sampleFile{
		line("tags that collect writes too", "p,hub=a,hub_id=b,meter=m,repeat=2 w=1", `measurement="p" hub="a" hub_id="b" repeat="2" w=1`),
		{name: "old Mac line ends", text: "p,meter=m w=1 1706702400000000000\r", want: []string{noon + "*"}},
		line("collect's own, with the measurement encoded", "%72eading,hub=a,hub_id=b,meter=m %77=1", "w=1"),
		line("collect's measurement", "reading,hub=a,meter=m w=1", `hub="a" w=1`),
		line("escapes", `p,meter=m,t=5%25\n w%41="C:\new\\\"",nulls="x"`, `measurement="p" t="5%25\\n" w%41="C:\\new\\\"" nulls="x"`),
		line("a measurement with signs, and no meter", `home.power\ a=b my\ w=.5,x=1.,y=-3i`, `measurement="home.power a=b" my w=0.5 x=1 y=-3`),
	})
}
