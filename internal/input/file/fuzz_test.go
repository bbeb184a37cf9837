package file

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"meshnode/node/reading"
)

// seeds has a small file of each format.
var seeds = []string{
	"Title\nDate;Time;a;EAN\n31.10.2021;02:00;1,5;=\"7\"\n31.10.2021;02:00;\"x\ny\";7\n",
	"hub,meter,time,name,value,part,hub_id,received\nh,m,2024-01-31T12:00:00Z,a,'1,1,i,\n",
	`{"meter":"m","time":"1 Feb 2024 1:00 PM","values":{"a":[1,{"b":"\u00e9"}]}}`,
	"reading,hub=h,meter=m\\ %41 a=1,b=\"x\\\"\",nulls=\"c,d\" 1706702400000000000\n",
	"\xff\xfet\x00,\x00a\x00\n\x00",
	telegram,
	"In\n,a,,b\nfrom,to,x,x\n2024-01-01,2024-01-02,1,2\n2024-01-02,2024-01-03,1,2\n2024-01-01,2024-01-03,2,4\nOut\ntime,y\n2024-01-01,3\n",
	`{"unit":"W","columns":["t","v"],"a":[[1706702400,1]],"b":{"2024-01-01":{"x":1}},"c":{"time":["2024-01-01"],"y":[1]},"d":[{"t":"2024-01-01","z":"1"}]}`,
	"100,NEM12\n200,QX00000001,E1,1,E1,N1,7,kWh,720\n300,20240131,1,2,V\n400,1,2,A\n900\n",
	"<feed><entry><ReadingType/></entry><entry><IntervalBlock><IntervalReading><timePeriod><start>1</start></timePeriod><value>1</value></IntervalReading></IntervalBlock></entry></feed>",
}

// TestSplicedFiles needs every reading to be valid, and no panic, whatever a file is pieced together from.
func TestSplicedFiles(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	sheet := cellsOf(",a,\ntime,kWh,kWh\n@45322.5,#1,#2\nOut\ntime,m3\n@45322.5,#3")
	splice := func(text string) string {
		for range 1 + rng.IntN(3) {
			to, from := rng.IntN(len(text)), rng.IntN(len(text))
			text = text[:to] + text[from:min(len(text), from+1+rng.IntN(30))] + text[min(len(text), to+rng.IntN(10)):]
		}
		return text
	}
	read := 0
	for i := range *splices {
		text := splice(seeds[i%len(seeds)])
		if i%20 == 0 {
			text = xlsx("S", splice(sheet))
		}
		if _, s := transcript(t, strings.NewReader(text), Options{}); s.Readings > 0 {
			read++
		}
	}
	if read < *splices/10 {
		t.Errorf("only %d files got as far as a reading", read)
	}
}

var splices = flag.Int("splices", 1000, "how many files TestSplicedFiles tries")

func FuzzOpen(f *testing.F) {
	for _, seed := range seeds {
		f.Add(seed)
	}
	brussels := zone(f, "Europe/Brussels")
	f.Fuzz(func(t *testing.T, text string) {
		transcript(t, strings.NewReader(text), Options{Zone: brussels})
	})
}

// FuzzJSON holds the scanner to encoding/json's grammar.
func FuzzJSON(f *testing.F) {
	f.Add(`{"a":[1.0e+1,"\u00e9\\",null],"b":{}}`)
	f.Fuzz(func(t *testing.T, value string) {
		line := `{"meter":"m","time":1706702400,"x":` + value + "}"
		d := newJSONDecoder(&input{})
		d.text = line
		if err := d.reading(&row{}); err == nil && !json.Valid([]byte(line)) {
			t.Fatalf("took %q", line)
		}
	})
}

func FuzzRoundTrip(f *testing.F) {
	f.Add("m", "a b", "=1+1")
	f.Fuzz(func(t *testing.T, meter, name, text string) {
		r := reading.Reading{Meter: meter, Time: time.Unix(1706702400, 0).UTC(), Values: []reading.Value{{Name: name, Kind: reading.Text, Text: text}}}
		if r.Validate() != nil {
			return
		}
		for _, format := range []string{"csv", "jsonl", "influx"} {
			checkRoundTrip(t, format, []reading.Reading{r})
		}
	})
}

func BenchmarkRead(b *testing.B) {
	const rows = 500_000
	rs := make([]reading.Reading, rows)
	table := []byte("LCLid,tstp,energy(kWh/hh)\n")
	for i := range rs {
		r := reading.Reading{Meter: fmt.Sprintf("MAC%06d", i/5000), Time: time.Unix(1356998400+int64(i%4000)*1800, 0).UTC(),
			Values: []reading.Value{{Name: "kwh", Text: fmt.Sprintf("%d.%03d", i%3, i%997)}}}
		rs[i], table = r, fmt.Appendf(table, "%s,%s, %s \n", r.Meter, r.Time.Format(time.DateTime), r.Values[0].Text)
	}
	run := func(name string, file []byte, o Options) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(file)))
			b.ReportAllocs()
			for b.Loop() {
				r, err := Open(bytes.NewReader(file), o)
				for err == nil {
					_, err = r.Next()
				}
				if err != io.EOF { //nolint:errorlint // Next returns it bare
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(rows*b.N)/b.Elapsed().Seconds(), "readings/s")
		})
	}
	run("table", table, Options{})
	run("table-tz", table, Options{Zone: zone(b, "Europe/London")})
	for _, format := range []string{"csv", "jsonl", "influx"} {
		run(format, write(b, format, rs), Options{})
	}
}
