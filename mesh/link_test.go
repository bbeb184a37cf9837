package mesh

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"go.uber.org/goleak"

	"meshnode/internal/testenv"
)

func TestMain(m *testing.M) {
	testenv.RunAtOnce(10)
	goleak.VerifyTestMain(m)
}

// wire relays connections to a hub. Once cut it drops everything, as a radio does.
type wire struct {
	addr  string
	cut   atomic.Bool
	slow  atomic.Bool // 4 kB each 10 ms
	bytes atomic.Int64
}

func tap(t *testing.T, to *hub) *wire {
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { l.Close() })
	w := &wire{addr: fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/p2p/%s", addrPort(l.Addr()).Port(), to.id)}
	relay := func(from, to net.Conn) {
		buffer := make([]byte, 4096)
		for {
			n, err := from.Read(buffer)
			if w.slow.Load() {
				time.Sleep(10 * time.Millisecond)
			}
			if !w.cut.Load() {
				w.bytes.Add(int64(n))
				_, _ = to.Write(buffer[:n])
				if err != nil {
					to.Close()
				}
			}
			if err != nil {
				from.Close()
				return
			}
		}
	}
	go func() {
		for {
			near, err := l.Accept()
			if err != nil {
				return
			}
			if far, err := net.Dial("tcp4", to.listeners[0].Addr().String()); err == nil {
				go relay(near, far)
				go relay(far, near)
			}
		}
	}()
	return w
}

// listenAs makes a hub listen where another did.
func listenAs(old *hub) func(*Config) {
	addr, _, _ := strings.Cut(old.Addrs()[0], "/p2p/")
	return func(c *Config) { c.Listen = []string{addr} }
}

func awaitProblem(t *testing.T, h *hub, text string) {
	t.Helper()
	testenv.Eventually(t, h.cfg.Name+" reports "+text, func() bool {
		return slices.ContainsFunc(h.Problems(), func(p string) bool { return strings.Contains(p, text) })
	})
}

func TestHubsThatDialEachOtherAtOnceKeepOneConnection(t *testing.T) {
	var hubs []*hub
	for i := range 6 {
		hubs = append(hubs, start(t, fmt.Sprint(i)))
	}
	for i, a := range hubs {
		for _, b := range hubs[:i] {
			check(t, a.AddPeer(b.Addrs()[0]))
			check(t, b.AddPeer(a.Addrs()[0]))
		}
	}
	for _, h := range hubs {
		testenv.Eventually(t, "all link", func() bool { return len(h.Links()) == 5 && h.changes.Load() >= 5 })
	}
	for _, a := range hubs {
		for _, b := range hubs {
			if _, err := ask(t, a.Mesh, "echo", b); a != b && err != nil {
				t.Error(err)
			}
		}
		if conns := len(a.stack.host.Network().Conns()); conns != 5 || a.changes.Load() != 5 || len(a.Problems()) > 0 {
			t.Errorf("%d connections after %d changes; problems %q", conns, a.changes.Load(), a.Problems())
		}
	}
}

func TestHubsAndVisitorsRedialARestartedHub(t *testing.T) {
	a, b := start(t, "a"), start(t, "b")
	link(t, a, b)
	v := visit(t, testKey, b.Addrs()[0])
	_, err := v.Enter(t.Context())
	check(t, err)

	there := listenAs(b)
	check(t, b.Close())
	testenv.Eventually(t, "the link drops", func() bool { return len(a.Links()) == 0 && v.session(b.id) == nil })
	b = start(t, "b", there)
	testenv.Eventually(t, "the link returns", func() bool { return linked(a, b) })
	_, err = ask(t, v, "echo", b, a)
	check(t, err)

	a.RemovePeer(b.id)
	if len(a.Links()) > 0 || len(a.targets) > 0 {
		t.Fatal("a removed peer is still linked or wanted")
	}
	testenv.Eventually(t, "the other end notices", func() bool { return len(b.Links()) == 0 })
}

func TestAHubBackFromAPowerCutReplacesItsDeadConnection(t *testing.T) {
	t.Parallel()
	a, b := start(t, "a"), start(t, "b")
	wire := tap(t, a)
	check(t, b.AddPeer(wire.addr))
	testenv.Eventually(t, "the hubs link", func() bool { return linked(a, b) })
	wire.cut.Store(true)
	check(t, b.Close())
	b = start(t, "b")
	link(t, b, a)
	_, err := ask(t, a.Mesh, "echo", b)
	check(t, err)
}

func TestACloneDoesNotDisplaceAHub(t *testing.T) {
	for _, names := range [][]string{{"a", "b"}, {"b", "a"}} { // either may have the lower id
		hubs := line(t, names...)
		clone := start(t, names[1])
		check(t, clone.AddPeer(hubs[0].Addrs()[0]))
		awaitProblem(t, clone, "already connected to a member with that identity")
		if !linked(hubs[0], hubs[1]) || hubs[0].changes.Load() != 1 {
			t.Fatal("the link was disturbed")
		}
	}
}

func TestAllowList(t *testing.T) {
	byID, byName, stranger := start(t, "b"), start(t, "c"), start(t, "d")
	impostor := start(t, "e", func(c *Config) { c.Name = byID.id.String() })
	a := start(t, "a", func(c *Config) { c.Allow = []string{byID.id.String(), "c"} })
	link(t, a, byID)
	link(t, byName, a)
	check(t, a.AddPeer(stranger.Addrs()[0]))
	awaitProblem(t, a, `"d" is not on the allow-list of "a"`)
	check(t, impostor.AddPeer(a.Addrs()[0]))
	awaitProblem(t, impostor, `is not on the allow-list of "a"`)
	if len(a.Links()) != 2 || stranger.changes.Load()+impostor.changes.Load() > 0 {
		t.Fatalf("links: %v", a.Links())
	}
	_, err := visit(t, testKey, a.Addrs()[0]).Enter(t.Context())
	check(t, err)
}

func TestEnterNamesTheCause(t *testing.T) {
	a, gone := start(t, "a"), start(t, "gone")
	nowhere := gone.Addrs()[0]
	check(t, gone.Close())
	for range 20 { // a wrong key garbles differently each time
		_, err := visit(t, Key{9}, a.Addrs()[0]).Enter(t.Context())
		wantError(t, err, "another mesh key")
	}
	_, err := visit(t, testKey, nowhere).Enter(t.Context())
	wantError(t, err, "nothing is listening")
	_, err = visit(t, testKey, strings.Replace(a.Addrs()[0], a.id.String(), gone.id.String(), 1)).Enter(t.Context())
	wantError(t, err, "another peer id, "+a.id.String())

	v := visit(t, testKey, nowhere, a.Addrs()[0])
	if entered, err := v.Enter(t.Context()); !slices.Equal(entered, route(a)) || len(v.Problems()) != 1 {
		t.Fatal(entered, err, v.Problems())
	}
}

func TestAVisitorNeedsNoPeerID(t *testing.T) {
	a, b := start(t, "a"), start(t, "b")
	hostPort := a.listeners[0].Addr().String()
	bare, _, _ := strings.Cut(a.Addrs()[0], "/p2p/")
	for _, peers := range [][]string{{hostPort}, {bare}, {hostPort, bare}, {hostPort, a.Addrs()[0]}} {
		v := visit(t, testKey, peers...)
		if entered, err := v.Enter(t.Context()); !slices.Equal(entered, route(a)) || len(v.Problems()) > 0 {
			t.Fatal(peers, entered, err, v.Problems())
		}
		_, err := ask(t, v, "echo", a)
		check(t, err)
	}
	_, err := visit(t, Key{9}, hostPort).Enter(t.Context())
	wantError(t, err, "another mesh key")

	nowhere := b.listeners[0].Addr().String()
	check(t, b.Close())
	v := visit(t, testKey, nowhere, hostPort)
	if entered, err := v.Enter(t.Context()); len(entered) != 1 || len(v.Problems()) != 1 {
		t.Fatal(entered, err, v.Problems())
	}
	for _, wrong := range []string{"127.0.0.1", ":4801", "127.0.0.1:0", "127.0.0.1:65536", "http://127.0.0.1:1", "/ip4/127.0.0.1/udp/1", "/p2p/" + a.id.String(), ""} {
		_, err := New(Config{Visitor: true, Peers: []string{wrong}})
		wantError(t, err, "such as")
	}
}

func TestAWrongKeyIsAProblemUntilItIsMended(t *testing.T) {
	a, b := start(t, "a"), start(t, "b", func(c *Config) { c.Key = Key{9} })
	check(t, a.AddPeer(b.Addrs()[0]))
	awaitProblem(t, a, "another mesh key")
	there := listenAs(b)
	check(t, b.Close())
	b = start(t, "b", there)
	testenv.Eventually(t, "the problem ends", func() bool { return linked(a, b) && len(a.Problems()) == 0 })
}

func TestVisitorsAreLimitedAndDoNotCrowdOutHubs(t *testing.T) {
	a := start(t, "a")
	for range maxVisitors {
		v := visit(t, testKey, a.Addrs()[0])
		_, err := ask(t, v, "echo", a)
		check(t, err)
	}
	_, err := visit(t, testKey, a.Addrs()[0]).Enter(t.Context())
	wantError(t, err, "too many connections")
	link(t, start(t, "b"), a)
}

func TestNewNamesWhatIsWrong(t *testing.T) {
	a := start(t, "a")
	taken := Config{}
	listenAs(a)(&taken)
	for want, cfg := range map[string]Config{
		"address already in use": taken,
		"not a multiaddr":        {Listen: []string{"localhost:4801"}},
		"only TCP":               {Listen: []string{"/ip4/127.0.0.1/udp/0"}},
		"/p2p/ID":                {Peers: taken.Listen},
		"own id":                 {Peers: a.Addrs()},
		"no such interface":      {Interfaces: []string{"nosuch0"}},
		"at most 255 bytes":      {Name: strings.Repeat("n", 256)},
	} {
		cfg.Identity = identityOf("a")
		_, err := New(cfg)
		wantError(t, err, want)
	}
}

func TestAMisbehavingVisitorLosesItsStreamsAndNothingElseIsHurt(t *testing.T) {
	hubs := line(t, "a", "b")
	a := hubs[0]
	v := visit(t, testKey, a.Addrs()[0])
	_, err := v.Enter(t.Context())
	check(t, err)
	// refused reports whether a resets a stream that is sent those bytes.
	refused := func(id protocol.ID, data []byte) bool {
		s, err := v.stack.host.NewStream(t.Context(), a.id, id)
		if err == nil {
			_, _ = s.Write(data)
			_, err = s.Read(make([]byte, 1))
		}
		return errors.Is(err, network.ErrReset)
	}
	oversized, err := header{size: MaxMessage + 1}.encode()
	check(t, err)
	if !refused(callProtocol, oversized) || !refused(pubsub.GossipSubID_v11, nil) || refused(callProtocol, []byte{0}) {
		t.Fatal("only the oversized call and the gossip should be refused")
	}
	for opened := 0; !refused(callProtocol, []byte{0}); opened++ {
		if opened > maxStreams {
			t.Fatal("streams are not limited")
		}
	}
	_, err = ask(t, hubs[1].Mesh, "echo", a)
	check(t, err)
}
