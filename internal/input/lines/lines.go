// Package lines gives a file or a pipe as lines of UTF-8 of bounded length,
// whatever its encoding and line ends, and can go back to its start.
package lines

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
)

// MaxBytes limits a line. The largest reading fits however it is escaped.
const MaxBytes = 1 << 20

// maxSkip limits the search for the end of a line that is too long.
const maxSkip = 16 * MaxBytes

// ErrTooLong is the flaw of a line beyond MaxBytes.
var ErrTooLong = fmt.Errorf("the line is longer than the limit of %d bytes", MaxBytes)

// A Line is one line of input.
type Line struct {
	Number int // from 1
	Text   string
	End    string // "\n", "\r\n", "\r", or empty at the end of the input
	Flaw   error  // why Text cannot be trusted; later lines still can
}

// Unmarked returns Text without the byte-order mark that a file keeps when it
// is joined to the end of another.
func (l Line) Unmarked() string { return strings.TrimPrefix(l.Text, "\ufeff") }

// A Reader splits text into lines. It never waits for more than the line it returns.
type Reader struct {
	r        io.Reader
	encoding Encoding
	buf      []byte
	from, to int
	number   int
	newline  byte // zero until the first line has ended
	skipping bool
	unread   []Line // the next one last
	err      error
}

// NewReader reads the file that r is at the start of.
func NewReader(r io.Reader, e Encoding) *Reader {
	text, err := e.Decode(r)
	return &Reader{r: text, encoding: e, buf: make([]byte, 64<<10), err: err}
}

// Encoding names what the lines so far were written in.
func (r *Reader) Encoding() string { return r.encoding.OrUTF8().name }

// Guessed reports whether Windows-1252 was taken for want of a mark or a name.
func (r *Reader) Guessed() bool { return r.encoding.name == windows1252 && r.encoding.codec == nil }

// Unread puts lines back, to be returned again in the same order.
func (r *Reader) Unread(lines []Line) {
	for i := len(lines) - 1; i >= 0; i-- {
		r.unread = append(r.unread, lines[i])
	}
}

// Next returns the next line, or io.EOF. A line cut short by a failed read is not returned.
func (r *Reader) Next() (Line, error) {
	if n := len(r.unread); n > 0 {
		line := r.unread[n-1]
		r.unread = r.unread[:n-1]
		return line, nil
	}
	for searched, skipped := 0, 0; ; {
		pending := r.buf[r.from:r.to]
		if r.newline == 0 {
			r.findNewline(pending)
		}
		if i := bytes.IndexByte(pending[searched:], r.newline); r.newline != 0 && i >= 0 {
			r.from += searched + i + 1
			if !r.skipping {
				return r.line(pending[:searched+i], true), nil
			}
			r.skipping, searched = false, 0
			continue
		}
		if r.newline != 0 {
			searched = len(pending)
		}
		switch {
		case r.skipping:
			skipped += len(pending)
			if skipped > maxSkip {
				r.err = fmt.Errorf("line %d: %w", r.number, ErrTooLong)
			}
			r.from, searched = r.to, 0
		case len(pending) > MaxBytes:
			r.skipping, r.from = true, r.to
			r.number++
			return Line{Number: r.number, Flaw: ErrTooLong}, nil
		case errors.Is(r.err, io.EOF) && len(pending) > 0:
			r.from = r.to
			return r.line(pending, false), nil
		}
		if r.err != nil {
			return Line{}, r.err
		}
		r.fill()
	}
}

// findNewline takes lone carriage returns for line ends if the first line has one.
func (r *Reader) findNewline(pending []byte) {
	i := bytes.IndexAny(pending, "\r\n")
	if i < 0 {
		return
	}
	switch after := bytes.TrimLeft(pending[i:], "\r"); {
	case len(after) > 0 && after[0] == '\n':
		r.newline = '\n'
	case len(after) > 0 || r.err != nil:
		r.newline = '\r'
	}
}

func (r *Reader) fill() {
	if r.from > 0 {
		r.from, r.to = 0, copy(r.buf, r.buf[r.from:r.to])
	}
	if r.to == len(r.buf) {
		r.buf = append(r.buf, make([]byte, min(len(r.buf), MaxBytes+1-len(r.buf)))...)
	}
	var n int
	n, r.err = r.r.Read(r.buf[r.to:])
	r.to += n
}

func (r *Reader) line(raw []byte, ended bool) Line {
	r.number++
	line := Line{Number: r.number}
	switch {
	case !ended:
		raw = bytes.TrimRight(raw, "\r\x1a") // DOS ends files with Ctrl-Z
	case r.newline == '\r':
		line.End = "\r"
	case len(raw) > 0 && raw[len(raw)-1] == '\r':
		line.End, raw = "\r\n", raw[:len(raw)-1]
	default:
		line.End = "\n"
	}
	line.Text = string(raw)
	if !ascii(raw) {
		var ok bool
		if line.Text, ok = r.encoding.text(line.Text); !ok {
			line.Flaw = fmt.Errorf("the line is not %s text; name the file's encoding with --encoding", r.Encoding())
		}
	}
	return line
}

func ascii(b []byte) bool {
	var all uint64
	for ; len(b) >= 8; b = b[8:] {
		all |= binary.LittleEndian.Uint64(b)
	}
	for _, c := range b {
		all |= uint64(c)
	}
	return all&0x8080808080808080 == 0
}
