package file

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// TestAutumn writes true instants as local times, in the orders that exports
// use, and expects the instants back.
func TestAutumn(t *testing.T) {
	type sample struct {
		meter, register string
		at              time.Time
	}
	wall := func(s sample) string { return s.at.Format(time.DateTime) }
	orders := map[string]func(a, b sample) int{
		"time":                    func(a, b sample) int { return a.at.Compare(b.at) },
		"meter":                   func(a, b sample) int { return cmp.Compare(a.meter, b.meter) },
		"register":                func(a, b sample) int { return cmp.Compare(a.register, b.register) },
		"local time":              func(a, b sample) int { return cmp.Compare(wall(a), wall(b)) },
		"local time and register": func(a, b sample) int { return cmp.Compare(wall(a)+a.register, wall(b)+b.register) },
	}
	for name, change := range map[string]string{"Europe/Brussels": "2021-10-31T01:00:00Z", "America/Los_Angeles": "2058-11-03T09:00:00Z", "Australia/Lord_Howe": "2024-04-06T15:00:00Z"} {
		z := zone(t, name)
		middle, _ := time.Parse(time.RFC3339, change)
		for _, step := range []time.Duration{15 * time.Minute, 30 * time.Minute, time.Hour} {
			for _, registers := range [][]string{{"in"}, {"in", "out"}} {
				for order, compare := range orders {
					var samples []sample
					for at := middle.Add(-3 * time.Hour); at.Before(middle.Add(3 * time.Hour)); at = at.Add(step) {
						for _, register := range registers {
							samples = append(samples, sample{"a", register, at.In(z)}, sample{"b", register, at.In(z)})
						}
					}
					if name == "Australia/Lord_Howe" && step == time.Hour {
						continue // its fold is half an hour, so no time repeats
					}
					slices.SortStableFunc(samples, compare)
					for _, direction := range []string{"oldest", "newest"} {
						text, want := "meter,time,register,n\n", []string(nil)
						for i, s := range samples {
							text += fmt.Sprintf("%s,%s,%s,%d\n", s.meter, wall(s), s.register, i)
							want = append(want, fmt.Sprintf("%s %s register=%q n=%d", s.meter, s.at.UTC().Format(time.RFC3339), s.register, i))
						}
						got, _ := transcript(t, strings.NewReader(text), Options{Zone: z})
						if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
							t.Fatalf("%s every %s by %s, %s first:\n%s\ngave\n%s", name, step, order, direction, text, strings.Join(got, "\n"))
						}
						slices.Reverse(samples)
					}
				}
			}
		}
	}
}

func TestClockChanges(t *testing.T) {
	brussels := Options{Zone: zone(t, "Europe/Brussels"), Meter: "m"}
	night := func(clocks ...string) string {
		return "time,a\n2021-10-31 " + strings.Join(clocks, ",1\n2021-10-31 ") + ",1\n"
	}
	utc := func(clocks ...string) (want []string) {
		for _, clock := range clocks {
			want = append(want, "m 2021-10-3*T"+clock+":00Z a=1")
		}
		return want
	}
	var live string
	for _, clock := range []string{"01:30", "02:00", "02:30", "02:00", "02:30", "03:00"} {
		live += `{"time":"2021-10-31T` + clock + `","values":{"a":1}}` + "\n"
	}
	checkFiles(t, []sampleFile{
		{name: "only the two hours", text: night("02:00", "02:30", "02:00", "02:30"), options: brussels, want: utc("00:00", "00:30", "01:00", "01:30")},
		{name: "only one time, twice", text: night("02:00", "02:00"), options: brussels, want: utc("00:00", "01:00")},
		{name: "gaps", text: night("01:30", "02:30", "02:00", "03:00"), options: brussels, want: utc("23:30", "00:30", "01:00", "02:00")},
		{name: "labelled by the end", text: night("01:30", "02:30", "03:00", "02:30", "03:00"), options: brussels, want: utc("23:30", "00:30", "01:00", "01:30", "02:00")},
		{name: "once", text: night("01:00", "02:00", "03:00"), options: brussels, want: utc("23:00", "00:00", "02:00"), summary: "the earlier was taken"},
		{name: "first without a value", text: "time,a\n2021-10-31 01:00,1\n2021-10-31 02:00,?\n2021-10-31 02:00,1\n", options: brussels, want: utc("23:00", "01:00")},
		{name: "three times", text: night("01:00", "02:00", "02:00", "02:00"), options: brussels, want: []string{"m *", "bad: line 3: *happened twice*", "bad: *", "bad: *"}},
		{name: "JSON Lines", text: live, options: brussels, want: utc("23:30", "00:00", "00:30", "01:00", "01:30", "02:00")},
		{name: "no zone given", text: night("01:00", "02:00", "02:00"), want: utc("01:00", "02:00", "02:00"), summary: "line 4 repeats a time"},
		{name: "spring", text: "time,a\n2021-03-28 01:59,1\n2021-03-28 02:00,1\n2021-03-28 02:30,\n2021-03-28 03:00,1\n", options: brussels,
			want: []string{"m 2021-03-28T00:59:00Z a=1", "bad: line 3: *did not happen*--tz*", "m 2021-03-28T01:00:00Z a=1"}},
	})
}
