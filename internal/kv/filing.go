package kv

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
)

// changes visits sets and deletions in the order of their keys, each key once.
type changes func(visit func(Op) bool) error

// A filing writes layers and new volumes. They count only once it commits.
type filing struct {
	archive *archive
	lastID  uint64
	results map[uint64][]volume // what takes the place of a volume, by its id

	replaces uint64
	target   volume
	last     []byte // the greatest key of the target, or nil if that is unknown
	layer    *layerWriter
}

func (a *archive) newFiling() *filing {
	return &filing{archive: a, lastID: a.catalogue.LastID, results: map[uint64][]volume{}}
}

func (f *filing) newVolume(from []byte) volume {
	f.lastID++
	return volume{From: from, ID: f.lastID}
}

// turnTo makes what follows go to a target, which with any volumes that follow from it replaces a listed one.
func (f *filing) turnTo(replaces uint64, target volume, last []byte) error {
	err := f.endLayer()
	f.replaces, f.target, f.last = replaces, target, last
	return err
}

func (f *filing) endLayer() error {
	if f.layer == nil {
		return nil
	}
	v, err := f.layer.finish(f.archive.sync)
	f.results[f.replaces], f.layer = append(f.results[f.replaces], v), nil
	return err
}

// startsVolume decides for a key beyond all in the target. History grows at the
// ends of series, whose keys differ only in a last word. With each such end at
// the end of a volume, new volumes follow full ones and nothing is written twice.
func (f *filing) startsVolume(key []byte) bool {
	if f.last == nil || bytes.Compare(key, f.last) <= 0 {
		return false
	}
	length, full, same := f.target.Length, f.archive.volumeSize, shared(f.last, key)
	if f.layer != nil {
		length = f.layer.Length
	}
	return length >= full || length >= full/8 && same < len(key)-8 || same == 0
}

// add writes a change that makes so many bytes of the target dead.
func (f *filing) add(op Op, dead uint64) (err error) {
	if op.Value != nil && f.startsVolume(op.Key) {
		if f.layer == nil {
			f.results[f.replaces] = append(f.results[f.replaces], f.target)
		}
		if err := f.turnTo(f.replaces, f.newVolume(op.Key[:shared(f.last, op.Key)+1]), nil); err != nil {
			return err
		}
	}
	if f.layer == nil {
		if f.layer, err = newLayer(f.archive.path(f.target), f.target); err != nil {
			return err
		}
	}
	if (f.last != nil || f.target.Length == 0) && bytes.Compare(op.Key, f.last) > 0 {
		f.last = op.Key
	}
	f.layer.add(op)
	f.layer.Dead = min(f.layer.Dead+dead, f.layer.Length+blockSize)
	return nil
}

// end commits the filing, or after an error gives its space back.
func (f *filing) end(err error) error {
	a := f.archive
	if err = cmp.Or(err, f.endLayer()); err == nil {
		k := catalogue{LastID: f.lastID, Volumes: f.results[0]}
		for _, v := range a.catalogue.Volumes {
			if result, ok := f.results[v.ID]; ok {
				k.Volumes = append(k.Volumes, result...)
			} else {
				k.Volumes = append(k.Volumes, v)
			}
		}
		err = a.commit(k)
	}
	if err != nil && !errors.Is(err, errUnsure) {
		a.sweep()
		for _, v := range a.catalogue.Volumes {
			if _, touched := f.results[v.ID]; touched {
				_ = os.Truncate(a.path(v), int64(v.Length)) // or else the next layer does it
			}
		}
	}
	return err
}

// absorb applies changes, all or none. Applying them again changes nothing.
func (a *archive) absorb(each changes) error {
	if err := a.begin(); err != nil {
		return err
	}
	f, old := a.newFiling(), finder{archive: a}
	defer old.close()
	if len(a.catalogue.Volumes) == 0 {
		f.target = f.newVolume(nil)
	}
	var err error
	failure := each(func(op Op) bool {
		err = f.change(op, &old)
		return err == nil
	})
	return f.end(cmp.Or(failure, err))
}

func (f *filing) change(op Op, old *finder) error {
	was := old.find(op.Key)
	troubled := old.reader != nil && old.troubled()
	if !troubled && (was == nil) == (op.Value == nil) && bytes.Equal(was, op.Value) {
		return nil
	}
	if old.reader != nil && old.ID != f.replaces {
		var last []byte
		if old.whole {
			last = old.last()
		}
		if err := f.turnTo(old.ID, old.volume, last); err != nil {
			return err
		}
	}
	var dead uint64
	if was != nil {
		dead = weight(Op{Value: was})
	}
	if op.Value == nil {
		dead += weight(op)
	}
	if troubled && old.ID == f.target.ID && !f.startsVolume(op.Key) {
		dead = old.Length // so that the next tidying writes it afresh
	}
	return f.add(op, dead)
}

// A thrift says how much of a volume must be dead for it to be written afresh:
// a part of it, and some bytes.
type thrift struct{ part, bytes uint64 }

// untidy returns a few of the volumes that should be written afresh, the cheapest first.
func (a *archive) untidy(t thrift) (volumes []volume, live uint64) {
	due := slices.DeleteFunc(slices.Clone(a.catalogue.Volumes), func(v volume) bool {
		wasteful := v.Dead >= max(v.Length/t.part, t.bytes)
		slow := v.Layers > 16+v.Length/(2*blockSize) // a read may have to look in each
		return !wasteful && !slow && v.Length < 2*a.volumeSize+MaxWrite
	})
	slices.SortFunc(due, func(v, w volume) int { return cmp.Compare(v.live(), w.live()) })
	for _, v := range due {
		if len(volumes) == 16 || live >= a.volumeSize {
			break
		}
		volumes, live = append(volumes, v), live+v.live()
	}
	return volumes, live
}

// rewrite replaces volumes with new ones of their live records, or with none.
func (a *archive) rewrite(volumes []volume) error {
	f := a.newFiling()
	for _, v := range volumes {
		if err := f.copy(v); err != nil {
			return f.end(err)
		}
	}
	return f.end(nil)
}

func (f *filing) copy(v volume) error {
	r := f.archive.open(v)
	defer r.close()
	if err := f.turnTo(v.ID, f.newVolume(v.From), nil); err != nil {
		return err
	}
	f.results[v.ID] = nil
	for op := range r.records(keyRange{}) {
		if err := f.add(op, 0); err != nil {
			return err
		}
	}
	if r.damaged && r.failure == nil {
		f.archive.keepAsWreck(v)
	}
	return r.failure
}

// keepAsWreck saves a damaged volume from the sweep, since more may be salvaged
// from it than can be read. It may be gone, or the file system may have no links.
func (a *archive) keepAsWreck(v volume) {
	wreck := a.folder.freeWreck()
	dir := filepath.Join(wreck, volumesName)
	if os.MkdirAll(dir, 0o700) != nil || os.Link(a.path(v), filepath.Join(dir, filepath.Base(a.path(v)))) != nil {
		_, _ = os.Remove(dir), os.Remove(wreck)
	}
}
