package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"meshnode/node"
	"meshnode/testnet"
	"meshnode/topology"
)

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

// A pinned store has hubs that were given so many rounds each. The last hub is gone.
var pinned = map[string]struct {
	rounds []int
	lost   [][]string
}{
	"store-v1": {[]int{2, 2, 3, 2, 1}, [][]string{nil, {"n0", "n1"}, {"n0", "n2"}, {"n2", "n3"}}},
	"store-v2": {[]int{9, 9, 10, 9, 60, 9, 9, 8}, [][]string{nil, {"n0", "n1"}, {"n2", "n3"}, {"n4", "n5"}}},
}

func TestReleasedStoresOpenWhole(t *testing.T) {
	for store, p := range pinned {
		// Without some hubs, so that the stored parity and copies are what is read.
		for _, lost := range p.lost {
			t.Run(store+" without "+strings.Join(lost, ","), func(t *testing.T) {
				t.Parallel()
				opensWhole(t, copyOf(t, filepath.Join("testdata", store)), p.rounds, lost)
			})
		}
	}
}

func copyOf(t *testing.T, store string) string {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(store)))
	return dir
}

func opensWhole(t *testing.T, dir string, rounds []int, lost []string) {
	identity, err := age.ParseX25519Identity(sealIdentity)
	must(t, err)
	var peers, got, want []string
	for hub, n := range rounds {
		for round := range n {
			want = append(want, lines(fmt.Sprint("n", hub), batch(fmt.Sprint("n", hub), round))...)
		}
	}
	slices.Sort(want)

	alone := topology.NewGraph()
	for hub := range len(rounds) - 1 {
		alone.AddHub(fmt.Sprint("n", hub))
	}
	l, err := testnet.StartLocal(alone, dir, nil)
	must(t, err)
	defer l.Close()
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
	slices.Sort(got)
	if err != nil || !c.Complete || !slices.Equal(got, want) {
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
	put(t, l, slices.Max(rounds), l.Names()...)
	if s, err := l.Hub("n1").Scrub(t.Context()); err != nil || s.Damaged > 0 {
		t.Errorf("the scrub gave %+v, %v", s, err)
	}
}
