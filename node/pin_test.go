package node_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"filippo.io/age"

	"meshnode/erasure"
	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/internal/testenv"
	"meshnode/node"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store"
	"meshnode/testnet"
	"meshnode/topology"
)

var writeStore = flag.String("write-store", "", "write a mesh's folders to this new `FOLDER`, for a new stored format")

// TestWriteStore leaves folders with every kind of record, as store-v2 was made:
//
//	go test ./node -run WriteStore -write-store testdata/store-v2
//
// A store is never written again once its format is released.
func TestWriteStore(t *testing.T) {
	if *writeStore == "" {
		t.Skip("only with -write-store")
	}
	identity, err := age.ParseX25519Identity(sealIdentity)
	must(t, err, os.Mkdir(*writeStore, 0o755))
	ring := topology.NewGraph()
	for i := range 8 {
		for _, step := range []int{1, 2} {
			must(t, ring.AddLink(fmt.Sprint("n", i), fmt.Sprint("n", (i+step)%8)))
		}
	}
	l, err := testnet.StartLocal(ring, *writeStore, func(c *node.Config) {
		c.MaxDisk = 4 << 20 // which makes the head small
		switch c.Name {
		case "n0":
			c.Live = true
		case "n1":
			c.SealTo = []age.Recipient{identity.Recipient()}
		case "n5":
			c.Retain = 1000 * time.Hour // so it is a guest in the others' plans
		}
	})
	must(t, err, l.Settle(t.Context()))
	for round := range 8 {
		put(t, l, round, l.Names()...)
	}
	must(t, l.Settle(t.Context()), l.Destroy("n7"))
	staying := l.Names()[:7]
	_, err = l.Hub("n0").Retire(t.Context(), []string{"n7"}, false)
	must(t, err)
	testenv.Eventually(t, "the first plan's parity is dropped", func() bool {
		var data, parity int64
		for _, name := range staying {
			s := l.Hub(name).Status()
			data, parity = data+s.DataBytes+s.AdoptedBytes, parity+s.ParityBytes+s.CopyBytes
		}
		return parity < data*3/2
	})
	must(t, l.Settle(t.Context()))
	put(t, l, 8, staying...)
	for round := 9; round < 60; round++ {
		put(t, l, round, "n4") // a stream long enough for chapters
	}
	// A new plan closes those streams, and without its holders n2 makes spare copies.
	must(t, l.Settle(t.Context()), l.Stop("n6"), l.Settle(t.Context()), l.Stop("n3"), l.Stop("n4"))
	testenv.Eventually(t, "n2 misses them", func() bool { return len(l.Hub("n2").Status().Silent) == 2 })
	put(t, l, 9, "n2")
	must(t, l.Stop("n2"), l.Close())
	// These are large, hold only zeros, and are made again.
	for _, pattern := range []string{"*/ballast", "*/badger/DISCARD"} {
		paths, _ := filepath.Glob(filepath.Join(*writeStore, pattern))
		for _, path := range paths {
			must(t, os.Remove(path))
		}
	}
	hasAllOfFormat2(t, *writeStore)
}

func TestThePinnedStoreHasAllOfFormat2(t *testing.T) { hasAllOfFormat2(t, "testdata/store-v2") }

func hasAllOfFormat2(t *testing.T, from string) {
	folders, _ := filepath.Glob(filepath.Join(copyOf(t, from), "hub-*"))
	found, records := map[string]bool{}, roster.New(ident.Ed25519{}, 1)
	note := func(what string, has bool) { found[what] = found[what] || has }
	for _, folder := range folders {
		volumes, _ := filepath.Glob(filepath.Join(folder, "volumes", "*.vol"))
		note("volumes", len(volumes) > 0)
		db, err := kv.Folder{Path: folder}.Open()
		must(t, err)
		s, err := store.Open(db)
		must(t, err)
		must(t, s.Index(store.RosterIndex, func(_, raw []byte) error { return records.Load(raw) }))
		for _, kind := range []store.Kind{store.Parity, store.Unfolded, store.Spares, store.Chapters} {
			s.Each(store.Key(kind), nil, func(_, _ []byte) bool { note(string(kind), true); return false })
		}
		for _, kind := range []store.Kind{store.CatalogueIndex, store.BirthIndex, store.MeterIndex} {
			must(t, s.Index(kind, func(_, _ []byte) error { note(string(kind), true); return nil }))
		}
		must(t, db.Close())
	}
	v := records.View()
	for id, a := range v.Hubs {
		note("a retired hub", v.Retired(id) && v.Healed(id))
		note("moved generations", len(a.Moved) > 0)
	}
	for _, p := range v.Plans {
		note("guests", len(p.Writers()) < len(p.Members))
		for _, column := range p.Matrix.Hubs {
			for _, terms := range column.Parity {
				for i, term := range terms {
					note("two terms of one source", slices.ContainsFunc(terms[:i], func(u erasure.Term) bool { return u.Hub == term.Hub }))
				}
			}
		}
	}
	for _, what := range []string{
		"volumes", "a retired hub", "moved generations", "guests", "two terms of one source",
		string(store.Parity), string(store.Unfolded), string(store.Spares), string(store.Chapters),
		string(store.CatalogueIndex), string(store.BirthIndex), string(store.MeterIndex),
	} {
		if !found[what] {
			t.Errorf("%s lacks %q", from, what)
		}
	}
}
