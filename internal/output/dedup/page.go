package dedup

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"

	"meshnode/internal/scratch"
)

var (
	errClosed = errors.New("the set of readings seen is closed")
	le        = binary.LittleEndian
)

// A key stands for a reading. Its place, made of meter and second, only keeps
// neighbours together: the hash decides what is equal.
type key struct{ place, high, low uint64 }

var lastKey = key{math.MaxUint64, math.MaxUint64, math.MaxUint64}

func (k key) series() uint32 { return uint32(k.place >> 32) }

func (k key) less(o key) bool {
	if k.place != o.place {
		return k.place < o.place
	}
	if k.high != o.high {
		return k.high < o.high
	}
	return k.low < o.low
}

// next returns the least key above k.
func (k key) next() key {
	if k.low++; k.low == 0 {
		if k.high++; k.high == 0 {
			k.place++
		}
	}
	return k
}

const (
	pageBytes   = 4096
	headBytes   = 4 // the count of entries, and where the latest one went
	leafEntry   = 24
	branchEntry = leafEntry + 4 // the least key of a child, and its page number
)

// A page is a node of the tree while it is in memory.
type page struct {
	data   *[pageBytes]byte
	number uint32
	entry  int // leafEntry or branchEntry
	// from and to bound the keys that belong in a leaf; equal while unknown.
	from, to    key
	dirty, used bool
}

func (p *page) count() int     { return int(le.Uint16(p.data[0:])) }
func (p *page) setCount(n int) { le.PutUint16(p.data[0:], uint16(n)); p.dirty = true }
func (p *page) latest() int    { return int(le.Uint16(p.data[2:])) }
func (p *page) full() bool     { return p.offset(p.count()+1) > pageBytes }

func (p *page) offset(i int) int   { return headBytes + i*p.entry }
func (p *page) child(i int) uint32 { return le.Uint32(p.data[p.offset(i)+leafEntry:]) }

func (p *page) key(i int) key {
	b := (*[leafEntry]byte)(p.data[p.offset(i):])
	return key{le.Uint64(b[0:]), le.Uint64(b[8:]), le.Uint64(b[16:])}
}

// find returns the number of keys that are not above k, and whether k is one.
func (p *page) find(k key) (int, bool) {
	low, high := 0, p.count()
	if high == 0 || p.key(high-1).less(k) {
		return high, false
	}
	for low < high {
		if middle := (low + high) / 2; k.less(p.key(middle)) {
			high = middle
		} else {
			low = middle + 1
		}
	}
	return low, low > 0 && p.key(low-1) == k
}

func (p *page) insert(i int, k key, child uint32) {
	n := p.count()
	b := p.data[p.offset(i):p.offset(n+1)]
	if i < n {
		copy(b[p.entry:], b)
	}
	le.PutUint64(b[0:], k.place)
	le.PutUint64(b[8:], k.high)
	le.PutUint64(b[16:], k.low)
	if p.entry == branchEntry {
		le.PutUint32(b[leafEntry:], child)
	}
	le.PutUint16(p.data[2:], uint16(i))
	p.setCount(n + 1)
}

// A pager keeps the pages used lately in memory and the others in a file.
type pager struct {
	dir      string
	file     *os.File // nil until a page has to leave memory
	limit    int
	frames   []*page
	hand     int
	resident map[uint32]*page
	pages    uint32
}

// load returns a page, which is good until the next call of load or create.
func (c *pager) load(number uint32, entry int) (*page, error) {
	if p := c.resident[number]; p != nil {
		p.used = true
		return p, nil
	}
	p, err := c.frame(number, entry, nil)
	if err != nil {
		return nil, err
	}
	if _, err := c.file.ReadAt(p.data[:], int64(number)*pageBytes); err != nil {
		return nil, fmt.Errorf("reading the list of readings seen: %w", err)
	}
	return p, nil
}

// create returns a new, empty page, and leaves keep in memory.
func (c *pager) create(entry int, keep *page) (*page, error) {
	p, err := c.frame(c.pages, entry, keep)
	if err != nil {
		return nil, err
	}
	c.pages++
	p.setCount(0)
	return p, nil
}

func (c *pager) frame(number uint32, entry int, keep *page) (*page, error) {
	var p *page
	if len(c.frames) < c.limit {
		p = &page{data: new([pageBytes]byte)}
		c.frames = append(c.frames, p)
	} else {
		for p = c.frames[c.hand]; p.used || p == keep; p = c.frames[c.hand] {
			p.used = false
			c.hand = (c.hand + 1) % len(c.frames)
		}
		c.hand = (c.hand + 1) % len(c.frames)
		if err := c.evict(p); err != nil {
			return nil, err
		}
	}
	*p = page{data: p.data, number: number, entry: entry, used: true}
	c.resident[number] = p
	return p, nil
}

func (c *pager) evict(p *page) (err error) {
	delete(c.resident, p.number)
	if !p.dirty {
		return nil
	}
	if c.file == nil {
		if c.file, err = scratch.File(c.dir); err != nil {
			return err
		}
	}
	if _, err := c.file.WriteAt(p.data[:], int64(p.number)*pageBytes); err != nil {
		return fmt.Errorf("writing the list of readings seen: %w", err)
	}
	return nil
}

func (c *pager) close() error {
	file := c.file
	*c = pager{}
	if file == nil {
		return nil
	}
	return file.Close()
}
