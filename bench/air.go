package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"meshnode/topology"
)

// A radio is what each house's interface does to packets.
type radio struct {
	kbit                       int
	broadcastLoss, unicastLoss int // per cent
}

// A house is a network namespace with a radio, held open by a process.
type house struct{ pid string }

func houseAddr(i int) string { return fmt.Sprint("10.48.0.", i+1) }

// buildHouses puts a house for each hub on one bridge. Each sends through a token
// bucket, and hears only its neighbours in g. They last as long as ctx.
func buildHouses(ctx context.Context, g *topology.Graph, r radio) (houses [hubs]house, err error) {
	if err := feed(command(ctx, "ip", "-batch", "-"), "link add air up type bridge mcast_snooping 0"); err != nil {
		return houses, err
	}
	for i := range houses {
		holder := command(ctx, "sleep", "infinity")
		holder.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET
		if err := holder.Start(); err != nil {
			return houses, err
		}
		h := house{strconv.Itoa(holder.Process.Pid)}
		houses[i] = h
		var heard []string
		for j := range houses {
			if g.Linked(hubName(i), hubName(j)) {
				heard = append(heard, houseAddr(j))
			}
		}
		// Without gso_max_segs, many segments would be counted and lost as one packet.
		err = errors.Join(
			feed(command(ctx, "ip", "-batch", "-"), fmt.Sprintf("link add port%d master air up type veth peer name radio0 netns %s", i, h.pid)),
			feed(h.command(ctx, "ip", "-batch", "-"), "link set lo up", "link set radio0 addrgenmode none gso_max_segs 1",
				"addr add "+houseAddr(i)+"/24 dev radio0", "link set radio0 up"),
			feed(h.command(ctx, "tc", "-batch", "-"), fmt.Sprintf("qdisc add dev radio0 root tbf rate %dkbit burst 4kb latency 400ms", r.kbit)),
			feed(h.command(ctx, "nft", "-f", "-"), "table ip radio { chain in { type filter hook input priority 0",
				"iif lo accept",
				"ip saddr != { "+strings.Join(heard, ", ")+" } drop",
				fmt.Sprintf("ip daddr 224.0.0.0/4 numgen random mod 100 < %d drop", r.broadcastLoss),
				fmt.Sprintf("ip daddr != 224.0.0.0/4 numgen random mod 100 < %d drop", r.unicastLoss),
				"}", "}"))
		if err != nil {
			return houses, err
		}
	}
	return houses, nil
}

// feed runs a command on lines of input.
func feed(cmd *exec.Cmd, lines ...string) error {
	cmd.Stdin = strings.NewReader(strings.Join(lines, "\n") + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", cmd, err, bytes.TrimSpace(out))
	}
	return nil
}

func (h house) command(ctx context.Context, args ...string) *exec.Cmd {
	return command(ctx, "nsenter", append([]string{"--target", h.pid, "--net"}, args...)...)
}

// sent is the bytes that its radio has sent, with their Ethernet headers.
func (h house) sent() float64 {
	text, _ := os.ReadFile("/proc/" + h.pid + "/net/dev")
	_, counters, _ := strings.Cut(string(text), "radio0:")
	n, _ := strconv.ParseFloat(strings.Fields(counters)[8], 64)
	return n
}

// dial connects from inside the house, which costs far less than a process there.
func (h house) dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	enter := func(pid string) error {
		namespace, err := os.Open("/proc/" + pid + "/ns/net")
		if err != nil {
			return err
		}
		defer namespace.Close()
		return unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET)
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return nil, err
	}
	defer home.Close()
	if err := enter(h.pid); err != nil {
		return nil, err
	}
	conn, err = new(net.Dialer).DialContext(ctx, network, address)
	return conn, errors.Join(err, unix.Setns(int(home.Fd()), unix.CLONE_NEWNET))
}
