package mesh

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/testenv"
)

// These tests send real multicast, so each runs again as a process in a network
// namespace of its own, and starts the far hub in another.
const insideEnv, farEnv = "MESHNODE_TEST_INSIDE", "MESHNODE_TEST_FAR"

// inside reports whether this is the run in the namespace. If not, it has made that run.
func inside(t testing.TB, args ...string) bool {
	if os.Getenv(insideEnv) != "" {
		return true
	}
	testenv.Program(t, "ip")
	testenv.Program(t, "nsenter")
	isolated := &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	trial := exec.Command("ip", "link", "add", "type", "veth")
	trial.SysProcAttr = isolated
	if trial.Run() != nil {
		testenv.Lacks(t, "user and network namespaces with veth")
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], args...)
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), insideEnv+"=1"), isolated
	out, err := cmd.CombinedOutput()
	t.Logf("%s", out)
	if err != nil {
		t.Fatal(err)
	}
	return false
}

func discoveryTest(t *testing.T) bool {
	if testing.Short() {
		t.Skip("waits for real beacons")
	}
	t.Parallel()
	return inside(t, "-test.run=^"+t.Name()+"$")
}

func discovering(listen string) func(*Config) {
	return func(c *Config) { c.Listen, c.Interfaces = []string{listen}, []string{"radio*"} }
}

const anyIPv4, anyIPv6 = "/ip4/0.0.0.0/tcp/4801", "/ip6/::/tcp/4801"

// far is a process in a network namespace of its own, by process id.
type far string

// startFar runs a hub until the test ends.
func startFar(t testing.TB, name, listen string) far {
	cmd := exec.Command(os.Args[0], "-test.run=^$")
	cmd.Env = append(os.Environ(), farEnv+"="+name+" "+listen)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	cmd.Stderr = os.Stderr
	stdin, err := cmd.StdinPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() {
		stdin.Close()
		check(t, cmd.Wait())
	})
	return far(strconv.Itoa(cmd.Process.Pid))
}

// init makes this process the far hub, when it is meant to be.
func init() {
	name, listen, ok := strings.Cut(os.Getenv(farEnv), " ")
	if !ok {
		return
	}
	cfg := Config{Identity: identityOf(name), Key: testKey, Name: name}
	discovering(listen)(&cfg)
	switch name {
	case "foreign":
		cfg.Key = Key{9}
	case "told":
		cfg.Interfaces = nil
	}
	m, err := New(cfg)
	if err == nil {
		err = m.Start(&hub{Mesh: m})
	}
	if err != nil {
		panic(err)
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(0)
}

var here = far(strconv.Itoa(os.Getpid()))

func (f far) ip(t testing.TB, commands ...string) {
	t.Helper()
	cmd := exec.Command("nsenter", "-t", string(f), "-n", "ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n"))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%q: %v: %s", commands, err, out)
	}
}

// join lays a wire to f, with that name at this end, and a subnet unless it is empty.
func (f far) join(t testing.TB, name, subnet string) {
	here.ip(t, fmt.Sprintf("link add %s type veth peer name radio0 netns %s", name, f))
	for host, end := range []struct {
		at   far
		name string
	}{{here, name}, {f, "radio0"}} {
		if subnet != "" {
			end.at.ip(t, "link set "+end.name+" addrgenmode none", fmt.Sprintf("addr add %s.%d/24 dev %s", subnet, host+1, end.name))
		}
		end.at.ip(t, "link set "+end.name+" up")
	}
}

func awaitAnswer(t testing.TB, a *hub, name string) {
	t.Helper()
	began := time.Now()
	testenv.Eventually(t, name+" answers", func() bool {
		answer, _ := a.Call(t.Context(), a.Links(), []byte("who?"))
		return string(answer) == fmt.Sprintf("%s %s true", name, a.id)
	})
	t.Logf("%s answered after %v", name, time.Since(began).Round(time.Second))
}

func TestDiscoveryFollowsALateInterfaceAndANewAddress(t *testing.T) {
	if !discoveryTest(t) {
		return
	}
	a, b := start(t, "a", discovering(anyIPv4)), startFar(t, "b", anyIPv4)
	awaitProblem(t, a, "waiting for interface radio*")
	b.join(t, "radio0", "10.0.0")
	awaitAnswer(t, a, "b")

	here.ip(t, "addr flush dev radio0", "addr add 10.0.0.9/24 dev radio0")
	testenv.Eventually(t, "the link at the old address drops", func() bool { return len(a.Links()) == 0 })
	awaitAnswer(t, a, "b")
	if problems := a.Problems(); len(problems) > 0 {
		t.Fatal(problems)
	}
}

func TestDiscoveryNeedsOnlyALinkLocalAddress(t *testing.T) {
	if !discoveryTest(t) {
		return
	}
	a := start(t, "a", discovering(anyIPv6))
	startFar(t, "b", anyIPv6).join(t, "radio0", "")
	awaitAnswer(t, a, "b")
}

func TestAVisitorFindsHubsByTheirBeacons(t *testing.T) {
	if !discoveryTest(t) {
		return
	}
	startFar(t, "b", anyIPv4).join(t, "radio0", "10.0.0")
	startFar(t, "c", anyIPv6).join(t, "radio1", "")
	startFar(t, "foreign", anyIPv4).join(t, "radio2", "10.0.2")
	for on, name := range map[string]string{"radio0": "b", "radio1": "c"} {
		peers, err := Discover(t.Context(), testKey, on)
		check(t, err)
		entered, err := visit(t, testKey, peers...).Enter(t.Context())
		if err != nil || len(entered) != 1 || entered[0] != ident.Of(identityOf(name)).Peer() {
			t.Errorf("on %s: heard %q, entered at %v: %v", on, peers, entered, err)
		}
	}
	testenv.Eventually(t, "a search names the other mesh key", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 12*time.Second) // one beacon's interval
		defer cancel()
		peers, err := Discover(ctx, testKey, "radio2")
		if err == nil {
			t.Fatalf("it heard %q", peers)
		}
		return strings.Contains(err.Error(), "another mesh key")
	})
	_, err := Discover(t.Context(), testKey, "nosuch0")
	wantError(t, err, "no such interface")
}

func TestDiscoveryKeepsToItsInterfacesKeyAndAllowList(t *testing.T) {
	if !discoveryTest(t) {
		return
	}
	a := start(t, "a", discovering(anyIPv4), func(c *Config) { c.Allow = []string{"b", "foreign", "wired"} })
	startFar(t, "wired", anyIPv4).join(t, "eth0", "10.0.1")
	startFar(t, "unlisted", anyIPv4).join(t, "radio2", "10.0.2")
	startFar(t, "foreign", anyIPv4).join(t, "radio3", "10.0.3")
	awaitProblem(t, a, "radio3 hears beacons under another mesh key")
	startFar(t, "b", anyIPv4).join(t, "radio4", "10.0.4") // last, so the others have had longer
	awaitAnswer(t, a, "b")
	testenv.Eventually(t, "b's beacons are measured", func() bool { return a.isClear(ident.Of(identityOf("b")).Peer()) })
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.near) != 1 || len(a.sessions) != 1 {
		t.Fatalf("near: %v", a.near)
	}
}

// traffic returns the bytes and packets that have crossed radio0, both ways.
func traffic(t testing.TB) (bytes, packets float64) {
	f, err := os.Open("/proc/self/net/dev")
	check(t, err)
	defer f.Close()
	for lines := bufio.NewScanner(f); lines.Scan(); {
		var inBytes, inPackets, x float64
		if n, _ := fmt.Sscanf(lines.Text(), "radio0: %f %f %f %f %f %f %f %f %f %f",
			&inBytes, &inPackets, &x, &x, &x, &x, &x, &x, &bytes, &packets); n == 10 {
			return bytes + inBytes, packets + inPackets
		}
	}
	t.Fatal("no radio0")
	return 0, 0
}

// BenchmarkAirtime counts bytes at the interface, headers included, on a link
// that was discovered and on one that was not. Each takes over five minutes.
func BenchmarkAirtime(b *testing.B) {
	for _, name := range []string{"discovered", "told"} {
		b.Run(name, func(b *testing.B) {
			if !inside(b, "-test.run=^$", "-test.bench=Airtime/"+name, "-test.benchtime=1x") {
				return
			}
			configure := discovering(anyIPv4)
			if name == "told" {
				configure = func(c *Config) {
					c.Listen, c.Peers = nil, []string{"/ip4/10.0.0.2/tcp/4801/p2p/" + ident.Of(identityOf(name)).String()}
				}
			}
			startFar(b, name, anyIPv4).join(b, "radio0", "10.0.0")
			a := start(b, "a", configure)
			awaitAnswer(b, a, name)
			time.Sleep(5 * time.Second)

			const calls, idle = 10, 310 * time.Second
			bytes0, packets0 := traffic(b)
			for range calls {
				_, err := a.Call(b.Context(), a.Links(), nil)
				check(b, err)
				time.Sleep(time.Second)
			}
			bytes1, packets1 := traffic(b)
			time.Sleep(idle)
			bytes2, _ := traffic(b)
			b.ReportMetric((bytes1-bytes0)/calls, "overhead-B/call")
			b.ReportMetric((packets1-packets0)/calls, "packets/call")
			b.ReportMetric((bytes2-bytes1)/idle.Hours(), "idle-B/hour")
		})
	}
}
