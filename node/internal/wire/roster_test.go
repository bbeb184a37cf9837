package wire

import (
	"bytes"
	"crypto/ed25519"
	"math/rand/v2"
	"slices"
	"testing"

	"meshnode/erasure"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// clique has seven hubs that name each other, and a pull for all their announcements and one that is lacking.
func clique(t *testing.T) (r *roster.Roster, ids []ident.ID, want []roster.Name) {
	t.Helper()
	keys := map[ident.ID]ident.Key{}
	for n := range byte(7) {
		key := ident.Key{Private: ed25519.NewKeyFromSeed(bytes.Repeat([]byte{n}, 32)), Scheme: ident.Ed25519{}}
		keys[key.ID()] = key
	}
	r, ids = roster.New(ident.Ed25519{}, 1), ident.Sorted(keys)
	for i, id := range ids {
		links := slices.Delete(slices.Clone(ids), i, i+1)
		a := &roster.Announcement{Number: 1, Name: "hub", Tolerate: 2, Unit: 64, Links: links, Terms: roster.Terms{Level: 2}}
		if _, err := r.Add(roster.Sign(keys[id], a)); err != nil {
			t.Fatal(err)
		}
		want = append(want, roster.AnnouncementKey(id))
	}
	return r, ids, append(want, plan)
}

func TestPulledRecordsComeWholeInHalfTheBytes(t *testing.T) {
	r, ids, want := clique(t)
	for _, known := range [][]ident.ID{nil, {other, ids[3]}, ids} {
		familiar := roster.Familiar{Hubs: known}
		request := NewPull(want, familiar)
		reply := request.Answer(r)
		got, err := reply.Unpack(request, familiar)
		if err != nil || !slices.EqualFunc(got, SomeRecords(r, want), bytes.Equal) {
			t.Fatalf("knowing %d hubs: %x, %v", len(known), got, err)
		}
		if _, size := r.Size(); 2*len(encode(reply)) > size {
			t.Errorf("knowing %d hubs, %d bytes were packed into %d", len(known), size, len(encode(reply)))
		}
	}
}

// addPlan has the hubs from first to 39 stand in a row, each with parity of the three before it.
func addPlan(t *testing.T, r *roster.Roster, generation uint64, first int) *roster.Plan {
	t.Helper()
	p := &roster.Plan{Generation: generation, Tolerate: 2, Matrix: erasure.Code{Tolerate: 2}}
	for n := range 40 - first {
		column := erasure.Column{DataSymbols: 3}
		for source := max(0, n-3); source < n; source++ {
			if column.Parity == nil {
				column.Parity = make([][]erasure.Term, 1)
			}
			for symbol := range 3 {
				column.Parity[0] = append(column.Parity[0], erasure.Term{Hub: source, Symbol: symbol, Coefficient: byte(1 + first + n + symbol)})
			}
		}
		id := ident.ID(bytes.Repeat([]byte{byte(1 + first + n)}, 32))
		p.Members, p.Units, p.Matrix.Hubs = append(p.Members, id), append(p.Units, 64), append(p.Matrix.Hubs, column)
	}
	key := ident.Key{Private: ed25519.NewKeyFromSeed(make([]byte, 32)), Scheme: ident.Ed25519{}}
	if _, err := r.Add(roster.Sign(key, p)); err != nil {
		t.Fatal(err)
	}
	return r.View().Plans[len(r.View().Plans)-1]
}

func TestAPlanCostsLittleForWhatItKeptOfTheLast(t *testing.T) {
	r := roster.New(ident.Ed25519{}, 1)
	last, next := addPlan(t, r, 1, 0), addPlan(t, r, 2, 1)
	unheardOf := addPlan(t, roster.New(ident.Ed25519{}, 1), 3, 2)
	familiar := roster.Familiar{Plans: []*roster.Plan{unheardOf, last}}
	request := NewPull([]roster.Name{next.Name}, familiar)
	reply := request.Answer(r)
	got, err := reply.Unpack(request, familiar)
	if err != nil || !bytes.Equal(got[0], r.Raw(next.Name)) || 3*len(encode(reply)) > len(got[0]) {
		t.Errorf("%d bytes gave %x, %v", len(encode(reply)), got, err)
	}
}

func TestHubsWithTheSameInitialsAreNotConfused(t *testing.T) {
	r, ids, want := clique(t)
	twin := ids[0]
	twin[31]++
	familiar := roster.Familiar{Hubs: []ident.ID{twin}}
	request := NewPull(want, familiar)
	if got, err := request.Answer(r).Unpack(request, familiar); err == nil {
		t.Errorf("got %x", got)
	}
}

func TestBadPackingIsRefused(t *testing.T) {
	r, _, want := clique(t)
	familiar := roster.Familiar{Plans: []*roster.Plan{addPlan(t, r, 1, 0)}}
	want = append([]roster.Name{addPlan(t, r, 2, 1).Name}, want...)
	request, rng := NewPull(want, familiar), rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		reply := request.Answer(r)
		i := rng.IntN(len(want) - 1)
		if at := rng.IntN(len(reply.Records[i])); rng.IntN(2) == 0 {
			reply.Records[i] = reply.Records[i][:at]
		} else {
			reply.Records[i][at] ^= 1 << rng.IntN(8)
		}
		if got, err := reply.Unpack(request, familiar); err == nil && !slices.EqualFunc(got, SomeRecords(r, want), bytes.Equal) {
			t.Fatalf("got %x", got)
		}
	}
	zeros := bytes.Repeat([]byte{0, 0x80, 0x80, 0x50}, 1000) // a quarter of a MiB each
	if _, err := familiar.Unpack([][]byte{append(zeros, 0, 0)}, MaxData); err == nil {
		t.Error("250 MiB were unpacked")
	}
}
