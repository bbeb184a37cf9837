package topology

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"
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
	if name == "" || strings.Contains(name, "--") || strings.ContainsFunc(name, odd) {
		return strconv.Quote(name)
	}
	return name
}

// Other ways to write a link would pass for names: "a,b" for a hub with no links,
// and "a, b" for a link from the hub "a,".
var (
	joined     = regexp.MustCompile(`[,;|]|--|->`)
	punctuated = regexp.MustCompile(`^[,;]|[,;]$`)
)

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
			err = fmt.Errorf("a link is two names, and this line has %d (leave out weights, and put a name with spaces in double quotes)", len(names))
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", file, number, err)
		}
	}
	return g, nil
}

func splitNames(line string) (names []string, err error) {
	for {
		if line = strings.TrimLeftFunc(line, isBlank); isEnd(line) {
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
			if end := strings.IndexFunc(line, func(r rune) bool { return r == '#' || isBlank(r) }); end >= 0 {
				name = line[:end]
			}
			line = line[len(name):]
			if alone := names == nil && isEnd(strings.TrimLeftFunc(line, isBlank)); punctuated.MatchString(name) || alone && joined.MatchString(name) {
				return nil, fmt.Errorf("%q: write a link as two names with only a space between them (if this is one name, put it in double quotes)", name)
			}
		}
		names = append(names, name)
	}
}

func isEnd(rest string) bool { return rest == "" || rest[0] == '#' }

// isBlank includes the unseen marks that joining files and pasting leave behind,
// which would make a second hub of the same name.
func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }
