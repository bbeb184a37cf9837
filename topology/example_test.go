package topology_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"meshnode/topology"
)

// Six houses stand round a green, and each hears only the next on either side.
func Example() {
	graph, err := topology.Read(strings.NewReader("a b\nb c\nc d\nd e\ne f\nf a\n"), "green.edges")
	if err != nil {
		log.Fatal(err)
	}
	options := topology.Options{Tolerate: 2}
	plan, err := topology.Fit(context.Background(), graph, options)
	if err != nil {
		log.Fatal(err)
	}
	floor, err := topology.Floor(context.Background(), graph, options)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("overhead %.2f, floor %.2f, copies %d\n", plan.Overhead(), floor, options.Tolerate)
	for _, term := range plan.Code.Hubs[0].Parity[0] {
		fmt.Println(plan.Hubs[0], "holds parity for", plan.Hubs[term.Hub])
	}
	// Output:
	// overhead 1.00, floor 1.00, copies 2
	// a holds parity for b
	// a holds parity for f
}
