package main

import (
	"bytes"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/klauspost/reedsolomon"

	"meshnode/erasure"
)

// fastest is the least time that f takes, which other work disturbs least.
func fastest(f func()) float64 {
	least := time.Hour
	for range 2000 {
		start := time.Now()
		f()
		least = min(least, time.Since(start))
	}
	return least.Seconds()
}

// measureKernels times a 6+2 row on one core, by the calls that holders and
// collectors make, beside reedsolomon's own.
func measureKernels() (figures, error) {
	const k, r, size = 6, 2, 64 << 10
	theirs, err := reedsolomon.New(k, r, reedsolomon.WithMaxGoroutines(1))
	if err != nil {
		return nil, err
	}
	shards, out := reedsolomon.AllocAligned(k+r, size), reedsolomon.AllocAligned(2*r, size)
	parity, solved := out[:r], out[r:]
	equations := make([][]erasure.Term, r)
	for hub := range k {
		_, _ = rand.Read(shards[hub]) // it never fails
		for i := range equations {
			equations[i] = append(equations[i], erasure.Term{Hub: hub, Coefficient: reedsolomon.Inv(byte(hub + k*(i+1)*8))})
		}
	}
	fold := fastest(func() {
		for i, terms := range equations {
			clear(parity[i])
			for _, t := range terms {
				erasure.Fold(parity[i], shards[t.Hub], t.Coefficient)
			}
		}
	})
	decode := fastest(func() {
		for lost, steps := range erasure.Solve(equations, []erasure.Symbol{{Hub: 0}, {Hub: 1}}) {
			clear(solved[lost.Hub])
			var weights [k]byte
			for _, step := range steps {
				erasure.Fold(solved[lost.Hub], parity[step.Equation], step.Factor)
				for _, t := range equations[step.Equation] {
					weights[t.Hub] ^= erasure.Mul(step.Factor, t.Coefficient)
				}
			}
			for hub := r; hub < k; hub++ {
				erasure.Fold(solved[lost.Hub], shards[hub], weights[hub])
			}
		}
	})
	if !slices.EqualFunc(solved, shards[:r], bytes.Equal) {
		return nil, errors.New("the decoder gave other bytes")
	}
	encode := fastest(func() { err = errors.Join(err, theirs.Encode(shards)) })
	reconstruct := fastest(func() {
		shards[0], shards[1] = shards[0][:0], shards[1][:0]
		err = errors.Join(err, theirs.ReconstructData(shards))
	})
	return figures{"fold": 100 * encode / fold, "decode": 100 * reconstruct / decode}, err
}
