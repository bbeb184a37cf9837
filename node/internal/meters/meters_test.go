package meters

import (
	"crypto/ed25519"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/reading"
	"meshnode/node/report"
)

var (
	key   = ident.Key{Private: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), Scheme: ident.Ed25519{}}
	start = time.Date(2024, 3, 1, 0, 0, 0, 0, time.UTC)
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// series is readings that arrive as they are taken, from a meter whose clock is so far ahead.
func series(n int, step, ahead time.Duration) (rs []reading.Reading) {
	for i := range n {
		at := start.Add(time.Duration(i) * step)
		rs = append(rs, reading.Reading{Meter: "m", Time: at.Add(ahead), Received: at, Values: []reading.Value{{Name: "kwh", Text: fmt.Sprint(i, ".50")}}})
	}
	return rs
}

func putAt(at time.Time, rs []reading.Reading) []reading.Reading {
	for i := range rs {
		rs[i].Received = at
	}
	return rs
}

func count(bs *Books, rs []reading.Reading) *Books {
	for _, body := range must(segment.Pack(rs, nil)) {
		bs.Add(must(segment.Parse(body.SignBy(key, 1, bs.Counted().Size()))), "a", new(segment.Decoder))
	}
	return bs
}

func rows(bs *Books, now time.Time) []report.Meter {
	return must(Open(Summary{Made: now}.Sign(key, bs.Brief(RoomForValues)), key.Scheme)).Rows(key.ID(), true)
}

func TestFlags(t *testing.T) {
	const day = 24 * time.Hour
	backwards := series(48, time.Hour/2, 0)
	slices.Reverse(backwards)
	for name, c := range map[string]struct {
		readings []reading.Reading
		after    time.Duration
		notes    string
	}{
		"live":               {series(600, time.Second, 0), 11 * time.Minute, ""},
		"live and stopped":   {series(600, time.Second, 0), 70 * time.Minute, "silent for 60 minutes"},
		"a garbled telegram": {slices.Delete(series(600, time.Second, 0), 9, 11), 11 * time.Minute, ""},
		"put last night":     {putAt(start.Add(day+time.Hour), series(48, time.Hour/2, 0)), 2 * day, ""},
		"newest first":       {putAt(start.Add(day+time.Hour), backwards), 2 * day, ""},
		"put years late":     {putAt(start.Add(3653*day), series(48, time.Hour/2, 0)), 3653 * day, "silent for 10 years"},
		"a half hour short":  {slices.Delete(series(48, time.Hour/2, 0), 9, 10), day, "a gap of 60 minutes from 2024-03-01"},
		"slow clock":         {series(600, time.Second, -3*time.Hour), 11 * time.Minute, "its clock is 3 hours behind its hub's"},
		"fast clock":         {series(600, time.Second, 3*time.Hour), 11 * time.Minute, "its last reading is dated 3 hours ahead of its hub's clock"},
	} {
		if got := strings.Join(rows(count(new(Books), c.readings), start.Add(c.after))[0].Notes, "; "); got != c.notes {
			t.Errorf("%s: got %q, want %q", name, got, c.notes)
		}
	}
}

func TestFilesInAnyOrderGiveTheSameRow(t *testing.T) {
	all := putAt(start.AddDate(0, 1, 0), series(30*48, time.Hour/2, 0))
	want := report.Meter{
		Meter: "m", First: start, Last: all[len(all)-1].Time, Readings: 29 * 48, Values: []report.MeterValue{{Name: "kwh", Text: "1439.50"}},
		Gaps:  []report.Gap{{From: all[10*48-1].Time, To: all[11*48].Time}},
		Flags: []report.Flag{report.FlagGaps}, Notes: []string{"a gap of 25 hours from 2024-03-10"},
	}
	days := slices.Delete(slices.Collect(slices.Chunk(all, 5*48)), 2, 3)
	days = append(days, all[11*48:15*48])
	for seed := range uint64(20) {
		rand.New(rand.NewPCG(seed, 0)).Shuffle(len(days), func(i, j int) { days[i], days[j] = days[j], days[i] })
		bs := new(Books)
		for _, file := range days { // as after a restart
			saved := codec.Append(nil, count(bs, file))
			if bs = new(Books); codec.Decode(saved, bs) != nil {
				t.Fatal("saved books do not load")
			}
		}
		if got := rows(bs, start.AddDate(0, 1, 0)); !reflect.DeepEqual(got, []report.Meter{want}) {
			t.Fatalf("seed %d: got %+v, want %+v", seed, got, want)
		}
	}
}

func TestExpiryStartsTheCountAgain(t *testing.T) {
	bs := count(new(Books), series(10, time.Hour, 0))
	have := bs.Counted().Clone()
	if bs.KeepTo(have) {
		t.Error("forgot what the hub still has")
	}
	have.Remove(span.Span{Series: span.Series{Hub: key.ID(), Run: 1}, Range: span.Range{To: 5}})
	if !bs.KeepTo(have) || len(bs.Counted()) > 0 || len(rows(bs, start)) > 0 {
		t.Errorf("still counts %v", bs.Counted())
	}
}

func TestASummaryIsBoundedAndCountsEverything(t *testing.T) {
	rs := series(5000, time.Second, 0)
	for i := range rs {
		rs[i].Meter, rs[i].Values = fmt.Sprintf("%0200d", i), []reading.Value{{Name: "note", Kind: reading.Text, Text: strings.Repeat("x", 1000)}}
	}
	var total int64
	listed := rows(count(new(Books), rs), start) // which Open refuses if it is too long
	for _, row := range listed {
		total += row.Readings
	}
	if last := listed[len(listed)-1]; total != 5000 || last.Flags[0] != report.FlagUnlisted {
		t.Errorf("%d readings, and the last row is %+v", total, last)
	}
}

func TestANeighboursCopyHasNoValuesAndCannotBeAltered(t *testing.T) {
	raw := Summary{Made: start}.Sign(key, count(new(Books), series(600, time.Second, 0)).Brief(0))
	if row := must(Open(raw, key.Scheme)).Rows(key.ID(), false)[0]; row.Values != nil || row.Readings != 600 || len(raw) > 400 {
		t.Errorf("%d bytes, with %+v", len(raw), row)
	}
	raw[len(raw)/2] ^= 1
	if _, err := Open(raw, key.Scheme); err == nil {
		t.Error("an altered summary was taken")
	}
}
