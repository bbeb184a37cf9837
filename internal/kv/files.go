package kv

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// A syncer makes a file's content, or a folder's names, durable.
type syncer func(*os.File) error

var fsync syncer = (*os.File).Sync

func (sync syncer) folder(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(sync(dir), dir.Close())
}

// writeFile makes the content durable, but not the name.
func (sync syncer) writeFile(path string, content []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return errors.Join(err, sync(file), file.Close())
}

func files(dir, ending string) (paths []string) {
	entries, _ := os.ReadDir(dir) // an unreadable folder fails in the words of whatever opens its files
	for _, e := range entries {
		if strings.HasSuffix(e.Name(), ending) {
			paths = append(paths, filepath.Join(dir, e.Name()))
		}
	}
	return paths
}

// passing tells troubles of the moment from damage. It goes by the text, since
// Badger does not keep the errors it wraps.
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
