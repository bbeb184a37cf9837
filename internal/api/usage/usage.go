// Package usage answers how much a hub's own meters used by day, week, month and
// year. It reads each stored segment once and keeps a few figures a day, so an
// answer takes no longer after years. They agree with collect --every.
package usage

import (
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/dedup"
	"meshnode/internal/output/export"
	"meshnode/internal/output/series"
	"meshnode/internal/output/table"
	"meshnode/internal/segment"
	"meshnode/node/reading"
)

// Config says what a Book counts.
type Config struct {
	Own    export.Source // of the hub's own segments
	Stored func() int64  // how many readings those have now
	Zone   *time.Location
	Usual  func(name string) table.Stat // as in table.Shape
	// Path, unless empty, is a file that spares counting all again after a restart.
	Path string
}

// A Book is safe for concurrent use. It counts only while Keep runs.
type Book struct {
	cfg  Config
	asks chan ask

	// Only Keep uses these.
	state   json.RawMessage // of the segments counted
	whole   bool            // the ledger holds just those
	unsaved int64           // readings
	stats   map[string]table.Stat

	mu      sync.Mutex
	ledger  ledger
	failure error // of the last count
}

// An ask brings the book up to date, and holds it so: halfway through a count, figures may be doubled or missing.
type ask struct {
	counted chan struct{}
	read    <-chan struct{}
}

// New returns an empty book.
func New(cfg Config) *Book {
	return &Book{cfg: cfg, asks: make(chan ask), stats: map[string]table.Stat{}}
}

// worthSaving is how many readings take long enough to count that they are saved at once.
const worthSaving = 200_000

// Keep counts new segments when a page is asked for, and every hour, until ctx ends.
func (b *Book) Keep(ctx context.Context) {
	defer b.save()
	for loaded, hours, tick := false, 0, time.Tick(time.Hour); ; {
		asked, daily := ask{}, false
		select {
		case asked = <-b.asks:
		case <-tick:
			hours++
			daily = hours%24 == 0
		case <-ctx.Done():
			return
		}
		if !loaded {
			b.load()
		}
		b.update(ctx)
		// Readings have expired, and their totals go with them.
		if (daily || !loaded) && b.cfg.Stored() < b.ledger.Readings {
			b.whole = false
			b.update(ctx)
		}
		if asked.counted != nil {
			close(asked.counted)
			<-asked.read
		}
		loaded = true
		if daily || b.unsaved >= worthSaving {
			b.save()
		}
	}
}

func (b *Book) change(f func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	f()
}

func (b *Book) usual(name string) table.Stat {
	stat, known := b.stats[name]
	if !known {
		if len(b.stats) >= reading.MaxValues {
			clear(b.stats)
		}
		stat = b.cfg.Usual(name)
		b.stats[name] = stat
	}
	return stat
}

func (b *Book) update(ctx context.Context) {
	if !b.whole {
		b.state, b.unsaved = nil, 1
		b.change(func() { b.ledger = ledger{Meters: map[string]*meter{}} })
	}
	disordered, decoder := map[string]int32{}, new(segment.Decoder)
	answer, err := b.cfg.Own(ctx, export.Query{Resume: true, State: b.state}, func(_ reading.Origin, s segment.Segment) error {
		rs, err := decoder.Readings(s, nil)
		b.change(func() {
			b.ledger.Readings += int64(s.Count)
			if errors.Is(err, segment.ErrSealed) {
				b.ledger.Sealed += int64(s.Count)
			}
			b.count(rs, disordered)
		})
		b.unsaved += int64(s.Count)
		return nil
	})
	if err == nil && len(disordered) > 0 {
		err = b.recount(ctx, disordered)
	}
	b.state, b.whole = answer.State, err == nil
	b.change(func() { b.failure = err })
}

// count takes readings as they were stored. Where that will not do, it notes the meter's first such day.
func (b *Book) count(rs []reading.Reading, disordered map[string]int32) {
	var (
		plain  *series.Namer
		values []series.Value
	)
	for _, r := range rs {
		m, date := b.ledger.meter(r.Meter), dateOf(r.Time, b.cfg.Zone)
		if m == nil {
			continue
		}
		clock := m.Clock
		if m.Clock.Observe(r.Time); m.Clock.Differs(clock) {
			date = everyDay
		}
		hasText := slices.ContainsFunc(r.Values, func(v reading.Value) bool { return v.Kind == reading.Text })
		mayNeedLabel := m.Labelled || r.Time.Equal(m.last) && hasText && !m.Clock.Unset(r.Time)
		m.last, values = r.Time, plain.Append(values[:0], r)
		inOrder := !mayNeedLabel && date != everyDay
		if inOrder {
			inOrder = b.ledger.add(m, row{Reading: r, values: values}, b.cfg.Zone, b.usual)
		}
		if first, noted := disordered[r.Meter]; !inOrder && (!noted || date < first) {
			disordered[strings.Clone(r.Meter)] = date
		}
	}
}

// recount reads some meters again from a day on, drops their repeats and sorts them.
func (b *Book) recount(ctx context.Context, from map[string]int32) error {
	b.change(func() {
		for name, date := range from {
			from[name] = b.ledger.rewind(b.ledger.Meters[name], date, b.cfg.Zone)
		}
	})
	defer b.change(func() {
		for name := range from {
			b.ledger.prune(b.ledger.Meters[name])
		}
	})
	seen, sorted := dedup.New(""), table.NewSorted("")
	defer seen.Close()
	defer sorted.Discard()
	period := export.Query{OfMeters: slices.Collect(maps.Keys(from))}
	if first := slices.Min(slices.Collect(maps.Values(from))); first != everyDay {
		period.From = timeOf(first - 1) // early enough for any zone
	}
	_, err := b.cfg.Own(ctx, period, func(o reading.Origin, s segment.Segment) error {
		rs, _ := s.Readings(nil) // none if it is sealed
		rs = slices.DeleteFunc(rs, func(r reading.Reading) bool {
			first, wanted := from[r.Meter]
			return !wanted || dateOf(r.Time, b.cfg.Zone) < first
		})
		fresh, err := seen.Filter(s.Hub, rs)
		if err != nil {
			return err
		}
		return sorted.Write(o, fresh)
	})
	if err != nil {
		return err
	}
	return sorted.Rows(ctx, func(r table.Row) error {
		b.change(func() {
			m := b.ledger.Meters[r.Meter]
			m.Labelled = m.Labelled || slices.ContainsFunc(r.Values, func(v series.Value) bool { return v.Name != v.Stored })
			b.ledger.add(m, row{r.Reading, r.Values, true, r.Again}, b.cfg.Zone, b.usual)
		})
		return nil
	})
}

// A file is the book on disk, as JSON under gzip, whose checksum covers it. One
// that is damaged or of another Kind is passed over, since all can be counted again.
type file struct {
	Kind   string
	State  json.RawMessage
	Ledger *ledger
}

// kind holds the format's version and the zone, which may be called no more than "Local".
func (b *Book) kind() string {
	offset := func(month time.Month) string {
		return time.Date(2024, month, 1, 0, 0, 0, 0, b.cfg.Zone).Format("-07:00")
	}
	return fmt.Sprint("meshnode use 2 ", b.cfg.Zone, offset(time.January), offset(time.July))
}

func (b *Book) load() {
	f, err := os.Open(b.cfg.Path)
	if err != nil {
		return
	}
	defer f.Close()
	text, err := gzip.NewReader(f)
	var saved file
	if err != nil || json.NewDecoder(text).Decode(&saved) != nil || saved.Kind != b.kind() || saved.Ledger == nil {
		return
	}
	if _, err := io.Copy(io.Discard, text); err == nil { // the checksum is at the end
		b.state, b.whole = saved.State, true
		b.change(func() { b.ledger = *saved.Ledger })
	}
}

// save may fail in silence: that costs only time.
func (b *Book) save() {
	if b.cfg.Path == "" || !b.whole || b.unsaved == 0 {
		return
	}
	f, err := output.CreateFile(b.cfg.Path)
	if err != nil {
		return
	}
	defer f.Abort()
	text := gzip.NewWriter(f)
	if json.NewEncoder(text).Encode(file{b.kind(), b.state, &b.ledger}) == nil && text.Close() == nil && f.Commit() == nil {
		b.unsaved = 0
	}
}
