package p1

import (
	"encoding/hex"
	"regexp"
	"slices"
	"strings"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/obis"
)

// maxCodeBytes keeps a name made of a code within a reading's limit.
const maxCodeBytes = 32

// unreadable is the code of a line that has none.
const unreadable = "unreadable"

// An entry is an OBIS code and what follows it.
type entry struct {
	code   string   // as it was sent
	meant  string   // the code in full
	text   string   // all after the code
	groups []string // the text in each pair of brackets; nil if they do not pair
}

// nextCode is a further entry on the same line.
var nextCode = regexp.MustCompile(`^[0-9A-Z][0-9A-Z.:*&-]{0,23}\(`)

func parseEntries(lines []string) []entry {
	entries := make([]entry, 0, len(lines))
	for _, line := range lines {
		for rest := strings.ToValidUTF8(strings.Trim(line, " \t\x02"), "\ufffd"); rest != ""; {
			line, rest = cutEntry(rest)
			switch open := strings.IndexByte(line, '('); {
			case open == 0 && len(entries) > 0: // DSMR 2 and 3 give gas a second line
				entries[len(entries)-1].text += line
			case open > 0 && open <= maxCodeBytes:
				entries = append(entries, entry{code: strings.TrimSuffix(line[:open], "*255"), text: line[open:]})
			default:
				entries = append(entries, entry{code: unreadable, text: line})
			}
		}
	}
	short := hasShortCodes(entries)
	for i, e := range entries {
		if e.code != unreadable && strings.HasPrefix(e.text, "(") && strings.HasSuffix(e.text, ")") {
			entries[i].groups = strings.Split(e.text[1:len(e.text)-1], ")(")
		}
		entries[i].meant = inFull(e.code, short)
	}
	return entries
}

func cutEntry(line string) (first, rest string) {
	depth := 0
	for i := range len(line) - 1 {
		switch line[i] {
		case '(':
			depth++
		case ')':
			depth--
			if depth == 0 && line[i+1] != '(' && nextCode.MatchString(line[i+1:]) {
				return line[:i+1], line[i+1:]
			}
		}
	}
	return line, ""
}

// hasShortCodes knows the readouts of IEC 62056-21 that leave out the medium and the channel.
func hasShortCodes(entries []entry) bool {
	return !slices.ContainsFunc(entries, func(e entry) bool { return strings.Contains(e.code, ":") })
}

// inFull takes a short code of three parts for an electricity meter's, and C for the 96 that it stands for.
func inFull(code string, short bool) string {
	switch {
	case short && strings.HasPrefix(code, "C."):
		return "0-0:96" + code[1:]
	case short && strings.Count(code, ".") == 2:
		return "1-0:" + code
	case code == "0-0:0.9.1", code == "1-1:0.9.1", code == "0.9.1":
		return timeOfDayCode
	case code == "0-0:0.9.2", code == "1-1:0.9.2", code == "0.9.2":
		return dateCode
	}
	return code
}

// takeID removes the entry with that code, if it can name a meter.
func takeID(entries []entry, code string) (id string, rest []entry) {
	for i, e := range entries {
		if e.meant != code || len(e.groups) != 1 {
			continue
		}
		// A short serial number in plain digits could pass for hexadecimal.
		id = e.groups[0]
		if len(id) > 10 || !digits(id) {
			id = strings.TrimSpace(unhex(id))
		}
		if strings.Trim(id, "0") == "" { // what a meter without one sends
			id = ""
		}
		if len(id) <= frame.MaxIDBytes {
			return id, slices.Delete(entries, i, i+1)
		}
	}
	return "", entries
}

// unhex decodes s if it is text in hexadecimal.
func unhex(s string) string {
	raw, err := hex.DecodeString(s)
	if text := strings.TrimRight(string(raw), "\x00"); err == nil && text != "" && obis.Printable(text) {
		return text
	}
	return s
}

func digits(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r < '0' || r > '9' })
}
