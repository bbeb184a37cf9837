package table

import (
	"cmp"
	"container/heap"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strings"

	"meshnode/internal/scratch"
	"meshnode/internal/segment/columns"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// A row is a reading and its hub. Rows of one hub share the pointer.
type row struct {
	hub *reading.Origin
	reading.Reading
}

// A meterID tells a meter from one of the same name at another hub.
type meterID struct {
	hub  *reading.Origin
	name string
}

func (r *row) meterID() meterID { return meterID{r.hub, r.Meter} }

func compareMeters(a, b meterID) int {
	if a.name != b.name {
		return report.CompareNames(a.name, b.name)
	}
	return cmp.Or(report.CompareNames(a.hub.Name, b.hub.Name), strings.Compare(a.hub.ID, b.hub.ID))
}

func (s *sorter) compare(a, b *row) int {
	together := a.hub == b.hub || s.byHubName && a.hub.Name == b.hub.Name
	if a.Meter != b.Meter || !together {
		return compareMeters(a.meterID(), b.meterID())
	}
	return cmp.Or(a.Time.Compare(b.Time), a.Received.Compare(b.Received))
}

// limits bound a sorter's memory, in bytes of rows.
type limits struct {
	run, chunk int
	merged     int // runs at once, of which each has a chunk in memory
}

var usualLimits = limits{run: 12 << 20, chunk: 96 << 10, merged: 128}

func (r *row) size() int {
	size := 104 + len(r.Meter)
	for _, v := range r.Values {
		size += 40 + len(v.Name) + len(v.Text)
	}
	return size
}

// A sorter orders rows by meter, hub, time and arrival. Those that do not fit its
// memory go to a temporary file as sorted runs, compressed as segments are.
type sorter struct {
	limits
	dir string
	// byHubName mixes the rows of hubs that have one name.
	byHubName bool
	pending   []*row
	size      int // of pending

	file *os.File
	end  int64
	runs []run
	hubs []*reading.Origin // a chunk names its hub by the place in this
}

// A run is a stretch of the file. Each chunk in it is a hub, a count, a length and a payload.
type run struct{ from, to int64 }

const chunkHeadBytes = 12

func (s *sorter) add(r row) error {
	s.pending = append(s.pending, &r)
	if s.size += r.size(); s.size < s.run {
		return nil
	}
	return s.spill()
}

func (s *sorter) eachPending(visit func(*row) error) error {
	slices.SortStableFunc(s.pending, s.compare)
	for _, r := range s.pending {
		if err := visit(r); err != nil {
			return err
		}
	}
	return nil
}

func (s *sorter) spill() error {
	written, err := s.writeRun(s.eachPending)
	clear(s.pending)
	s.runs, s.pending, s.size = append(s.runs, written), s.pending[:0], 0
	return err
}

func (s *sorter) writeRun(rows func(visit func(*row) error) error) (_ run, err error) {
	if s.file == nil {
		if s.file, err = scratch.File(s.dir); err != nil {
			return run{}, err
		}
	}
	var (
		from  = s.end
		hub   *reading.Origin
		chunk []reading.Reading
		size  int
	)
	err = rows(func(r *row) (err error) {
		if r.hub != hub || size >= s.chunk {
			err = s.writeChunk(hub, chunk)
			hub, chunk, size = r.hub, chunk[:0], 0
		}
		chunk, size = append(chunk, r.Reading), size+r.size()
		return err
	})
	if err == nil {
		err = s.writeChunk(hub, chunk)
	}
	return run{from, s.end}, err
}

func (s *sorter) writeChunk(hub *reading.Origin, chunk []reading.Reading) error {
	if len(chunk) == 0 {
		return nil
	}
	place := slices.Index(s.hubs, hub)
	if place < 0 {
		place, s.hubs = len(s.hubs), append(s.hubs, hub)
	}
	payload := columns.Encode(chunk, 0)
	b := make([]byte, 0, chunkHeadBytes+len(payload))
	for _, n := range []int{place, len(chunk), len(payload)} {
		b = binary.BigEndian.AppendUint32(b, uint32(n))
	}
	n, err := s.file.Write(append(b, payload...))
	if s.end += int64(n); err != nil {
		return fmt.Errorf("sorting the readings: %w", err)
	}
	return nil
}

// each visits all rows in order, and may be called again. A row's values may be kept.
func (s *sorter) each(ctx context.Context, visit func(*row) error) error {
	if s.file == nil {
		return s.eachPending(visit)
	}
	if len(s.pending) > 0 {
		if err := s.spill(); err != nil {
			return err
		}
	}
	for len(s.runs) > s.merged {
		var fewer []run
		for some := range slices.Chunk(s.runs, s.merged) {
			merged, err := s.writeRun(func(visit func(*row) error) error { return s.merge(ctx, some, visit) })
			if err != nil {
				return err
			}
			fewer = append(fewer, merged)
		}
		s.runs = fewer
	}
	return s.merge(ctx, s.runs, visit)
}

func (s *sorter) merge(ctx context.Context, runs []run, visit func(*row) error) error {
	front := cursors{sorter: s}
	for _, r := range runs {
		c := &cursor{run: r}
		if err := s.advance(ctx, c); err != nil {
			return err
		}
		front.all = append(front.all, c)
	}
	for heap.Init(&front); len(front.all) > 0; {
		c := front.all[0]
		if err := visit(&c.row); err != nil {
			return err
		}
		if len(c.rest) == 0 && c.from == c.to {
			heap.Pop(&front)
			continue
		}
		if err := s.advance(ctx, c); err != nil {
			return err
		}
		heap.Fix(&front, 0)
	}
	return nil
}

// A cursor is at a row of a run.
type cursor struct {
	row
	rest []reading.Reading // of the chunk
	run                    // after the chunk
}

func (s *sorter) advance(ctx context.Context, c *cursor) error {
	if len(c.rest) == 0 {
		if err := cmp.Or(ctx.Err(), s.readChunk(c)); err != nil {
			return fmt.Errorf("sorting the readings: %w", err)
		}
	}
	c.Reading, c.rest = c.rest[0], c.rest[1:]
	return nil
}

func (s *sorter) readChunk(c *cursor) (err error) {
	var head [chunkHeadBytes]byte
	if _, err := s.file.ReadAt(head[:], c.from); err != nil {
		return err
	}
	field := func(i int) int { return int(binary.BigEndian.Uint32(head[4*i:])) }
	payload := make([]byte, field(2))
	if _, err := s.file.ReadAt(payload, c.from+chunkHeadBytes); err != nil {
		return err
	}
	c.hub, c.from = s.hubs[field(0)], c.from+chunkHeadBytes+int64(len(payload))
	c.rest, err = columns.Decode(payload, field(1), 0)
	return err
}

// cursors is a heap. Of equal rows the one in the earlier run comes first.
type cursors struct {
	sorter *sorter
	all    []*cursor
}

func (h *cursors) Len() int      { return len(h.all) }
func (h *cursors) Swap(i, j int) { h.all[i], h.all[j] = h.all[j], h.all[i] }
func (h *cursors) Less(i, j int) bool {
	a, b := h.all[i], h.all[j]
	return cmp.Or(h.sorter.compare(&a.row, &b.row), cmp.Compare(a.to, b.to)) < 0
}
func (h *cursors) Push(c any) { h.all = append(h.all, c.(*cursor)) }
func (h *cursors) Pop() any {
	h.all = h.all[:len(h.all)-1]
	return nil
}

func (s *sorter) close() {
	if s.file != nil {
		s.file.Close()
	}
	s.file, s.pending, s.runs = nil, nil, nil
}
