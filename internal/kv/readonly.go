package kv

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
)

// Writable says why the folder takes no writes, if it does not. Badger would
// meet that as a fatal signal, or blame its lock.
func (f Folder) Writable() error {
	const writeAccess = 2
	for _, dir := range []string{f.Path, f.dir(), f.volumes()} {
		if err := syscall.Access(dir, writeAccess); err != nil && !errors.Is(err, os.ErrNotExist) {
			return fmt.Errorf("the data folder %s cannot be written to: %w", f.Path, err)
		}
	}
	return nil
}

// A frozenHead is what a head's files hold, in order. It stands in for Badger, which
// cannot open without writing: a card that has gone read-only may have the last copy of some readings.
type frozenHead struct {
	changes []Op
	folder  os.FileInfo
}

// present returns an error if the folder is another by now, as when the card was taken out for repair.
func (h *frozenHead) present(f Folder) error {
	if now, err := os.Stat(f.Path); err != nil || !os.SameFile(now, h.folder) {
		return errGone(f.Path)
	}
	return nil
}

func (h *frozenHead) matches(opened *head) bool {
	var found []Op
	err := opened.each(keyRange{}, func(op Op) bool {
		found = append(found, op)
		return true
	})
	return err == nil && slices.EqualFunc(found, h.changes, func(a, b Op) bool {
		return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value)
	})
}

func (h *frozenHead) each(keys keyRange, visit func(Op) bool) error {
	first, _ := slices.BinarySearchFunc(h.changes, keys.from, compareKey)
	for _, op := range h.changes[first:] {
		if keys.endsBefore(op.Key) || !visit(Op{slices.Clone(op.Key), slices.Clone(op.Value)}) {
			break
		}
	}
	return nil
}

// freeze opens the store for reading, and changes nothing.
func (d *folderDB) freeze() error {
	f := d.folder
	info, err := os.Stat(f.Path)
	d.frozen = &frozenHead{folder: info}
	if err != nil || f.headIsSpent() {
		return err
	}
	if allocated(files(f.dir(), ".sst")) > largeHead {
		return errors.New("it has yet to be migrated")
	}
	d.headSize.Store(allocated(files(f.dir(), "")))
	if err := errors.Join(checkLogsAndManifest(f.dir()), checkTables(f.dir(), d.archive.hasPast())); err != nil {
		return errors.New(firstLine(err))
	}
	return headFiles(f.dir())(func(e entry) bool {
		d.frozen.changes = append(d.frozen.changes, e.clone().Op)
		return true
	})
}

// thaw opens a frozen store for writing, once its folder allows that. It sets no
// head aside, since the store must not go back in time under its user.
func (d *folderDB) thaw() error {
	if err := d.writable(); err != nil {
		return err
	}
	d.open.Lock()
	defer d.open.Unlock()
	err := d.start(d.startHead)
	switch {
	case errors.Is(err, ErrUnusable):
		return d.fail(err)
	case err != nil:
		return err
	case !d.frozen.matches(d.head):
		return d.fail(errors.New("its files changed while it was read-only"))
	}
	d.frozen = nil
	return nil
}

func firstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}
