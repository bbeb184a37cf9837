package main

import (
	"io"
	"maps"
	"strings"
	"testing"
	"testing/iotest"
)

func TestTheTableSaysWhatIsMissed(t *testing.T) {
	var out strings.Builder
	writeTable(&out, figures{"bulk": 312345, "stored": 1.789, "traffic": 140}, figures{"bulk": 38000, "stored": 204, "traffic": 1000})
	for _, want := range []string{"| 312,000 | 38,000 | 10 times | missed |", "| 1.79 | 204 | 3.9 | met |", "| 140 | 1,000 | 150, and a tenth | missed |"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in\n%s", want, &out)
		}
	}
}

func TestTheStreetHas34Links(t *testing.T) {
	g, ends := street(hubs), 0
	for _, hub := range g.Hubs() {
		ends += len(g.Neighbours(hub))
	}
	if ends != 2*34 || !g.Linked("n1", "n2") || !g.Linked("n0", "n4") || g.Linked("n1", "n4") {
		t.Errorf("it has %d links, or the wrong ones", ends/2)
	}
}

func TestSetbacksAreCountedOnlyBetweenRunningHubs(t *testing.T) {
	var s setbacks
	s.excuse("n6")
	log := `{"level":"INFO","msg":"link down","hub":"n6"}
{"level":"INFO","msg":"link down","hub":"n1"}
{"level":"INFO","msg":"link up","hub":"n1"}
{"level":"DEBUG","msg":"call stood still","hub":"n2"}
`
	if _, err := io.Copy(&hubLog{setbacks: &s}, iotest.OneByteReader(strings.NewReader(log))); err != nil {
		t.Fatal(err)
	}
	if got := s.take(); !maps.Equal(got, figures{"link ends dropped": 1, "calls given up": 1}) || len(s.take()) > 0 {
		t.Errorf("it counted %v", got)
	}
}
