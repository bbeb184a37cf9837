package testnet_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"meshnode/node"
	"meshnode/testnet"
	"meshnode/topology"
)

// Two hubs of three are destroyed, and the last still gives their readings.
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

	g := topology.NewGraph()
	for _, link := range [][2]string{{"a", "b"}, {"b", "c"}, {"c", "a"}} {
		check(g.AddLink(link[0], link[1]))
	}
	street, err := testnet.StartLocal(g, dir, nil)
	check(err)
	defer street.Close()
	check(street.Settle(ctx))

	for _, name := range street.Names() {
		receipt, err := street.Hub(name).Put(ctx, []node.Reading{{Meter: "meter-" + name, Time: time.Now(), Values: []node.Value{{Name: "kwh", Text: "1.5"}}}})
		check(err)
		check(street.Hub(name).WaitProtected(ctx, receipt))
	}
	check(street.Destroy("a"))
	check(street.Destroy("b"))

	collection, err := street.Hub("c").Collect(ctx, node.CollectOptions{}, func(node.Origin, node.Segment) error { return nil })
	check(err)
	for _, hub := range collection.Hubs {
		fmt.Println(hub.Name, hub.Readings, hub.Source)
	}
	// Output:
	// a 1 rebuilt
	// b 1 rebuilt
	// c 1 direct
}
