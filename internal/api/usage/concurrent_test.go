package usage

import (
	"context"
	"sync"
	"testing"
	"time"

	"meshnode/internal/output/export"
	"meshnode/internal/output/table"
	"meshnode/node/reading"
)

func TestAPageNeverShowsAnothersCountHalfDoneAsWhole(t *testing.T) {
	var s store
	var rs []reading.Reading
	for hour := range 48 {
		at := time.Date(2024, 3, 1, hour, 0, 0, 0, time.UTC)
		rs = append(rs, reading.Reading{Meter: "m", Time: at, Values: []reading.Value{{Name: "kwh", Text: "1"}}})
	}
	s.put(t, rs)
	// Each count finds the same readings put once more.
	again := func(ctx context.Context, _ export.Query, sink export.Sink) (export.Answer, error) {
		return s.own(ctx, export.Query{}, sink)
	}
	book := New(Config{
		Own: again, Zone: time.UTC, Stored: func() int64 { return 1 << 40 },
		Usual: func(string) table.Stat { return "" },
	})
	go book.Keep(t.Context())
	var askers sync.WaitGroup
	for range 4 {
		askers.Go(func() {
			for range 50 {
				page, err := book.Page(t.Context(), Question{By: "month"})
				right := len(page.Series) == 1 && page.Series[0].Total == "48"
				if err != nil || !page.Counting && !right {
					t.Errorf("%+v, %v", page, err)
					return
				}
			}
		})
	}
	askers.Wait()
}
