package meters

import (
	"slices"
	"strings"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/reading"
)

const (
	// roomForMeters bounds all of a hub's books together, without values: some 2,000 meters.
	roomForMeters = 384 << 10
	maxBooks      = 256
)

// A book sums up the readings that one hub first stored.
type book struct {
	origin ident.ID
	name   string
	meters []meter // by name
	// sealed and unlisted have only what segments' headers show.
	sealed, unlisted meter
}

func (b *book) readings() uint64 {
	n := b.sealed.readings + b.unlisted.readings
	for i := range b.meters {
		n += b.meters[i].readings
	}
	return n
}

func (b *book) code(c *codec.Coder) {
	b.origin.Code(c)
	c.String(&b.name, ident.MaxName)
	codec.List(c, &b.meters, roomForMeters/maxCoded, (*meter).code)
	b.sealed.code(c)
	b.unlisted.code(c)
}

// Books sum up a hub's own and adopted segments. The zero value is empty.
type Books struct {
	books   []book // by origin
	counted span.Set
}

// Code describes the books to a coder.
func (bs *Books) Code(c *codec.Coder) {
	codec.List(c, &bs.books, maxBooks, (*book).code)
	bs.counted.Code(c)
}

// Counted is the segments that are summed up. The caller must not change it.
func (bs *Books) Counted() span.Set { return bs.counted }

// Clone returns books that later changes leave alone.
func (bs *Books) Clone() *Books {
	out := &Books{slices.Clone(bs.books), bs.counted.Clone()}
	for i := range out.books {
		b := &out.books[i]
		b.meters = slices.Clone(b.meters)
		for j := range b.meters {
			b.meters[j].stretches = slices.Clone(b.meters[j].stretches)
		}
	}
	return out
}

// KeepTo forgets each book that counts a segment which the hub no longer has, so
// that the rest is counted anew. It reports whether there was one.
func (bs *Books) KeepTo(have span.Set) bool {
	if bs.counted.Within(have) {
		return false
	}
	stale := bs.counted.Minus(have).Hubs()
	bs.books = slices.DeleteFunc(bs.books, func(b book) bool { return slices.Contains(stale, b.origin) })
	bs.counted = bs.counted.Where(func(id ident.ID) bool { return !slices.Contains(stale, id) })
	return true
}

// Add counts a segment of the hub of that name, and reports whether a meter was new.
func (bs *Books) Add(seg segment.Segment, name string, decoder *segment.Decoder) (news bool) {
	if bs.counted == nil {
		bs.counted = span.Set{}
	}
	bs.counted.Add(store.SpanOf(seg))
	at, found := slices.BinarySearchFunc(bs.books, seg.Hub, func(b book, id ident.ID) int { return ident.Compare(b.origin, id) })
	if !found && len(bs.books) == maxBooks {
		return false
	} else if !found {
		bs.books = slices.Insert(bs.books, at, book{origin: seg.Hub})
	}
	b := &bs.books[at]
	b.name = name
	if seg.Sealed {
		return b.sealed.addHeader(seg.Header)
	}
	batches, err := decoder.Batches(seg, nil)
	if err != nil {
		return b.unlisted.addHeader(seg.Header)
	}
	for batch := range batches {
		news = b.add(batch, bs.room()) || news
	}
	return news
}

// add counts readings, with so much room for new meters, and reports whether there was one.
func (b *book) add(readings []reading.Reading, room int) (news bool) {
	lasts := map[string]int{}
	for i := 0; i < len(readings); {
		r := &readings[i]
		at, found := slices.BinarySearchFunc(b.meters, r.Meter, func(m meter, name string) int { return strings.Compare(m.name, name) })
		if size := len(r.Meter) + maxCoded; !found && size > room {
			b.unlisted.addHeader(segment.Header{Count: 1, First: r.Time, Last: r.Time})
			i++
			continue
		} else if !found {
			b.meters, room, news = slices.Insert(b.meters, at, meter{name: strings.Clone(r.Meter)}), room-size, true
		}
		last := -1
		for ; i < len(readings) && readings[i].Meter == r.Meter; i++ {
			if b.meters[at].add(readings[i].Time, readings[i].Received) {
				last = i
			}
		}
		if last >= 0 {
			lasts[r.Meter] = last
		}
	}
	for i := range b.meters {
		if last, ok := lasts[b.meters[i].name]; ok {
			b.meters[i].values = someValues(readings[last].Values)
		}
	}
	return news
}

func (bs *Books) room() int {
	room := roomForMeters
	for _, b := range bs.books {
		for i := range b.meters {
			room -= len(b.meters[i].name) + maxCoded
		}
	}
	return room
}

// addHeader reports whether the readings are the first.
func (m *meter) addHeader(h segment.Header) (first bool) {
	first = m.readings == 0
	if first || h.First.Before(m.first) {
		m.first = h.First
	}
	if first || h.Last.After(m.last) {
		m.last = h.Last
	}
	m.readings += uint64(h.Count)
	return first
}

// Brief returns the books with the last values of as many meters as fit in room bytes.
func (bs *Books) Brief(room int) *Books {
	out := bs.Clone()
	for _, b := range out.books {
		for i := range b.meters {
			for _, v := range b.meters[i].values {
				room -= len(v.Name) + len(v.Text) + 4
			}
			if room < 0 {
				b.meters[i].values = nil
			}
		}
	}
	return out
}
