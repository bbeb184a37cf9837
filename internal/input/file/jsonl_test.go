package file

import (
	"io"
	"strings"
	"testing"
)

func TestJSONLines(t *testing.T) {
	const start = `{"meter":"m","time":"2024-01-31T13:00:00+01:00"`
	line := func(name, rest, want string) sampleFile {
		return sampleFile{name: name, text: "\n" + start + rest + "\r\n" + start + `,"values":{"a":1}}`, want: []string{want, noon + "a=1"}}
	}
	checkFiles(t, []sampleFile{
		line("kinds", `,"hub":"n3","hub_id":"x","received":null,"values":{"a":234.840,"b":"1\u00e9\n","c":true,"d":null}}`, noon+`a=234.840 b="1é\n" c=true d=null`),
		line("nested", `,"values":{"a":{"b":[1,{"c":2}],"d":[]}}}`, noon+`a.b.0=1 a.b.1.c=2 a.d="[]"`),
		line("other keys are values", `, "site" : "x", "values":{"a":1}}`, noon+`site="x" a=1`),
		line("cut short", `,"values":{"a":1`, "bad: line 2: the JSON ends*"),
		line("two objects", `,"values":{"a":1}}{}`, "bad: line 2: expected the end*"),
		line("no values", `,"values":{}}`, "bad: line 2: no values"),
		line("values of another kind", `,"values":[1]}`, `bad: line 2: expected an object for "values"*`),
		line("a bad number", `,"values":{"a":01}}`, "bad: line 2: expected a number*"),
		line("a name twice", `,"values":{"a":1,"a":2}}`, "bad: line 2: two values*"),
		line("the time twice", `,"time":1706702400,"a":1}`, `bad: line 2: "time" is given twice`),
		line("half a character", `,"a":"\ud83d"}`, "bad: line 2: *half*"),
		line("not UTF-8", ",\"a\":\"\xe4\"}", "bad: line 2: *not UTF-8*"),
		line("too deep", `,"a":`+strings.Repeat("[", 100000), "bad: line 2: *limit of 32"),
		line("too wide", `,"a":[`+strings.Repeat("1,", 5000)+"1]}", "bad: line 2: *limit of 1024*"),
		{name: "keys by flag", text: `{"id":7,"ts":1706702400.5,"a":1}`, options: Options{TimeColumn: "ts", MeterColumn: "id"}, want: []string{"7 2024-01-31T12:00:00.5Z a=1"}},
		{name: "the date in another key", text: `{"meter":"m","date":"2024-01-31","time":"12:00","a":1}`, want: []string{"bad: line 1: *--date-column*"}},
		{name: "no meter", text: `{"time":1706702400,"a":1}`, want: []string{noon + "a=1"}, summary: `it is called "m"`},
		{name: "no meter on one line", text: start + `,"a":1}` + "\n" + `{"time":1706702400,"a":1}`, want: []string{noon + "a=1", "bad: line 2: *--meter*"}},
		{name: "keys by their names", text: `{"device":"d","created":"2020-01-01","ts":1706702400,"a":1}` + "\n" + `{"device":"e","ts":1706702400,"a":2}`,
			want: []string{`d 2024-01-31T12:00:00Z created="2020-01-01" a=1`, "e 2024-01-31T12:00:00Z a=2"}},
		{name: "a nested time", text: strings.Repeat(`{"sys":{"unixtime":1706702400},"a":1}`+"\n", 2), want: []string{noon + "a=1", noon + "a=1"}},
		{name: "a device beside a meter by flag", text: `{"device":"d","time":1706702400}`, options: Options{Meter: "m"}, want: []string{noon + `device="d"`}},
		{name: "Unix time beside a local one", text: `{"time":"2024-01-31 13:00","at":1706702400}`, want: []string{noon + "at=1706702400"}},
		{name: "an open date", text: `{"meter":"m","time":"01/02/2024","a":1}`, want: []string{"bad: line 1: *--date-order"}},
		{name: "line protocol of another program", text: "power,meter=m,phase=L\\ 1 w=5i,on=t 1706702400000000000\npower,meter=m w=5 1706702400\n",
			want: []string{noon + `measurement="power" phase="L 1" w=5 on=true`, "bad: line 2: *nanoseconds*"}},
	})
}

// checkLive fails by deadlock if the reader waits for more than it was sent.
func checkLive(t *testing.T, o Options, records ...string) {
	t.Helper()
	from, to := io.Pipe()
	defer to.Close()
	send := func(record string) { go to.Write([]byte(record)) } //nolint:errcheck // Next shows whether it came
	send(records[0])
	r, err := Open(from, o)
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for i, record := range records {
		if i > 0 {
			send(record)
		}
		if _, err := r.Next(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestLiveJSONLines(t *testing.T) {
	const inFold = `{"meter":"m","time":"2021-10-31 02:30","a":1}` + "\n"
	checkLive(t, Options{Zone: zone(t, "Europe/Brussels")}, inFold, inFold)
}
