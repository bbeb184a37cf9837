package file

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// TestExports has made-up readings in the shapes that portals and loggers export.
func TestExports(t *testing.T) {
	in := func(name string) Options { return Options{Zone: zone(t, name)} }
	const period = "012;2024-01-15 00:00:00;2024-01-17 00:00:00;"
	checkFiles(t, []sampleFile{
		{name: "the export's own period in every row", options: in("Europe/Paris"),
			text: "Identifiant PRM;Date de début;Date de fin;Horodate;Valeur\n" + period + "2024-01-15 00:30:00;512\n" + period + "2024-01-15 01:00:00;498\n",
			want: []string{"012 2024-01-14T23:30:00Z * Valeur=512", "012 2024-01-15T00:00:00Z * Valeur=498"}},
		{name: "a query's range in every row",
			text: "_start,_stop,_time,_value\n2024-01-14T10:11:12Z,2024-02-16T10:11:12Z,2024-01-31T12:00:00Z,1\n2024-01-14T10:11:12Z,2024-02-16T10:11:12Z,2024-01-31T13:00:00Z,2\n",
			want: []string{noon + "*", "m 2024-01-31T13:00:00Z *"}},
		{name: "one interval of many meters",
			text: "meter,start,end,read time\na,2024-01-31 12:00,2024-01-31 13:00,2024-02-01 03:11\nb,2024-01-31 12:00,2024-01-31 13:00,2024-02-01 03:12\n",
			want: []string{"a 2024-01-31T12:00:00Z *", "b 2024-01-31T12:00:00Z *"}},
		{name: "days, and when they were written down", text: "date,kwh,updated_at\n2024-01-15,10.5,2024-02-01 03:11:09\n", want: []string{"m 2024-01-15T00:00:00Z *"}},
		{name: "created at the time of the reading", text: "date,kwh,created_at\n2024-01-31,10.5,2024-01-31 12:00\n", want: []string{noon + "*"}},
		{name: "created, beside another date", text: "contract date,kwh,created_at\n2020-01-01,10.5,2024-01-31 12:00\n", want: []string{noon + "*"}},
		{name: "days, and the time of their peak", text: "Date,kWh,Peak time\n2024-01-15,10.5,18:15\n", want: []string{`m 2024-01-15T00:00:00Z kWh=10.5 Peak time="18:15"`}},
		{name: "Unix time beside one without a zone", text: "Time,Unix,Aggregate\n2024-01-31 13:00:00,1706702400,523\n", want: []string{noon + "*"}},
		{name: "dates and times in digits", text: "Date,Time,kWh\n20240131,0000,1\n20240131,0015,2\n", want: []string{"m 2024-01-31T00:00:00Z kWh=1", "m 2024-01-31T00:15:00Z kWh=2"}},
		{name: "dates in digits alone", text: "Date,kWh\n20240131,1\n", want: []string{"m 2024-01-31T00:00:00Z kWh=1"}, summary: "at midnight"},
		{name: "dates in digits and hours by number", text: "Date,Time,kWh\n20240131,1,1\n", want: []string{`refused: *column "Time"*13:30*`}},
		{name: "half hours by number", text: "Settlement Date,Settlement Period,kWh\n2024-01-31 00:00:00,1,5\n2024-01-31 00:00:00,2,5\n", want: []string{`refused: *column "Settlement Period"*13:30*`}},
		{name: "days with a period's number", text: "date,period,kWh\n2024-01-31,1,5\n2024-02-01,2,5\n", want: []string{"m 2024-01-31T*", "m 2024-02-01T*"}},
		{name: "dates as headings", text: "Date et heure;W\n15/01/2024;\n23:30:00;498\n23:00:00;498\n", want: []string{"refused: *give every row its date"}},
		{name: "dates across the columns", text: "entity_id,type,unit,2024-01-15T00:00Z,2024-01-15T01:00Z\nsensor.a,grid,kWh,0.5,0.6\n", want: []string{"refused: *line 1*transpose*"}},
		{name: "meters by their point", text: "Mittauspisteen tunnus;Alkuaika;Määrä\n643000000000000001;2024-01-31T12:00:00Z;0,510000\n", want: []string{"643000000000000001 2024-01-31T12:00:00Z Määrä=0.510000"}},
	})
}

func TestWhichDayMidnightIsDatedBy(t *testing.T) {
	file := func(name string, times []string, want ...string) sampleFile {
		for i := range want {
			want[i] = "m 2024-01-" + want[i] + ":00Z a=1"
		}
		return sampleFile{name: name, text: "date,time,a\n2024-01-" + strings.Join(times, ",1\n2024-01-") + ",1\n", want: want}
	}
	ending := file("the day it ends", []string{"15,23:30", "15,00:00", "16,00:30"}, "15T23:30", "16T00:00", "16T00:30")
	ending.summary = "as on line 3, so it is read as 24:00"
	checkFiles(t, []sampleFile{
		ending,
		file("newest first", []string{"16,00:30", "15,00:00", "15,23:30"}, "16T00:30", "16T00:00", "15T23:30"),
		file("the day it starts", []string{"15,23:30", "16,00:00", "16,00:30"}, "15T23:30", "16T00:00", "16T00:30"),
		file("a day again for another register", []string{"15,23:30", "15,00:00", "15,00:30"}, "15T23:30", "15T00:00", "15T00:30"),
	})
}

func TestADayARow(t *testing.T) {
	header, cells, want := "Customer;Category;date", "", []string(nil)
	for n := 1; n <= 12; n++ {
		header += fmt.Sprintf(";%d:00", 2*n%24)
		cells += fmt.Sprintf(";0,%02d0", n)
		want = append(want, fmt.Sprintf(`7 2012-07-%dT%02d:00:00Z value=0.%02d0 Category="GC"`, 12+(14+2*n)/24, (14+2*n)%24, n))
	}
	header += ";Quality\n"
	day := "7;GC;13/07/2012" + cells + ";\n"
	sydney := Options{Zone: zone(t, "Australia/Sydney")}
	checkFiles(t, []sampleFile{
		{name: "ending at midnight", text: header + day, options: sydney, want: want, summary: `columns "2:00" to "0:00"`},
		{name: "a gap", text: header + strings.Replace(day, "0,010", "", 1), options: sydney, want: want[1:], summary: "values missing"},
		{name: "a bad row", text: header + day + "7;GC;31/06/2012" + cells + "\n" + day, options: sydney, want: slices.Concat(want, []string{"bad: line 3: *"}, want)},
		{name: "columns out of order", text: strings.Replace(header, ";4:00", ";1:00", 1) + day, want: []string{"7 2012-07-13T00:00:00Z * 1:00=0.020 *"}, summary: "at midnight"},
	})
}

func TestValueColumns(t *testing.T) {
	only := func(names ...string) Options { return Options{ValueColumns: names} }
	const (
		text  = "time;register;kwh;price\n2024-01-31 12:00;in;1;1,234\n"
		sides = "time,kwh,time,gas\n2024-01-31 11:55,1.5,2024-01-31 12:00,7.5\n"
	)
	checkFiles(t, []sampleFile{
		{name: "by name and number", text: text, options: only("KWH", "2"), want: []string{noon + `register="in" kwh=1`}, summary: `leaves out "price"`},
		{name: "rows that become equal", text: text + "2024-01-31 12:00;out;1;2\n", options: only("kwh"), want: []string{noon + "kwh=1", noon + "kwh=1"}, summary: "line 3 has the meter and time of the row before"},
		{name: "unknown", text: text, options: only("gas"), want: []string{`refused: *--value-column "gas"*"kwh"*`}},
		{name: "the time", text: text, options: only("time"), want: []string{`refused: *--value-column "time"*names the time*`}},
		{name: "JSON Lines", text: `{"time":1706702400,"a":1}`, options: only("a"), want: []string{"refused: *--value-column is for a CSV*"}},
		{name: "a collection", text: "hub,meter,time,name,value,part\nn,m,2024-01-31T12:00:00Z,a,1,1\n", options: only("value"), want: []string{"refused: *--value-column is for a CSV*"}},
		{name: "series side by side", text: sides, want: []string{"refused: *columns 1 and 3*--time-column and --value-column"}},
		{name: "one of those series", text: sides, options: Options{TimeColumn: "3", ValueColumns: []string{"gas"}}, want: []string{noon + "gas=7.5"}},
	})
}
