package segment

import (
	"bytes"
	"encoding/csv"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/input/p1"
	"meshnode/internal/testenv"
	"meshnode/node/reading"
)

func shared(t testing.TB, name string) io.Reader {
	t.Helper()
	b, err := os.ReadFile(testenv.Shared(t, name))
	if err != nil {
		t.Fatal(err)
	}
	return bytes.NewReader(b)
}

// telegrams decodes a file of them, each received a second after its time.
func telegrams(t testing.TB, name string) (all [][]reading.Reading) {
	t.Helper()
	for d := p1.NewDecoder(shared(t, "p1/"+name), p1.Options{}); ; {
		readings, err := d.Next()
		if errors.Is(err, io.EOF) {
			return all
		}
		for i := range readings {
			readings[i].Received = readings[0].Time.Add(time.Second)
		}
		if err == nil {
			all = append(all, readings)
		}
	}
}

func TestSizeOfOneReading(t *testing.T) {
	size := roundTrip(t, []reading.Reading{{Meter: "MAC000003", Time: noon, Received: noon, Values: []reading.Value{number("kwh", "0.123")}}})
	t.Log(size, "bytes")
	if size > 135 {
		t.Error("want at most 135")
	}
}

func TestSizeOfLondonHouseholds(t *testing.T) {
	rows, err := csv.NewReader(shared(t, "readings/lcl-12-households-2013-jan-apr.csv")).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	homes := map[string][]reading.Reading{}
	for _, row := range rows[1:] {
		at, err := time.Parse(time.DateTime, row[1])
		if err != nil {
			t.Fatal(err)
		}
		homes[row[0]] = append(homes[row[0]], reading.Reading{Meter: row[0], Time: at, Received: noon,
			Values: []reading.Value{number("kwh", strings.TrimSpace(row[2]))}})
	}
	total, worst := 0, 0.0
	for _, readings := range homes {
		size := roundTrip(t, readings)
		total, worst = total+size, max(worst, float64(size)/float64(len(readings)))
	}
	t.Logf("%.3f bytes a reading, and %.3f in the dearest household", float64(total)/float64(len(rows)-1), worst)
	if len(homes) != 12 || worst > 1.7 {
		t.Errorf("%d households; want 12 of at most 1.7", len(homes))
	}
}

func TestSizeOfTenTelegrams(t *testing.T) {
	all := telegrams(t, "capture-dsmr5-566-telegrams.txt")
	if len(all) != 566 {
		t.Fatalf("%d telegrams", len(all))
	}
	total, worst := 0, 0
	for ten := range slices.Chunk(all[:560], 10) {
		size := roundTrip(t, slices.Concat(ten...))
		total, worst = total+size, max(worst, size)
	}
	t.Logf("%d bytes on average, and %d at most", total/56, worst)
	if total > 56*250 {
		t.Error("want at most 250 on average")
	}
}

// A name that p1 gives and the format lacks costs its spelling in every segment.
func TestNamesOfRealMetersAreBuiltIn(t *testing.T) {
	for _, file := range []string{"austria-sagemcom-t210-d-r", "belgium-fluvius-emucs-1.7.1", "dsmr-2.2-kamstrup",
		"dsmr-4.2-kaifa", "dsmr-5.0-iskra", "dsmr-5.0-two-mbus", "sweden-han-ell5"} {
		size := func(name string) int {
			return roundTrip(t, []reading.Reading{{Meter: "m", Time: noon, Values: []reading.Value{number(name, "0")}}})
		}
		readings := telegrams(t, file+".txt")[0]
		t.Log(file, roundTrip(t, readings), "bytes")
		for _, r := range readings {
			for _, v := range r.Values {
				if size(v.Name) > size("kwh")+2 {
					t.Errorf("%s: %s is spelt out", file, v.Name)
				}
			}
		}
	}
}

func BenchmarkHousehold(b *testing.B) {
	benchmark(b, slices.Collect(household.Readings(1, "house-1", noon, 30*time.Minute, 5760)))
}

func BenchmarkTenTelegrams(b *testing.B) {
	benchmark(b, slices.Concat(telegrams(b, "capture-dsmr5-566-telegrams.txt")[:10]...))
}

func benchmark(b *testing.B, readings []reading.Reading) {
	s := pack(b, readings)[0]
	run := func(name string, step func() error) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := step(); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.N*len(readings))/b.Elapsed().Seconds(), "readings/s")
		})
	}
	run("Pack", func() error { _, err := Pack(readings, nil); return err })
	run("Readings", func() error { _, err := s.Readings(nil); return err })
	run("Verify", s.Verify)
}
