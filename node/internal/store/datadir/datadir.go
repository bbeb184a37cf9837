// Package datadir guards a hub's data folder: its format version, and that
// one hub at a time uses it.
package datadir

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"meshnode/internal/kv"
)

// Check refuses a folder of an unknown version. It changes nothing.
func Check(dir string) error {
	_, err := kv.Folder{Path: dir}.Version()
	return err
}

// Claim creates the folder if need be, and holds it until the result is closed.
func Claim(dir string) (io.Closer, error) {
	if err := Check(dir); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("data folder: %w", err)
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("data folder: %w", err)
	}
	err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = fmt.Errorf("data folder %s is in use by another hub", dir)
	} else if err == nil {
		err = kv.Folder{Path: dir}.Stamp()
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}
