package kv

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

const (
	versionText   = "meshnode store %d"
	newestVersion = 2
)

// stamping keeps two callers from sharing one temporary file.
var stamping sync.Mutex

func (f Folder) versionPath() string { return filepath.Join(f.Path, "VERSION") }

// Version returns the folder's format, or 0 if it does not say: a power cut can
// leave the file empty, or full of zeros. It refuses an unknown format, and changes nothing.
func (f Folder) Version() (int, error) {
	text, err := os.ReadFile(f.versionPath())
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return 0, err
	}
	found := strings.Trim(string(text), " \t\r\n\x00")
	if found == "" {
		return 0, nil
	}
	for version := 1; version <= newestVersion; version++ {
		if found == fmt.Sprintf(versionText, version) {
			return version, nil
		}
	}
	return 0, fmt.Errorf("data folder %s is of the unknown version %.40q; this program reads %q and %q",
		f.Path, found, fmt.Sprintf(versionText, 1), fmt.Sprintf(versionText, newestVersion))
}

// Stamp gives a version to a folder that has none. That is 1 for a new folder.
// A store that has lost its version may hold anything, so it gets the newest.
func (f Folder) Stamp() error {
	if version, err := f.Version(); err != nil || version > 0 {
		return err
	}
	if err := f.Writable(); err != nil {
		return err
	}
	if len(files(f.dir(), ""))+len(files(f.volumes(), "")) > 0 {
		return f.Outgrow()
	}
	return f.raise(1)
}

// Outgrow raises the folder's version to 2.
func (f Folder) Outgrow() error { return f.raise(newestVersion) }

func (f Folder) raise(to int) error {
	stamping.Lock()
	defer stamping.Unlock()
	version, err := f.Version()
	if err != nil {
		return err
	}
	if version < to {
		next := f.versionPath() + ".new" // half of a version would be an unknown one
		if err := fsync.writeFile(next, fmt.Appendf(nil, versionText+"\n", to)); err != nil {
			return err
		}
		if err := os.Rename(next, f.versionPath()); err != nil {
			return err
		}
	}
	return fsync.folder(f.Path)
}
