package mesh

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"meshnode/internal/testenv"
)

func TestConcurrentCallsOfEverySizeGetTheirOwnAnswers(t *testing.T) {
	hubs := line(t, "a", "b", "c")
	sizes := []int{0, 1, 300, smallRequest, smallRequest + 1, 100_000}
	var calls sync.WaitGroup
	for i := range 8 * maxCalls {
		calls.Go(func() {
			request := make([]byte, sizes[i%len(sizes)])
			if i < 8 {
				request = make([]byte, MaxMessage)
			}
			_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(request)
			from, via := hubs[0], route(hubs[1], hubs[2])
			if i%2 == 0 {
				from, via = hubs[2], route(hubs[1], hubs[0])
			}
			answer, err := from.Call(t.Context(), via[:1+i/2%2], request)
			if err != nil || !bytes.Equal(answer, request) {
				t.Errorf("call %d of %d bytes: %d back, %v", i, len(request), len(answer), err)
			}
		})
	}
	calls.Wait()
}

func TestFailedCallsSayWhyAndLeaveTheLinkWorking(t *testing.T) {
	hubs := line(t, "a", "b", "c")
	a, b, c := hubs[0], hubs[1], hubs[2]
	for _, call := range []struct {
		request, want string
		via           []*hub
	}{
		{"fail", "no such segment", []*hub{b}},
		{"fail", "no such segment", []*hub{b, c}},
		{"huge", "over the size limit", []*hub{b}},
		{string(make([]byte, MaxMessage+1)), "over the limit", []*hub{b}},
		{"", `"a" has no link`, []*hub{c}},
		{"", `passes "b" twice`, []*hub{b, c, b}},
		{"", "a route has", nil},
	} {
		_, err := ask(t, a.Mesh, call.request, call.via...)
		wantError(t, err, call.want)
	}
	if got, err := ask(t, a.Mesh, "echo", b, c); got != "echo" || a.changes.Load() != 1 {
		t.Fatal(got, err, a.changes.Load())
	}
}

func TestErrorsKeepTheirIdentityAcrossHops(t *testing.T) {
	hubs := line(t, "a", "b", "c")
	a, b, c := hubs[0], hubs[1], hubs[2]
	for request, busy := range map[string]bool{"busy": true, "busy" + strings.Repeat("!", maxFailure): true, "fail": false} {
		_, err := ask(t, a.Mesh, request, b, c)
		if _, remote := errors.AsType[*RemoteError](err); !remote || errors.Is(err, errBusy) != busy {
			t.Errorf("%.9s failed with %.40q", request, err)
		}
	}
	_, err := ask(t, a.Mesh, "echo", c)
	if _, remote := errors.AsType[*RemoteError](err); remote || !errors.Is(err, ErrNoLink) {
		t.Errorf("a call over no link failed with %q", err)
	}
	check(t, a.Close())
	if _, err := ask(t, a.Mesh, "echo", b); !errors.Is(err, ErrClosed) {
		t.Errorf("a call after Close failed with %q", err)
	}
}

func TestGivingUpReachesTheFarEnd(t *testing.T) {
	hubs := line(t, "a", "b", "c")
	for range 3 { // more in all than there are streams
		ctx, cancel := context.WithCancel(t.Context())
		var calls sync.WaitGroup
		for range 2 * maxCalls {
			calls.Go(func() {
				if _, err := hubs[0].Call(ctx, route(hubs[1:]...), []byte("hang")); !errors.Is(err, context.Canceled) {
					t.Error(err)
				}
			})
		}
		testenv.Eventually(t, "the calls are served", func() bool { return hubs[2].hanging.Load() == maxCalls })
		if _, err := ask(t, hubs[0].Mesh, "direct calls have their own turns", hubs[1]); err != nil {
			t.Error(err)
		}
		cancel()
		calls.Wait()
		testenv.Eventually(t, "the handlers are told", func() bool { return hubs[2].hanging.Load() == 0 })
	}
}

func TestATimeoutDropsADeadLinkButNotASlowHub(t *testing.T) {
	t.Parallel()
	a, slow, dead := start(t, "a"), start(t, "slow"), start(t, "dead")
	link(t, a, slow)
	wire := tap(t, dead)
	check(t, a.AddPeer(wire.addr))
	testenv.Eventually(t, "the hubs link", func() bool { return linked(a, dead) })
	wire.cut.Store(true)

	kept := a.session(slow.id)
	for _, to := range []*hub{slow, dead} {
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		_, err := a.Call(ctx, route(to), []byte("hang"))
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
	}
	testenv.Eventually(t, "the dead link is dropped", func() bool { return len(a.Links()) == 1 })
	if a.session(slow.id) != kept {
		t.Fatal("the slow hub's link was dropped")
	}
	if waited := kept.socket.silence(); waited >= pingAfter {
		t.Fatalf("it took an idle ping, after %v", waited)
	}
}

func TestACallLastsWhileItsBytesMoveOnAnyHop(t *testing.T) {
	t.Parallel()
	hubs := line(t, "a", "b")
	a, b, c := hubs[0], hubs[1], start(t, "c")
	wire := tap(t, c)
	check(t, b.AddPeer(wire.addr))
	testenv.Eventually(t, "the hubs link", func() bool { return linked(b, c) })
	wire.slow.Store(true)
	impatient := func(request string) error {
		return a.send(t.Context(), b.id, &call{path: route(a, c), request: []byte(request), patience: 2 * time.Second,
			take: func(h header, body io.Reader) error {
				_, err := readBody(body, h)
				return err
			}})
	}
	check(t, impatient("most")) // over five seconds on the far link
	if err := impatient("hang"); !errors.Is(err, context.DeadlineExceeded) || !linked(a, b) {
		t.Fatalf("a call that stands still ended with %v", err)
	}

	before, failed := wire.bytes.Load(), make(chan error)
	go func() { failed <- impatient("most") }()
	testenv.Eventually(t, "the answer is under way", func() bool { return wire.bytes.Load() > before+100_000 })
	b.RemovePeer(c.id)
	if err := <-failed; err == nil {
		t.Fatal("half an answer passed for a whole one")
	}
	_, err := ask(t, a.Mesh, "echo", b)
	check(t, err)
}

func TestAWarmCallHasLittleFraming(t *testing.T) {
	a, b := start(t, "a"), start(t, "b")
	wire := tap(t, b)
	check(t, a.AddPeer(wire.addr))
	testenv.Eventually(t, "the hubs link", func() bool { return linked(a, b) })
	const size, framing = 300, 2 + 12 + 18 // ours, yamux's and Noise's
	testenv.Eventually(t, "a call costs only its framing", func() bool {
		before := wire.bytes.Load()
		_, err := a.Call(t.Context(), route(b), make([]byte, size))
		check(t, err)
		return wire.bytes.Load()-before == 2*(size+framing)
	})
}

func BenchmarkCall(b *testing.B) {
	hubs := line(b, "a", "b")
	for _, size := range []int{300, 1 << 20} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			request := make([]byte, size)
			b.SetBytes(2 * int64(size))
			b.ReportAllocs()
			for b.Loop() {
				_, err := hubs[0].Call(b.Context(), route(hubs[1]), request)
				check(b, err)
			}
		})
	}
}
