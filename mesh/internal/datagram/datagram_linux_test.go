package datagram

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func connection(t *testing.T) (dialled, accepted net.Conn) {
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	check(t, err)
	defer l.Close()
	dialled, err = net.Dial("tcp4", l.Addr().String())
	check(t, err)
	accepted, err = l.Accept()
	check(t, err)
	t.Cleanup(func() { dialled.Close(); accepted.Close() })
	return dialled, accepted
}

func open(t *testing.T, beside net.Conn, dialled bool) *Channel {
	c, err := Open(beside, dialled)
	check(t, err)
	t.Cleanup(c.Close)
	return c
}

// unreliable loses, damages and repeats what is written, and plays old datagrams again.
type unreliable struct {
	net.Conn
	mu     sync.Mutex
	random *rand.Rand
	sent   [][]byte
}

func (u *unreliable) Write(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.sent = append(u.sent, bytes.Clone(p))
	switch u.random.IntN(8) {
	case 0:
		return len(p), nil
	case 1:
		damaged := bytes.Clone(p)
		damaged[u.random.IntN(len(p))] ^= 1 << u.random.IntN(8)
		return u.Conn.Write(damaged)
	case 2:
		_, _ = u.Conn.Write(p)
	case 3:
		_, _ = u.Conn.Write(u.sent[u.random.IntN(len(u.sent))])
	}
	return u.Conn.Write(p)
}

// pair returns two ends that serve with handle, after prepare has had its way with each.
func pair(t *testing.T, handle Handler, prepare func(*Channel)) (a, b *Channel) {
	dialled, accepted := connection(t)
	a, b = open(t, dialled, true), open(t, accepted, false)
	if !a.Accept(b.Offer()) || !b.Accept(a.Offer()) {
		t.Fatal("the ends do not agree")
	}
	for _, c := range []*Channel{a, b} {
		prepare(c)
		go c.Serve(t.Context(), handle)
	}
	return a, b
}

func TestEveryCallIsServedOnceWhateverBecomesOfItsDatagrams(t *testing.T) {
	var mu sync.Mutex
	served := map[string]int{}
	errOdd := errors.New("odd")
	outcome := func(request []byte) ([]byte, error) {
		switch request[len(request)-1] {
		case '1':
			return nil, errOdd
		case '2':
			return bytes.Repeat(request, MaxBody), nil
		}
		return append([]byte("re: "), request...), nil
	}
	handle := func(_ context.Context, request []byte) ([]byte, error) {
		mu.Lock()
		defer mu.Unlock()
		served[string(request)]++
		return outcome(request)
	}
	seed := uint64(0)
	a, b := pair(t, handle, func(c *Channel) {
		seed++
		c.conn = &unreliable{Conn: c.conn, random: rand.New(rand.NewPCG(seed, 0))}
	})
	const calls = 400 // the numbers' low bits go round several times
	claims := 0
	for i := range calls {
		request := fmt.Append(nil, "call ", i)
		a.restUntil = time.Time{}
		// Some do not wait at all, so that the claim races the datagram.
		got, taken, err := a.Call(t.Context(), request, time.Duration(i%4)*3*time.Millisecond, func(number uint64, again []byte) ([]byte, error) {
			claims++
			return b.Claim(t.Context(), number, func() ([]byte, error) { return handle(t.Context(), again) })
		})
		if want, failure := outcome(request); !taken || !bytes.Equal(got, want) || !errors.Is(err, failure) {
			t.Fatalf("%s: %.20q, %t, %v", request, got, taken, err)
		}
	}
	mu.Lock()
	defer mu.Unlock()
	for request, times := range served {
		if times != 1 {
			t.Errorf("%q was served %d times", request, times)
		}
	}
	if len(served) != calls || claims == calls {
		t.Errorf("%d were served, %d of them after a claim", len(served), claims)
	}
}

// weighed notes the size of the last datagram that is written.
type weighed struct {
	net.Conn
	last *atomic.Int64
}

func (w weighed) Write(p []byte) (int, error) {
	if len(p) > 0 {
		w.last.Store(int64(len(p)))
	}
	return w.Conn.Write(p)
}

func TestARequestCitesOnlyWhatBothEndsRemember(t *testing.T) {
	echo := func(_ context.Context, request []byte) ([]byte, error) { return request, nil }
	a, b := pair(t, echo, func(c *Channel) { c.conn = weighed{c.conn, new(atomic.Int64)} })
	request := []byte("a request that is much the same each time, as a push is")
	call := func(wait time.Duration) (size int64, claimed bool) {
		t.Helper()
		got, _, err := a.Call(t.Context(), request, wait, func(number uint64, again []byte) ([]byte, error) {
			claimed = true
			return b.Claim(t.Context(), number, func() ([]byte, error) { return again, nil })
		})
		if err != nil || !bytes.Equal(got, request) {
			t.Fatalf("%q, %v", got, err)
		}
		return a.conn.(weighed).last.Load(), claimed
	}
	first, _ := call(time.Hour)
	a.Ping(t.Context(), time.Hour)
	if second, _ := call(time.Hour); second > first-int64(len(request))+3 {
		t.Errorf("it took %d bytes, and then %d", first, second)
	}
	b.mu.Lock()
	b.answered = bytes.ToUpper(b.answered)
	b.mu.Unlock()
	if _, claimed := call(100 * time.Millisecond); !claimed {
		t.Error("it was answered from another history")
	}
	if size, _ := call(time.Hour); size != first {
		t.Errorf("starting afresh took %d bytes, not %d", size, first)
	}
}

func TestGivingUpReachesTheHandler(t *testing.T) {
	ctx, giveUp := context.WithCancel(t.Context())
	told := make(chan struct{})
	a, _ := pair(t, func(ctx context.Context, _ []byte) ([]byte, error) {
		giveUp()
		<-ctx.Done()
		close(told)
		return nil, nil
	}, func(*Channel) {})
	_, _, err := a.Call(ctx, nil, time.Hour, func(uint64, []byte) ([]byte, error) { return nil, ctx.Err() })
	if <-told; !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
}

func TestDatagramsThatNeverArriveAreGivenARest(t *testing.T) {
	a, b := pair(t, nil, func(*Channel) {})
	if !a.Ping(t.Context(), time.Hour) {
		t.Fatal("no pong")
	}
	b.Close()
	for i, want := range []bool{true, true, false} {
		if _, taken, _ := a.Call(t.Context(), nil, time.Millisecond, func(uint64, []byte) ([]byte, error) { return nil, nil }); taken != want {
			t.Fatalf("call %d: taken is %t", i, taken)
		}
	}
}

func TestEndsThatSeeDifferentAddressesDoNotAgree(t *testing.T) {
	toTunnel, _ := connection(t)
	_, fromTunnel := connection(t)
	a, b := open(t, toTunnel, true), open(t, fromTunnel, false)
	if a.Accept(b.Offer()) || b.Accept(a.Offer()) || a.Accept(nil) {
		t.Fatal("datagrams would go to the tunnel's address")
	}
}

// recorded keeps the datagrams that are written.
type recorded struct {
	net.Conn
	sent chan []byte
}

func (r recorded) Write(p []byte) (int, error) {
	if len(p) > 0 {
		r.sent <- bytes.Clone(p)
	}
	return r.Conn.Write(p)
}

func TestADatagramThatIsPlayedAgainIsNoSignOfLife(t *testing.T) {
	a, b := pair(t, nil, func(c *Channel) { c.conn = recorded{c.conn, make(chan []byte, 8)} })
	if !a.Ping(t.Context(), time.Hour) {
		t.Fatal("no pong")
	}
	for _, c := range []*Channel{a, b} {
		tap := c.conn.(recorded)
		_, err := tap.Conn.Write(<-tap.sent)
		check(t, err)
	}
	// Each end reads in order, so after a ping the other way both have met the repeats.
	if !b.Ping(t.Context(), time.Hour) {
		t.Fatal("no pong")
	}
	if a.Arrived() != 2 || b.Arrived() != 2 {
		t.Errorf("of two datagrams each, the ends count %d and %d", a.Arrived(), b.Arrived())
	}
}
