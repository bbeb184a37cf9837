package file

import (
	"io"
	"slices"
	"strings"
	"testing"
)

func TestJSONDocuments(t *testing.T) {
	times := strings.NewReplacer("T1", `"2024-05-14T09:00:00Z"`, "T2", `"2024-05-14T10:00:00Z"`)
	doc := func(name, text string, want ...string) sampleFile {
		return sampleFile{name: name, text: times.Replace(text), want: want}
	}
	a, value := hours("m", "a=1.50", "a=2"), hours("m", "value=1.50", "value=2")
	const list, other = `[{"t":T1,"a":1.50},{"t":T2,"a":2}]`, `[{"t":T1,"a":3},{"t":T2,"a":4}]`
	series := func(x, y string) []string { return slices.Concat(hours(x, "a=1.50", "a=2"), hours(y, "a=3", "a=4")) }
	checkFiles(t, []sampleFile{
		doc("an array", list, a...),
		doc("on one line, among metadata", `{"time":T2,"count":2,"tags":["x"],"data":{"rows":`+list+`},"next":null}`+"\n", a...),
		doc("opened on its first line", "{\"data\": [\n"+list[1:]+"}", a...),
		doc("objects over several lines", "{\n\"t\":T1,\n\"a\":1.50\n}\n{\n\"t\":T2,\n\"a\":2\n}\n", a...),
		doc("a page a line", `{"r":[{"t":T1,"a":1.50}]}`+"\n"+`{"r":[{"t":T2,"a":2}]}`, a...),
		doc("numbers as text", `[{"t":T1,"a":"1.500","id":"007"}]`, hours("m", `a=1.500 id="007"`)...),
		doc("nested keys", `[{"span":{"end":T2,"start":T1},"p":[1,2]}]`, hours("m", "span.end=* p.0=1 p.1=2")...),
		doc("Unix times", `[{"ts":1715677200000,"a":1.50}]`, a[0]),
		doc("pairs", `{"data":[[1715677200,1.50],[1715680800,2]]}`, value...),
		doc("pairs with names", `{"columns":["time","a"],"values":[[T1,1.50],[T2,2]]}`, a...),
		doc("keyed by time", `{"wh":{T1:1.50,T2:2}}`, value...),
		doc("keyed by number", `{"data":{"0":{"t":T1,"a":1.50},"1":{"t":T2,"a":2}}}`, a...),
		doc("arrays side by side", `{"hourly":{"time":[T1,T2],"a":[1.50,2]}}`, a...),
		doc("a meter after its list", `[{"rows":`+list+`,"meterId":"x"},{"rows":`+other+`,"meterId":"y"}]`, series("x", "y")...),
		doc("lists with a kind", `{"meters":[{"type":"In","values":`+list+`},{"type":"Out","values":`+other+`}]}`, series("m In", "m Out")...),
		doc("lists by key", `{"in":`+list+`,"out":`+other+`,"alerts":[{"t":T1,"text":"hi"}]}`, series("m in", "m out")...),
		doc("a meter in the first row alone", `[[{"entity_id":"x",`+list[2:]+`,[{"entity_id":"y",`+other[2:]+`]`, series("x", "y")...),
		doc("a unit, and a gap", `{"unit":"Wh","values":[{"t":T1,"a":1},{"t":T2,"a":null}]}`, hours("m", `a=1 unit="Wh"`)...),
		doc("a list inside one reading", `[{"t":T1,"a":1,"events":[{"t":T1}]},{"t":T2,"a":2}]`, hours("m", "a=1 events.0.t=*", "a=2")...),
		doc("a list for each day", `[{"date":"2024-05-14","rows":[{"time":"09:00","a":1.50},{"time":"10:00","a":2}]},{"date":"2024-05-15","rows":[{"time":"00:00","a":3},{"time":"01:00","a":null}]}]`,
			a[0], a[1], "m 2024-05-15T00:00:00Z a=3"),
		doc("a collection", `[{"hub":"n","hub_id":"i","meter":"m","time":T1,"values":{"a":1.50,"b":"1"},"received":T2}]`, hours("m", `a=1.50 b="1"`)...),
		doc("a line with a list stays a reading", `{"meter":"m","time":T1,"log":[{"t":T2,"a":1}]}`, hours("m", "log.0.t=* log.0.a=1")...),
		doc("a bad row", "[\n{\"t\":T1,\"a\":1.50},\n{\"t\":\"soon\",\"a\":9}]", a[0], "bad: line 3: *"),
		doc("an open date", `[{"date":"01/02/2024","a":1}]`, "refused: *--date-order*"),
		doc("cut short", "[\n"+list[1:len(list)-1], "refused: m.csv: line 2: the JSON ends*"),
		doc("no times", `[{"a":1}]`, "refused: *no list of readings*--time-column*"),
		doc("too deep", strings.Repeat("[", 1000), "refused: *limit of 32"),
	})
}

type repeated struct{ io.ReadSeeker }

func (r repeated) Read(p []byte) (int, error) {
	n, _ := r.ReadSeeker.Read(p)
	_, _ = endless(' ').Read(p[n:])
	return len(p), nil
}

func TestEndlessDocument(t *testing.T) {
	if got, _ := transcript(t, repeated{strings.NewReader("[{")}, Options{}); !strings.Contains(got[0], "limit of 64 MiB") {
		t.Error(got)
	}
}

func TestGreenButton(t *testing.T) {
	entry := func(self, related, content string) string {
		return `<entry><link rel="self" href="` + self + `"/><link rel="related" href="` + related + `"/><content>` + content + "</content></entry>\n"
	}
	kind := func(self, flow, power string) string {
		return entry(self, "", "<e:ReadingType><e:flowDirection>"+flow+"</e:flowDirection><e:powerOfTenMultiplier>"+power+"</e:powerOfTenMultiplier><e:uom>72</e:uom></e:ReadingType>")
	}
	block := func(self, inside string) string {
		return entry(self, "", "<IntervalBlock><interval><start>1</start></interval><IntervalReading><timePeriod><start>1706702400</start></timePeriod>"+inside+"</IntervalReading></IntervalBlock>")
	}
	feed := func(name, entries string, want ...string) sampleFile {
		return sampleFile{name: name, text: "<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?>\n<!-- \xe9 -->\n<feed>\n" + entries + "</feed>", want: want}
	}
	hourly := entry("", "", "<ReadingType><intervalLength>3600</intervalLength></ReadingType>")
	bare := func(duration string, readings ...string) string {
		return entry("", "", "<IntervalBlock><interval><duration>"+duration+"</duration><start>1706702400</start></interval>"+
			"<IntervalReading>"+strings.Join(readings, "</IntervalReading><IntervalReading>")+"</IntervalReading></IntervalBlock>")
	}
	const five, at = "<value>5</value>", " 2024-01-31T12:00:00Z "
	linked := func(point, kind string) string {
		return entry("U/"+point, "", "<UsagePoint/>") + entry("U/"+point+"/M/"+kind, "T/"+kind, "<MeterReading/>")
	}
	checkFiles(t, []sampleFile{
		feed("blocks before their types", block("U/1/M/2/B/1", five)+block("U/1/M/1/B/1", five)+linked("1", "1")+linked("1", "2")+kind("T/1", "1", "3")+kind("T/2", "19", "-3"),
			noon+"received (Wh)=0.005", noon+"delivered (Wh)=5000"),
		feed("two points", linked("1", "1")+linked("2", "1")+kind("T/1", "1", "0")+block("U/1/M/1/B", five)+block("U/2/M/1/B", five), "m 1"+at+"*", "m 2"+at+"*"),
		feed("series that are alike", linked("1", "1")+linked("1", "2")+kind("T/1", "1", "0")+kind("T/2", "1", "0")+block("U/1/M/1/B", five)+block("U/1/M/2/B", five),
			noon+"delivered (Wh)=5", noon+"delivered #2 (Wh)=5"),
		feed("no links", kind("", "1", "0")+block("", five)+kind("", "4", "-1")+block("", "<value>-50</value>"), noon+"delivered (Wh)=5", noon+"net (Wh)=-5.0"),
		feed("cost and quality", kind("", "", "")+block("", "<cost>819</cost><ReadingQuality><quality>8</quality></ReadingQuality>"+five), noon+`usage (Wh)=5 usage cost=0.00819 usage quality="8"`),
		feed("a bad value", kind("", "1", "0")+block("", "<value>x</value>")+block("", five), `bad: line 5: "x" is not a number`, "*=5"),
		feed("a start with a fraction", kind("", "1", "0")+strings.Replace(block("", five), "400<", "400.25<", 1), "m 2024-01-31T12:00:00.25Z *=5"),
		feed("no timePeriod", hourly+bare("7200", five, "", five)+bare("7200", five, "<timePeriod><start>1706706060</start></timePeriod>"+five, five),
			noon+"usage=5 usage seconds=3600", "bad: *too short*", noon+"*", "m 2024-01-31T13:01:00Z usage=5", "bad: *too short*"),
		feed("no timePeriod, and a missing value", hourly+bare("10800", five, "", five), noon+"*", "m 2024-01-31T14:00:00Z usage=5 *"),
		feed("no timePeriod or length", kind("", "1", "0")+bare("7200", five), "bad: *no intervalLength"),
		feed("no timePeriod or start", hourly+bare("7200", five)+entry("", "", "<IntervalBlock><IntervalReading>"+five+"</IntervalReading></IntervalBlock>"),
			noon+"*", "bad: *gives its start"),
		feed("no type", block("", five), "refused: *no ReadingType*"),
		feed("a wild multiplier", kind("", "1", "999999999")+block("", five), "refused: *powerOfTenMultiplier*"),
		feed("cut short", kind("", "1", "0")+block("", five)+"<entry>", "refused: *"),
		feed("an entity", "&lol;", "refused: *entity*"),
		feed("other XML", "<item/>", "refused: *no Green Button intervals*"),
	})
}

func TestNEM12(t *testing.T) {
	const (
		top = "100,NEM12,202402010000,A,B\n"
		e1  = "200,QX00000001,E1B1,1,E1,N1,7,KWH,720,\n"
		day = "300,20240131,.5,2.10,A,,,20240201000000,\n"
	)
	at := func(first, second string) []string {
		return []string{"QX00000001 2024-01-30T14:00:00Z " + first, "QX00000001 2024-01-31T02:00:00Z " + second}
	}
	plain := at("E1 (kWh)=0.5", "E1 (kWh)=2.10")
	checkFiles(t, []sampleFile{
		{name: "in market time", text: top + e1 + day + "900\n", want: plain, summary: "UTC+10:00"},
		{name: "with no summer time", text: top + e1 + day, options: Options{Zone: zone(t, "Australia/Sydney")}, want: plain, summary: "may be cut short"},
		{name: "in the west", text: top + e1 + day, options: Options{Zone: zone(t, "Australia/Perth")}, want: []string{"* 2024-01-30T16:00:00Z *", "*"}},
		{name: "no first record", text: e1 + day, want: plain},
		{name: "saved by a spreadsheet", text: strings.NewReplacer(",", ";", ".", ",", "\n", ";;\r\n").Replace(top + e1 + day), want: plain},
		{name: "under a title", text: "sep=,\n" + top + e1 + day, want: plain},
		{name: "two channels", text: top + e1 + day + "200,QX00000001,E1B1,2,B1,N1,7,kWh,1440,\n300,20240131,9,A\n", want: append(plain[:2:2], "* B1 (kWh)=9")},
		{name: "qualities", text: top + e1 + "300,20240131,1,2,V\n400,1,1,A\n400,2,2,S14,76\n", want: at("E1 (kWh)=1", `E1 (kWh)=2 E1 (kWh) quality="S14"`)},
		{name: "null data", text: top + e1 + "300,20240131,0,0,N\n", summary: "all values missing"},
		{name: "a value too many", text: top + e1 + "300,20240130,1,2,3,A\n" + day, want: append([]string{"bad: line 3: *2 values*"}, plain...)},
		{name: "a damaged meter record", text: top + e1 + day + "2O0,QX00000002\n" + day, want: append(plain[:2:2], "bad: line 4: *", "bad: line 5: no 200 record*")},
		{name: "in South Australia", text: top + e1 + day, options: Options{Zone: zone(t, "Australia/Adelaide")}, want: plain, summary: "market time"},
		{name: "put from abroad", text: top + e1 + day, options: Options{Zone: zone(t, "Europe/London")}, want: plain},
		{name: "a masked NMI", text: strings.Replace(e1, "QX00000001", "*** (x)", 1) + day, want: []string{"* (x) *=0.5", "*=2.10"}},
		{name: "another kind", text: top + "100,NEM14,202402010000,A,B\n", want: []string{"stopped: *only NEM12 and NEM13*"}},
	})
}

func TestNEM13(t *testing.T) {
	const (
		top    = "100,NEM13,202404090815,A,B\n"
		first  = "250,QX00000001,11,1,11,11,S7,E,0100.4,20240108100000,A,,,0150.9,20240408100000,A,,,101,KWH,20240708,,\n"
		second = "250,QX00000001,11,1,11,11,S7,E,0150.9,20240408100000,A,,,0160,20240708,E64,,,18.2,kWh\n"
		april  = `QX00000001 2024-04-08T00:00:00Z 11 register (kWh)=150.9 equipment_id="S7"`
	)
	quarter := []string{
		`QX00000001 2024-01-08T00:00:00Z 11 register (kWh)=100.4 equipment_id="S7"`,
		"QX00000001 2024-01-08T00:00:00Z 11 (kWh)=101", april,
	}
	checkFiles(t, []sampleFile{
		{name: "two quarters share a read", text: top + first + "550,N,,E,\n" + second + "900\n", summary: "NEM13",
			want: append(quarter[:3:3], april, `* 11 (kWh)=18.2 11 (kWh) quality="E64"`, `* 2024-07-07T14:00:00Z *=160 * quality="E64" *`)},
		{name: "no first record", text: first, want: quarter},
		{name: "saved by a spreadsheet", text: strings.NewReplacer(",", ";", ".", ",").Replace(first), want: quarter},
		{name: "solar", text: strings.Replace(first, ",E,", ",I,", 1), want: []string{"* 11 to grid register (kWh)=*", "* 11 to grid (kWh)=101", "*"}},
		{name: "a rounded time", text: top + strings.Replace(first, "20240408100000", "2.02404E+13", 1) + first,
			want: append([]string{`bad: line 2: "2.02404E+13" is not a time*`}, quarter...)},
		{name: "a comma in the quantity", text: top + strings.Replace(first, ",101,", ",1,010,", 1), want: []string{"bad: line 2: a 250 record needs*"}},
		{name: "cut short", text: top + first[:50], want: []string{"bad: line 2: a 250 record needs*"}},
	})
}
