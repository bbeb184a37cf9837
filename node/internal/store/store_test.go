package store_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"meshnode/internal/kv"
	"meshnode/node/internal/store"
	"meshnode/node/internal/store/storetest"
)

func put(s *storetest.Store, key, value string) {
	var b store.Batch
	b.Put([]byte(key), []byte(value))
	s.Commit(&b)
}

func setIndex(s *storetest.Store, key string, value []byte) {
	var b store.Batch
	b.SetRawIndex([]byte(key), value)
	s.Commit(&b)
}

func records(s *storetest.Store, prefix, from string, most int) (found []string) {
	s.Each([]byte(prefix), []byte(from), func(key, value []byte) bool {
		found = append(found, string(key)+"="+string(value))
		return len(found) < most
	})
	return found
}

func TestReadsSeeCommitsWhetherOrNotTheyAreWritten(t *testing.T) {
	random, s, model := rand.New(rand.NewPCG(1, 2)), storetest.New(t), map[string]string{}
	someKey := func() string { return fmt.Sprintf("%c%d", "fps"[random.IntN(3)], random.IntN(8)) }
	for step := range 3000 {
		switch key := someKey(); random.IntN(10) {
		case 0:
			s.Sync()
		case 1:
			s.Refuse(kv.ErrFull)
		case 2, 3, 4, 5:
			var b store.Batch
			b.Delete([]byte(key))
			s.Commit(&b)
			delete(model, key)
		default:
			model[key] = fmt.Sprint(step)
			put(s, key, model[key])
		}
		from, most := someKey(), 1+random.IntN(8)
		var want []string
		for _, key := range slices.Sorted(maps.Keys(model)) {
			if key[0] == from[0] && key >= from && len(want) < most {
				want = append(want, key+"="+model[key])
			}
		}
		if got := records(s, from[:1], from, most); !slices.Equal(got, want) {
			t.Fatalf("step %d, from %s: %q, not %q", step, from, got, want)
		}
		if got, ok := s.Read([]byte(from)); string(got) != model[from] || ok != (model[from] != "") {
			t.Fatalf("step %d: %s is %q, not %q", step, from, got, model[from])
		}
	}
}

func TestARefusedCommitWaitsAndSoDoesItsTicket(t *testing.T) {
	s := storetest.New(t)
	put(s, "s1", "first")
	first := s.Ticket()
	s.Sync()
	put(s, "s1", "second")
	second := s.Ticket()
	s.Refuse(kv.ErrFull)
	if !s.Durable(first) || s.Durable(second) || s.Synced() || !errors.Is(s.Room(), kv.ErrFull) || !s.MayRecover() {
		t.Fatal("the refusal does not show")
	}
	put(s, "s1", "third")
	if writes := s.Sync(); len(writes) != 1 || !s.Durable(second) || s.Room() != nil {
		t.Fatalf("%d writes, and then %v", len(writes), s.Room())
	}
	if got, _ := storetest.Open(t, s.Map).Read([]byte("s1")); string(got) != "third" {
		t.Errorf("the disk has %q", got)
	}
}

func TestAPowerCutBetweenWritesLeavesWholeCommitsInOrder(t *testing.T) {
	s := storetest.New(t)
	for i := range 10 {
		var b store.Batch
		b.Put(fmt.Append(nil, "s", i), make([]byte, kv.MaxWrite/4))
		b.SetRawIndex(store.Key(store.HubIndex), []byte{byte(i + 1)})
		s.Commit(&b)
	}
	writes, disk := s.Sync(), storetest.New(t)
	if len(writes) != 4 {
		t.Errorf("%d writes", len(writes))
	}
	for _, ops := range writes {
		disk.Write(ops)
		found := storetest.Open(t, disk.Map)
		if said, have := found.Indexed(store.Key(store.HubIndex))[0], len(records(found, "s", "", 99)); int(said) != have {
			t.Errorf("the index says %d, and there are %d", said, have)
		}
	}
}

func TestASweepTakesAllOfItsPrefixAndNoMore(t *testing.T) {
	s := storetest.New(t)
	for i := range 4500 {
		put(s, fmt.Sprintf("fa%04d", i+1), "parity")
	}
	put(s, "fb", "another plan's")
	s.Sync()
	if s.Sweep([]byte("fa")) {
		t.Fatal("one commit took them all")
	}
	put(s, "fa0000", "written behind the sweep")
	for !s.Sweep([]byte("fa")) {
		s.Sync()
	}
	s.Sync()
	if left := records(storetest.Open(t, s.Map), "f", "", 9); !slices.Equal(left, []string{"fb=another plan's"}) {
		t.Errorf("left: %q", left)
	}
}

func TestDamageToTheIndexShowsAndIsMendedFromMemory(t *testing.T) {
	for name, damage := range map[string]func(now, before storetest.Map){
		"rotted":            func(now, _ storetest.Map) { now["iS1"][0] ^= 1 },
		"missing":           func(now, _ storetest.Map) { delete(now, "iS1") },
		"stale":             func(now, before storetest.Map) { now["iS1"] = before["iS1"] },
		"back from deleted": func(now, before storetest.Map) { now["iS2"] = before["iS2"] },
		"under another key": func(now, _ storetest.Map) { now["iS1"] = now["iT1"] },
		"no ledger":         func(now, _ storetest.Map) { delete(now, "l") },
	} {
		s := storetest.New(t)
		for _, key := range []string{"S1", "S2", "T1"} {
			setIndex(s, key, []byte("old"))
		}
		s.Sync()
		before := maps.Clone(s.Map)
		setIndex(s, "S1", []byte("new"))
		setIndex(s, "S2", nil)
		s.Sync()
		if s.MendIndex() != 0 {
			t.Fatal("a sound index was mended")
		}
		damage(s.Map, before)
		if _, err := store.Open(s.Map); !errors.Is(err, kv.ErrUnusable) {
			t.Errorf("%s: opening gave %v", name, err)
		}
		if n := s.MendIndex(); n != 1 {
			t.Errorf("%s: %d were mended", name, n)
		}
		s.Sync()
		var got []string
		err := storetest.Open(t, s.Map).Index(store.SeriesIndex, func(key, value []byte) error {
			got = append(got, string(key), string(value))
			return nil
		})
		if err != nil || strings.Join(got, " ") != "1 new" {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
}
