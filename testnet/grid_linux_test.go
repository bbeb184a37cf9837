package testnet_test

import (
	"context"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshnode/node"
	"meshnode/testnet"
	"meshnode/topology"
)

var gridHubs = flag.Int("hubs", 100, "how many hubs BenchmarkGrid has")

// tcpHeaders is what IPv4 and TCP with timestamps add to a packet.
const tcpHeaders = 52

// A tap counts what this process's TCP connections have received. It remembers
// closed ones, by inode, as they were when it last looked.
type tap map[uint64]traffic

type traffic struct{ payload, packets float64 }

func (t traffic) onAir() float64 { return t.payload + tcpHeaders*t.packets }

func (t tap) total(b *testing.B) (sum traffic) {
	files, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		b.Fatal(err)
	}
	for _, file := range files {
		var stat unix.Stat_t
		fd, _ := strconv.Atoi(file.Name())
		if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil && unix.Fstat(fd, &stat) == nil {
			t[stat.Ino] = traffic{float64(info.Bytes_received), float64(info.Segs_in)}
		}
	}
	for _, socket := range t {
		sum.payload, sum.packets = sum.payload+socket.payload, sum.packets+socket.packets
	}
	return sum
}

// during returns the traffic of some work, and how many seconds it took.
func (t tap) during(b *testing.B, work func()) (traffic, float64) {
	before, began := t.total(b), time.Now()
	work()
	after := t.total(b)
	return traffic{after.payload - before.payload, after.packets - before.packets}, time.Since(began).Seconds()
}

// BenchmarkGrid has real hubs do what those of the simulation's BenchmarkTown do: form
// a grid with six links a hub, and lose some. It counts all that crosses their
// connections, so also the handshakes and keep-alives that the simulation lacks.
func BenchmarkGrid(b *testing.B) {
	const losses = 5
	hubs, unlinked := *gridHubs, topology.NewGraph()
	name := func(n int) string { return fmt.Sprint("n", n) }
	for n := range hubs {
		unlinked.AddHub(name(n))
	}
	ctx, cancel := context.WithTimeout(b.Context(), 10*time.Minute)
	defer cancel()
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	l, err := testnet.StartLocal(unlinked, b.TempDir(), func(cfg *node.Config) { cfg.Settle = 5 * time.Second })
	must(err)
	defer func() { must(l.Close()) }()

	wire, width := tap{}, int(math.Sqrt(float64(hubs)))
	forming, took := wire.during(b, func() {
		for a := range hubs {
			for _, step := range []int{1, width, width + 1} {
				if a+step < hubs && (step == width || (a+1)%width != 0) {
					must(l.SetLink(name(a), name(a+step), true))
				}
			}
		}
		must(l.Settle(ctx))
	})
	b.ReportMetric(forming.payload/1e3/float64(hubs), "form-payload-kB/hub")
	b.ReportMetric(forming.onAir()/1e3/float64(hubs), "form-kB/hub")
	b.ReportMetric(took, "form-s")
	plans := map[string]bool{}
	for n := range hubs {
		plans[l.Hub(name(n)).Status().Plan] = true
	}
	b.ReportMetric(float64(len(plans)), "cells")

	// Keep-alives and audits go on all over the mesh, and are no part of a loss.
	time.Sleep(45 * time.Second)
	idle, period := wire.during(b, func() { time.Sleep(20 * time.Second) })
	b.ReportMetric(idle.onAir()/period/float64(hubs), "idle-B/s/hub")
	var payload, onAir float64
	for _, n := range rand.New(rand.NewPCG(1, 1)).Perm(hubs)[:losses] {
		loss, took := wire.during(b, func() {
			plan := l.Hub(name(n)).Status().Plan
			writers := slices.DeleteFunc(l.Names(), func(other string) bool {
				return other == name(n) || l.Hub(other) == nil || l.Hub(other).Status().Plan != plan
			})
			must(l.Destroy(name(n)))
			// Hubs count as settled until they have heard of the loss.
			for _, writer := range writers {
				for l.Hub(writer).Status().Plan == plan {
					must(ctx.Err())
					time.Sleep(100 * time.Millisecond)
				}
			}
			must(l.Settle(ctx))
		})
		b.Logf("losing %s: %.0f kB in %.0f s", name(n), loss.onAir()/1e3, took)
		payload += loss.payload - idle.payload*took/period
		onAir += loss.onAir() - idle.onAir()*took/period
	}
	b.ReportMetric(payload/1e3/losses, "loss-payload-kB")
	b.ReportMetric(onAir/1e3/losses, "loss-kB")
}
