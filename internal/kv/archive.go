package kv

import (
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

const (
	volumeEnding = ".vol"
	// keptDirectories is for the volumes that a hub writes to, and a collection reads.
	keptDirectories = 16
)

// An archive is the volumes: all that was written before the head began. It
// keeps no file open, and maps none. Only one caller at a time may change it.
type archive struct {
	folder     Folder
	volumeSize uint64
	sync       syncer
	size       atomic.Int64
	twins      bool // the two catalogues were alike at the opening

	listing   sync.RWMutex // held for reading while the listed files are read
	catalogue catalogue

	keeping sync.Mutex
	kept    []keptDirectory // the last used at the end
}

type keptDirectory struct {
	id, length uint64
	blocks     []block
}

// openArchive changes nothing on the disk.
func openArchive(f Folder, volumeSize int64, sync syncer) (*archive, error) {
	a := &archive{folder: f, volumeSize: uint64(volumeSize), sync: sync}
	k, twins, err := readCatalogue(f.volumes())
	if a.twins = twins; err == nil && k.Number > 0 {
		a.adopt(k)
	}
	return a, err
}

// clearUp comes before the first change.
func (a *archive) clearUp() (err error) {
	if !a.begun() {
		return nil
	}
	// What the sweep removes, an older catalogue may list. So that must be gone for good.
	if a.twins {
		err = a.sync.folder(a.folder.volumes())
	} else {
		err = a.catalogue.write(a.folder.volumes(), a.sync)
	}
	if err == nil {
		a.sweep()
	}
	return err
}

func (a *archive) hasPast() bool { return len(a.catalogue.Volumes) > 0 }

func (a *archive) begun() bool { return a.catalogue.Number > 0 }

func (a *archive) path(v volume) string {
	return filepath.Join(a.folder.volumes(), fmt.Sprintf("%06d%s", v.ID, volumeEnding))
}

// begin readies the folder for its first volume.
func (a *archive) begin() error {
	if a.begun() {
		return nil
	}
	if err := a.folder.Outgrow(); err != nil {
		return err
	}
	if err := os.Mkdir(a.folder.volumes(), 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	if err := a.sync.folder(a.folder.Path); err != nil {
		return err
	}
	return a.commit(catalogue{})
}

func (a *archive) commit(k catalogue) error {
	k.Number = a.catalogue.Number + 1
	if err := k.write(a.folder.volumes(), a.sync); err != nil {
		return err
	}
	a.adopt(k)
	a.sweep()
	return nil
}

func (a *archive) adopt(k catalogue) {
	a.listing.Lock()
	a.catalogue = k
	a.listing.Unlock()
	size := int64(len(catalogueNames)) * pages(int64(len(k.encode())))
	for _, v := range k.Volumes {
		size += pages(int64(v.Length))
	}
	a.size.Store(size)
}

func pages(size int64) int64 { return (size + 4095) &^ 4095 }

// sweep removes the volumes that were replaced, or never committed. What it
// cannot remove now it will the next time.
func (a *archive) sweep() {
	listed := map[string]bool{}
	for _, v := range a.catalogue.Volumes {
		listed[a.path(v)] = true
	}
	for _, path := range files(a.folder.volumes(), "") {
		if strings.HasSuffix(path, volumeEnding) && !listed[path] || strings.HasSuffix(path, ".new") {
			_ = os.Remove(path)
		}
	}
}

func (a *archive) open(v volume) *reader {
	r := &reader{volume: v, path: a.path(v)}
	a.keeping.Lock()
	defer a.keeping.Unlock()
	if i := slices.IndexFunc(a.kept, func(d keptDirectory) bool { return d.id == v.ID }); i >= 0 {
		if a.kept[i].length == v.Length {
			r.blocks, r.whole = a.kept[i].blocks, true
		}
		a.kept = slices.Delete(a.kept, i, i+1)
	}
	if !r.whole {
		r.readDirectories()
	}
	if r.whole {
		a.kept = append(slices.Delete(a.kept, 0, max(0, len(a.kept)+1-keptDirectories)), keptDirectory{v.ID, v.Length, r.blocks})
	}
	return r
}

func (a *archive) records(keys keyRange) iter.Seq[Op] {
	return func(yield func(Op) bool) {
		a.listing.RLock()
		defer a.listing.RUnlock()
		for i, v := range a.catalogue.Volumes[a.catalogue.place(keys.from):] {
			if i > 0 && keys.endsBefore(v.From) || !a.each(v, keys, yield) {
				return
			}
		}
	}
}

func (a *archive) each(v volume, keys keyRange, visit func(Op) bool) bool {
	r := a.open(v)
	defer r.close()
	for op := range r.records(keys) {
		if !visit(op) {
			return false
		}
	}
	return true
}

// A finder looks up keys in order, for the caller that may change the archive.
type finder struct {
	archive *archive
	*reader // of the volume of the last key
}

func (f *finder) find(key []byte) []byte {
	k := &f.archive.catalogue
	if len(k.Volumes) == 0 {
		return nil
	}
	if v := k.Volumes[k.place(key)]; f.reader == nil || f.ID != v.ID {
		f.close()
		f.reader = f.archive.open(v)
	}
	return f.reader.find(key)
}

func (f *finder) close() {
	if f.reader != nil {
		f.reader.close()
	}
}
