package output

import (
	"crypto/rand"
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
	w    io.Writer // to file
	// path is where Commit puts the file; empty if it is written in place.
	path string
	// part is the file's name until then; empty while it has none.
	part   string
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
		return &File{file: file, w: ForTerminal(file)}, nil
	}
	f := &File{path: target}
	if f.file, err = createUnnamed(filepath.Dir(target)); err != nil {
		if f.file, err = createPart(filepath.Dir(target)); err != nil {
			return nil, cannotWrite(path, err)
		}
		f.part = f.file.Name()
	}
	f.w = f.file
	if old, err := os.Stat(target); err == nil {
		// Some file systems, such as FAT, have no modes; the file then stays as it is.
		_ = f.file.Chmod(old.Mode().Perm())
	}
	return f, nil
}

const partPrefix, partSuffix = ".meshnode-", ".partial"

func partName(dir string) string { return filepath.Join(dir, partPrefix+rand.Text()+partSuffix) }

// createPart serves file systems that have no unnamed files. A part is locked
// while it is written, so one that is not was left by a killed process.
func createPart(dir string) (*os.File, error) {
	lock := func(f *os.File) error { return syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) }
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if !e.Type().IsRegular() || !strings.HasPrefix(e.Name(), partPrefix) || !strings.HasSuffix(e.Name(), partSuffix) {
			continue
		}
		if old, err := os.OpenFile(filepath.Join(dir, e.Name()), os.O_WRONLY, 0); err == nil {
			if lock(old) == nil {
				os.Remove(old.Name())
			}
			old.Close()
		}
	}
	file, err := os.OpenFile(partName(dir), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		_ = lock(file) // where there are no locks, nobody removes it either
	}
	return file, err
}

// InPlace reports whether path names a device, a pipe or an open descriptor.
func InPlace(path string) bool {
	_, inPlace, _ := resolve(path)
	return inPlace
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
	n, err := f.w.Write(p)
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
	if f.part == "" {
		f.part = partName(filepath.Dir(f.path))
		if err := giveName(f.file, f.part); err != nil {
			return err
		}
	}
	if err := os.Rename(f.part, f.path); err != nil {
		return err
	}
	f.done = true
	if err := f.file.Close(); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(f.path))
}

// SyncDir makes the names in a folder durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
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
	if f.part != "" {
		os.Remove(f.part)
	}
}
