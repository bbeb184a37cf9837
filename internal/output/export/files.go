package export

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"meshnode/internal/output"
)

// Files says where a job's readings and its state go, which must not be one file.
type Files struct {
	Format string
	Out    string // a path; if empty, Stdout
	Stdout io.Writer
	State  string // a path; if empty, everything is collected
}

// Saved adds to a Result what became of the files.
type Saved struct {
	Result
	// Resumed is true if an earlier run's segments were skipped.
	Resumed bool
	// KeptAs is where the file that was at Out has gone, if it was kept.
	KeptAs string
}

// Save runs the job. The state moves on only once the output is durable, so
// that after any failure the next run repeats readings and never skips them.
// It stays as it was if some segments could not be read.
func (j Job) Save(ctx context.Context, source Source, files Files) (saved Saved, err error) {
	var stateFile, outFile *output.File
	if files.State != "" {
		if j.State, err = readState(files.State, j.scope()); err != nil {
			return saved, err
		}
		j.Resume, saved.Resumed = true, j.State != nil
		// Made now, so that a path that cannot be written fails before the work.
		if stateFile, err = output.CreateFile(files.State); err != nil {
			return saved, err
		}
		defer stateFile.Abort()
	}
	out := files.Stdout
	if files.Out != "" {
		if outFile, err = output.CreateFile(files.Out); err != nil {
			return saved, err
		}
		defer outFile.Abort()
		out = outFile
	}
	w, err := output.New(out, files.Format)
	if err != nil {
		return saved, err
	}
	// A collection that cannot start prints nothing, not even a header.
	if saved.Result, err = j.Run(ctx, source, w); err != nil && saved.Written == 0 {
		return saved, err
	}
	if closeErr := w.Close(); err != nil || closeErr != nil {
		return saved, cmp.Or(err, closeErr)
	}

	if outFile != nil {
		if saved.Resumed {
			if saved.KeptAs, err = keepAside(files.Out); err != nil {
				return saved, err
			}
		}
		err = outFile.Commit()
	} else if stateFile != nil {
		err = output.SyncIfFile(out)
	}
	if err != nil || stateFile == nil || len(saved.Unread) > 0 {
		return saved, err
	}
	return saved, writeState(stateFile, j.scope(), saved.State)
}

// keepAside gives the file at path the first free name of path.1, path.2 and
// so on. It holds readings that a resumed run has skipped, so it is not replaced.
func keepAside(path string) (string, error) {
	if strings.HasPrefix(path, "/dev/std") || strings.HasPrefix(path, "/dev/fd/") || strings.HasPrefix(path, "/proc/") {
		return "", nil // written in place
	}
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return "", nil
	}
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	for n := 1; ; n++ {
		aside := path + "." + strconv.Itoa(n)
		if _, err = os.Lstat(aside); errors.Is(err, fs.ErrNotExist) {
			err = os.Rename(path, aside)
		} else if err == nil {
			continue
		}
		if err != nil {
			return "", fmt.Errorf("keeping the last run's %s: %w", path, err)
		}
		return aside, nil
	}
}
