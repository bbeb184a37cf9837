package holder

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"meshnode/erasure"
	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store/storetest"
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

var scheme = ident.Ed25519{}

func newHolder(t *testing.T) (*Holder, *storetest.Store) {
	s := storetest.New(t)
	h, err := Open(self, s.Store, scheme, 7)
	if err != nil {
		t.Fatal(err)
	}
	return h, s
}

func push(from uint64, data string, fromHash, toHash, mark uint64) *wire.Push {
	return &wire.Push{Range: span.Range{From: from, To: from + uint64(len(data))}, Data: []byte(data), FromHash: fromHash, ToHash: toHash, Mark: mark}
}

func TestPushesAreTakenOnceAndFoldedUpToTheMark(t *testing.T) {
	h, _ := newHolder(t)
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

func TestAPushCostsOneCommitThoughOthersWentElsewhere(t *testing.T) {
	h, disk := newHolder(t)
	matrix := plan.Matrix
	matrix.Hubs = []erasure.Column{matrix.Hubs[0], {DataSymbols: 2}}
	two := &roster.Plan{Members: plan.Members, Units: plan.Units, Matrix: matrix}
	unit, commits := bytes.Repeat([]byte{1}, 64), 0
	for _, m := range []*wire.Push{
		{Range: span.Range{To: 64}, Data: unit, ToHash: 1},
		{Range: span.Range{From: 64, To: 192}, Data: unit, FromHash: 1, ToHash: 2, Mark: 128},
	} {
		if tally, err := h.Push(two, source, m); err != nil || tally.Folded != m.Mark {
			t.Fatalf("%+v, %v", tally, err)
		}
		commits += len(disk.Sync())
	}
	if commits != 2 {
		t.Errorf("two pushes took %d commits", commits)
	}
}

func TestASourceCannotPileUpCopies(t *testing.T) {
	h, _ := newHolder(t)
	data := string(bytes.Repeat([]byte{1}, 256<<10))
	for at := uint64(0); at <= maxUnfolded; at += uint64(len(data)) {
		if _, err := h.Push(plan, source, push(at, data, 1, 1, 0)); (err != nil) != (at == maxUnfolded) {
			t.Fatalf("at %d: %v", at, err)
		}
	}
}

func TestAClearanceMustBeSignedForThisHolderAndEpoch(t *testing.T) {
	h, _ := newHolder(t)
	v := roster.New(scheme, 1).View()
	for _, c := range []struct {
		clearance wire.Clearance
		key       ed25519.PrivateKey
		taken     bool
	}{
		{wire.Clearance{Source: source, Holder: self, Epoch: 7}, sourceKey, true},
		{wire.Clearance{Source: source, Holder: self, Epoch: 6}, sourceKey, false},
		{wire.Clearance{Source: source, Holder: source, Epoch: 7}, sourceKey, false},
		{wire.Clearance{Source: source, Holder: self, Epoch: 7}, ed25519.NewKeyFromSeed(source[:]), false},
	} {
		c.clearance.Sign(ident.Key{Private: c.key, Scheme: scheme})
		if err := h.Clear(v, &c.clearance); (err == nil) != c.taken {
			t.Errorf("%+v: %v", c.clearance, err)
		}
	}
}

func TestTwoSymbolsOfOneHubShareAParitySymbol(t *testing.T) {
	h, disk := newHolder(t)
	mixed := &roster.Plan{Members: plan.Members, Units: plan.Units, Matrix: erasure.Code{Tolerate: 1, Hubs: []erasure.Column{
		{DataSymbols: 1, Parity: [][]erasure.Term{{{Hub: 1, Coefficient: 1}, {Hub: 1, Symbol: 1, Coefficient: 3}}}}, {DataSymbols: 2},
	}}}
	stream, want := make([]byte, 5000), make([]byte, 2560)
	_, _ = rand.NewChaCha8([32]byte{}).Read(stream)
	for piece := range mixed.Layout(1).Pieces(0, 5000) {
		erasure.Fold(want[piece.Position:], stream[piece.Offset:][:piece.Size], []byte{1, 3}[piece.Symbol])
	}
	for _, r := range []span.Range{{To: 100}, {From: 100, To: 3000}, {From: 3000, To: 5000}} {
		if _, err := h.Push(mixed, source, &wire.Push{Range: r, Data: stream[r.From:r.To], Mark: r.To}); err != nil {
			t.Fatal(err)
		}
		disk.Sync()
	}
	if eq, err := h.Equation(mixed, 0, span.Range{To: 5000}); err != nil || !bytes.Equal(eq.Parity.Data, want) {
		t.Errorf("the parity of %d bytes is not the sum of its terms: %v", len(eq.Parity.Data), err)
	}
}

// Each of 255 symbols has a parity symbol to itself, so a fold rewrites a chunk of each beside its own bytes.
func TestAFoldFitsTheStoresWrites(t *testing.T) {
	h, disk := newHolder(t)
	wide := &roster.Plan{Members: plan.Members, Units: plan.Units, Matrix: erasure.Code{Tolerate: 1, Hubs: []erasure.Column{{DataSymbols: 1}, {DataSymbols: 255}}}}
	for symbol := range 255 {
		wide.Matrix.Hubs[0].Parity = append(wide.Matrix.Hubs[0].Parity, []erasure.Term{{Hub: 1, Symbol: symbol, Coefficient: 1}})
	}
	var at uint64
	for _, size := range append(slices.Repeat([]int{20}, 12000), 255<<10) {
		if _, err := h.Push(wide, source, push(at, string(make([]byte, size)), 0, 0, 0)); err != nil {
			t.Fatal(err)
		}
		at += uint64(size)
		disk.Sync()
	}
	// Sync fails the test on a write that the store would refuse.
	if tally, err := h.Push(wide, source, push(at, "", 0, 0, at)); err != nil || tally.Folded != at || len(disk.Sync()) < 2 {
		t.Errorf("%+v, %v", tally, err)
	}
}

func TestNothingIsAcknowledgedThatTheDiskRefused(t *testing.T) {
	h, disk := newHolder(t)
	if _, err := h.Push(plan, source, push(0, "abc", 0, 1, 0)); err != nil {
		t.Fatal(err)
	}
	disk.Refuse(kv.ErrFull)
	if tally, err := h.Push(plan, source, push(0, "abc", 0, 1, 0)); !errors.Is(err, kv.ErrFull) {
		t.Errorf("a repeat gave %+v, %v", tally, err)
	}
	if held, err := h.Holdings(source); !errors.Is(err, kv.ErrFull) {
		t.Errorf("the holdings are %+v, %v", held, err)
	}
	disk.Sync()
	if held, err := h.Holdings(source); err != nil || held.Held[0].Received != 3 {
		t.Errorf("the holdings are %+v, %v", held, err)
	}
}
