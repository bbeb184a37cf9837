package wire

import (
	"bytes"
	"crypto/ed25519"
	"math/rand/v2"
	"slices"
	"testing"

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
		request := &Pull{Want: want}
		for _, id := range known {
			request.Known = append(request.Known, roster.Initials(id[:]))
		}
		reply := request.Answer(r)
		got, err := reply.Unpack(request, known)
		if err != nil || !slices.EqualFunc(got, SomeRecords(r, want), bytes.Equal) {
			t.Fatalf("knowing %d hubs: %x, %v", len(known), got, err)
		}
		if _, size := r.Size(); 2*len(encode(reply)) > size {
			t.Errorf("knowing %d hubs, %d bytes were packed into %d", len(known), size, len(encode(reply)))
		}
	}
}

func TestHubsWithTheSameInitialsAreNotConfused(t *testing.T) {
	r, ids, want := clique(t)
	twin := ids[0]
	twin[31]++
	request := &Pull{Want: want, Known: []roster.Initials{roster.Initials(twin[:])}}
	if got, err := request.Answer(r).Unpack(request, []ident.ID{twin}); err == nil {
		t.Errorf("got %x", got)
	}
}

func TestBadPackingIsRefused(t *testing.T) {
	r, _, want := clique(t)
	request, rng := &Pull{Want: want}, rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		reply := request.Answer(r)
		i := rng.IntN(len(want) - 1)
		if at := rng.IntN(len(reply.Records[i])); rng.IntN(2) == 0 {
			reply.Records[i] = reply.Records[i][:at]
		} else {
			reply.Records[i][at] ^= 1 << rng.IntN(8)
		}
		if got, err := reply.Unpack(request, nil); err == nil && !slices.EqualFunc(got, SomeRecords(r, want), bytes.Equal) {
			t.Fatalf("got %x", got)
		}
	}
	zeros := bytes.Repeat([]byte{0, 0x80, 0x80, 0x20}, 1000) // a quarter of a MiB each
	if _, err := roster.Unpack([][]byte{append(zeros, 0, 0)}, nil, MaxData); err == nil {
		t.Error("250 MiB were unpacked")
	}
}
