package kv

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

const volumesName = "volumes"

// A Folder is a Disk that keeps its head in Path/badger, and its volumes beside that.
type Folder struct {
	Path string
	// MaxSize is 0 for no limit but the file system's. A small one also makes
	// the head and the volumes small.
	MaxSize int64
}

func (f Folder) dir() string     { return filepath.Join(f.Path, "badger") }
func (f Folder) volumes() string { return filepath.Join(f.Path, volumesName) }
func (f Folder) spent() string   { return filepath.Join(f.Path, "badger.spent") }

// Open returns ErrUnusable only for damage, not for troubles of the moment.
// A damaged head over sound volumes it sets aside itself: the store then goes
// back to when that head began, and has one more wreck. A folder that cannot be
// written to gives a store that refuses writes until it can.
func (f Folder) Open() (DB, error) {
	d, err := f.open(fsync)
	if err != nil {
		return nil, err
	}
	return d, nil
}

func (f Folder) open(sync syncer) (d *folderDB, err error) {
	if err := os.MkdirAll(f.Path, 0o700); err != nil {
		return nil, err
	}
	d = &folderDB{folder: f, space: newSpace(f)}
	var volumeSize int64
	d.headLimit, volumeSize = d.space.sizes()
	if d.archive, err = openArchive(f, volumeSize, sync); err != nil {
		return nil, err
	}
	if refusal := f.Writable(); refusal == nil {
		err = d.start(d.startSoundHead)
	} else if err = d.freeze(); err != nil {
		err = fmt.Errorf("%w; copy it to one that can, since it cannot be read as it is: %w", refusal, err)
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

// start finishes what a power cut may have interrupted, and begins to take writes.
func (d *folderDB) start(startHead func() error) error {
	f := d.folder
	d.space.dropBallast()
	if err := d.space.requireToOpen(); err != nil {
		return err
	}
	if err := d.archive.clearUp(); err != nil {
		return err
	}
	if f.headIsSpent() {
		if err := f.spendHead(d.archive.sync, f.removeHead); err != nil {
			return err
		}
	}
	if err := startHead(); err != nil {
		return err
	}
	d.headSize.Store(d.head.base)
	spare, _ := d.space.aboveFloor()
	d.space.ballastFor(0, spare)
	return nil
}

func (f Folder) headIsSpent() bool {
	_, err := os.Lstat(f.spent())
	return err == nil
}

// startSoundHead sets a damaged head aside, if there are volumes to go on from.
func (d *folderDB) startSoundHead() error {
	err := d.startHead()
	if errors.Is(err, ErrUnusable) && d.archive.hasPast() {
		if err = os.Rename(d.folder.dir(), d.folder.freeWreck()); err == nil {
			err = d.startHead()
		}
	}
	return err
}

// startHead is strict if setting the head aside costs little.
func (d *folderDB) startHead() error {
	f, sync, strict := d.folder, d.archive.sync, d.archive.hasPast()
	err := checkLogsAndManifest(f.dir())
	if err == nil {
		err = d.migrate()
	}
	if err == nil {
		err = checkTables(f.dir(), strict)
	}
	if err == nil {
		err = f.readyHead(sync)
	}
	if err == nil {
		d.head, err = openHead(f.dir(), d.headLimit, sync)
	}
	if err == nil {
		return nil
	}
	cause := firstLine(err)
	if passing(err) || errors.As(err, new(writeError)) {
		return fmt.Errorf("opening %s: %s", f.dir(), cause)
	}
	return fmt.Errorf("%w: %s", ErrUnusable, cause)
}

// A writeError says nothing about what was being read.
type writeError struct{ error }

// migrate moves the one large Badger of format 1 into volumes, without opening
// it: a 32-bit machine cannot map it all. Until there is room, it serves as the head.
func (d *folderDB) migrate() error {
	f, tables := d.folder, allocated(files(d.folder.dir(), ".sst"))
	if tables <= largeHead || d.space.requireToMove(tables+d.space.reserve()/2, d.archive) != nil {
		return nil
	}
	err := d.archive.absorb(headFiles(f.dir()).changes)
	if err == nil {
		err = f.spendHead(d.archive.sync, f.removeHead)
	}
	if err != nil && !errors.Is(err, errDamaged) {
		return writeError{err}
	}
	return err
}

// readyHead also clears up after a power cut between creating a log and sizing
// it, which would fail Badger's Open.
func (f Folder) readyHead(sync syncer) error {
	if err := os.MkdirAll(f.dir(), 0o700); err != nil {
		return writeError{err}
	}
	for _, path := range append(files(f.dir(), ".mem"), files(f.dir(), ".vlog")...) {
		if info, err := os.Stat(path); err == nil && info.Size() == 0 {
			if err := os.Remove(path); err != nil {
				return writeError{err}
			}
		}
	}
	return sync.folder(f.Path)
}

func (f Folder) removeHead() error { return os.RemoveAll(f.dir()) }

// spendHead empties a head that the volumes have taken in. All of it hides
// nothing newer, but a part of it would, so a marker stands while it goes.
func (f Folder) spendHead(sync syncer, empty func() error) error {
	for _, step := range []func() error{
		func() error { return os.WriteFile(f.spent(), nil, 0o600) },
		empty,
		func() error { return os.Remove(f.spent()) },
	} {
		if err := step(); err != nil {
			return err
		}
		if err := sync.folder(f.Path); err != nil {
			return err
		}
	}
	return nil
}
