package stamp

import (
	"testing"
	"time"
	_ "time/tzdata"
)

func read(text string) string {
	s, ok := Parse(text)
	if !ok {
		s, ok = ParseDigits(text)
	}
	wall, exists := s.Wall(DMY)
	if !ok || !exists {
		return ""
	}
	got := time.Unix(wall-int64(s.Offset), int64(s.Nanos)).UTC().Format("2006-01-02 15:04:05.999999999")
	if s.Zoned {
		got += "Z"
	}
	return got
}

var spellings = map[string][]string{
	"2024-02-01 00:00:00": {"2024-02-01", "2024/2/1", "20240201", "1.2.2024", "1. 2. 2024", "01-02-24", "1 Feb 2024", "01-FEB-24", "1 februari 2024",
		"Thursday, February 1st, 2024", "2024-01-31 24:00", "1/2/2024 12:00 AM", "2024-02-01 00:00-01:00"},
	"2024-02-01 13:05:00": {"2024-02-01T13:05", "2024-02-01  13:05:00.000", "1.2.2024 13.05", "1/2/2024, 1:05\u202fp.m.", "Feb 1, 2024 at 1:05PM",
		"202402011305", "20240201T130500", "01.02.2024 13:05 - 01.02.2024 13:20"},
	"2024-02-01 13:05:00Z": {"2024-02-01T13:05:00Z", "2024-02-01t13:05:00z", "2024-02-01T05:05-08:00", "2024-02-01 05:05:00-08", "2024-02-01 18:35+0530",
		"2024-02-01 14:05 CET", "2024-02-01 14:05 UTC+1", "2024-02-01 14:05:00 +0100 CET", "2024-02-01T14:05+01:00[Europe/Paris]",
		"Thu, 01 Feb 2024 13:05:00 GMT", "1706792700", "1706792700.0", "1706792700000", "1706792700000000000"},
	"2024-02-01 13:05:00.25Z": {"2024-02-01T13:05:00,25Z", "1706792700.25", "1706792700250"},
	"": {"", "12", "1.5", "1.2.3", "13:05", "2023-02-29", "2024-13-01", "2024-02-01 25:00", "2024-02-01 13:60", "2024-02-01 13:05 PM", "2024-02-01 13",
		"2024-02-01 13:05 IST", "2024-02-01 13:05-08:00", "2024-02-01T13:05:00.0000000001Z", "2024-02-01x", "Feb 2024", "Feb 1 13:05", "45323.5", "0000000000"},
}

func TestSpellings(t *testing.T) {
	for want, texts := range spellings {
		for _, text := range texts {
			if got := read(text); got != want {
				t.Errorf("%q is %q, not %q", text, got, want)
			}
		}
	}
}

// TestZone checks every half hour of some years against the time package.
func TestZone(t *testing.T) {
	for _, name := range []string{"Europe/Dublin", "Australia/Lord_Howe", "Pacific/Apia", "Africa/Casablanca"} {
		location, err := time.LoadLocation(name)
		if err != nil {
			t.Fatal(err)
		}
		for _, year := range []int{2011, 2040} {
			from := time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC).Unix()
			offsets := map[int64][]int64{}
			for unix := from - 2*Day; unix < from+372*Day; unix += 1800 {
				_, offset := time.Unix(unix, 0).In(location).Zone()
				offsets[unix+int64(offset)] = append(offsets[unix+int64(offset)], int64(offset))
			}
			z := Zone{Location: location}
			for i := range int64(2 * 370 * 48) {
				wall := from + min(i, 2*370*48-i)*1800 // there and back
				offset, fold, ok := z.Lookup(wall)
				want, twice := offsets[wall], fold != Fold{} && wall < fold.To
				if ok != (len(want) > 0) || twice != (len(want) == 2) || ok && offset != want[len(want)-1] || twice && fold.First != want[0] {
					t.Fatalf("%s at %s: %d %+v %t, want %d", name, time.Unix(wall, 0).UTC(), offset, fold, ok, want)
				}
			}
		}
	}
}

// FuzzParse holds the parser to the time package wherever that reads RFC 3339.
func FuzzParse(f *testing.F) {
	for _, texts := range spellings {
		f.Add(texts[0])
	}
	f.Fuzz(func(t *testing.T, text string) {
		got := read(text)
		if want, err := time.Parse(time.RFC3339Nano, text); err == nil && got != "" && got != want.UTC().Format("2006-01-02 15:04:05.999999999Z") {
			t.Fatalf("%q is %s, not %s", text, got, want)
		}
	})
}
