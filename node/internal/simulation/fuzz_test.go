package simulation

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"sync"
	"testing"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/driver"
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
	first    *driver.Core // of the last still
}

var (
	sampled   sync.Once
	theSample sample
)

func getSample(t *testing.T) *sample {
	sampled.Do(func() {
		inWorld(t, newWorld(1, 4, 2, row(4, 3)), func(w *world) {
			kinds := map[byte]int{}
			w.radio.watch = func(_, _ *port, request wire.Request, _ bool) {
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
			if _, err := w.gather(w.sites[0], collect.Options{Without: []string{"n3"}}); err != nil {
				t.Fatal(err)
			}
			give := &wire.GiveBack{Adopter: w.sites[1].id, Set: span.SetOf(span.Span{Series: span.Series{Hub: w.sites[0].id}, Range: span.Range{To: 3}})}
			theSample.requests = append(theSample.requests, wire.Encode(give), wire.Encode(new(wire.AskUsage)))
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
	w := &world{tolerate: 2, repairAfter: time.Hour, cellSize: wholeMesh, scheme: checksums{}, sites: s.world.sites, model: s.world.model}
	t.Cleanup(func() {
		for _, f := range w.failures {
			t.Error(f.text)
		}
	})
	st := &still{world: w, puts: w.promised(), hubs: map[ident.ID]*hub.Hub{}}
	for i, site := range w.sites {
		d := &disk{records: slices.Clone(s.images[i])}
		if i == 0 && first != nil {
			d = first
		}
		core, err := driver.Open(w.config(site, 0), d, w.now())
		if err != nil {
			return nil, err
		}
		st.hubs[site.id] = core.Hub
		if i == 0 {
			s.first = core
		}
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
		_, _ = st.hubs[sites[0].id].Serve(sites[1].id, true, request)
		st.survives(sites[1:2])
	})
}

type tampering struct {
	*still
	liar   ident.ID
	left   int
	change func([]byte) []byte
}

func (n *tampering) Call(ctx context.Context, route []ident.ID, request wire.Request) ([]byte, error) {
	reply, err := n.hubs[route[len(route)-1]].Serve(ident.ID{}, false, wire.Encode(request))
	if route[len(route)-1] == n.liar {
		n.left--
		if n.left == -1 {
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
		if _, err := st.world.gatherWith(t.Context(), collect.New(net, checksums{}, entries), collect.Options{}); err != nil {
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
		db.Commit(&b)
		if err := d.Write(db.Unwritten()); err != nil {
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
		key := ident.Key{Private: signer.key, Scheme: checksums{}}
		cover := &roster.Cover{Hub: signer.id, Ends: []roster.End{{Offset: 9}}, Spares: span.SetOf(span.Span{Range: span.Range{To: 3}})}
		records := [][]byte{roster.Sign(key, cover), roster.Sign(key, &roster.Retirement{Hub: ident.ID{1}, Lost: "all"})}
		for _, r := range s.images[0] {
			if r.key[:min(2, len(r.key))] == "iR" {
				records = append(records, r.value[:len(r.value)-4])
			}
		}
		raw := records[int(which)%len(records)]
		signed := slices.Concat(raw[:2], signer.id[:], splice(raw[34:len(raw)-64], at, with, cut))
		signed = append(signed, key.Sign(slices.Concat([]byte("meshnode record\x00"), signed))...)
		if news, _ := roster.New(checksums{}, 1).Add(signed); !news {
			return
		}
		d := &disk{records: slices.Clone(s.images[0])}
		first, err := s.still(t, d)
		if err != nil {
			t.Fatal(err)
		}
		for _, event := range []func(){func() { s.first.Hub.Learn(signed) }, nil} {
			first.world.elapsed += time.Second
			if _, err := s.first.Step(first.world.now(), event); err != nil {
				t.Fatal(err)
			}
		}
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
		_ = json.Unmarshal(b, &again)
		if codec.Decode(b, &state) != nil {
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
