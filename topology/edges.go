package topology

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// WriteEdges writes the graph as an edge list, which Read takes back.
func (g *Graph) WriteEdges(w io.Writer) error {
	out := bufio.NewWriter(w)
	for _, a := range g.Hubs() {
		if len(g.links[a]) == 0 {
			fmt.Fprintln(out, quoteName(a))
		}
		for _, b := range g.Neighbours(a) {
			if a < b {
				fmt.Fprintln(out, quoteName(a), quoteName(b))
			}
		}
	}
	return out.Flush()
}

// quoteName quotes all but plain names, so that none can pass for another format.
func quoteName(name string) string {
	odd := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_.:@+", r)
	}
	if name == "" || name == "--" || strings.ContainsFunc(name, odd) {
		return strconv.Quote(name)
	}
	return name
}

func readEdges(text, file string) (*Graph, error) {
	g, number := NewGraph(), 0
	for line := range strings.Lines(text) {
		number++
		names, err := splitNames(line)
		switch {
		case err != nil:
		case len(names) == 1:
			g.AddHub(names[0])
		case len(names) == 2:
			err = g.AddLink(names[0], names[1])
		case len(names) > 2:
			err = fmt.Errorf("a link is two names, and this line has %d (put a name with spaces in double quotes)", len(names))
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", file, number, err)
		}
	}
	return g, nil
}

func splitNames(line string) (names []string, err error) {
	if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
		return nil, errors.New("this is not UTF-8 text")
	}
	for {
		line = strings.TrimLeftFunc(line, unicode.IsSpace)
		if line == "" || line[0] == '#' {
			return names, nil
		}
		name := line
		if line[0] == '"' {
			quoted, err := strconv.QuotedPrefix(line)
			if err != nil {
				return nil, errors.New("a quoted name is not closed, or has a bad escape")
			}
			if name, _ = strconv.Unquote(quoted); name == "" {
				return nil, errors.New("a hub has no name")
			}
			line = line[len(quoted):]
		} else {
			if end := strings.IndexFunc(line, func(r rune) bool { return r == '#' || unicode.IsSpace(r) }); end >= 0 {
				name = line[:end]
			}
			line = line[len(name):]
		}
		names = append(names, name)
	}
}
