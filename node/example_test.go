package node_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"meshnode/mesh"
	"meshnode/node"
)

// Two hubs protect each other, so a reading outlives the one that it was put into.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "meshnode-example-")
	check(err)
	defer os.RemoveAll(dir)

	var key mesh.Key // real hubs get theirs from mesh.ReadKey
	_, err = rand.Read(key[:])
	check(err)
	start := func(name string, peers ...string) *node.Hub {
		h, err := node.Start(node.Config{
			DataDir: filepath.Join(dir, name), MeshKey: key, Name: name, Tolerate: 1,
			Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Peers: peers,
		})
		check(err)
		return h
	}
	north := start("north")
	defer north.Close()
	south := start("south", north.Status().Addrs...)

	receipt, err := south.Put(ctx, []node.Reading{{
		Meter: "E0031003", Time: time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC),
		Values: []node.Value{{Name: "kwh", Kind: node.Number, Text: "1204.500"}},
	}})
	check(err)
	check(south.WaitProtected(ctx, receipt))
	check(south.Close())

	collection, err := north.Collect(ctx, node.CollectOptions{}, func(from node.Origin, s node.Segment) error {
		readings, err := s.Readings(nil) // sealed ones need an age identity
		for _, r := range readings {
			fmt.Println(from.Name, r.Meter, r.Values[0].Text)
		}
		return err
	})
	check(err)
	fmt.Println("complete:", collection.Complete)
	// Output:
	// south E0031003 1204.500
	// complete: true
}
