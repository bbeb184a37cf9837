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

	"meshnode/internal/output"
	"meshnode/internal/output/table"
)

// Files says where a job's readings and its state go, which must not be one file.
type Files struct {
	Format string
	Shape  table.Shape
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
func (j Job) Save(ctx context.Context, source Source, files Files) (saved Saved, err error) {
	var (
		stateFile, outFile *output.File
		place              *Place
		format             = output.Options{Format: files.Format}
	)
	if files.State != "" {
		if place, err = readPlace(files.State, j.scope()); err != nil {
			return saved, err
		}
		saved.Resumed, format.Fields, place.Appending = place.Delivered != nil, place.Fields, nil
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
	if files.Shape.IsTable() {
		saved.Result, err = j.tabulate(ctx, source, place, files.Shape, out, format)
	} else {
		saved.Result, err = j.list(ctx, source, place, out, format)
	}
	if err != nil {
		return saved, err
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
	if err != nil || stateFile == nil {
		return saved, err
	}
	return saved, place.writeTo(stateFile)
}

// list writes readings as they come.
func (j Job) list(ctx context.Context, source Source, place *Place, out io.Writer, format output.Options) (Result, error) {
	w, err := format.New(out)
	if err != nil {
		return Result{}, err
	}
	result, err := j.advance(ctx, source, place, w)
	if err != nil && result.Written == 0 { // a collection that cannot start prints nothing, not even a header
		return result, err
	}
	err = cmp.Or(err, w.Close())
	result.Notices = append(result.Notices, output.Notices(w)...)
	return result, err
}

// keepAside gives the file at path the first free name of path.1, path.2 and
// so on. It holds readings that a resumed run has skipped, so it is not replaced.
func keepAside(path string) (string, error) {
	if info, err := os.Stat(path); err != nil || output.InPlace(path) || info.Size() == 0 {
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
