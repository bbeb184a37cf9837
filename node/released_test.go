package node_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"meshnode/internal/testenv"
	"meshnode/node"
	"meshnode/testnet"
	"meshnode/topology"
)

var writeStore = flag.String("write-store", "", "write a mesh's folders to this new `FOLDER`, for a new stored format")

// sealIdentity opens nothing but the test folders.
const sealIdentity = "AGE-SECRET-KEY-1MM6QN3H4UDKQQWY5TS673G99F6D8U67LZUQK08DDQV20YA74JN5QMWU2W4"

func must(t *testing.T, errs ...error) {
	t.Helper()
	for _, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
	}
}

func clique(n int) *topology.Graph {
	g := topology.NewGraph()
	for a := range n {
		for b := range a {
			_ = g.AddLink(fmt.Sprint("n", a), fmt.Sprint("n", b))
		}
	}
	return g
}

// batch must never change: the stored folders hold what it gives.
func batch(hub string, round int) (readings []node.Reading) {
	start := time.Date(2026, 1, 1+round, 0, 0, 0, 0, time.UTC)
	for i := range 150 {
		r := node.Reading{Meter: "meter-" + hub, Time: start.Add(time.Duration(i) * time.Minute), Received: start}
		r.Values = []node.Value{{Name: "kwh", Text: fmt.Sprintf("%d.%03d", i/50, i*i*7919%1000)}}
		if i%50 == 7 {
			r.Time = r.Time.Add(123456789)
			r.Values = append(r.Values, node.Value{Name: "tariff", Kind: node.Text, Text: "nacht €"},
				node.Value{Name: "on", Kind: node.Bool, Text: "true"}, node.Value{Name: "none", Kind: node.Null}, node.Value{Name: "odd", Text: "-1.50e-7"})
		}
		readings = append(readings, r)
	}
	return readings
}

func lines(hub string, readings []node.Reading) (out []string) {
	for _, r := range readings {
		out = append(out, fmt.Sprint(hub, r.Meter, r.Time.UnixNano(), r.Received.Unix(), r.Values))
	}
	return out
}

func put(t *testing.T, l *testnet.Local, round int, hubs ...string) {
	for _, name := range hubs {
		receipt, err := l.Hub(name).Put(t.Context(), batch(name, round))
		must(t, err, l.Hub(name).WaitProtected(t.Context(), receipt))
	}
}

// TestWriteStore leaves folders with every kind of record: two plans' parity,
// an adopted hub, sealed segments, unfolded bytes and spare copies.
func TestWriteStore(t *testing.T) {
	if *writeStore == "" {
		t.Skip("only with -write-store")
	}
	identity, err := age.ParseX25519Identity(sealIdentity)
	must(t, err, os.Mkdir(*writeStore, 0o755))
	l, err := testnet.StartLocal(clique(5), *writeStore, func(c *node.Config) {
		if c.Live = c.Name == "n0"; c.Name == "n1" {
			c.SealTo = []age.Recipient{identity.Recipient()}
		}
	})
	must(t, err, l.Settle(t.Context()))
	put(t, l, 0, l.Names()...)
	must(t, l.Settle(t.Context()), l.Destroy("n4"), l.Settle(t.Context()))
	_, err = l.Hub("n0").Repair(t.Context())
	must(t, err)
	put(t, l, 1, "n0", "n1", "n2", "n3")
	must(t, l.Stop("n3"))
	testenv.Eventually(t, "n2 misses n3", func() bool { return len(l.Hub("n2").Status().Silent) == 1 })
	put(t, l, 2, "n2")
	must(t, l.Stop("n2"), l.Close())
	// These are large, hold only zeros, and are made again.
	for _, pattern := range []string{"*/ballast", "*/badger/DISCARD"} {
		paths, _ := filepath.Glob(filepath.Join(*writeStore, pattern))
		for _, path := range paths {
			must(t, os.Remove(path))
		}
	}
}

func TestReleasedStoresOpenWhole(t *testing.T) {
	identity, err := age.ParseX25519Identity(sealIdentity)
	must(t, err)
	var want []string
	for hub, rounds := range []int{2, 2, 3, 2, 1} {
		for round := range rounds {
			want = append(want, lines(fmt.Sprint("n", hub), batch(fmt.Sprint("n", hub), round))...)
		}
	}
	slices.Sort(want)

	// Without some hubs, so that the stored parity and copies are what is read.
	for _, lost := range [][]string{nil, {"n0", "n1"}, {"n0", "n2"}, {"n2", "n3"}} {
		t.Run("store-v1 without "+strings.Join(lost, ","), func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			must(t, os.CopyFS(dir, os.DirFS("testdata/store-v1")))
			alone := topology.NewGraph()
			for _, name := range clique(4).Hubs() {
				alone.AddHub(name)
			}
			l, err := testnet.StartLocal(alone, dir, nil)
			must(t, err)
			defer l.Close()
			var peers, got []string
			for _, name := range l.Names() {
				if s := l.Hub(name).Status(); s.Readings == 0 {
					t.Errorf("%s opened empty: %q", name, s.Problems)
				} else if !slices.Contains(lost, name) {
					peers = append(peers, s.Addrs[0])
				}
			}
			c, err := node.Visit(t.Context(), l.Key(), peers, node.CollectOptions{}, func(from node.Origin, s node.Segment) error {
				readings, err := s.Readings([]age.Identity{identity})
				got = append(got, lines(from.Name, readings)...)
				return err
			})
			if slices.Sort(got); err != nil || !c.Complete || !slices.Equal(got, want) {
				t.Fatalf("%d readings of %d, error %v, %+v", len(got), len(want), err, c)
			}
			if lost != nil {
				return
			}
			// And they make a mesh again, which takes new readings.
			for a, name := range l.Names() {
				for _, other := range l.Names()[:a] {
					must(t, l.SetLink(name, other, true))
				}
			}
			must(t, l.Settle(t.Context()))
			put(t, l, 3, l.Names()...)
			if s, err := l.Hub("n1").Scrub(t.Context()); err != nil || s.Damaged > 0 {
				t.Errorf("the scrub gave %+v, %v", s, err)
			}
		})
	}
}
