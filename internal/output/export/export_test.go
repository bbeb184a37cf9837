package export

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/reading"
	"meshnode/node/report"
)

var key = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func second(n int) time.Time { return time.Unix(1709272800+int64(n), 0) }

// segmentOf holds the readings from to to, each with its number as value and second.
func segmentOf(t testing.TB, meter string, from, to int, sealTo ...age.Recipient) segment.Segment {
	var rs []reading.Reading
	for n := from; n < to; n++ {
		rs = append(rs, reading.Reading{Meter: meter, Time: second(n), Received: second(0), Values: []reading.Value{{Name: "n", Text: strconv.Itoa(n)}}})
	}
	bodies, err := segment.Pack(rs, sealTo)
	if must(t, err); len(bodies) != 1 {
		t.Fatalf("the readings make %d segments", len(bodies))
	}
	s, err := segment.Parse(bodies[0].Sign(key, 1, uint64(from)))
	must(t, err)
	return s
}

// A mesh is a Source whose state is the number of segments delivered.
type mesh struct {
	segments   []segment.Segment
	failure    error // after the last of them
	incomplete bool
	fetched    int
}

func (m *mesh) collect(_ context.Context, q Query, sink Sink) (Answer, error) {
	done, _ := strconv.Atoi(string(q.State))
	origin := reading.Origin{Name: "a", ID: ident.Of(key).String()}
	for _, s := range m.segments[done:] {
		if s.Last.Before(q.From) || !q.To.IsZero() && s.First.After(q.To) {
			continue
		}
		m.fetched++
		if err := sink(origin, s); err != nil {
			return Answer{}, err
		}
	}
	return Answer{report.Collection{Complete: !m.incomplete, Hubs: []report.Outcome{{Name: origin.Name, ID: origin.ID}}}, json.RawMessage(strconv.Itoa(len(m.segments)))}, m.failure
}

// numbers returns the values in JSON Lines, as "0 1 2".
func numbers(t *testing.T, text string) string {
	var all []string
	for line := range strings.Lines(text) {
		var r struct{ Values struct{ N json.Number } }
		must(t, json.Unmarshal([]byte(line), &r))
		all = append(all, r.Values.N.String())
	}
	return strings.Join(all, " ")
}

func TestOrderIsKeptAndRepeatsAreDropped(t *testing.T) {
	var (
		m    mesh
		want []string
		out  strings.Builder
	)
	// Segments of very different sizes finish decoding out of turn.
	for i := range 40 {
		from := len(want)
		for range 1 + i%2*900 {
			want = append(want, strconv.Itoa(len(want)))
		}
		m.segments = append(m.segments, segmentOf(t, "m", max(0, from-1), len(want)))
	}
	saved, err := Job{}.Save(t.Context(), m.collect, Files{Format: "jsonl", Stdout: &out})
	if must(t, err); numbers(t, out.String()) != strings.Join(want, " ") || saved.Repeats != 39 || saved.Written != int64(len(want)) || !saved.Whole() {
		t.Errorf("got %+v", saved)
	}
}

func TestFilters(t *testing.T) {
	m := mesh{segments: []segment.Segment{segmentOf(t, "m", 0, 10), segmentOf(t, "other", 0, 10)}}
	var out strings.Builder
	job := Job{Query: Query{From: second(3), To: second(6)}, Meters: []string{"m", "absent"}}
	saved, err := job.Save(t.Context(), m.collect, Files{Format: "jsonl", Stdout: &out})
	if must(t, err); numbers(t, out.String()) != "3 4 5" || strings.Join(saved.AbsentMeters, " ") != "absent" {
		t.Errorf("got %s, %+v", &out, saved)
	}
}

func TestStateNeverGetsAheadOfTheOutput(t *testing.T) {
	dir := t.TempDir()
	files := Files{Format: "jsonl", Out: filepath.Join(dir, "out"), State: filepath.Join(dir, "state")}
	expect := func(want string) {
		t.Helper()
		var got []string
		entries, err := os.ReadDir(dir)
		must(t, err)
		for _, e := range entries {
			if text, _ := os.ReadFile(filepath.Join(dir, e.Name())); e.Name() != "state" {
				got = append(got, e.Name()+": "+numbers(t, string(text)))
			}
		}
		if strings.Join(got, "; ") != want {
			t.Fatalf("the folder holds %q, not %q", got, want)
		}
	}
	m := mesh{segments: []segment.Segment{segmentOf(t, "m", 0, 2)}}
	_, err := Job{}.Save(t.Context(), m.collect, files)
	must(t, err)
	expect("out: 0 1")

	m.segments, m.failure = append(m.segments, segmentOf(t, "m", 2, 4)), errors.New("cut")
	if _, err := (Job{}).Save(t.Context(), m.collect, files); !errors.Is(err, m.failure) {
		t.Fatalf("a cut collection gave %v", err)
	}
	m.failure = nil
	_, gone := io.Pipe()
	gone.Close()
	if _, err := (Job{}).Save(t.Context(), m.collect, Files{Format: "jsonl", Stdout: gone, State: files.State}); !errors.Is(err, io.ErrClosedPipe) {
		t.Fatalf("a closed pipe gave %v", err)
	}
	expect("out: 0 1")

	owner, err := age.GenerateX25519Identity()
	must(t, err)
	m.segments = append(m.segments, segmentOf(t, "m", 4, 6, owner.Recipient()))
	saved, err := Job{}.Save(t.Context(), m.collect, files)
	if must(t, err); saved.Whole() || len(saved.Unread) != 1 || !saved.Unread[0].Sealed || saved.Unread[0].Readings != 2 {
		t.Fatalf("without the identity: %+v", saved)
	}
	_, err = Job{Identities: []age.Identity{owner}}.Save(t.Context(), m.collect, files)
	must(t, err)
	expect("out: 4 5; out.1: 0 1; out.2: 2 3")
}

func TestAFailedWriterStopsTheSource(t *testing.T) {
	s := segmentOf(t, "m", 0, 1500)
	_, gone := io.Pipe()
	gone.Close()
	endless := func(_ context.Context, _ Query, sink Sink) (a Answer, err error) {
		for err == nil {
			err = sink(reading.Origin{}, s)
		}
		return a, err
	}
	if _, err := (Job{}).Save(t.Context(), endless, Files{Format: "csv", Stdout: gone}); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v", err)
	}
}

func TestStateFilesAreRefusedByName(t *testing.T) {
	for text, want := range map[string]string{
		`{"meshnode_state":3,"scope":[]}`:                 "unknown version 3",
		`{"meshnode_state":1,"scope":"s","deli`:           "damaged",
		`{"meter":"m"}`:                                   "not a state file",
		`{"meshnode_state":1,"scope":"x","delivered":{}}`: "was made with x, and this run has s",
	} {
		if _, err := DecodePlace([]byte(text), "s"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", text, err)
		}
	}
}

func FuzzState(f *testing.F) {
	f.Add([]byte(`{"meshnode_state":1,"scope":"s","delivered":{"a":[1]}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		if place, err := DecodePlace(text, "s"); err == nil && place.Delivered != nil && !json.Valid(place.Delivered) {
			t.Errorf("took %q", place.Delivered)
		}
	})
}
