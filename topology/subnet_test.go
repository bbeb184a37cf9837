package topology

import (
	"slices"
	"strings"
	"testing"
)

func TestSubnetsAreNoHubs(t *testing.T) {
	const both = `"10.0.0.1" -> "10.0.0.2"[label="1.0"]; "10.0.0.2" -> "10.0.0.1"[label="1.0"];`
	for _, text := range []string{
		`digraph topology {` + both + `"10.0.0.1" -> "10.1.0.0/24"[label="HNA"]; "10.1.0.0/24"[shape=diamond];}`,
		`digraph topology {` + both + `"10.0.0.1" -> "0.0.0.0/0.0.0.0"[label="HNA"]; "0.0.0.0/0.0.0.0"[shape=diamond];}`,
		`digraph topology {` + both + `"10.0.0.1" -> "10.1.0.7/32"[label="HNA"]; "10.1.0.7/32"[shape=diamond];}`,
		`digraph {` + both + `"10.0.0.1" -> "02:00:00:00:00:07" [label="TT"]}`,
		`{"type":"NetworkGraph","nodes":[{"id":"fd00::/64"}],"links":[{"source":"10.0.0.1","target":"10.0.0.2"},{"source":"10.0.0.1","target":"fd00::/64"}]}`,
	} {
		g, err := Read(strings.NewReader(text), "f")
		if err != nil || !slices.Equal(g.Hubs(), []string{"10.0.0.1", "10.0.0.2"}) || !g.Linked("10.0.0.1", "10.0.0.2") {
			t.Errorf("%s gave %v, %v", text, g, err)
		}
	}
}
