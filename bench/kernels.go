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

// measureKernels times a 6+2 row on one core beside reedsolomon's own calls.
// A holder folds a term at a time, and a collector decodes a symbol at a time.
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
	factors := make([][]byte, r)
	for i, terms := range equations {
		for _, t := range terms {
			factors[i] = append(factors[i], t.Coefficient)
		}
	}
	combine := fastest(func() { erasure.Combine(parity, shards[:k], factors) })

	// The first r data symbols are lost, and the parity takes their places.
	known := slices.Concat(parity, shards[r:k])
	solve := func(lost int) {
		clear(factors[lost])
		for _, step := range erasure.Solve(equations, []erasure.Symbol{{Hub: 0}, {Hub: 1}})[erasure.Symbol{Hub: lost}] {
			factors[lost][step.Equation] = step.Factor
			for _, t := range equations[step.Equation][r:] {
				factors[lost][t.Hub] ^= erasure.Mul(step.Factor, t.Coefficient)
			}
		}
	}
	decode := fastest(func() {
		for lost := range r {
			solve(lost)
			erasure.Combine(solved[lost:lost+1], known, factors[lost:lost+1])
		}
	})
	decodeBoth := fastest(func() { erasure.Combine(solved, known, factors) })
	if !slices.EqualFunc(solved, shards[:r], bytes.Equal) {
		return nil, errors.New("the decoder gave other bytes")
	}

	byShard := fastest(func() {
		for i := range k {
			err = errors.Join(err, theirs.EncodeIdx(shards[i], i, shards[k:]))
		}
	})
	encode := fastest(func() { err = errors.Join(err, theirs.Encode(shards)) })
	reconstruct := fastest(func() {
		shards[0], shards[1] = shards[0][:0], shards[1][:0]
		err = errors.Join(err, theirs.ReconstructData(shards))
	})
	return figures{
		"fold": 100 * encode / fold, "foldByShard": 100 * byShard / fold, "combine": 100 * encode / combine,
		"decode": 100 * reconstruct / decode, "decodeBoth": 100 * reconstruct / decodeBoth,
	}, err
}
