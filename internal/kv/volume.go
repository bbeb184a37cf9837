package kv

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math"
	"os"

	"meshnode/internal/codec"
)

// A volume is a file of layers, each a sorted run of changes that overrides
// those before it. docs/storage.md has the layout.
const (
	blockSize  = 16 << 10
	blockMagic = "\xb7vol"
	stampSize  = 8 // a part's length and checksum
	maxKey     = 1 << 16
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errDamaged = errors.New("it is damaged")
)

// A volume holds the keys from From up to the next volume's.
type volume struct {
	From   []byte
	ID     uint64
	Length uint64 // what the file has beyond this was never committed
	Dead   uint64 // about how much of it later layers have overridden
	Layers uint64
}

func (v *volume) Code(c *codec.Coder) {
	c.Bytes(&v.From, maxKey)
	for _, n := range []*uint64{&v.ID, &v.Length, &v.Dead, &v.Layers} {
		c.Offset(n)
	}
}

func (v volume) live() uint64 { return v.Length - min(v.Dead, v.Length) }

// weight is about what a change takes in a volume, where keys share their beginnings.
func weight(op Op) uint64 { return uint64(len(op.Value)) + 6 }

type block struct {
	First, Last  []byte
	Offset, Size uint64
}

// A directory ends a layer.
type directory struct {
	Start  uint64 // of the layer, and so the end of the one before
	Blocks []block
}

func (d *directory) Code(c *codec.Coder) {
	c.Offset(&d.Start)
	codec.List(c, &d.Blocks, math.MaxInt32, func(b *block, c *codec.Coder) {
		c.Bytes(&b.First, maxKey)
		c.Bytes(&b.Last, maxKey)
		c.Offset(&b.Offset)
		c.Offset(&b.Size)
	})
}

// stamp vouches for a part of a volume in its place, so that sound bytes which
// a card returns from another place do not pass.
func stamp(id, offset uint64, part []byte) []byte {
	place := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, id), offset)
	sum := crc32.Update(crc32.Checksum(place, castagnoli), castagnoli, part)
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(len(part))), sum)
}

// A key's entry in a block's list. Size is one more than the value's, or 0 for a deletion.
type keyEntry struct {
	Shared, Size int
	Rest         []byte
}

type keyList []keyEntry

func (l *keyList) Code(c *codec.Coder) {
	codec.List(c, (*[]keyEntry)(l), blockSize, func(e *keyEntry, c *codec.Coder) {
		c.Int(&e.Shared, maxKey)
		c.Bytes(&e.Rest, maxKey)
		c.Int(&e.Size, math.MaxInt32)
	})
}

func shared(a, b []byte) (n int) {
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}

// parseBlock reads the block that data starts with. Only its keys are checked:
// the user checks each value, so rot in one costs no other.
func parseBlock(id, offset uint64, data []byte) (ops []Op, err error) {
	data, ok := bytes.CutPrefix(data, []byte(blockMagic))
	if !ok || len(data) < stampSize || uint64(binary.BigEndian.Uint32(data)) > uint64(len(data)-stampSize) {
		return nil, errDamaged
	}
	end := stampSize + int(binary.BigEndian.Uint32(data))
	var keys keyList
	if !bytes.Equal(data[:stampSize], stamp(id, offset, data[stampSize:end])) || codec.Decode(data[stampSize:end], &keys) != nil {
		return nil, errDamaged
	}
	ops, values := make([]Op, len(keys)), data[end:]
	var last []byte
	for i, e := range keys {
		if e.Shared > len(last) || e.Size-1 > len(values) {
			return nil, errDamaged
		}
		last = append(append(make([]byte, 0, e.Shared+len(e.Rest)), last[:e.Shared]...), e.Rest...)
		if ops[i].Key = last; e.Size > 0 {
			ops[i].Value, values = values[:e.Size-1:e.Size-1], values[e.Size-1:]
		}
	}
	return ops, nil
}

// A layerWriter appends a layer to a volume. Its errors show when it finishes.
type layerWriter struct {
	volume
	file *os.File
	out  *bufio.Writer
	list directory

	// The block that is being filled:
	keys        keyList
	values      []byte
	first, last []byte
	filled      int
}

func newLayer(path string, v volume) (*layerWriter, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	if err := file.Truncate(int64(v.Length)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &layerWriter{volume: v, file: file, out: bufio.NewWriterSize(file, 64<<10), list: directory{Start: v.Length}}, nil
}

// add takes changes in order, and keeps their keys.
func (w *layerWriter) add(op Op) {
	if len(w.keys) == 0 {
		w.first, w.last = op.Key, nil
	}
	e := keyEntry{Shared: shared(w.last, op.Key)}
	if e.Rest = op.Key[e.Shared:]; op.Value != nil {
		e.Size = len(op.Value) + 1
	}
	w.keys, w.values, w.last = append(w.keys, e), append(w.values, op.Value...), op.Key
	// Keys count in full, as they do in a reader's memory.
	if w.filled += len(op.Key) + len(op.Value) + 1; w.filled >= blockSize {
		w.endBlock()
	}
}

func (w *layerWriter) write(parts ...[]byte) {
	for _, part := range parts {
		_, _ = w.out.Write(part)
		w.Length += uint64(len(part))
	}
}

func (w *layerWriter) endBlock() {
	if len(w.keys) == 0 {
		return
	}
	offset, keys := w.Length, codec.Append(nil, &w.keys)
	w.write([]byte(blockMagic), stamp(w.ID, offset, keys), keys, w.values)
	w.list.Blocks = append(w.list.Blocks, block{w.first, w.last, offset, w.Length - offset})
	w.keys, w.values, w.filled = w.keys[:0], w.values[:0], 0
}

// finish makes the layer durable, and returns the volume that includes it.
func (w *layerWriter) finish(sync syncer) (volume, error) {
	w.endBlock()
	list := codec.Append(nil, &w.list)
	w.write(list, stamp(w.ID, w.Length, list))
	w.Layers++
	return w.volume, errors.Join(w.out.Flush(), sync(w.file), w.file.Close())
}
