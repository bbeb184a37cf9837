package erasure_test

import (
	"fmt"
	"log"

	"meshnode/erasure"
)

// Four hubs hold parity for each other. Two are lost, and one of those is rebuilt.
func Example() {
	code, err := erasure.Array(4, 2) // one data symbol and one parity symbol a hub
	if err != nil {
		log.Fatal(err)
	}
	data := [][]byte{[]byte("mill"), []byte("farm"), []byte("barn"), []byte("shop")}
	parity := make([][]byte, len(data))
	for holder, column := range code.Hubs {
		parity[holder] = make([]byte, 4)
		for _, term := range column.Parity[0] {
			erasure.Fold(parity[holder], data[term.Hub], term.Coefficient)
		}
	}

	wanted, lost := erasure.Symbol{Hub: 0}, []erasure.Symbol{{Hub: 0}, {Hub: 2}}
	data[0], data[2] = nil, nil
	var equations [][]erasure.Term
	var rests [][]byte
	for _, p := range code.Choose([]erasure.Symbol{wanted}, []int{0, 2}).Parity {
		terms, rest := code.Hubs[p.Holder].Parity[p.Index], parity[p.Holder]
		for _, term := range terms {
			erasure.Fold(rest, data[term.Hub], term.Coefficient) // takes out what survives
		}
		equations, rests = append(equations, terms), append(rests, rest)
	}
	rebuilt := make([]byte, 4)
	for _, step := range erasure.Solve(equations, lost)[wanted] {
		erasure.Fold(rebuilt, rests[step.Equation], step.Factor)
	}
	fmt.Printf("%s, from %d parity symbols\n", rebuilt, len(equations))
	// Output: mill, from 2 parity symbols
}
