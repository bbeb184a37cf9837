// Package datadir guards a hub's data folder: its format version, and that
// one hub at a time uses it.
package datadir

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"meshnode/internal/kv"
)

const (
	versionFile = "VERSION"
	version     = "meshnode store 1"
)

// Check refuses a folder of an unknown version. It changes nothing.
func Check(dir string) error {
	text, err := os.ReadFile(filepath.Join(dir, versionFile))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if found := strings.TrimSpace(string(text)); found != version {
		return fmt.Errorf("data folder %s is of the unknown version %.40q; this program reads %q", dir, found, version)
	}
	return nil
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
		err = stamp(dir)
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

// stamp writes the version whole or not at all, since half of one is unknown.
func stamp(dir string) error {
	path := filepath.Join(dir, versionFile)
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteString(version + "\n")
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return kv.SyncDir(dir)
}
