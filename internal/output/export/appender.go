package export

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"meshnode/internal/output"
	"meshnode/internal/scratch"
)

// An Appender is a Destination that adds text to a file or a stream. A round's
// text waits in a temporary file, so a round that fails adds nothing.
type Appender struct {
	files  Files
	kept   func(path string)
	stream io.Writer // unless Out is a regular file, which is opened for each round so that it can be rotated
	opened *os.File  // the stream, if it is not Stdout
	begun  bool      // the stream has its header
	before *Place
	saved  []byte // before, encoded

	waiting *os.File
	file    *os.File
}

// A stretch is what a round is adding to a file. While the state names one, it is not delivered.
type stretch struct {
	Path string `json:"path"`
	From int64  `json:"from"`
	To   int64  `json:"to"`
}

// NewAppender leaves the Shape to the job. A file that is at Out before the first run is moved
// aside, and kept is told where to. Close it afterwards.
func NewAppender(files Files, kept func(path string)) *Appender {
	return &Appender{files: files, kept: kept}
}

// Close closes a pipe or a device that Out named.
func (a *Appender) Close() {
	if a.opened != nil {
		a.opened.Close()
	}
}

func (a *Appender) open(scope string) (err error) {
	if a.before, err = readPlace(a.files.State, scope); err != nil {
		return err
	}
	if s := a.before.Appending; s != nil {
		if info, err := os.Stat(s.Path); err == nil && s.From < info.Size() && info.Size() <= s.To {
			if err := os.Truncate(s.Path, s.From); err != nil {
				return fmt.Errorf("taking back an unfinished round: %w", err)
			}
		}
	}
	switch {
	case a.files.Out == "":
		a.stream = a.files.Stdout
	case output.InPlace(a.files.Out):
		if a.opened, err = os.OpenFile(a.files.Out, os.O_WRONLY|os.O_APPEND, 0); err == nil {
			a.stream = output.ForTerminal(a.opened)
		}
	case a.before.Delivered == nil:
		var aside string
		if aside, err = keepAside(a.files.Out); aside != "" {
			a.kept(aside)
		}
	}
	if err != nil {
		return err
	}
	a.begun, a.before.Appending = sizeOf(a.stream) > 0, nil
	return a.save(a.before)
}

func sizeOf(w io.Writer) int64 {
	if file, ok := w.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return info.Size()
		}
	}
	return 0
}

// Begin opens the files.
func (a *Appender) Begin(_ context.Context, scope string) (place *Place, w output.Writer, err error) {
	defer func() {
		if err != nil {
			err = lastingError{err}
		}
	}()
	if a.before == nil {
		if err := a.open(scope); err != nil {
			return nil, nil, err
		}
	}
	if a.stream == nil {
		if a.file, err = os.OpenFile(a.files.Out, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600); err != nil {
			return nil, nil, err
		}
		a.begun = sizeOf(a.file) > 0
	}
	if a.waiting, err = scratch.File(""); err != nil {
		return nil, nil, err
	}
	if place, err = DecodePlace(a.saved, scope); err != nil { // a copy, which a failed round may spoil
		return nil, nil, err
	}
	w, err = output.Options{Format: a.files.Format, Continued: a.begun, Fields: place.Fields}.New(a.waiting)
	return place, w, err
}

// Commit adds the round's text, and then saves the place.
func (a *Appender) Commit(_ context.Context, place *Place) error {
	if err := a.add(); err != nil {
		return lastingError{err}
	}
	if err := a.save(place); err != nil {
		return lastingError{err}
	}
	return nil
}

func (a *Appender) add() (err error) {
	size, out := sizeOf(a.waiting), a.stream
	if size == 0 {
		return nil
	}
	if a.file != nil {
		out = a.file
		path, err := filepath.Abs(a.files.Out)
		a.before.Appending = &stretch{path, sizeOf(a.file), sizeOf(a.file) + size}
		if err = errors.Join(err, a.save(a.before)); err != nil {
			return err
		}
	}
	if err := copyLines(out, io.NewSectionReader(a.waiting, 0, size)); err != nil {
		return err
	}
	if a.begun = true; a.file != nil && a.before.Appending.From == 0 {
		if err := output.SyncDir(filepath.Dir(a.files.Out)); err != nil {
			return err
		}
	}
	return output.SyncIfFile(out)
}

// copyLines writes whole lines, so that no character is split on its way to a terminal.
func copyLines(to io.Writer, from io.Reader) error {
	var text bytes.Buffer
	for {
		_, err := io.CopyN(&text, from, 64<<10)
		if _, err := to.Write(text.Next(bytes.LastIndexByte(text.Bytes(), '\n') + 1)); err != nil {
			return err
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (a *Appender) save(place *Place) error {
	text, err := place.Encode()
	if err != nil || bytes.Equal(text, a.saved) {
		return err
	}
	if a.before, a.saved = place, text; a.files.State == "" {
		return nil
	}
	f, err := output.CreateFile(a.files.State)
	if err != nil {
		return err
	}
	defer f.Abort()
	return place.writeTo(f)
}

// Abort ends a round.
func (a *Appender) Abort() {
	for _, f := range []*os.File{a.waiting, a.file} {
		if f != nil {
			f.Close()
		}
	}
	a.waiting, a.file = nil, nil
}
