package api

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/output/export"
	"meshnode/internal/segment"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// holding returns a source of n readings. Its collections are incomplete
// without a hub, and hand the query's state back.
func holding(t testing.TB, n int) export.Source {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	bodies, err := segment.Pack(series(n), nil)
	must(t, err)
	return func(_ context.Context, q export.Query, sink export.Sink) (export.Answer, error) {
		if len(q.Hubs) > 0 {
			return export.Answer{}, errors.New("no hub is called " + q.Hubs[0])
		}
		for i, body := range bodies {
			s, err := segment.Parse(body.Sign(key, 1, uint64(i*n)))
			if err == nil {
				err = sink(reading.Origin{Name: "a", ID: ident.Of(key).String()}, s)
			}
			if err != nil {
				return export.Answer{}, err
			}
		}
		return export.Answer{Collection: report.Collection{Complete: len(q.Without) == 0}, State: q.State}, nil
	}
}

func TestCollectingThroughAHub(t *testing.T) {
	f := serve(t, "", holding(t, 30))
	var got []reading.Reading
	answer, err := f.client.Collect(t.Context(), export.Query{State: json.RawMessage(`{"x":1}`)}, func(_ reading.Origin, s segment.Segment) error {
		rs, err := s.Readings(nil)
		for _, r := range rs {
			got = append(got, reading.Reading{Meter: r.Meter, Time: r.Time.UTC(), Values: r.Values})
		}
		return err
	})
	if must(t, err); !reflect.DeepEqual(got, series(30)) || !answer.Complete || string(answer.State) != `{"x":1}` {
		t.Errorf("got %v, %+v", got, answer)
	}
	if _, err := f.client.Collect(t.Context(), export.Query{Hubs: []string{"z"}}, nil); err == nil || err.Error() != "no hub is called z" {
		t.Errorf("got %v", err)
	}
}

func TestBothRoutesNarrowTheSourceByMeter(t *testing.T) {
	asked, source := make(chan []string, 1), holding(t, 3)
	f := serve(t, "", func(ctx context.Context, q export.Query, sink export.Sink) (export.Answer, error) {
		asked <- q.OfMeters
		return source(ctx, q, sink)
	})
	want := []string{"m0", "flat 1, rear & shed"}
	_, err := f.client.Collect(t.Context(), export.Query{OfMeters: want}, discard)
	must(t, err)
	if got := <-asked; !slices.Equal(got, want) {
		t.Errorf("a client's query came as %q", got)
	}
	f.expect(t, "GET /v1/readings?"+url.Values{"meter": want}.Encode(), "", 200, ",m0,")
	if got := <-asked; !slices.Equal(got, want) {
		t.Errorf("a GET came as %q", got)
	}
}

func recorded(t testing.TB) []byte {
	var b bytes.Buffer
	w := &streamWriter{w: &b, flush: func() {}}
	must(t, w.frame(frameAlive, nil))
	w.end(holding(t, 3)(context.Background(), export.Query{}, w.segment))
	return b.Bytes()
}

func discard(reading.Origin, segment.Segment) error { return nil }

func TestAStreamCutAnywhereIsAnError(t *testing.T) {
	stream := recorded(t)
	for cut := range len(stream) + 1 {
		if _, err := readStream(bytes.NewReader(stream[:cut]), discard); (err == nil) != (cut == len(stream)) {
			t.Errorf("%d of %d bytes gave %v", cut, len(stream), err)
		}
	}
	misnamed := bytes.Replace(stream, []byte("12D3Koo"), []byte("12D3Kxx"), 1)
	if _, err := readStream(bytes.NewReader(misnamed), discard); err == nil {
		t.Error("a segment passed under another hub's id")
	}
}

func TestTheClientGivesUpOnASilentHub(t *testing.T) {
	f := serve(t, "", func(ctx context.Context, _ export.Query, _ export.Sink) (export.Answer, error) {
		<-ctx.Done()
		return export.Answer{}, ctx.Err()
	})
	if _, err := call[ending](t.Context(), f.client, time.Millisecond, "POST", "/v1/collections", []byte("{}")); err == nil || !strings.Contains(err.Error(), "has not answered for 1ms") {
		t.Errorf("got %v", err)
	}
}

func TestGettingReadings(t *testing.T) {
	f := serve(t, "", holding(t, 3000))
	f.expect(t, "GET /v1/readings?format=jsonl&meter=m0&to=2024-03-01T07:01&tz=Europe/Paris", "", 200, `{"hub":"a","meter":"m0","time":"2024-03-01T06:00:00Z","values":{"kwh":0.50}`)
	f.expect(t, "POST /v1/collections", `{"hub":["a"]}`, 400, "unknown field")
	for _, rest := range []string{`{"hubs":["a"]}`, "x", "}"} {
		f.expect(t, "POST /v1/collections", "{} "+rest, 400, "follows its JSON object")
	}
	f.expect(t, "POST /v1/collections", "{}\r\n", 200, `"complete":true`)
	f.expect(t, "GET /v1/readings?format=xml", "", 400, "xml")
	f.expect(t, "GET /v1/readings?hub=z", "", 500, "no hub is called z")

	// An incomplete collection is never a clean answer, unless that was asked for.
	f.expect(t, "GET /v1/readings?without=b&meter=none", "", 502, "incomplete")
	if code, _, err := f.curl(t, "GET /v1/readings?without=b", ""); code != 200 || err == nil {
		t.Errorf("a long, incomplete answer gave %d, %v", code, err)
	}
	if _, text, err := f.curl(t, "GET /v1/readings?without=b&partial", ""); err != nil || strings.Count(text, "\n") != 3001 {
		t.Errorf("a partial answer has %d lines, %v", strings.Count(text, "\n"), err)
	}
}

func FuzzStream(f *testing.F) {
	f.Add(recorded(f))
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _ = readStream(bytes.NewReader(b), func(o reading.Origin, s segment.Segment) error {
			if s.Verify() != nil || s.Hub.String() != o.ID {
				t.Error("a segment that its hub did not sign got through")
			}
			return nil
		})
	})
}
