package mesh

import (
	"bytes"
	"context"
	"crypto/rand"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"meshnode/internal/ident"
	"meshnode/internal/testenv"
)

// told links a hub here with one that is far, and hears no beacons.
func told(t *testing.T) (*hub, far) {
	b := startFar(t, "told", anyIPv4)
	b.join(t, "radio0", "10.0.0")
	a := start(t, "a", func(c *Config) {
		c.Listen, c.Peers = nil, []string{"/ip4/10.0.0.2/tcp/4801/p2p/" + ident.Of(identityOf("told")).String()}
	})
	awaitAnswer(t, a, "told")
	return a, b
}

// limit puts a token bucket on f's radio, with room for seconds of queue.
func (f far) limit(t *testing.T, rate string) {
	args := strings.Fields("-t " + string(f) + " -n tc qdisc add dev radio0 root tbf burst 4kb latency 10s rate " + rate)
	if out, err := exec.Command("nsenter", args...).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

func TestASmallCallTakesTwoPacketsAndSurvivesAFirewall(t *testing.T) {
	testenv.Program(t, "nft")
	if !discoveryTest(t) {
		return
	}
	a, b := told(t)
	const size, framing = 300, 14 + 20 + 8 + 17 // Ethernet's, IP's, UDP's and ours
	// The request is new, and goes after its length. The echo is two citations of it.
	const bodies = 2 + size + 7
	echo := func() {
		request := make([]byte, size)
		_, _ = rand.Read(request)
		answer, err := a.Call(t.Context(), a.Links(), request)
		if err != nil || !bytes.Equal(answer, request) {
			t.Fatal(len(answer), err)
		}
	}
	testenv.Eventually(t, "a call costs only its framing", func() bool {
		before, _ := traffic(t)
		echo()
		after, _ := traffic(t)
		return after-before == bodies+2*framing
	})
	if s := a.session(a.Links()[0]); s.delivery().Sent <= s.socket.stats().Sent {
		t.Error("datagrams do not count in the link's favour")
	}

	b.nft(t, "add table ip radio; add chain ip radio in { type filter hook input priority 0; }; add rule ip radio in ip protocol udp counter drop")
	for range 10 {
		echo()
	}
	if dropped := b.counted(t)[0]; dropped != 2 {
		t.Errorf("%d datagrams were sent into the firewall", dropped)
	}
}

// Waiting is measured in the bytes that cross the link meanwhile.
func TestBulkInTheBackgroundLeavesRoomForOtherCalls(t *testing.T) {
	testenv.Program(t, "tc")
	if !discoveryTest(t) {
		return
	}
	a, b := told(t)
	here.limit(t, "800kbit")
	b.limit(t, "800kbit")
	ctx, cancel := context.WithCancel(Background(t.Context()))
	var bulk sync.WaitGroup
	var ended atomic.Int64
	defer bulk.Wait()
	defer cancel()
	for range 2 * maxCalls {
		bulk.Go(func() {
			_, _ = a.Call(ctx, a.Links(), make([]byte, 500_000))
			ended.Add(1)
		})
	}
	testenv.Eventually(t, "the link is busy", func() bool { bytes, _ := traffic(t); return bytes > 200_000 })

	// Shared evenly, the larger would wait for sixteen times its size.
	for size, limit := range map[int]float64{2000: 120_000, 60_000: 400_000} {
		before, _ := traffic(t)
		_, err := a.Call(t.Context(), a.Links(), make([]byte, size))
		after, _ := traffic(t)
		t.Logf("%d bytes came back after %.0f", size, after-before)
		if err != nil || after-before > limit {
			t.Errorf("that is too many: %v", err)
		}
	}
	if ended.Load() > 0 {
		t.Error("the bulk did not last")
	}
}
