package api

import (
	"archive/zip"
	"errors"
	"io"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"meshnode/node/reading"
)

func series(n int) []reading.Reading {
	rs := make([]reading.Reading, n)
	for i := range rs {
		rs[i] = reading.Reading{Meter: "m" + strconv.Itoa(i/1000), Time: time.Unix(1709272800+int64(i)*1800, 0).UTC(),
			Values: []reading.Value{{Name: "kwh", Text: strconv.Itoa(i%97) + ".50"}}}
	}
	return rs
}

func awkward() []reading.Reading {
	return []reading.Reading{
		{Meter: "é\x00", Time: time.Date(1900, 1, 1, 0, 0, 0, 999999999, time.UTC), Values: []reading.Value{{Name: "a", Kind: reading.Text}, {Name: "b", Kind: reading.Null}}},
		{Meter: "é\x00", Time: time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC), Values: []reading.Value{{Name: "b", Kind: reading.Bool, Text: "true"}}},
		{Meter: "m", Time: time.Unix(0, 0).UTC(), Values: []reading.Value{{Name: "b", Text: "-1.0e+5"}, {Name: "a", Kind: reading.Text, Text: "1"}}},
	}
}

func TestPutKeepsEveryReadingAsItWas(t *testing.T) {
	f := serve(t, "", nil)
	rs := append(series(40000), awkward()...)
	long := strings.Repeat("x", reading.MaxBytes-10)
	for range 100 { // more than one request may hold
		rs = append(rs, reading.Reading{Meter: "m", Time: rs[0].Time, Values: []reading.Value{{Name: "a", Kind: reading.Text, Text: long}}})
	}
	_, err := f.client.Put(t.Context(), rs)
	must(t, err)
	got := f.readings()
	for i := range got {
		if got[i].Received.IsZero() {
			t.Fatalf("reading %d has no time of arrival", i)
		}
		got[i].Received = time.Time{}
	}
	if !reflect.DeepEqual(got, rs) {
		t.Error("the hub got other readings")
	}
}

func TestWaiting(t *testing.T) {
	f := serve(t, "", nil)
	receipt, err := f.client.Put(t.Context(), series(1))
	must(t, err)
	if err := f.client.WaitProtected(t.Context(), receipt, time.Millisecond, nil); err == nil || !strings.Contains(err.Error(), "no neighbour") {
		t.Errorf("an unprotected put gave %v", err)
	}
	f.expect(t, "POST /v1/readings?wait&timeout=1ms", oneLine, 504, `"protected":false,"error":"stored, but not yet protected: the hub has no neighbour"`)
	close(f.protect)
	must(t, f.client.WaitProtected(t.Context(), receipt, 0, nil))
	f.expect(t, "POST /v1/readings?wait=true", oneLine, 200, `"protected":true`)

	// Numbers start again with each run, so an old receipt would vouch for another put.
	restarted := serve(t, "", nil)
	close(restarted.protect)
	_, err = restarted.client.Put(t.Context(), series(5))
	must(t, err)
	restarted.expect(t, "GET /v1/receipts/"+string(receipt), "", 404, "not from this run")
}

func TestPostingAFile(t *testing.T) {
	f := serve(t, "", nil)
	const csv = "time;kwh\n13/03/2024 06:00;0,125\n"
	f.expect(t, "POST /v1/readings?dry-run", csv, 200, `"stored":0,"summary":{"format":"csv"`)
	f.expect(t, "POST /v1/readings?timezone=UTC", csv, 400, `unknown parameter \"timezone\"`)
	f.expect(t, "POST /v1/readings?tz=Mars", csv, 400, "parameter tz")
	f.expect(t, "POST /v1/readings?format=xml", csv, 400, "xml")
	f.expect(t, "POST /v1/readings", csv, 400, "--data-binary", "Content-Type: multipart/form-data")
	f.expect(t, "POST /v1/readings?tz=Europe/Paris&meter=shed", csv, 200, `"stored":1`)
	rs := f.readings()
	if len(rs) != 1 || rs[0].Meter != "shed" || rs[0].Time.UTC().Hour() != 5 || rs[0].Values[0].Text != "0.125" {
		t.Errorf("stored %v", rs)
	}
	f.expect(t, "POST /v1/readings", oneLine+"{oops\n"+oneLine, 422, `"bad":[{"line":2`)
	if n := len(f.readings()); n != 3 {
		t.Errorf("%d readings are stored", n)
	}
	f.change(func() { f.refusal = Full(errors.New("the disk is full")) })
	f.expect(t, "POST /v1/readings", oneLine, 507, `"stored":0`)
	if _, err := f.client.Put(t.Context(), series(1)); err == nil || err.Error() != "the disk is full" {
		t.Errorf("got %v", err)
	}
}

func TestPostingAnArchive(t *testing.T) {
	var body strings.Builder
	z := zip.NewWriter(&body)
	for _, name := range []string{"shed.json", "barn.json"} {
		w, err := z.Create(name)
		must(t, err)
		_, err = io.WriteString(w, `[{"time":1706702400,"kwh":1.50}]`)
		must(t, err)
	}
	must(t, z.Close())
	f := serve(t, "", nil)
	f.expect(t, "POST /v1/readings", body.String()[:body.Len()-1], 400, "cut short")
	f.expect(t, "POST /v1/readings?part=barn.json", body.String(), 200, `"format":"json","container":"zip","part":"barn.json"`)
	if rs := f.readings(); len(rs) != 1 || rs[0].Meter != "barn" || rs[0].Values[0].Text != "1.50" {
		t.Errorf("stored %v", rs)
	}
}

func TestBadBatchesStoreNothing(t *testing.T) {
	f := serve(t, "", nil)
	good := string(encodeBatch(awkward()))
	for cut := range len(good) {
		f.expect(t, "POST /v1/batches", good[:cut], 400, "error")
	}
	f.expect(t, "POST /v1/batches", good+"x", 400, "malformed")
	f.expect(t, "POST /v1/batches", "\x07"+good[1:], 400, "unknown version 7")
	f.expect(t, "POST /v1/batches", strings.Replace(good, "-1.0e+5", "-1.0x+5", 1), 400, "reading 3")
	if len(f.readings()) > 0 {
		t.Error("readings were stored")
	}
}

func FuzzBatch(f *testing.F) {
	f.Add(encodeBatch(awkward()))
	f.Fuzz(func(t *testing.T, b []byte) {
		rs, err := decodeBatch(b)
		if err != nil {
			return
		}
		if again, err := decodeBatch(encodeBatch(rs)); err != nil || !reflect.DeepEqual(again, rs) {
			t.Errorf("%v came back as %v, %v", rs, again, err)
		}
	})
}
