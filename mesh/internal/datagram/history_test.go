package datagram

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func comesBack(t *testing.T, h history, body []byte) {
	t.Helper()
	short := h.shorten(body)
	if got, ok := h.restore(short); !ok || !bytes.Equal(got, body) || len(short) > len(body)+maxGrowth {
		t.Fatalf("after %x, %x went as %x and came back as %x, %t", h, body, short, got, ok)
	}
}

func TestAnyBodyComesBackAndNoneGrows(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var h history
	for range 3000 {
		var body []byte
		for size, letters := random.IntN(MaxBody+1), 1+random.IntN(256); len(body) < size; {
			if from := random.IntN(len(h) + 1); random.IntN(40) == 0 {
				body = append(body, h[from:min(len(h), from+random.IntN(1<<random.IntN(10)))]...)
			}
			body = append(body, byte(random.IntN(letters)))
		}
		body = body[:min(len(body), MaxBody)]
		comesBack(t, h, body)
		h = h.then(body)
	}
}

func FuzzHistory(f *testing.F) {
	f.Add([]byte("what was said before"), []byte("what is said before long"))
	f.Add([]byte("short"), []byte{0, 6, 5})
	f.Add([]byte("short"), []byte{0, 1, 6})
	f.Add([]byte("short"), []byte{2, 0})
	f.Add(make([]byte, 300), bytes.Repeat([]byte{0, 120, 120}, 11))
	f.Fuzz(func(t *testing.T, before, b []byte) {
		h := history(nil).then(before)
		if body, ok := h.restore(b); ok && len(body) > MaxBody {
			t.Fatalf("it restored %d bytes", len(body))
		}
		comesBack(t, h, b[:min(len(b), MaxBody)])
	})
}
