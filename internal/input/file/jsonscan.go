package file

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"meshnode/node/reading"
)

// A jsonScanner takes tokens from a line or a document without copying them. It is several
// times as fast as encoding/json, which would also lose the order of keys.
type jsonScanner struct {
	text string
	at   int
}

// skipSpace returns the byte after any spaces, or zero at the end.
func (s *jsonScanner) skipSpace() byte {
	for ; s.at < len(s.text); s.at++ {
		if c := s.text[s.at]; c != ' ' && c != '\t' && c != '\r' && c != '\n' {
			return c
		}
	}
	return 0
}

func (s *jsonScanner) take(c byte) bool {
	if s.skipSpace() != c {
		return false
	}
	s.at++
	return true
}

func (s *jsonScanner) expected(what string) error {
	if s.at == len(s.text) {
		return fmt.Errorf("the JSON ends where %s should be", what)
	}
	return fmt.Errorf("expected %s at %.20q", what, s.text[s.at:])
}

// members calls read at the value of each key of an object that has been opened.
func (s *jsonScanner) members(read func(key string) error) error {
	for first := true; !s.take('}'); first = false {
		if !first && !s.take(',') {
			return s.expected("a comma or }")
		}
		key, err := s.quoted()
		if err != nil {
			return err
		}
		if !s.take(':') {
			return s.expected("a colon")
		}
		if err := read(key); err != nil {
			return err
		}
	}
	return nil
}

func (s *jsonScanner) scalar() (reading.Kind, string, error) {
	if s.skipSpace() == '"' {
		text, err := s.quoted()
		return reading.Text, text, err
	}
	word := s.text[s.at:]
	for i := range len(word) {
		if c := word[i]; c == ',' || c == '}' || c == ']' || c <= ' ' {
			word = word[:i]
			break
		}
	}
	kind, text := reading.Number, word
	switch {
	case word == "true" || word == "false":
		kind = reading.Bool
	case word == "null":
		kind, text = reading.Null, ""
	case !reading.IsNumber(word):
		return 0, "", s.expected("a number, a string, true, false or null")
	}
	s.at += len(word)
	return kind, text, nil
}

// skipValue returns the text of the next value, which must be well formed.
func (s *jsonScanner) skipValue() string {
	s.skipSpace()
	start := s.at
	for depth := 0; s.at == start || depth > 0; {
		switch s.skipSpace() {
		case '{', '[':
			s.at, depth = s.at+1, depth+1
		case '}', ']':
			s.at, depth = s.at+1, depth-1
		case ',', ':':
			s.at++
		default:
			if _, _, err := s.scalar(); err != nil {
				s.at = len(s.text)
				return s.text[start:]
			}
		}
	}
	return s.text[start:s.at]
}

func (s *jsonScanner) quoted() (string, error) {
	if !s.take('"') {
		return "", s.expected("a name in double quotes")
	}
	text, start, escaped := s.text, s.at, false
	for i := start; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			s.at = i + 1
			if escaped {
				return unescapeJSON(text[start-1 : i+1])
			}
			return text[start:i], nil
		case c == '\\':
			escaped = true
			i++
		case c < ' ':
			s.at = i
			return "", s.expected("an escape for a control character")
		}
	}
	s.at = len(text)
	return "", s.expected("a closing quote")
}

var replacementEscape = regexp.MustCompile(`(?i)\\ufffd|\x{fffd}`)

func unescapeJSON(quoted string) (text string, err error) {
	if err := json.Unmarshal([]byte(quoted), &text); err != nil {
		return "", fmt.Errorf("%.40q has a bad escape", quoted)
	}
	// encoding/json puts U+FFFD for a lone surrogate, which would alter the text.
	if n := strings.Count(text, string(utf8.RuneError)); n > 0 && n > len(replacementEscape.FindAllString(quoted, -1)) {
		return "", fmt.Errorf("%.40q has half of an escaped character", quoted)
	}
	return text, nil
}
