package output

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// A File appears at its path whole or not at all.
type File struct {
	file *os.File
	// path is where Commit puts the file; empty if it is written in place.
	path   string
	failed error
	done   bool
}

// CreateFile starts a file that only its owner can read, unless it replaces
// one with another mode. A device, a pipe or /dev/stdout is written in place.
func CreateFile(path string) (*File, error) {
	target, inPlace, err := resolve(path)
	if err != nil {
		return nil, cannotWrite(path, err)
	}
	if inPlace {
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
		if err != nil {
			return nil, cannotWrite(path, err)
		}
		return &File{file: file}, nil
	}
	file, err := os.CreateTemp(filepath.Dir(target), ".meshnode-*.part")
	if err != nil {
		return nil, cannotWrite(path, err)
	}
	if old, err := os.Stat(target); err == nil {
		// Some file systems, such as FAT, have no modes; the file then stays as it is.
		_ = file.Chmod(old.Mode().Perm())
	}
	return &File{file: file, path: target}, nil
}

// resolve follows links, so that they are written through and not replaced.
func resolve(path string) (target string, inPlace bool, err error) {
	for range 40 {
		dir, name := filepath.Split(path)
		if dir, err = filepath.EvalSymlinks(dir + "."); err != nil {
			return "", false, err
		}
		// A descriptor may stand for a regular file that the shell has opened.
		if dir == "/dev/fd" || strings.HasPrefix(dir, "/proc/") {
			return "", true, nil
		}
		path = filepath.Join(dir, name)
		info, err := os.Lstat(path)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return path, false, nil
		case err != nil:
			return "", false, err
		case info.Mode()&fs.ModeSymlink == 0:
			return path, !info.Mode().IsRegular(), nil
		}
		if path, err = os.Readlink(path); err != nil {
			return "", false, err
		}
		if !filepath.IsAbs(path) {
			path = dir + string(filepath.Separator) + path
		}
	}
	return "", false, syscall.ELOOP
}

// cannotWrite names the user's path instead of the temporary one.
func cannotWrite(path string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("cannot write %s: %w", path, err)
}

// Write adds to the file. Once it has failed, Commit fails too.
func (f *File) Write(p []byte) (int, error) {
	n, err := f.file.Write(p)
	if err != nil && f.path != "" {
		err = cannotWrite(f.path, err)
		f.failed = err
	}
	return n, err
}

// Commit syncs the file and puts it in its place.
func (f *File) Commit() error {
	if f.done {
		return fs.ErrClosed
	}
	if f.path == "" {
		f.done = true
		return errors.Join(SyncIfFile(f.file), f.file.Close())
	}
	defer f.Abort()
	if f.failed != nil {
		return f.failed
	}
	if err := f.install(); err != nil {
		return cannotWrite(f.path, err)
	}
	return nil
}

// SyncIfFile makes output durable if the shell has sent it to a file.
func SyncIfFile(w io.Writer) error {
	if file, ok := w.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return file.Sync()
		}
	}
	return nil
}

func (f *File) install() error {
	if err := f.file.Sync(); err != nil {
		return err
	}
	if err := f.file.Close(); err != nil {
		return err
	}
	if err := os.Rename(f.file.Name(), f.path); err != nil {
		return err
	}
	f.done = true
	dir, err := os.Open(filepath.Dir(f.path))
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := dir.Sync(); !errors.Is(err, syscall.EINVAL) { // not every file system syncs folders
		return err
	}
	return nil
}

// Abort discards the file and leaves any older one alone. After Commit it does nothing.
func (f *File) Abort() {
	if f.done {
		return
	}
	f.done = true
	f.file.Close()
	if f.path != "" {
		os.Remove(f.file.Name())
	}
}
