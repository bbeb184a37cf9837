package simulation

import (
	"errors"
	"slices"
	"strings"
	"sync"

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
	mu       sync.Mutex
	records  image
	aside    []aside
	dead     bool
	full     bool
	refusals int // of writes to come
	// trip, unless nil, is asked before and after each write whether the power fails now.
	trip    func(ops []kv.Op, written bool) bool
	tripped func()
}

func (d *disk) image() image {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.records)
}

// afterPowerCut returns the disk that the next start would find. It needs the lock.
func (d *disk) afterPowerCut() *disk {
	return &disk{records: slices.Clone(d.records), aside: slices.Clone(d.aside)}
}

func (d *disk) with(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

func (d *disk) Open() (kv.DB, error) { return d, nil }

func (d *disk) SetAside() (string, error) {
	d.with(func() { d.records, d.aside = nil, append(d.aside, aside{records: d.records}) })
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
	w.disk.with(func() { w.disk.aside[w.index].salvaged = !w.disk.dead })
	return nil
}

func (d *disk) Get(key []byte) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	if i, ok := d.records.find(string(key)); ok {
		return slices.Clone(d.records[i].value)
	}
	return nil
}

func (d *disk) Scan(prefix, from []byte, visit func(key, value []byte) bool) {
	for next := max(string(prefix), string(from)); ; {
		var r record
		d.with(func() {
			if i, _ := d.records.find(next); i < len(d.records) {
				r = d.records[i]
			}
		})
		if r.key == "" || !strings.HasPrefix(r.key, string(prefix)) || !visit([]byte(r.key), slices.Clone(r.value)) {
			return
		}
		next = r.key + "\x00"
	}
}

func (d *disk) Write(ops []kv.Op) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fails(ops, false) {
		return errPowerCut
	}
	if d.refusals > 0 {
		d.refusals--
		return kv.ErrFull
	}
	size := 0
	for _, op := range ops {
		size += len(op.Key) + len(op.Value) + 12
	}
	if size > 1_250_000 || len(ops) > 13_000 {
		panic("a commit too large for Badger")
	}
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
	if d.fails(ops, true) {
		return errPowerCut
	}
	return nil
}

func (d *disk) fails(ops []kv.Op, written bool) bool {
	if !d.dead && d.trip != nil && d.trip(ops, written) {
		d.dead = true
		d.tripped()
	}
	return d.dead
}

func (d *disk) Room() (err error) {
	d.with(func() {
		if d.full {
			err = kv.ErrFull
		}
	})
	return err
}

func (d *disk) Size() int64    { return 0 }
func (d *disk) Compact() error { return nil }
func (d *disk) Close() error   { return nil }
func (d *disk) Outgrow() error { return nil }

// flip changes one bit of the nth record, counting round, among those that pass.
func (d *disk) flip(n, bit int, may func(record) bool) (key string) {
	d.mu.Lock()
	defer d.mu.Unlock()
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
	return r.key
}
