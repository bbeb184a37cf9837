package mesh

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"meshnode/internal/ident"
	"meshnode/internal/testenv"
)

func (f far) nft(t testing.TB, command string) string {
	t.Helper()
	out, err := exec.Command("nsenter", "-t", string(f), "-n", "nft", command).CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v: %s", command, err, out)
	}
	return string(out)
}

// onPackets applies nftables statements to the beacons, and to the rest, that reach f from one address.
func (f far) onPackets(t testing.TB, from, beacons, rest string) {
	t.Helper()
	rule := "; add rule ip radio in ip saddr " + from
	f.nft(t, "add table ip radio; add chain ip radio in { type filter hook input priority 0; }"+
		rule+" ip daddr 224.0.0.1 "+beacons+rule+" ip daddr != 224.0.0.1 "+rest)
}

// counted returns, rule by rule, the packets that f's counters have seen.
func (f far) counted(t testing.TB) (packets []int) {
	t.Helper()
	for _, match := range regexp.MustCompile(`counter packets (\d+)`).FindAllStringSubmatch(f.nft(t, "list ruleset"), -1) {
		n, err := strconv.Atoi(match[1])
		check(t, err)
		packets = append(packets, n)
	}
	return packets
}

func TestADiscoveredLinkIsJudgedByWhatItsConnectionDelivers(t *testing.T) {
	testenv.Program(t, "nft")
	if !discoveryTest(t) {
		return
	}
	const (
		own         = "10.0.0.1"
		none        = "accept"
		all         = "drop"
		half        = "numgen inc mod 2 == 1 drop"
		oneInEight  = "numgen inc mod 8 == 7 drop"
		enoughToSay = 10 // a link is judged by eight beacons, and the next one reports that
	)
	others := []struct{ name, beaconsFromA, beaconsToA, restToA string }{
		{"deaf", all, none, none},
		{"mute", none, all, none},
		{"half-deaf", half, none, none},
		{"half-mute", none, half, oneInEight},
		{"bad", none, half, half},
	}
	// They share one channel and hear each other well, which keeps all of them
	// sending fast until they are measured.
	here.ip(t, "link add radio0 type bridge", "addr add "+own+"/24 dev radio0", "link set radio0 up")
	a := start(t, "a", discovering(anyIPv4))
	var fars []far
	for i, other := range others {
		f, addr := startFar(t, other.name, anyIPv4), fmt.Sprintf("10.0.0.%d", i+2)
		f.onPackets(t, own, other.beaconsFromA, none)
		here.onPackets(t, addr, "counter "+other.beaconsToA, other.restToA)
		here.ip(t, fmt.Sprintf("link add port%d master radio0 up type veth peer name radio0 netns %s", i, f))
		f.ip(t, "addr add "+addr+"/24 dev radio0", "link set radio0 up")
		fars = append(fars, f)
	}
	wantLinks := func(names ...string) {
		t.Helper()
		var got []string
		for _, other := range others {
			if id := ident.Of(identityOf(other.name)).Peer(); slices.Contains(a.Links(), id) {
				got = append(got, other.name)
			}
		}
		if !slices.Equal(got, names) {
			t.Fatalf("a is linked with %s; want %s", strings.Join(got, ", "), strings.Join(names, ", "))
		}
	}
	testenv.Eventually(t, "all have been measured", func() bool { return slices.Min(here.counted(t)) >= enoughToSay })
	testenv.Eventually(t, "the faint hubs have been tried", func() bool {
		_, failed := a.shunned.left(ident.Of(identityOf("bad")).Peer())
		return failed && len(a.Links()) >= 2
	})
	wantLinks("half-deaf", "half-mute")
	if problems := a.Problems(); len(problems) > 0 {
		t.Errorf("a faint hub is a problem: %q", problems)
	}

	fars[0].nft(t, "flush ruleset")
	testenv.Eventually(t, "the hub that hears again links", func() bool { return len(a.Links()) > 2 })
	wantLinks("deaf", "half-deaf", "half-mute")
}
