package dockernet

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
)

// A Radio is what every link does to packets, each way. The zero value is perfect.
type Radio struct {
	BitsPerSecond       int64
	Loss, BroadcastLoss float64 // per cent
}

func (r Radio) label() string {
	text, _ := json.Marshal(r) // numbers always can be
	return labelRadio + "=" + string(text)
}

// Check says what this machine lacks to make such a radio. The image holds no
// tools and its containers no privilege, so it is done from outside.
func (r Radio) Check() error {
	if r == (Radio{}) {
		return nil
	}
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		return errors.New("a testnet with a rate or a loss needs root, on the Linux machine that runs Docker")
	}
	for _, tool := range [][2]string{{"nsenter", "util-linux"}, {"ip", "iproute2"}, {"tc", "iproute2"}, {"nft", "nftables"}} {
		if _, err := exec.LookPath(tool[0]); err != nil {
			return fmt.Errorf("a testnet with a rate or a loss needs %s, from the package %s", tool[0], tool[1])
		}
	}
	return nil
}

var linkInterface = regexp.MustCompile(`(?m)^\d+: (eth\d+)`)

// impair gives a running hub's interfaces its radio. Docker makes them afresh
// when a container starts or joins a network, so it is called again then.
func (h Hub) impair(ctx context.Context) error {
	if h.radio == (Radio{}) {
		return nil
	}
	namespace, err := docker(ctx, "inspect", "--format", "{{.NetworkSettings.SandboxKey}}", h.container)
	if err != nil {
		return err
	}
	inside := func(script string, args ...string) (string, error) {
		cmd := exec.CommandContext(ctx, "nsenter", append([]string{"--net=" + namespace}, args...)...)
		cmd.Stdin = strings.NewReader(script)
		out, err := cmd.CombinedOutput()
		if err != nil {
			err = fmt.Errorf("cannot set the rate and loss of hub %s: %s", h.Name, cmp.Or(lastLine(string(out)), err.Error()))
		}
		return string(out), err
	}
	links, err := inside("", "ip", "-oneline", "link")
	if err != nil {
		return err
	}
	var interfaces, buckets string
	for _, found := range linkInterface.FindAllStringSubmatch(links, -1) {
		// Otherwise many segments would be lost as one packet.
		interfaces += fmt.Sprintf("link set %s gso_max_segs 1\n", found[1])
		if rate := h.radio.BitsPerSecond; rate > 0 {
			buckets += fmt.Sprintf("qdisc replace dev %s root tbf rate %dbit burst %d latency 400ms\n", found[1], rate, max(4096, rate/8/100))
		}
	}
	_, linkErr := inside(interfaces, "ip", "-batch", "-")
	_, rateErr := inside(buckets, "tc", "-batch", "-")
	_, lossErr := inside(h.radio.rules(), "nft", "-f", "-")
	return cmp.Or(linkErr, rateErr, lossErr)
}

// rules drop packets as they arrive, so that the sender is not told.
func (r Radio) rules() string {
	rules := "add table inet radio\nflush table inet radio\nadd chain inet radio in { type filter hook input priority 0; }\n"
	for _, kind := range []struct {
		match string
		loss  float64
	}{{"host", r.Loss}, {"!= host", r.BroadcastLoss}} {
		rules += fmt.Sprintf("add rule inet radio in iifname \"eth*\" meta pkttype %s numgen random mod 10001 < %.0f counter drop\n", kind.match, 100*kind.loss)
	}
	return rules
}
