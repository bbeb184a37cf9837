package holder

import (
	"bytes"
	"crypto/ed25519"
	"testing"

	"meshnode/erasure"
	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

var (
	sourceKey = ed25519.NewKeyFromSeed(make([]byte, 32))
	source    = ident.Of(sourceKey)
	self      = ident.ID{}
	// The holder's one parity symbol is the source's one data symbol.
	plan = &roster.Plan{
		Members: []ident.ID{self, source}, Units: []int{64, 64},
		Matrix: erasure.Code{Tolerate: 1, Hubs: []erasure.Column{
			{DataSymbols: 1, Parity: [][]erasure.Term{{{Hub: 1, Coefficient: 1}}}}, {DataSymbols: 1},
		}},
	}
)

func newHolder(t *testing.T) *Holder {
	s, err := store.Open(kv.Folder{Path: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	h, err := Open(self, s, 7)
	if err != nil {
		t.Fatal(err)
	}
	return h
}

func push(from uint64, data string, fromHash, toHash, mark uint64) *wire.Push {
	return &wire.Push{Range: span.Range{From: from, To: from + uint64(len(data))}, Data: []byte(data), FromHash: fromHash, ToHash: toHash, Mark: mark}
}

func TestPushesAreTakenOnceAndFoldedUpToTheMark(t *testing.T) {
	h := newHolder(t)
	for _, c := range []struct {
		what         string
		push         *wire.Push
		parity, copy string
	}{
		{"the first", push(0, "abc", 0, 1, 0), "", "abc"},
		{"a repeat", push(0, "abc", 0, 1, 0), "", "abc"},
		{"other bytes at a used offset", push(0, "xyz", 0, 9, 3), "", "abc"},
		{"the sequel to other bytes", push(3, "xy", 9, 8, 3), "", "abc"},
		{"after a gap", push(4, "x", 1, 8, 3), "", "abc"},
		{"the second", push(3, "de", 1, 2, 3), "abc", "de"},
		{"the mark", push(5, "", 2, 2, 5), "abcde", ""},
		{"a late repeat", push(3, "de", 1, 2, 3), "abcde", ""},
	} {
		if _, err := h.Push(plan, source, c.push); err != nil {
			t.Fatalf("%s: %v", c.what, err)
		}
		eq, err := h.Equation(plan, 0, span.Range{To: 100})
		if err != nil || string(eq.Parity.Data) != c.parity || string(eq.Terms[0].Copy.Data) != c.copy {
			t.Fatalf("after %s: %+v, %v", c.what, eq, err)
		}
	}
}

type countingDB struct {
	kv.DB
	commits int
}

func (c *countingDB) Write(ops []kv.Op) error {
	c.commits++
	return c.DB.Write(ops)
}

func TestAPushCostsOneCommitThoughOthersWentElsewhere(t *testing.T) {
	h, matrix := newHolder(t), plan.Matrix
	matrix.Hubs = []erasure.Column{matrix.Hubs[0], {DataSymbols: 2}}
	two, db := &roster.Plan{Members: plan.Members, Units: plan.Units, Matrix: matrix}, &countingDB{DB: h.store.DB}
	h.store.DB = db
	unit := bytes.Repeat([]byte{1}, 64)
	for _, m := range []*wire.Push{
		{Range: span.Range{To: 64}, Data: unit, ToHash: 1},
		{Range: span.Range{From: 64, To: 192}, Data: unit, FromHash: 1, ToHash: 2, Mark: 128},
	} {
		if tally, err := h.Push(two, source, m); err != nil || tally.Folded != m.Mark {
			t.Fatalf("%+v, %v", tally, err)
		}
	}
	if db.commits != 2 {
		t.Errorf("two pushes took %d commits", db.commits)
	}
}

func TestASourceCannotPileUpCopies(t *testing.T) {
	h, data := newHolder(t), string(bytes.Repeat([]byte{1}, 256<<10))
	for at := uint64(0); at <= maxUnfolded; at += uint64(len(data)) {
		if _, err := h.Push(plan, source, push(at, data, 1, 1, 0)); (err != nil) != (at == maxUnfolded) {
			t.Fatalf("at %d: %v", at, err)
		}
	}
}

func TestAReleaseMustBeSignedForThisHolderAndEpoch(t *testing.T) {
	h, v := newHolder(t), roster.New().View()
	for _, c := range []struct {
		release wire.Release
		key     ed25519.PrivateKey
		taken   bool
	}{
		{wire.Release{Source: source, Holder: self, Epoch: 7}, sourceKey, true},
		{wire.Release{Source: source, Holder: self, Epoch: 6}, sourceKey, false},
		{wire.Release{Source: source, Holder: source, Epoch: 7}, sourceKey, false},
		{wire.Release{Source: source, Holder: self, Epoch: 7}, ed25519.NewKeyFromSeed(source[:]), false},
	} {
		c.release.Sign(c.key)
		if err := h.Release(v, &c.release); (err == nil) != c.taken {
			t.Errorf("%+v: %v", c.release, err)
		}
	}
}
