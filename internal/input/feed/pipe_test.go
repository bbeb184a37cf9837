package feed

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	_ "time/tzdata"

	"golang.org/x/text/encoding/unicode"

	"meshnode/internal/input/file"
	"meshnode/node/reading"
)

// A step is what a writer sends, and what has then happened within a few seconds.
type step struct {
	send string
	want []string // the start of each event
}

// follow plays steps to a job on a virtual clock, interrupts it, and expects atStop.
func follow(t *testing.T, job Job, steps []step, atStop ...string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		events := make(chan string, 5000)
		job.Flush = time.Second
		job.Held = func(why error) { events <- "held: " + why.Error() }
		job.BadRow = func(e *file.RowError) { events <- "bad: " + e.Error() }
		job.Store = func(_ context.Context, rs []reading.Reading) error {
			for _, r := range rs {
				events <- r.Time.Format("01-02 15:04 ") + r.Values[0].Text
			}
			return nil
		}
		expect := func(after string, want []string) {
			time.Sleep(3 * time.Second)
			var got []string
			for len(events) > 0 {
				got = append(got, <-events)
			}
			if !slices.EqualFunc(got, want, strings.HasPrefix) {
				t.Errorf("after %.80q: got %.20q, want %.20q", after, got[:min(len(got), 9)], want[:min(len(want), 9)])
			}
		}
		r, w := io.Pipe()
		defer w.Close()
		ctx, interrupt := context.WithCancel(t.Context())
		go func() {
			if _, err := job.Run(ctx, r); errors.Is(err, context.Canceled) {
				events <- "stopped"
			}
		}()
		for _, s := range steps {
			_, _ = io.WriteString(w, s.send)
			expect(s.send, s.want)
		}
		interrupt()
		expect("the interruption", append(atStop, "stopped"))
	})
}

func TestLiveCSV(t *testing.T) {
	brussels, err := time.LoadLocation("Europe/Brussels")
	if err != nil {
		t.Fatal(err)
	}
	utf16 := func(s string) string {
		s, _ = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String(s)
		return s
	}
	const backlog = 1500
	for name, steps := range map[string][]step{
		"row by row, and never half a row": {
			{"ti", nil},
			{"me,kilowatt-hours\r\n", []string{"held: waiting for a row"}},
			{"2024-03-01T06:00Z,1.5\r\n2024-03-01T07:00Z,2.", []string{"03-01 06:00 1.5"}},
			{"25\r\n2024-03-01T08:00Z,3", []string{"03-01 07:00 2.25"}}},
		"UTF-16": {
			{utf16("time,kwh\r\n2024-03-01T06:00Z,1.5\r\n"), []string{"03-01 06:00 1.5"}},
			{utf16("2024-03-01T07:00Z,2.5\r\n"), []string{"03-01 07:00 2.5"}}},
		"metadata is no table": {
			{"Account;From date;Unit\n7;2024-01-01;W\ntime;w\n", []string{"held: waiting for a row"}},
			{"2024-03-01T06:00Z;1\n2024-03-01T07:00Z;2\n", []string{"03-01 06:00 1", "03-01 07:00 2"}}},
		"dates wait for their order": {
			{"time,n\n02/02/2024 06:00Z,1\n", []string{"held: line 2: the date"}},
			{"02/03/2024 06:00Z,2\n", []string{"held: line 3: the date"}},
			{"02/04/2024 06:00Z,3\n", nil},
			{"02/13/2024 06:00Z,4\n", []string{"02-02 06:00 1", "02-03 06:00 2", "02-04 06:00 3", "02-13 06:00 4"}}},
		"numbers wait for their mark": {
			{"time;n\n2024-03-01T06:00Z;1,234\n", []string{`held: line 2: "1,234"`}},
			{"2024-03-01T07:00Z;0,5\n", []string{"03-01 06:00 1.234", "03-01 07:00 0.5"}}},
		"the mark shows later": {
			{"time;n\n2024-03-01T06:00Z;0\n", []string{"03-01 06:00 0"}},
			{"2024-03-01T07:00Z;1,234\n", []string{`bad: line 3: "1,234"`}},
			{"2024-03-01T08:00Z;0,5\n2024-03-01T09:00Z;1,234\n", []string{"03-01 08:00 0.5", "03-01 09:00 1.234"}}},
		"no header": {
			{"2024-03-01T06:00Z,1\n", []string{"held: the feed has no header"}}},
		"the autumn hour after a backlog": {
			{"time,n\n" + strings.Repeat("2021-10-30 12:00,0.5\n", backlog) + "2021-10-31 01:00,1\n2021-10-31 01:30,1\n",
				append(slices.Repeat([]string{"10-30 10:00"}, backlog), "10-30 23:00", "10-30 23:30")},
			{"2021-10-31 02:00,2\n2021-10-31 02:30,3\n", []string{"10-31 00:00 2", "10-31 00:30 3"}},
			{"2021-10-31 02:00,4\n", []string{"10-31 01:00 4"}}},
	} {
		t.Run(name, func(t *testing.T) {
			told := make(chan file.Summary, 9)
			follow(t, Job{Options: file.Options{Zone: brussels}, Live: func(s file.Summary) { told <- s }}, steps)
			if want := min(1, len(steps)-1); len(told) != want {
				t.Errorf("the layout was told %d times, not %d", len(told), want)
			}
		})
	}
}

func TestRowsHeldBackAreStoredAtAnInterruption(t *testing.T) {
	brussels, err := time.LoadLocation("Europe/Brussels")
	if err != nil {
		t.Fatal(err)
	}
	follow(t, Job{}, []step{{"time,n\n2024-03-01T06:00Z,1\n2024-03-01T07:00Z,2", nil}}, "03-01 06:00 1")
	follow(t, Job{Options: file.Options{Zone: brussels}}, []step{{
		"time,n\n" + strings.Repeat("2021-10-30 12:00,0.5\n", 1500) + "2021-10-31 02:30,1\n2021-10-31 02:00,2\n",
		slices.Repeat([]string{"10-30 10:00"}, 1500)}}, "10-31 00:30 1", "10-31 01:00 2")
}

func TestATrickleThatNeverPausesIsLive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		sizes := make(chan int, 100)
		go func() {
			defer w.Close()
			_, _ = io.WriteString(w, "time,n\n")
			for range 30 {
				_, _ = io.WriteString(w, "2024-03-01T06:00Z,1\n")
				time.Sleep(100 * time.Millisecond)
			}
			if len(sizes) == 0 {
				t.Error("nothing was stored in 3 s")
			}
		}()
		store := func(_ context.Context, rs []reading.Reading) error { sizes <- len(rs); return nil }
		result, err := Job{Flush: time.Second, Store: store, Live: func(file.Summary) {}}.Run(t.Context(), r)
		if err != nil || result.Stored != 30 {
			t.Errorf("got %+v, %v", result, err)
		}
	})
}
