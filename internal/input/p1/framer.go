package p1

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"
	"regexp"
	"strconv"
	"strings"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/obis"
)

// Limits on a telegram. The longest real ones, with a year of history, have about 10 kB.
const (
	maxLineBytes     = 8 << 10
	maxTelegramBytes = 32 << 10
)

// IEC 62056-21 puts the values between STX and ETX, and a block check after them.
const stx, etx, ack = 0x02, 0x03, 0x06

var (
	errCutShort   = errors.New("the telegram is cut short")
	errNoHeader   = errors.New("the telegram has lost its first line")
	errTooLong    = fmt.Errorf("the telegram is beyond the limit of %d bytes, or %d a line", maxTelegramBytes, maxLineBytes)
	errParity     = errors.New("the telegram has a parity error")
	errNoise      = errors.New("the telegram has no CRC, and has bytes that are not text")
	errBlockCheck = errors.New("the telegram fails its block check")
)

// A rawTelegram is the text from "/" to "!".
type rawTelegram struct {
	line    int      // of the header
	lines   []string // without their ends; the first is the header
	checked bool     // it had a CRC or a block check, which held
	zeroCRC bool     // it ends in 0000, as all do of a meter that computes none
	size    int
	flaw    error
	block   *block // if it has an STX
}

// A block is how far a telegram has come since its STX.
type block struct {
	sum           byte
	returns       bool // its lines have kept their carriage returns
	closed, ended bool // by "!", and by ETX
}

// A framer finds telegrams in a stream that may start, stop and be damaged anywhere.
type framer struct {
	partial []byte // of a line
	line    int    // the number of whole lines
	open    *rawTelegram
	// expectHeader is false at the start, where a telegram's tail is no fault.
	expectHeader bool
	found        []*rawTelegram
}

// feed returns the telegrams, sound or not, that b ends.
func (f *framer) feed(b []byte) (found []*rawTelegram) {
	for _, c := range b {
		if f.open != nil && f.followBlock(c) {
			continue
		}
		f.partial = append(f.partial, c)
		switch {
		case c == '\n':
			f.endLine(nil)
			f.line++
		case len(f.partial) == maxLineBytes:
			f.endLine(errTooLong)
		}
	}
	found, f.found = f.found, nil
	return found
}

func (f *framer) end() []*rawTelegram {
	f.endLine(nil)
	if t := f.open; t != nil && t.block != nil && t.block.closed {
		f.finish(t.checkText())
	}
	f.abandon()
	found := f.found
	*f = framer{}
	return found
}

// followBlock keeps the block check, and reports whether c is used up.
func (f *framer) followBlock(c byte) bool {
	t, b := f.open, f.open.block
	c &= 0x7f
	lineEnd := c == '\r' || c == '\n'
	switch {
	case b == nil:
		if c == stx && len(f.partial) == 0 {
			t.block = &block{}
		}
		return false
	case b.ended && (c == b.sum || !b.returns && c == b.sum^'\r'):
		t.checked = true
		f.finish(t.checkText()) // the check covers seven bits of each byte
		return true
	case b.ended && !lineEnd:
		f.finish(errBlockCheck)
		return true
	case b.ended && !b.closed:
		f.abandon()
		return false
	case b.ended, b.closed && c != etx && !lineEnd: // no block check was sent, or kept
		f.finish(t.checkText())
		return false
	}
	b.sum, b.returns = b.sum^c, b.returns || c == '\r'
	if c != etx {
		return false
	}
	for i := range f.partial {
		f.partial[i] &= 0x7f
	}
	f.endLine(nil)
	b.ended = true
	return true
}

func (f *framer) endLine(flaw error) {
	if !stripParity(f.partial) {
		flaw = errParity
	}
	text := string(bytes.TrimRight(f.partial, "\r\n"))
	f.partial = f.partial[:0]
	if isEcho(text) {
		return
	}
	at := headerAt(text)
	if at < 0 {
		f.take(text, flaw)
		return
	}
	f.take(text[:at], flaw)
	f.abandon()
	f.open, f.expectHeader = &rawTelegram{line: f.line + 1, lines: []string{text[at:]}}, true
	if at == 0 {
		f.open.flaw = flaw
	}
}

// isEcho knows the request and the acknowledgement, which an optical head hears itself send.
func isEcho(text string) bool {
	text = strings.TrimLeft(text, "\x00")
	return strings.HasPrefix(text, "/?") && strings.HasSuffix(text, "!") || len(text) == 4 && text[0] == ack
}

func (f *framer) abandon() {
	if f.open != nil {
		f.open.flaw = errCutShort
		f.finish(nil)
	}
}

// finish ends the open telegram, with its first flaw.
func (f *framer) finish(flaw error) {
	if f.open.flaw == nil {
		f.open.flaw = flaw
	}
	f.found, f.open = append(f.found, f.open), nil
}

// take adds a line to the open telegram.
func (f *framer) take(text string, flaw error) {
	t := f.open
	if t == nil {
		if ends := trailer.MatchString(text); ends && f.expectHeader {
			f.found = append(f.found, &rawTelegram{line: f.line + 1, flaw: errNoHeader})
		} else if ends {
			f.expectHeader = true
		}
		return
	}
	t.size += len(text) + len("\r\n")
	if t.size > maxTelegramBytes {
		t.size, flaw = maxTelegramBytes, errTooLong
	}
	if t.flaw == nil {
		t.flaw = flaw
	}
	if t.block != nil && (text == "!" || strings.HasSuffix(text, ")!")) {
		t.block.closed, text = true, strings.TrimSuffix(text, "!")
	}
	if crc, ends := strings.CutPrefix(text, "!"); ends {
		f.finish(t.checkCRC(strings.Trim(crc, " \t\x00\x03\x1a")))
	} else if t.flaw == nil {
		t.lines = append(t.lines, text)
	}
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

// checkText is all the check that a telegram without a checksum gets.
func (t *rawTelegram) checkText() error {
	for _, line := range t.lines {
		if !obis.Printable(strings.TrimPrefix(line, "\x02")) {
			return errNoise
		}
	}
	return nil
}

// checkCRC compares the telegram with the CRC that was sent, if one was.
func (t *rawTelegram) checkCRC(sent string) error {
	if sent == "" {
		return t.checkText()
	}
	want, err := strconv.ParseUint(sent, 16, 16)
	if err != nil {
		return fmt.Errorf("the telegram ends in %.12q, which is not a CRC", sent)
	}
	t.zeroCRC = sent == "0000" && t.flaw == nil && t.checkText() == nil
	// Holley's meters use another CRC than the standard's.
	fits := func(text []byte) bool {
		return frame.ARC.Sum(text) == uint16(want) || frame.X25.Sum(text) == uint16(want)
	}
	// Editors and terminal programs change line ends, and double or drop empty
	// lines. So try the lines as they are, then as the standard lays them out.
	text := joined(t.lines, "\r\n")
	t.checked = fits(text) || fits(joined(t.standardLines(), "\r\n")) || fits(joined(t.lines, "\n"))
	if !t.checked {
		return fmt.Errorf("the telegram's CRC is %04X, but its text gives %04X", want, frame.ARC.Sum(text))
	}
	return nil
}

func joined(lines []string, lineEnd string) []byte {
	return []byte(strings.Join(lines, lineEnd) + lineEnd + "!")
}

func (t *rawTelegram) standardLines() []string {
	lines := []string{t.lines[0], ""}
	for _, line := range t.lines[1:] {
		if line != "" {
			lines = append(lines, line)
		}
	}
	return lines
}

var (
	dataLine  = regexp.MustCompile(`^\d{1,3}-\d{1,3}:\d{1,3}\.\d{1,3}\.\d{1,3}(\*\d{1,3})?(\([^()]*\))+$`)
	shortLine = regexp.MustCompile(`^\x02?[0-9A-Z]{1,3}(\.[0-9A-Z]{1,3}){1,2}\([^()]*\)`)
)

// Looks reports whether head is the start of a file of telegrams, which may
// begin in the middle of one.
func Looks(head []byte) bool {
	signs := 0
	for line := range bytes.Lines(bytes.Clone(head)) {
		stripParity(line)
		text := string(bytes.TrimRight(line, "\r\n"))
		first := signs == 0 && headerAt(text) == 0 && header.MatchString(text)
		if first || dataLine.MatchString(text) || signs > 0 && shortLine.MatchString(text) {
			signs++
			if signs == 2 {
				return true
			}
		}
	}
	return false
}
