package kv

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// A Folder is a Disk that keeps Badger in Path/badger.
type Folder struct {
	Path    string
	MaxSize int64 // 0: no limit but the file system's
}

func (f Folder) dir() string { return filepath.Join(f.Path, "badger") }

// Open returns ErrUnusable only for damage, not for troubles of the moment.
func (f Folder) Open() (DB, error) {
	if err := os.MkdirAll(f.dir(), 0o700); err != nil {
		return nil, err
	}
	if err := SyncDir(f.Path); err != nil {
		return nil, err
	}
	b := &badgerDB{dir: f.dir(), space: newSpace(f), run: &runMarker{path: filepath.Join(f.Path, "running")}}
	b.space.dropBallast()
	if err := b.space.enoughToOpen(); err != nil {
		return nil, err
	}
	var err error
	if b.names, err = os.Open(b.dir); err != nil {
		return nil, err
	}
	err = check(b.dir, b.run.started() >= 2)
	if err == nil {
		err = removeEmptyLogs(b.dir)
	}
	if err == nil {
		err = b.start(b.space.floor(b.space.tableFiles()) != nil)
	}
	if err != nil {
		b.run.stopped()
		_ = b.names.Close()
		cause, _, _ := strings.Cut(err.Error(), "\n")
		if passing(err) {
			return nil, fmt.Errorf("opening %s: %s", b.dir, cause)
		}
		return nil, fmt.Errorf("%w: %s", ErrUnusable, cause)
	}
	b.space.wrote(0)
	return b, nil
}

// passing goes by the text, since Badger does not keep the errors it wraps.
func passing(err error) bool {
	for _, errno := range []syscall.Errno{
		syscall.EACCES, syscall.EPERM, syscall.EROFS, syscall.ENOSPC, syscall.EDQUOT,
		syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.EAGAIN,
	} {
		if strings.Contains(err.Error(), errno.Error()) {
			return true
		}
	}
	return false
}

func files(dir, extension string) (paths []string) {
	entries, _ := os.ReadDir(dir) // an unreadable folder fails in Badger's own words
	for _, e := range entries {
		if strings.HasSuffix(e.Name(), extension) {
			paths = append(paths, filepath.Join(dir, e.Name()))
		}
	}
	return paths
}

// removeEmptyLogs clears up after a power cut between creating a log and
// sizing it, which would fail the next Open.
func removeEmptyLogs(dir string) error {
	for _, path := range append(files(dir, ".mem"), files(dir, ".vlog")...) {
		if info, err := os.Stat(path); err == nil && info.Size() == 0 {
			if err := os.Remove(path); err != nil {
				return err
			}
		}
	}
	return nil
}

// SyncDir makes the names in a folder durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// A runMarker counts the runs in a row that ended early and without a Close.
// It is only a hint, so its errors are ignored.
type runMarker struct {
	path  string
	timer *time.Timer
}

func (m *runMarker) started() (failed int) {
	old, _ := os.ReadFile(m.path)
	_ = os.WriteFile(m.path, bytes.Repeat([]byte{'.'}, min(len(old)+1, 9)), 0o600)
	m.timer = time.AfterFunc(time.Hour, func() { _ = os.Remove(m.path) })
	return len(old)
}

func (m *runMarker) stopped() {
	m.timer.Stop()
	_ = os.Remove(m.path)
}
