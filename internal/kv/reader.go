package kv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
	"syscall"

	"meshnode/internal/codec"
)

// A keyRange runs from a key to just before another, or to the end if that is nil.
type keyRange struct{ from, to []byte }

func (r keyRange) endsBefore(key []byte) bool { return r.to != nil && bytes.Compare(key, r.to) >= 0 }

func successor(key []byte) []byte { return append(slices.Clip(key), 0) }

// withPrefix is the range of the keys that have a prefix and are not below from.
func withPrefix(prefix, from []byte) keyRange {
	r := keyRange{from: prefix}
	if bytes.Compare(from, prefix) > 0 {
		r.from = from
	}
	for n := len(prefix); n > 0 && r.to == nil; n-- {
		if prefix[n-1] != 0xff {
			r.to = append(slices.Clone(prefix[:n-1]), prefix[n-1]+1)
		}
	}
	return r
}

func compareKey(op Op, key []byte) int { return bytes.Compare(op.Key, key) }

// A reader goes forwards through one volume. What it cannot read is missing,
// and so is all that this may have overridden: an old version of a record
// would pass its user's checksum.
type reader struct {
	volume
	path   string
	file   *os.File // once it is needed
	blocks []block  // oldest first
	whole  bool     // no layer's directory is lost

	loaded  map[int][]Op // the blocks that reach beyond the window
	window  []Op         // all live records from where the reader is up to its end
	end     []byte
	damaged bool
	failure error // a trouble of the moment, which says nothing about the file
}

func (r *reader) close() {
	if r.file != nil {
		_ = r.file.Close()
	}
}

func (r *reader) troubled() bool { return r.damaged || r.failure != nil }

// lost reports whether an error means that a volume's bytes are gone for good.
func lost(err error) bool {
	return errors.Is(err, errDamaged) || errors.Is(err, io.EOF) || errors.Is(err, os.ErrNotExist) || errors.Is(err, syscall.EIO)
}

// note sorts an error, and reports whether there was one.
func (r *reader) note(err error) bool {
	switch {
	case err == nil:
		return false
	case lost(err):
		r.damaged = true
	default:
		r.failure = fmt.Errorf("reading a volume: %w", err)
	}
	return true
}

func (r *reader) read(offset, size uint64) (data []byte, err error) {
	if r.file == nil {
		if r.file, err = os.Open(r.path); err != nil {
			return nil, err
		}
	}
	data = make([]byte, size)
	_, err = r.file.ReadAt(data, int64(offset))
	return data, err
}

// readDirectories goes from the newest layer back, as far as it can.
func (r *reader) readDirectories() {
	var layers [][]block
	end := r.Length
	for end > 0 {
		d, err := r.directoryBefore(end)
		if r.note(err) {
			break
		}
		layers, end = append(layers, d.Blocks), d.Start
	}
	slices.Reverse(layers)
	r.blocks, r.whole = slices.Concat(layers...), end == 0
}

func (r *reader) directoryBefore(end uint64) (d directory, err error) {
	if end < stampSize {
		return d, errDamaged
	}
	found, err := r.read(end-stampSize, stampSize)
	if err != nil {
		return d, err
	}
	size := uint64(binary.BigEndian.Uint32(found))
	if size > end-stampSize {
		return d, errDamaged
	}
	offset := end - stampSize - size
	list, err := r.read(offset, size)
	if err != nil {
		return d, err
	}
	if !bytes.Equal(found, stamp(r.ID, offset, list)) || codec.Decode(list, &d) != nil || d.Start > offset {
		return d, errDamaged
	}
	return d, nil
}

// last is the greatest key that the volume has held.
func (r *reader) last() (key []byte) {
	for _, b := range r.blocks {
		if bytes.Compare(b.Last, key) > 0 {
			key = b.Last
		}
	}
	return key
}

func (r *reader) load(i int) ([]Op, bool) {
	if ops, ok := r.loaded[i]; ok {
		return ops, true
	}
	data, err := r.read(r.blocks[i].Offset, r.blocks[i].Size)
	if r.note(err) {
		return nil, false
	}
	ops, err := parseBlock(r.ID, r.blocks[i].Offset, data)
	return ops, !r.note(err)
}

// moveTo fills the window from the start of a range to the nearest end of a
// block, which takes at most one block of each layer. It reports false if no block meets the range.
func (r *reader) moveTo(keys keyRange) bool {
	var meeting []int
	r.window, r.end = nil, nil
	for i, b := range r.blocks {
		if bytes.Compare(b.Last, keys.from) >= 0 && !keys.endsBefore(b.First) {
			if meeting = append(meeting, i); r.end == nil || bytes.Compare(b.Last, r.end) < 0 {
				r.end = b.Last
			}
		}
	}
	loaded, beyond := map[int][]Op{}, successor(r.end)
	for _, i := range meeting {
		b := r.blocks[i]
		if bytes.Compare(b.First, r.end) > 0 {
			continue
		}
		ops, ok := r.load(i)
		if !ok {
			r.window = slices.DeleteFunc(r.window, func(op Op) bool { return bytes.Compare(op.Key, b.First) >= 0 })
			continue
		}
		from, _ := slices.BinarySearchFunc(ops, keys.from, compareKey)
		to, _ := slices.BinarySearchFunc(ops, beyond, compareKey)
		loaded[i], r.window = ops, override(r.window, ops[from:to])
	}
	r.loaded = loaded
	return len(meeting) > 0
}

// override applies sorted changes to sorted records.
func override(records, changes []Op) []Op {
	if len(changes) == 0 {
		return records
	}
	out := make([]Op, 0, len(records)+len(changes))
	for _, change := range changes {
		n, same := slices.BinarySearchFunc(records, change.Key, compareKey)
		if out, records = append(out, records[:n]...), records[n:]; same {
			records = records[1:]
		}
		if change.Value != nil {
			out = append(out, change)
		}
	}
	return append(out, records...)
}

func (r *reader) records(keys keyRange) iter.Seq[Op] {
	return func(yield func(Op) bool) {
		for ; !keys.endsBefore(keys.from) && r.moveTo(keys); keys.from = successor(r.end) {
			for _, op := range r.window {
				if keys.endsBefore(op.Key) || !yield(op) {
					return
				}
			}
		}
	}
}

// find returns a key's value, or nil. Keys must be asked for in order.
func (r *reader) find(key []byte) []byte {
	if started := r.loaded != nil; !started || r.end != nil && bytes.Compare(key, r.end) > 0 {
		r.moveTo(keyRange{from: key})
	}
	if i, ok := slices.BinarySearchFunc(r.window, key, compareKey); ok {
		return r.window[i].Value
	}
	return nil
}
