package mesh

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/internal/testenv"
)

var (
	testKey = Key{1, 2, 3}
	errBusy = errors.New("the hub is busy")
)

// hub is a mesh with a handler that does as a request's first word says.
type hub struct {
	*Mesh
	changes  atomic.Int64
	hanging  atomic.Int64
	gossiped sync.Map
}

func (h *hub) Serve(ctx context.Context, from peer.ID, linked bool, request []byte) ([]byte, error) {
	switch string(request[:min(len(request), 4)]) {
	case "who?":
		return fmt.Appendf(nil, "%s %s %t", h.cfg.Name, from, linked), nil
	case "fail":
		return nil, errors.New("no such\nsegment")
	case "busy":
		return nil, fmt.Errorf("%w: %s", errBusy, request)
	case "most":
		return make([]byte, MaxMessage), nil
	case "huge":
		return make([]byte, MaxMessage+1), nil
	case "hang":
		h.hanging.Add(1)
		defer h.hanging.Add(-1)
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return request, nil
}

func (h *hub) Gossip(message []byte) bool {
	h.gossiped.Store(string(message), true)
	return !bytes.HasPrefix(message, []byte("bad"))
}

func (h *hub) LinksChanged() { h.changes.Add(1) }

func (h *hub) got(message string) bool {
	_, ok := h.gossiped.Load(message)
	return ok
}

func identityOf(name string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%32s", name))
}

func start(t testing.TB, name string, change ...func(*Config)) *hub {
	t.Helper()
	cfg := Config{Identity: identityOf(name), Key: testKey, Name: name, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Errors: []error{errBusy}}
	for _, f := range change {
		f(&cfg)
	}
	m, err := New(cfg)
	check(t, err)
	t.Cleanup(func() { m.Close() })
	h := &hub{Mesh: m}
	check(t, m.Start(h))
	return h
}

func visit(t testing.TB, key Key, addrs ...string) *Mesh {
	t.Helper()
	m, err := New(Config{Visitor: true, Key: key, Peers: addrs})
	check(t, err)
	t.Cleanup(func() { m.Close() })
	return m
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "\n") {
		t.Fatalf("got error %q, want one line with %q", err, text)
	}
}

func linked(a, b *hub) bool {
	return slices.Contains(a.Links(), b.id) && slices.Contains(b.Links(), a.id)
}

func link(t testing.TB, a, b *hub) {
	t.Helper()
	check(t, a.AddPeer(b.Addrs()[0]))
	testenv.Eventually(t, "the hubs link", func() bool { return linked(a, b) })
}

// line starts hubs of which each is linked to the next.
func line(t testing.TB, names ...string) []*hub {
	t.Helper()
	var hubs []*hub
	for i, name := range names {
		hubs = append(hubs, start(t, name))
		if i > 0 {
			link(t, hubs[i-1], hubs[i])
		}
	}
	return hubs
}

func route(hubs ...*hub) (ids []peer.ID) {
	for _, h := range hubs {
		ids = append(ids, h.id)
	}
	return ids
}

func ask(t testing.TB, from *Mesh, request string, via ...*hub) (string, error) {
	answer, err := from.Call(t.Context(), route(via...), []byte(request))
	return string(answer), err
}

func TestOnlyADirectCallFromAHubIsLinked(t *testing.T) {
	hubs := line(t, "a", "b", "c", "d")
	a, b, c, d := hubs[0], hubs[1], hubs[2], hubs[3]
	v := visit(t, testKey, a.Addrs()[0])
	if entered, err := v.Enter(t.Context()); err != nil || !slices.Equal(entered, route(a)) {
		t.Fatal(entered, err)
	}
	for _, call := range []struct {
		from   *Mesh
		via    []*hub
		linked bool
	}{
		{a.Mesh, []*hub{b}, true},
		{b.Mesh, []*hub{a}, true},
		{a.Mesh, []*hub{b, c, d}, false},
		{v, []*hub{a}, false},
		{v, hubs, false},
	} {
		got, err := ask(t, call.from, "who?", call.via...)
		want := fmt.Sprintf("%s %s %t", call.via[len(call.via)-1].cfg.Name, call.from.id, call.linked)
		if err != nil || got != want {
			t.Errorf("got %q, %v, want %q", got, err, want)
		}
	}
	if !slices.Equal(a.Links(), route(b)) || len(v.Links()) > 0 {
		t.Errorf("a visitor counts as a link: %v, %v", a.Links(), v.Links())
	}
	_, err := b.Call(t.Context(), []peer.ID{a.id, v.id}, nil)
	wantError(t, err, `"a" has no link`)
}

func TestGossipSleepsUntilItsFirstMessageWhichIsNotLost(t *testing.T) {
	hubs := line(t, "a", "b", "c")
	for _, h := range hubs {
		for _, conn := range h.stack.host.Network().Conns() {
			if len(conn.GetStreams()) > 0 || sessionOf(conn).gossiping.Load() {
				t.Fatalf("%s has begun to gossip", h.cfg.Name)
			}
		}
	}
	check(t, hubs[0].Publish(t.Context(), []byte("first")))
	testenv.Eventually(t, "it crosses two links", func() bool { return hubs[2].got("first") })
}

func TestGossipIsRelayedOnlyWhenAccepted(t *testing.T) {
	hubs := line(t, "a", "b", "c")
	a, b, c := hubs[0], hubs[1], hubs[2]
	sent := 0
	reaches := func() bool {
		sent++
		check(t, a.Publish(t.Context(), fmt.Append(nil, "good", sent)))
		return c.got(fmt.Sprint("good", sent-1))
	}
	testenv.Eventually(t, "gossip crosses two links", reaches)

	check(t, a.Publish(t.Context(), []byte("bad")))
	largest := strings.Repeat("x", MaxGossip)
	check(t, a.Publish(t.Context(), []byte(largest)))
	testenv.Eventually(t, "the largest message arrives", func() bool { return c.got(largest) })
	if !b.got("bad") || c.got("bad") || a.got("bad") {
		t.Errorf("the refused message reached a %t, b %t, c %t", a.got("bad"), b.got("bad"), c.got("bad"))
	}
	wantError(t, a.Publish(t.Context(), []byte(largest+"x")), "over the gossip limit")

	for range 8 { // more than GossipSub forgives
		a.RemovePeer(b.id)
		link(t, a, b)
	}
	sent += 2
	testenv.Eventually(t, "gossip crosses a link that flapped", reaches)
}
