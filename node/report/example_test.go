package report_test

import (
	"encoding/json"
	"fmt"
	"log"
	"slices"

	"meshnode/node/report"
)

// A script reads what `meshnode status --json` prints.
func Example() {
	printed := `{"name": "n2", "tolerate": 2, "tolerates": 1, "hubs": [{"name": "n2"}, {"name": "n10", "lost": true}]}`
	var s report.Status
	if err := json.Unmarshal([]byte(printed), &s); err != nil {
		log.Fatal(err)
	}
	for _, h := range s.Hubs {
		if h.Lost && !h.Healed {
			fmt.Printf("%s is lost, and the margin is %d of %d\n", h.Name, s.Tolerates, s.Tolerate)
		}
	}
	// Output: n10 is lost, and the margin is 1 of 2
}

func ExampleCompareNames() {
	names := []string{"n10", "n2", "attic"}
	slices.SortFunc(names, report.CompareNames)
	fmt.Println(names)
	// Output: [attic n2 n10]
}
