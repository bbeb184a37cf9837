package topology

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxFileSize is many times what the largest graph that can be planned for takes.
const maxFileSize = 32 << 20

// dotStart is a DOT file's opening: comments, then a graph's heading up to its brace.
var dotStart = regexp.MustCompile(`^(?:\s|//.*\n|#.*\n|/\*(?s:.*?)\*/)*(?i:(?:strict\s+)?(?:di)?graph)(?:\s*"(?:[^"\\]|\\.)*"|\s+[^\s{"]+)?\s*\{`)

// ReadFile reads a graph from a file; see Read.
func ReadFile(path string) (*Graph, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return Read(f, path)
}

// Read reads an edge list, a NetJSON NetworkGraph or a DOT graph, which it tells
// apart by their content. The name is for errors. A repeated link counts once;
// a self-link, or a graph with no hubs, is an error.
//
// An edge list has a link a line, "a b", or a lone name for a hub with no links.
// A # starts a comment, and a name may be quoted as in Go.
func Read(r io.Reader, name string) (*Graph, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s: a graph may take at most %d MiB", name, maxFileSize>>20)
	}
	// Windows saves with a byte-order mark, often as UTF-16.
	if data, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), data); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	text, read := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data)), readEdges
	if line := firstBadLine(text); line > 0 {
		return nil, fmt.Errorf("%s:%d: this is not UTF-8 text: save the file as UTF-8", name, line)
	}
	if start := strings.TrimSpace(text); strings.HasPrefix(start, "{") {
		read = readNetJSON
	} else if dotStart.MatchString(text) {
		read = readDOT
	}
	g, err := read(text, name)
	if err == nil && len(g.links) == 0 {
		return nil, fmt.Errorf("%s: the graph has no hubs", name)
	}
	return g, err
}

// isSubnet reports whether a name is like 10.0.4.0/24 or 10.0.4.0/255.255.255.0. OLSR
// draws the networks that a hub announces as nodes, but they store nothing.
func isSubnet(name string) bool {
	address, mask, _ := strings.Cut(name, "/")
	if prefix, err := netip.ParsePrefix(name); err == nil {
		return prefix == prefix.Masked()
	}
	_, badAddress := netip.ParseAddr(address)
	_, badMask := netip.ParseAddr(mask)
	return badAddress == nil && badMask == nil
}

// firstBadLine returns 0 if all is text. The JSON decoder would put one mark for
// every bad byte, and so make one hub of two whose names differ only there.
func firstBadLine(text string) int {
	number := 0
	for line := range strings.Lines(text) {
		if number++; !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return number
		}
	}
	return 0
}

// readNetJSON names hubs by their ids, since labels may repeat. Routing daemons
// list a link once or from both ends, so either makes a link.
func readNetJSON(text, file string) (*Graph, error) {
	var doc struct {
		Type  string
		Nodes []struct{ ID string }
		Links []struct{ Source, Target string }
	}
	if err := json.Unmarshal([]byte(text), &doc); err != nil {
		lineAt := func(offset int64) int { return 1 + strings.Count(text[:min(int(offset), len(text))], "\n") }
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("%s:%d: not valid JSON: %w", file, lineAt(syntax.Offset), err)
		}
		if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
			return nil, fmt.Errorf("%s:%d: in a NetJSON NetworkGraph, %q cannot be a JSON %s",
				file, lineAt(wrong.Offset), strings.ToLower(wrong.Field), wrong.Value)
		}
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	if doc.Type != "NetworkGraph" {
		return nil, fmt.Errorf(`%s: this JSON is not a NetJSON graph: its "type" is %q, not "NetworkGraph"`, file, doc.Type)
	}
	g := NewGraph()
	for i, node := range doc.Nodes {
		if node.ID == "" {
			return nil, fmt.Errorf("%s: node %d has no id", file, i+1)
		}
		if !isSubnet(node.ID) {
			g.AddHub(node.ID)
		}
	}
	for i, link := range doc.Links {
		if isSubnet(link.Source) || isSubnet(link.Target) {
			continue
		}
		if err := g.AddLink(link.Source, link.Target); err != nil {
			return nil, fmt.Errorf("%s: link %d: %w", file, i+1, err)
		}
	}
	return g, nil
}
