package lines

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// An Encoding is a way to write text as bytes. The zero value is UTF-8 or
// Windows-1252, whichever the first line that is not ASCII turns out to be.
type Encoding struct {
	name  string
	codec encoding.Encoding // nil for UTF-8
	mark  string            // the byte-order mark to skip
}

// UTF8 is UTF-8 and nothing else.
var UTF8 = Encoding{name: "UTF-8"}

// marked lists the encodings that a file can declare, longest mark first.
var marked = []Encoding{
	{"UTF-32LE", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), "\xff\xfe\x00\x00"},
	{"UTF-32BE", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), "\x00\x00\xfe\xff"},
	{"UTF-8", nil, "\xef\xbb\xbf"},
	{"UTF-16LE", utf.UTF16(utf.LittleEndian, utf.IgnoreBOM), "\xff\xfe"},
	{"UTF-16BE", utf.UTF16(utf.BigEndian, utf.IgnoreBOM), "\xfe\xff"},
}

// SniffBytes is how much of a file's start Detect wants.
const SniffBytes = 16

// Detect picks the encoding by a byte-order mark in head, else by name, else
// by the zeros that UTF-16 puts beside ASCII letters.
func Detect(head []byte, name string) (Encoding, error) {
	var named Encoding
	if name != "" {
		codec, err := htmlindex.Get(name)
		if err != nil || codec == encoding.Replacement {
			return Encoding{}, fmt.Errorf("--encoding %q is unknown; names are like utf-8, utf-16le and windows-1250", name)
		}
		named = (Encoding{name: name, codec: codec})
		if codec == utf.UTF8 {
			named = UTF8
		}
	}
	for _, e := range marked {
		if bytes.HasPrefix(head, []byte(e.mark)) {
			return e, nil
		}
	}
	if name != "" {
		return named, nil
	}
	var zeros [2]int
	for i, c := range head {
		if c == 0 {
			zeros[i%2]++
		}
	}
	for i, e := range marked[3:] {
		if zeros[1-i] > len(head)/4 && zeros[i] == 0 {
			return Encoding{name: e.name, codec: e.codec}, nil
		}
	}
	return Encoding{}, nil
}

// Decode returns the text of a file that r is at the start of.
func (e Encoding) Decode(r io.Reader) (io.Reader, error) {
	if _, err := io.ReadFull(r, make([]byte, len(e.mark))); err != nil {
		return nil, err
	}
	if e.codec == nil {
		return r, nil
	}
	return e.codec.NewDecoder().Reader(r), nil
}

// Known reports whether a mark or a name gave the encoding.
func (e Encoding) Known() bool { return e.name != "" }

// OrUTF8 rules out Windows-1252, for formats that are UTF-8 by definition.
func (e Encoding) OrUTF8() Encoding {
	if e.name == "" {
		return UTF8
	}
	return e
}

const windows1252 = "Windows-1252"

// text returns a line that is not all ASCII as UTF-8, or false if it is not in this encoding.
func (e *Encoding) text(line string) (string, bool) {
	switch {
	case e.codec != nil: // decoders put U+FFFD for what they cannot read
		return line, !strings.ContainsRune(line, utf8.RuneError)
	case utf8.ValidString(line):
		if e.name == "" {
			e.name = UTF8.name
		}
		return line, true
	case e.name == UTF8.name, e.name == "" && !ascii([]byte(strings.ToValidUTF8(line, ""))): // UTF-8 with a stray byte
		return line, false
	}
	text, err := charmap.Windows1252.NewDecoder().String(line)
	if err != nil || !western(text) {
		return line, false
	}
	e.name = windows1252
	return text, true
}

// western tells Windows-1252 from the usual look of other code pages read as
// such: runs of accented letters, and odd signs inside words.
func western(text string) bool {
	run, previous := 0, ' '
	for _, r := range text {
		run++
		if r < utf8.RuneSelf || r == '\u00a0' {
			run = 0
		}
		inWord := unicode.IsLetter(r) && strings.ContainsRune("³¹¿¼¾±¶£¥¯‚„†‡ˆ‰˜¤¦¨¬¸÷", previous)
		if run > 3 || inWord || r == utf8.RuneError || r >= 0x80 && r < 0xa0 {
			return false
		}
		previous = r
	}
	return true
}
