package erasure

import (
	"slices"

	"github.com/klauspost/reedsolomon"
)

// fieldSize also bounds a row: each of its hubs needs a point of its own.
const fieldSize = 256

var (
	kernels  reedsolomon.LowLevel
	products = productTable()
)

func productTable() *[fieldSize][fieldSize]byte {
	var table [fieldSize][fieldSize]byte
	var all [fieldSize]byte
	for i := range all {
		all[i] = byte(i)
	}
	for i := 1; i < fieldSize; i++ {
		kernels.GalMulSlice(byte(i), all[:], table[i][:])
	}
	return &table
}

// Mul multiplies in GF(2^8) modulo 0x11d. Addition there is exclusive or.
func Mul(a, b byte) byte { return products[a][b] }

// Cauchy returns 1/(x+y), for x ≠ y. Every square part of a matrix of these,
// with all its x and y different, has full rank.
func Cauchy(x, y byte) byte { return reedsolomon.Inv(x ^ y) }

// Fold adds coefficient times data to the start of parity, which must be at
// least as long and must not overlap it. Folding the same data again takes it out.
func Fold(parity, data []byte, coefficient byte) {
	_ = parity[:len(data):len(parity)] // spare capacity is not the caller's to give
	parity = parity[:len(data)]
	if len(data) >= 32 { // below that the vector kernels have nothing to do
		if coefficient != 0 {
			kernels.GalMulSliceXor(coefficient, data, parity)
		}
		return
	}
	times := &products[coefficient]
	for i, b := range data {
		parity[i] ^= times[b]
	}
}

// Combine sets each sums[i] to the sum of parts[j] times factors[i][j]. All must
// be of one length, and no sum may overlap anything else. It reads each part
// once, so where all are at hand it is quicker than a Fold for each.
func Combine(sums, parts, factors [][]byte) {
	// Setting up the library's fused kernels pays only on long symbols.
	if len(sums) > 0 && len(sums[0]) >= 8<<10 && len(parts) > 0 && len(sums)+len(parts) <= fieldSize {
		encoder, err := reedsolomon.New(len(parts), len(sums), reedsolomon.WithCustomMatrix(factors),
			reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(false))
		if err == nil {
			err = encoder.Encode(slices.Concat(parts, sums))
		}
		if err != nil {
			panic("erasure: Combine: " + err.Error()) // lengths that differ, like an index out of range
		}
		return
	}
	foldEach(sums, parts, factors)
}

func foldEach(sums, parts, factors [][]byte) {
	for i, sum := range sums {
		clear(sum)
		for j, part := range parts {
			Fold(sum, part, factors[i][j])
		}
	}
}
