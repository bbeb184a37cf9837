package mqtt

import (
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"meshnode/internal/input/batch"
	"meshnode/node/reading"
)

// arrived is 02:31 in Amsterdam, for the first of two times that night.
var arrived = time.Date(2024, 10, 27, 0, 31, 0, 0, time.UTC)

func show(r reading.Reading) string {
	words := []string{r.Time.UTC().Format(time.RFC3339Nano)}
	if r.Time.Equal(r.Received) {
		words[0] = "now"
	}
	for _, v := range r.Values {
		words = append(words, v.Name+"="+map[reading.Kind]string{reading.Text: "'", reading.Null: "null"}[v.Kind]+v.Text)
	}
	return strings.Join(words, " ")
}

func TestPayloads(t *testing.T) {
	zone, err := time.LoadLocation("Europe/Amsterdam")
	if err != nil {
		t.Fatal(err)
	}
	deep := strings.Repeat("[", 40) + strings.Repeat("]", 40)
	for _, c := range []struct{ payload, want, flaw string }{
		{`{"Time":"2024-07-01T12:00:00","ENERGY":{"Total":234.840,"Power":[5,0]}}`, "2024-07-01T10:00:00Z ENERGY.Total=234.840 ENERGY.Power.0=5 ENERGY.Power.1=0", ""},
		{`{"params":{"ts":1719835200.25,"em:0":{"n":null,"errors":[]}}}`, "2024-07-01T12:00:00.25Z params.em:0.n=null params.em:0.errors='[]", ""},
		{`{"last_seen":1719835200123,"on":true,"big":12345678901234567890123}`, "2024-07-01T12:00:00.123Z on=true big=12345678901234567890123", ""},
		{`{"time":"2024-07-01T12:00:00-05:00"}`, "2024-07-01T17:00:00Z time='2024-07-01T12:00:00-05:00", ""},
		{`{"Time":"2024-10-27T02:30:00","a":1}`, "2024-10-27T00:30:00Z a=1", ""},
		{`{"Time":"2024-10-27T03:00:00","a":1}`, "2024-10-27T02:00:00Z a=1", ""},
		{`{"Time":"1970-01-01T00:00:09","a":1}`, "now Time='1970-01-01T00:00:09 a=1", ""},
		{`{"Time":"2000-01-01T00:00:09","a":1}`, "now Time='2000-01-01T00:00:09 a=1", ""},
		{`{"time":"01/02/2024 10:00","ts":1000000000}`, "now time='01/02/2024 10:00 ts=1000000000", ""},
		{`{"a.b":1,"a":{"b":2},"":3}`, "now a.b=1 a.b#2=2 value=3", ""},
		{`[1,{"a":2}]`, "now 0=1 1.a=2", ""},
		{`{"up":9,"t":1719835200,"data":{"P":5}}`, "2024-07-01T12:00:00Z up=9 data.P=5", ""},
		{`{"t":21.5,"a":1}`, "now t=21.5 a=1", ""},
		{"{\"id\":\"a\\\"\x01\n\\\x02\",\n\"P\":5}", "now id='a\"\x01\n\\\x02 P=5", ""},
		{" 1.50\n", "now value=1.50", ""},
		{"ON\x00", "now value='ON", ""},
		{`"007"`, "now value='007", ""},
		{"", "now", ""},
		{`{"a":nan}`, `now unreadable='{"a":nan}`, "not JSON"},
		{deep, "now unreadable='" + deep, "deeper"},
		{"{\"Total\":1.50,\"Unit\":\"\xb0C\"}", "now Total=1.50 Unit='\ufffdC", ""},
		{"\xff\x01", "now", "UTF-8"},
		{"[" + strings.Repeat("1,", 40000) + "1]", "now", "limit of 1024"},
	} {
		r, err := message{topic: "t", payload: []byte(c.payload), arrived: arrived}.reading(zone)
		if show(r) != c.want || (err == nil) != (c.flaw == "") || err != nil && !strings.Contains(err.Error(), c.flaw) {
			t.Errorf("%.80s: got %.200s and %v", c.payload, show(r), err)
		}
	}
	if at, _ := parseTime("2024-10-27T02:30:00", zone, arrived.Add(time.Hour)); at.Hour() != 1 {
		t.Errorf("the second 02:30 is %v", at)
	}
}

func TestFilters(t *testing.T) {
	for filter, want := range map[string]bool{"#": true, "a/b/#": true, "a/+": true, "$share/g/a/b": true, "a": false, "a/b/+": false, "+/c": false} {
		if matches(filter, "a/b") != want {
			t.Errorf("%s: want %t", filter, want)
		}
	}
}

// Every pair of short filters, against every short topic.
func TestDisjointFiltersSelectEachTopicOnce(t *testing.T) {
	filters, topics := []string{"#"}, []string{}
	for _, a := range []string{"", "a/", "b/", "+/", "a/a/", "a/+/", "+/b/"} {
		for _, b := range []string{"a", "b", "+", "#"} {
			if filters = append(filters, a+b); !strings.ContainsAny(a+b, "+#") {
				topics = append(topics, a+b, a+b+"/b")
			}
		}
	}
	for _, a := range filters {
		for _, b := range filters {
			given := []string{a, "b/b/b", b}
			for _, topic := range topics {
				count := func(filters []string) int {
					return len(slices.DeleteFunc(slices.Clone(filters), func(f string) bool { return !matches(f, topic) }))
				}
				if n := count(disjoint(given)); n > 1 || n == 0 && count(given) > 0 {
					t.Fatalf("%q become %q, which select %s %d times", given, disjoint(given), topic, n)
				}
			}
		}
	}
	if apart := []string{"#", "$SYS/#", "$share/g/a"}; !slices.Equal(disjoint(apart), apart) {
		t.Errorf("got %q", disjoint(apart))
	}
}

func TestALoginGoesOnlyToItsOwnBroker(t *testing.T) {
	in := Config{URL: "mqtt://one", Username: "u", Password: "secret"}
	for address, want := range map[string]string{"one:1883": "secret", "u@one": "secret", "two": "", "one:1884": "", "v@one": ""} {
		if got := in.Beside(address).Password; got != want {
			t.Errorf("%s gets the password %q", address, got)
		}
	}
}

func TestBadConfigurations(t *testing.T) {
	all := []string{"#"}
	for want, c := range map[string]Config{
		"address is not": {URL: "http://u:secret@host", Topics: all},
		"HOST[:PORT]":    {URL: "mqtt://u:secret@host:99999", Topics: all},
		"no topic":       {URL: "u:secret@host"},
		"not a filter":   {URL: "host", Topics: []string{"a/#/b"}},
		"does not start": {URL: "host", Topics: all, CAFile: "ca.pem"},
		"no PEM":         {URL: "mqtts://host", Topics: all, CAFile: "config.go"},
	} {
		if err := c.Check(); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error()+c.Source(), "secret") {
			t.Errorf("%s: got %v for %s", want, err, c.Source())
		}
	}
}

func FuzzPayload(f *testing.F) {
	f.Add("t", []byte(`{"Time":"2024-07-01T12:00:00","a":{"b":[1.0,null,"x",{}]},"ts":1719835200.25}`))
	f.Add("", []byte("12.5"))
	f.Fuzz(func(t *testing.T, topic string, payload []byte) {
		r, flaw := message{topic: topic, payload: payload, retained: true, arrived: arrived}.reading(time.UTC)
		if err := r.Validate(); len(r.Values) > 0 && err != nil {
			t.Error(err)
		}
		if len(r.Values) == 0 && flaw == nil && strings.ContainsAny(string(payload), "0123456789") {
			t.Error("a payload was dropped in silence")
		}
	})
}

func TestAFactoryClockIsNotedUntilItIsSet(t *testing.T) {
	s := &subscriber{counters: new(batch.Counters), log: slog.New(slog.DiscardHandler)}
	for _, c := range []struct {
		topic, time string
		noted       bool
	}{{"a", "2000-01-01T00:00:09", true}, {"b", "2024-07-01T12:00:00", true}, {"a", "2024-07-01T12:00:00", false}} {
		r, _ := message{topic: c.topic, payload: []byte(`{"Time":"` + c.time + `","w":1}`), arrived: arrived}.reading(nil)
		s.watchClock(r)
		if notice := s.counters.Doubted(); strings.HasPrefix(notice, `topic "a": the meter's clock`) != c.noted {
			t.Errorf("after %+v the notice is %q", c, notice)
		}
	}
}
