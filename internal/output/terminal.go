package output

import (
	"fmt"
	"io"
	"os"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
)

// A Terminal shows control characters instead of obeying them, but for tabs and
// line ends. Each write must hold whole characters.
type Terminal struct{ file *os.File }

// ForTerminal returns a Terminal if w is one, and otherwise w, so that files and
// pipes keep their exact bytes.
func ForTerminal(w io.Writer) io.Writer {
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		return Terminal{f}
	}
	return w
}

// File returns the terminal itself.
func (t Terminal) File() *os.File { return t.file }

// Write uses JSON's escapes, so that JSON on a terminal keeps its meaning.
func (t Terminal) Write(p []byte) (int, error) {
	shown := make([]byte, 0, len(p))
	for rest := p; len(rest) > 0; {
		r, size := utf8.DecodeRune(rest)
		switch {
		case r == utf8.RuneError && size == 1:
			shown = fmt.Appendf(shown, `\x%02X`, rest[0])
		case r != '\n' && r != '\t' && unicode.IsControl(r), r > unicode.MaxLatin1 && unicode.Is(unicode.Bidi_Control, r):
			shown = fmt.Appendf(shown, `\u%04X`, r)
		default:
			shown = append(shown, rest[:size]...)
		}
		rest = rest[size:]
	}
	if _, err := t.file.Write(shown); err != nil {
		return 0, err
	}
	return len(p), nil
}
