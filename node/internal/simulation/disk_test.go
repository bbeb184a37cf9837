package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strings"

	"meshnode/internal/kv"
)

var errPowerCut = errors.New("the power is cut")

type record struct {
	key   string
	value []byte // never changed in place
}

// An image is a disk's records, in order.
type image []record

func (m image) find(key string) (int, bool) {
	return slices.BinarySearchFunc(m, key, func(r record, key string) int { return strings.Compare(r.key, key) })
}

// A disk is both a kv.Disk and its DB. Each start of a hub gets a new one, so
// that a hub whose power was cut cannot write to its successor's.
type disk struct {
	records  image
	aside    []aside
	dead     bool
	full     bool // with something else
	size     int  // 0 is no limit
	used     int  // 0 until it is counted
	refusals int  // of writes to come
	// trip, unless nil, is asked before and after each write whether the power fails now.
	trip     func(ops []kv.Op, written bool) bool
	tripped  func()
	written  func(ops []kv.Op) // unless nil
	outgrown bool
	column   *column // the inspector's reading of the records; nil until it needs one
}

// reserve is how far beyond its size a disk still takes writes, for marks and records.
const reserve = 16 << 10

func (d *disk) image() image {
	return slices.Clone(d.records)
}

// afterPowerCut returns the disk that the next start would find.
func (d *disk) afterPowerCut() *disk {
	return &disk{records: slices.Clone(d.records), aside: slices.Clone(d.aside), outgrown: d.outgrown, size: d.size}
}

func (d *disk) Open() (kv.DB, error) { return d, nil }

func (d *disk) SetAside() (string, error) {
	d.records, d.aside = nil, append(d.aside, aside{records: d.records})
	d.column, d.used = nil, 0
	return "aside", nil
}

func (d *disk) Wrecks() (wrecks []kv.Wreck) {
	for i := range d.aside {
		wrecks = append(wrecks, wreck{d, i})
	}
	return wrecks
}

type aside struct {
	records  image
	salvaged bool
}

type wreck struct {
	disk  *disk
	index int
}

func (w wreck) Remains(prefix []byte, visit func(key, value []byte)) {
	old := disk{records: w.disk.aside[w.index].records}
	old.Scan(prefix, nil, func(key, value []byte) bool { visit(key, value); return true })
}

func (w wreck) Salvaged() bool { return w.disk.aside[w.index].salvaged }

func (w wreck) MarkSalvaged() error {
	w.disk.aside[w.index].salvaged = !w.disk.dead
	return nil
}

func (d *disk) Get(key []byte) []byte {
	if i, ok := d.records.find(string(key)); ok {
		return slices.Clip(d.records[i].value)
	}
	return nil
}

func (d *disk) Scan(prefix, from []byte, visit func(key, value []byte) bool) {
	if bytes.Compare(from, prefix) < 0 {
		from = prefix
	}
	i, _ := d.records.find(string(from))
	for _, r := range d.records[i:] {
		if !strings.HasPrefix(r.key, string(prefix)) || !visit([]byte(r.key), slices.Clip(r.value)) {
			return
		}
	}
}

func (d *disk) Write(ops []kv.Op) error {
	if d.fails(ops, false) {
		return errPowerCut
	}
	if d.refusals > 0 {
		d.refusals--
		return kv.ErrFull
	}
	size := 0
	for _, op := range ops {
		size += len(op.Key) + len(op.Value) + kv.OpOverhead
	}
	if size > kv.MaxWrite {
		panic("a commit too large for the store")
	}
	if d.size > 0 && d.bytes() > d.size+reserve && d.growth(ops) > 0 {
		return kv.ErrFull
	}
	d.apply(ops)
	if d.fails(ops, true) {
		return errPowerCut
	}
	return nil
}

func (d *disk) growth(ops []kv.Op) (bytes int) {
	for _, op := range ops {
		bytes += len(op.Value) - len(d.Get(op.Key))
	}
	return bytes
}

// bytes is the size of all values.
func (d *disk) bytes() int {
	if d.used == 0 {
		for _, r := range d.records {
			d.used += len(r.value)
		}
	}
	return d.used
}

func (d *disk) apply(ops []kv.Op) {
	d.used = 0
	for _, op := range ops {
		switch i, ok := d.records.find(string(op.Key)); {
		case op.Value == nil && ok:
			d.records = slices.Delete(d.records, i, i+1)
		case op.Value != nil && ok:
			d.records[i].value = op.Value
		case op.Value != nil:
			d.records = slices.Insert(d.records, i, record{string(op.Key), op.Value})
		}
	}
	if d.written != nil {
		d.written(ops)
	}
}

func (d *disk) fails(ops []kv.Op, written bool) bool {
	if !d.dead && d.trip != nil && d.trip(ops, written) {
		d.dead = true
		d.tripped()
	}
	return d.dead
}

func (d *disk) Spare() int64 {
	switch {
	case d.full:
		return 0
	case d.size == 0:
		return math.MaxInt64
	}
	return int64(max(d.size/20*17-d.bytes(), 0))
}

func (d *disk) Room() error {
	if d.full || d.size > 0 && d.bytes() >= d.size {
		return kv.ErrFull
	}
	return nil
}

func (d *disk) Size() int64    { return int64(d.bytes()) }
func (d *disk) Compact() error { return nil }
func (d *disk) Close() error   { return nil }
func (d *disk) Outgrow() error { d.outgrown = true; return nil }

// flip changes one bit of the nth record, counting round, among those that pass.
func (d *disk) flip(n, bit int, may func(record) bool) (key string) {
	var candidates []int
	for i, r := range d.records {
		if may(r) {
			candidates = append(candidates, i)
		}
	}
	if len(candidates) == 0 {
		return ""
	}
	r := &d.records[candidates[n%len(candidates)]]
	r.value = slices.Clone(r.value)
	r.value[bit/8%len(r.value)] ^= 1 << (bit % 8)
	d.column = nil
	return r.key
}

// summary names each op by its kind of key, with a minus for a deletion, and sums up all their bytes.
func summary(ops []kv.Op) string {
	var kinds []string
	var sum uint32
	for _, op := range ops {
		kind := string(op.Key[:1])
		if kind == "i" {
			kind = string(op.Key[:2])
		}
		if op.Value == nil {
			kind = "-" + kind
		}
		kinds, sum = append(kinds, kind), crc32.Update(crc32.Update(sum, crc32.IEEETable, op.Key), crc32.IEEETable, op.Value)
	}
	return fmt.Sprintf("%s, %08x", strings.Join(slices.Compact(kinds), " "), sum)
}
