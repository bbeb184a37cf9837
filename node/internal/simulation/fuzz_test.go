package simulation

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// The fuzz targets here feed one changed message or record to a real hub or
// collector, so they reach what is done with the bytes as well as their decoding.

// A sample is a small mesh at rest, and the requests that brought it there.
type sample struct {
	world    *world
	images   []image
	requests [][]byte
}

var (
	sampled   sync.Once
	theSample sample
)

func getSample(t *testing.T) *sample {
	sampled.Do(func() {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, 1, 4, 2, row(4, 3))
			var mu sync.Mutex
			kinds := map[byte]int{}
			w.radio.watch = func(_, _ *port, request wire.Request, _ bool) {
				mu.Lock()
				defer mu.Unlock()
				if b := wire.Encode(request); kinds[b[1]] < 6 {
					kinds[b[1]]++
					theSample.requests = append(theSample.requests, b)
				}
			}
			w.powerOnAll()
			w.putEverywhere(20)
			w.settle()
			w.putEverywhere(100)
			w.settle()
			if _, err := w.gather(w.sites[0].hub().Collector(), collect.Options{Without: []string{"n3"}}); err != nil {
				t.Fatal(err)
			}
			theSample.world = w
			for _, s := range w.sites {
				theSample.images = append(theSample.images, s.disk.image())
			}
		})
	})
	return &theSample
}

// still starts the sample's hubs, of which the first has the given disk.
func (s *sample) still(t *testing.T, first *disk) (*still, error) {
	w := &world{t: t, tolerate: 2, repairAfter: time.Hour, sites: s.world.sites, radio: &radio{ctx: t.Context()}}
	w.model.puts = s.world.model.puts
	st := &still{world: w, puts: w.promised(), hubs: map[ident.ID]*hub.Hub{}}
	t.Cleanup(st.close)
	for i, site := range w.sites {
		d := &disk{records: slices.Clone(s.images[i])}
		if i == 0 && first != nil {
			d = first
		}
		h, err := hub.Start(w.config(site, d, noLinks{}, 0))
		if err != nil {
			return nil, err
		}
		st.hubs[site.id] = h
	}
	return st, nil
}

// splice overwrites and extends b at a place that the fuzzer picks.
func splice(b []byte, at uint16, with []byte, cut bool) []byte {
	i := int(at) % (len(b) + 1)
	if cut {
		return slices.Concat(b[:i], with)
	}
	return slices.Concat(b[:i], with, b[min(i+len(with), len(b)):])
}

func addSeeds(f *testing.F) {
	for i := range uint16(30) {
		f.Add(3*i, 7*i, []byte{0xff, byte(i)}, i%5 == 0)
	}
}

// Whatever one neighbour asks of a hub, the others' readings stay whole.
func FuzzRequests(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, which, at uint16, with []byte, cut bool) {
		s := getSample(t)
		st, err := s.still(t, nil)
		if err != nil {
			t.Fatal(err)
		}
		request := splice(s.requests[int(which)%len(s.requests)], at, with, cut)
		if m, err := wire.Decode(request); err == nil && !bytes.Equal(wire.Encode(m), request) {
			t.Fatalf("%x is a second spelling of %x", request, wire.Encode(m))
		}
		sites := s.world.sites
		_, _ = st.hubs[sites[0].id].Serve(t.Context(), sites[1].id, true, request)
		st.survives(sites[1:2])
	})
}

type tampering struct {
	*still
	liar   ident.ID
	mu     sync.Mutex
	left   int
	change func([]byte) []byte
}

func (n *tampering) Call(ctx context.Context, route []ident.ID, request []byte) ([]byte, error) {
	reply, err := n.hubs[route[len(route)-1]].Serve(ctx, ident.ID{}, false, request)
	n.mu.Lock()
	defer n.mu.Unlock()
	if route[len(route)-1] == n.liar {
		if n.left--; n.left == -1 {
			reply = n.change(reply)
		}
	}
	return reply, err
}

// Whatever one hub answers, a collector ends, and gives only what was put.
func FuzzReplies(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, which, at uint16, with []byte, cut bool) {
		s := getSample(t)
		st, err := s.still(t, nil)
		if err != nil {
			t.Fatal(err)
		}
		sites := s.world.sites
		net := &tampering{still: st, liar: sites[0].id, left: int(which % 8), change: func(b []byte) []byte { return splice(b, at, with, cut) }}
		var entries []collect.Entry
		for _, site := range sites[:3] {
			entries = append(entries, collect.Entry{ID: site.id, Route: []ident.ID{site.id}})
		}
		st.world.anyName = true // a hub may call itself what it likes
		if _, err := st.world.gather(collect.New(net, entries), collect.Options{}); err != nil {
			t.Fatal(err)
		}
	})
}

// Whatever a record holds under a good checksum, the hub refuses it or runs on.
func FuzzStoredRecords(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, which, at uint16, with []byte, cut bool) {
		s := getSample(t)
		d := &disk{records: slices.Clone(s.images[0])}
		db, err := store.Open(d)
		if err != nil {
			t.Fatal(err)
		}
		r := d.records[int(which)%len(d.records)]
		value := append([]byte{}, splice(r.value[:len(r.value)-4], at, with, cut)...)
		var b store.Batch
		if r.key[0] == 'i' {
			b.SetRawIndex([]byte(r.key[1:]), value)
		} else {
			b.Put([]byte(r.key), value)
		}
		if err := db.Commit(&b); err != nil {
			t.Fatal(err)
		}
		if st, err := s.still(t, d); err == nil {
			st.world.anyName = true
			st.hubs[s.world.sites[0].id].Status()
			st.collectWithout(s.world.sites[3:])
		}
	})
}

// Whatever a member signs, a hub that takes it can go on.
func FuzzRosterRecords(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, which, at uint16, with []byte, cut bool) {
		s := getSample(t)
		signer := s.world.sites[1]
		cover := &roster.Cover{Hub: signer.id, Ends: []roster.End{{Offset: 9}}, Spares: span.SetOf(span.Span{Range: span.Range{To: 3}})}
		records := [][]byte{roster.Sign(signer.key, cover)}
		for _, r := range s.images[0] {
			if r.key[:min(2, len(r.key))] == "iR" {
				records = append(records, r.value[:len(r.value)-4])
			}
		}
		raw := records[int(which)%len(records)]
		signed := slices.Concat(raw[:2], signer.id[:], splice(raw[34:len(raw)-64], at, with, cut))
		signed = append(signed, ed25519.Sign(signer.key, slices.Concat([]byte("meshnode record\x00"), signed))...)
		if news, _ := roster.New().Add(signed); !news {
			return
		}
		d := &disk{records: slices.Clone(s.images[0])}
		first, err := s.still(t, d)
		if err != nil {
			t.Fatal(err)
		}
		first.hubs[s.world.sites[0].id].Gossip(signed)
		first.close()
		clear(first.hubs)
		st, err := s.still(t, d)
		if err != nil {
			t.Fatalf("the hub no longer starts: %v", err)
		}
		st.world.anyName = true
		st.hubs[s.world.sites[0].id].Status()
		st.survives(s.world.sites[3:])
	})
}

func FuzzCollectionState(f *testing.F) {
	f.Add([]byte{0, 0})
	f.Add(append(append([]byte{0, 1}, make([]byte, 48)...), 5, 0))
	f.Fuzz(func(t *testing.T, b []byte) {
		var state, again collect.State
		if _ = json.Unmarshal(b, &again); codec.Decode(b, &state) != nil {
			return
		}
		text, err := json.Marshal(state)
		if err == nil {
			err = json.Unmarshal(text, &again)
		}
		if err != nil || !bytes.Equal(codec.Append(nil, &again), codec.Append(nil, &state)) {
			t.Fatalf("%x does not survive being saved: %v", b, err)
		}
	})
}
