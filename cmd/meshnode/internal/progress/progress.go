// Package progress shows how a long command is getting on, between its notices:
// on one line that is rewritten on a terminal, and now and then in a log.
package progress

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"meshnode/internal/output"
)

// A Line is safe for concurrent use.
type Line struct {
	w, text  io.Writer // for controls, and for what may hold users' text
	terminal bool

	mu    sync.Mutex
	next  time.Time // nothing is shown before this
	shown bool      // the terminal's last line is ours
}

// New returns a line that stays silent for a command's first moments.
func New(w io.Writer) *Line {
	if t, ok := w.(output.Terminal); ok {
		w = t.File() // the line's own controls must get through
	}
	l := &Line{w: w, text: output.ForTerminal(w), next: time.Now().Add(2 * time.Second)}
	l.terminal = IsTerminal(w)
	if l.terminal {
		l.next = time.Now().Add(500 * time.Millisecond)
	}
	return l
}

// IsTerminal reports whether a stream is a terminal.
func IsTerminal(w io.Writer) bool {
	_, ok := output.ForTerminal(w).(output.Terminal)
	return ok
}

// Update shows what describe returns, unless it is too soon.
func (l *Line) Update(describe func() string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	switch {
	case now.Before(l.next):
	case l.terminal:
		fmt.Fprint(l.w, erase)
		fmt.Fprint(l.text, describe())
		l.next, l.shown = now.Add(100*time.Millisecond), true
	default:
		fmt.Fprintln(l.w, describe())
		l.next = now.Add(5 * time.Second)
	}
}

const erase = "\r\x1b[K"

// Notice writes a line that stays.
func (l *Line) Notice(text string) {
	l.Clear()
	fmt.Fprintln(l.text, text)
}

// Clear takes the progress off a terminal.
func (l *Line) Clear() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.shown {
		fmt.Fprint(l.w, erase)
		l.shown = false
	}
}

// Fraction returns how far a regular file has been read, as " (42%)", or nothing.
func Fraction(r io.Reader) string {
	f, ok := r.(*os.File)
	if !ok {
		return ""
	}
	info, err := f.Stat()
	if err != nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return ""
	}
	at, err := f.Seek(0, io.SeekCurrent)
	if err != nil {
		return ""
	}
	return fmt.Sprintf(" (%d%%)", min(100, 100*at/info.Size()))
}
