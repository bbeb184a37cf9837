package dockernet_test

import (
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"meshnode/cmd/meshnode/internal/dockernet"
	"meshnode/internal/testenv"
)

var radio = flag.Bool("radio", false, "run a testnet with a rate and a loss, which needs root")

func TestARadioOutlastsCutsAndWipes(t *testing.T) {
	if !*radio {
		t.Skip("runs with -radio")
	}
	if err := (dockernet.Radio{Loss: 1}).Check(); err != nil {
		testenv.Lacks(t, err.Error())
	}
	binary, name := build(t)
	s := &scenario{T: t, binary: binary, name: name, began: time.Now()}
	graph := filepath.Join(t.TempDir(), "triangle.edges")
	if err := os.WriteFile(graph, []byte("a b\nb c\nc a\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = s.try("down") })
	s.do("up", "--topology", graph, "--tolerate", "1", "--rate", "200kbit", "--loss", "5", "--broadcast-loss", "20%")
	s.do("feed")
	s.do("cut", "a", "b")
	s.do("restore", "a", "b")
	s.do("wipe", "c")
	s.do("start", "c")
	s.do("wait")

	for _, hub := range []string{"a", "b", "c"} {
		inside := "--net=" + strings.TrimSpace(must(t, "docker", "inspect", "--format", "{{.NetworkSettings.SandboxKey}}", name+"_"+hub))
		if buckets := must(t, "nsenter", inside, "tc", "qdisc"); strings.Count(buckets, "rate 200Kbit") != 2 {
			t.Errorf("%s has not two limited links:\n%s", hub, buckets)
		}
		testenv.Eventually(t, hub+" loses packets of both kinds", func() bool {
			rules := must(t, "nsenter", inside, "nft", "list", "table", "inet", "radio")
			return len(regexp.MustCompile(`< (500|2000) counter packets [1-9]`).FindAllString(rules, -1)) == 2
		})
	}
	if rows := strings.Count(s.do("collect", "--via", "a"), "\n"); rows < 3*30*48 {
		t.Errorf("only %d rows came back", rows)
	}
}
