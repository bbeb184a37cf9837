package p1

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"regexp"
	"strconv"
	"strings"
)

// Limits on a telegram. The longest real ones have about 4 kB.
const (
	maxLineBytes     = 8 << 10
	maxTelegramBytes = 32 << 10
)

var (
	errCutShort = errors.New("the telegram is cut short")
	errNoHeader = errors.New("the telegram has lost its first line")
	errTooLong  = fmt.Errorf("the telegram is beyond the limit of %d bytes, or %d a line", maxTelegramBytes, maxLineBytes)
	errParity   = errors.New("the telegram has a parity error")
	errNoise    = errors.New("the telegram has no CRC, and has bytes that are not text")
)

// A frame is a telegram's text from "/" to "!".
type frame struct {
	line    int      // of the header
	lines   []string // without their ends; the first is the header
	checked bool     // it had a CRC, which held
	size    int
	flaw    error
}

// A framer finds telegrams in a stream that may start, stop and be damaged anywhere.
type framer struct {
	in      *bufio.Reader
	line    int // that of the text last returned by readLine
	midLine bool
	open    *frame
	// expectHeader is false at the start, where a telegram's tail is no fault.
	expectHeader bool
	err          error
}

func newFramer(r io.Reader) *framer { return &framer{in: bufio.NewReaderSize(r, maxLineBytes)} }

// next returns the next sound frame, a *BadTelegram, or the reader's error.
func (f *framer) next() (*frame, error) {
	for f.err == nil {
		text, flaw := f.readLine()
		var started *frame
		if at := headerAt(text); at >= 0 {
			started = &frame{line: f.line, lines: []string{text[at:]}}
			if at == 0 {
				started.flaw = flaw
			}
			text = text[:at]
		}
		ended := f.take(text, flaw)
		if started != nil {
			if f.open != nil {
				ended = f.abandon()
			}
			f.open, f.expectHeader = started, true
		}
		if ended != nil {
			return ended.result()
		}
	}
	if f.open != nil {
		return f.abandon().result()
	}
	return nil, f.err
}

func (t *frame) result() (*frame, error) {
	if t.flaw != nil {
		return nil, &BadTelegram{Line: t.line, Err: t.flaw}
	}
	return t, nil
}

func (f *framer) abandon() *frame {
	t := f.open
	f.open, t.flaw = nil, errCutShort
	return t
}

// take adds a line to the open frame, and returns the frame if that ends it.
func (f *framer) take(text string, flaw error) *frame {
	t := f.open
	if t == nil {
		if !trailer.MatchString(text) {
			return nil
		}
		if !f.expectHeader {
			f.expectHeader = true
			return nil
		}
		return &frame{line: f.line, flaw: errNoHeader}
	}
	if t.size += len(text) + len("\r\n"); t.size > maxTelegramBytes {
		t.size, flaw = maxTelegramBytes, errTooLong
	}
	if t.flaw == nil {
		t.flaw = flaw
	}
	crc, ends := strings.CutPrefix(text, "!")
	switch {
	case ends:
		if f.open = nil; t.flaw == nil {
			t.flaw = t.check(strings.Trim(crc, " \t\x00\x03\x1a"))
		}
		return t
	case t.flaw == nil:
		t.lines = append(t.lines, text)
	}
	return nil
}

// readLine returns a line, or a piece of one that is too long.
func (f *framer) readLine() (text string, flaw error) {
	raw, err := f.in.ReadSlice('\n')
	if !f.midLine {
		f.line++
	}
	if f.midLine = errors.Is(err, bufio.ErrBufferFull); f.midLine {
		return string(raw), errTooLong
	}
	f.err = err
	if !stripParity(raw) {
		flaw = errParity
	}
	return string(bytes.TrimRight(raw, "\r\n")), flaw
}

// stripParity turns a line of 7 bits and even parity that was received as 8
// bits into text, and reports whether the parity held. Such a line is known by
// its carriage return. Checking here rather than in the serial driver also
// serves bridges and captures, and it is all the check that DSMR 2 and 3 have.
func stripParity(line []byte) bool {
	if !bytes.HasSuffix(line, []byte("\x8d\n")) {
		return true
	}
	held := true
	for i, c := range line {
		held = held && bits.OnesCount8(c)%2 == 0
		line[i] = c & 0x7f
	}
	return held
}

var (
	header  = regexp.MustCompile(`/[A-Za-z]{3}[^()/]{0,96}$`)
	trailer = regexp.MustCompile(`^![0-9A-Fa-f]{0,4}$`)
)

// headerAt finds a header, which follows the stump of a line if bytes were lost.
func headerAt(text string) int {
	switch {
	case strings.HasPrefix(text, "/"):
		return 0
	case strings.Contains(text, "/"):
		if at := header.FindStringIndex(text); at != nil {
			return at[0]
		}
	}
	return -1
}

// check compares the frame with the CRC that was sent, if one was.
func (t *frame) check(sent string) error {
	if sent == "" {
		for _, line := range t.lines {
			// IEC 62056-21 puts STX before the first value.
			if !printable(strings.TrimPrefix(line, "\x02")) {
				return errNoise
			}
		}
		return nil
	}
	want, err := strconv.ParseUint(sent, 16, 16)
	if err != nil {
		return fmt.Errorf("the telegram ends in %.12q, which is not a CRC", sent)
	}
	// Editors and terminal programs change line ends, and double or drop empty
	// lines. So try the lines as they are, then as the standard lays them out.
	got := t.sum("\r\n")
	if t.checked = got == uint16(want) || t.standardSum() == uint16(want) || t.sum("\n") == uint16(want); !t.checked {
		return fmt.Errorf("the telegram's CRC is %04X, but its text gives %04X", want, got)
	}
	return nil
}

func (t *frame) sum(lineEnd string) (crc uint16) {
	for _, line := range t.lines {
		crc = crc16(crc16(crc, line), lineEnd)
	}
	return crc16(crc, "!")
}

func (t *frame) standardSum() uint16 {
	standard := frame{lines: []string{t.lines[0], ""}}
	for _, line := range t.lines[1:] {
		if line != "" {
			standard.lines = append(standard.lines, line)
		}
	}
	return standard.sum("\r\n")
}

// crc16 continues a CRC-16/ARC.
func crc16(crc uint16, s string) uint16 {
	for i := range len(s) {
		crc = crc>>8 ^ crcTable[byte(crc)^s[i]]
	}
	return crc
}

var crcTable = func() (table [256]uint16) {
	for i := range table {
		crc := uint16(i)
		for range 8 {
			crc = crc>>1 ^ 0xa001*(crc&1)
		}
		table[i] = crc
	}
	return table
}()

func printable(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}

var dataLine = regexp.MustCompile(`^\d{1,3}-\d{1,3}:\d{1,3}\.\d{1,3}\.\d{1,3}(\*\d{1,3})?(\([^()]*\))+$`)

// Looks reports whether head is the start of a file of telegrams, which may
// begin in the middle of one.
func Looks(head []byte) bool {
	signs := 0
	for f := newFramer(bytes.NewReader(head)); f.err == nil && signs < 2; {
		text, _ := f.readLine()
		if dataLine.MatchString(text) || signs == 0 && headerAt(text) == 0 && header.MatchString(text) {
			signs++
		}
	}
	return signs >= 2
}
