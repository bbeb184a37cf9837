package topology

import (
	"reflect"
	"strings"
	"testing"
)

func edgeList(t *testing.T, g *Graph) string {
	t.Helper()
	var b strings.Builder
	if err := g.WriteEdges(&b); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

var readable = map[string]string{
	"\ufeff# a street\r\nb a # near\r\n\r\n  a\tb\nc b\nd": "a b\nb c\nd\n",
	`"flat 2 #b" "say \"hi\"\n"`:                           `"flat 2 #b" "say \"hi\"\n"` + "\n",
	"graph node\nstrict graph\n":                           "graph node\ngraph strict\n",
	`"{" "graph {"`:                                        `"graph {" "{"` + "\n",
	"a b\n\ufeffb\u200b c\n":                               "a b\nb c\n",
	"a--b c,d\n\"e--f\"":                                   `"a--b" "c,d"` + "\n" + `"e--f"` + "\n",
	"küche 10.0.0.1\n":                                     "10.0.0.1 küche\n",
	"// x\n/* y */ strict Graph \"a mesh\" {\n a -- b -- c [w=2]; d }": "a b\nb c\nd\n",
	`graph{node[shape=box]; rankdir=LR; "x \"y\"":n -- {a b}}`:         `a "x \"y\""` + "\n" + `b "x \"y\""` + "\n",
	"graph G { subgraph cluster_0 { 1 -- 2 } 2 -- 1 } // end":          "1 2\n",
	"digraph { a -> b -> a; b -> c }":                                  "a b\nc\n",
	`{"type":"NetworkGraph","protocol":"olsr","nodes":[{"id":"a","label":"A"},{"id":"z"}],
	  "links":[{"source":"a","target":"b","cost":1.5},{"source":"b","target":"a","cost":1}]}`: "a b\nz\n",
}

func TestRead(t *testing.T) {
	for text, want := range readable {
		g, err := Read(strings.NewReader(text), "f")
		if err != nil {
			t.Errorf("%q: %v", text, err)
		} else if got := edgeList(t, g); got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

var unreadable = map[string]string{
	"":                        "f: the graph has no hubs",
	"# nothing\n":             "f: the graph has no hubs",
	"a b\nc c\n":              `f:2: hub "c" is linked to itself`,
	"a b 0.9\n":               "f:1: a link is two names, and this line has 3",
	"a \"b\n":                 "f:1: a quoted name is not closed",
	`a ""`:                    "f:1: a hub has no name",
	"a\x00 \x00b\x00":         "f:1: this is not UTF-8 text",
	"a b\nb,c\n":              `f:2: "b,c": write a link as two names`,
	"a;b # x":                 `f:1: "a;b": write a link`,
	"a->b":                    `f:1: "a->b": write a link`,
	"a, b":                    `f:1: "a,": write a link`,
	"a b;":                    `f:1: "b;": write a link`,
	`"a","b"`:                 "write a link",
	"graph {\n\"k\xfcche\" }": "f:2: this is not UTF-8 text",
	"{\"type\":\"NetworkGraph\",\n\"nodes\":[{\"id\":\"\xfc\"},{\"id\":\"\xe4\"}]}": "f:2: this is not UTF-8 text",
	"graph {\na -- \n}":                                            "f:3:1: not valid DOT",
	"graph { a -- a }":                                             `f: hub "a" is linked to itself`,
	"graph { a } graph { b }":                                      "f: it has 2 graphs",
	"digraph { a -> b }":                                           "f: no edge of this digraph goes both ways",
	"{\n\"type\": }":                                               "f:2: not valid JSON",
	`{"type":"FeatureCollection"}`:                                 `its "type" is "FeatureCollection"`,
	`{"type":"NetworkGraph","nodes":[{"id":7}]}`:                   `"nodes.id" cannot be a JSON number`,
	`{"type":"NetworkGraph","nodes":[{}]}`:                         "f: node 1 has no id",
	`{"type":"NetworkGraph","links":[{"source":"a"}]}`:             "f: link 1: a link has a hub with no name",
	"graph " + strings.Repeat("{", 200) + strings.Repeat("}", 200): "nested more than 100 deep",
}

func TestReadNamesTheFault(t *testing.T) {
	for text, want := range unreadable {
		if _, err := Read(strings.NewReader(text), "f"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, seeds := range []map[string]string{readable, unreadable} {
		for text := range seeds {
			f.Add(text)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		g, err := Read(strings.NewReader(text), "f")
		if err != nil {
			if strings.Contains(err.Error(), "\n") {
				t.Errorf("an error of several lines: %q", err)
			}
			return
		}
		if again, err := Read(strings.NewReader(edgeList(t, g)), "f"); err != nil || !reflect.DeepEqual(g, again) {
			t.Errorf("%q was not read back: %v", edgeList(t, g), err)
		}
	})
}

func TestOtherEncodingsAndLineEnds(t *testing.T) {
	for _, text := range []string{"\xff\xfea\x00 \x00\xe9\x00\r\x00\n\x00", "\ufeffa é\r\n", "# old\ra é\r"} {
		if g, err := Read(strings.NewReader(text), "f"); err != nil || !g.Linked("a", "é") {
			t.Errorf("%q: %v", text, err)
		}
	}
}
