package erasure

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/klauspost/reedsolomon"
)

func slowMul(a, b byte) (product byte) {
	for ; b > 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}
	return product
}

func TestMulIsModulo0x11d(t *testing.T) {
	for i := range 1 << 16 {
		if a, b := byte(i), byte(i>>8); Mul(a, b) != slowMul(a, b) {
			t.Fatalf("%d × %d = %d, want %d", a, b, Mul(a, b), slowMul(a, b))
		}
	}
}

func TestFoldAtEveryLengthAndCoefficient(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	for i := range 256 * 7 {
		coefficient, data, parity := byte(i), make([]byte, i/3), make([]byte, i/3+i%5)
		_, _ = source.Read(data)
		_, _ = source.Read(parity)
		want := slices.Clone(parity)
		for j, b := range data {
			want[j] ^= slowMul(coefficient, b)
		}
		if Fold(parity, data, coefficient); !slices.Equal(parity, want) {
			t.Fatalf("wrong for %d bytes times %d", len(data), coefficient)
		}
	}
}

func TestCombineEqualsFolding(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	noise := func(int, int) byte { return byte(rng.IntN(300)) }
	for _, size := range []int{0, 31, 8<<10 + 37} {
		for _, shape := range [][2]int{{1, 0}, {1, 1}, {2, 6}, {1, 11}, {12, 23}, {2, 255}} {
			parts, factors := build(shape[1], size, noise), build(shape[0], shape[1], noise)
			got, want := build(shape[0], size, noise), build(shape[0], size, noise)
			Combine(got, parts, factors)
			if foldEach(want, parts, factors); !slices.EqualFunc(got, want, slices.Equal) {
				t.Errorf("wrong for %v of %d bytes", shape, size)
			}
		}
	}
}

func TestSolveLeavesOutWhatIsNotDetermined(t *testing.T) {
	a, b, c, d := Symbol{0, 0}, Symbol{1, 0}, Symbol{1, 1}, Symbol{2, 0}
	solved := Solve([][]Term{
		nil,
		{{0, 0, 1}, {1, 0, 2}, {1, 1, 3}},
		{{7, 0, 9}},
		{{1, 0, 2}, {1, 1, 3}, {7, 0, 5}}, // b and c only ever come together
	}, []Symbol{d, c, b, a, a})
	slices.SortFunc(solved[a], func(x, y Step) int { return x.Equation - y.Equation })
	if len(solved) != 1 || !slices.Equal(solved[a], []Step{{1, 1}, {3, 1}}) {
		t.Errorf("got %v", solved)
	}
}

// FuzzCheck takes any bytes as a code, as a faulty hub might send one.
func FuzzCheck(f *testing.F) {
	f.Add([]byte{3, 2, 1, 0, 0, 1, 2, 0, 0, 7, 2, 1, 0, 3})
	f.Fuzz(func(t *testing.T, b []byte) {
		if len(b) < 2 {
			return
		}
		c := &Code{Tolerate: int(b[1] % 8), Hubs: slices.Repeat([]Column{{DataSymbols: 2}}, int(b[0]%6)+1)}
		for b = b[2:]; len(b) >= 4; b = b[4:] {
			parity := &c.Hubs[int(b[0]&127)%len(c.Hubs)].Parity
			if b[0] < 128 || len(*parity) == 0 {
				*parity = append(*parity, nil)
			}
			last := &(*parity)[len(*parity)-1]
			*last = append(*last, Term{int(int8(b[1])) % 7, int(int8(b[2])) % 3, b[3]})
		}
		if c.Validate() == nil {
			agreesWithBytes(t, c, rand.New(rand.NewPCG(1, 1)))
		} else if c.Check() == nil {
			t.Error("an invalid code was proved")
		}
	})
}

// The benchmarks work on a row of 6 data and 2 parity symbols of 64 KiB, beside
// reedsolomon's own routines on one core, and count the data's bytes.
const benchData, benchParity, benchSize = 6, 2, 64 << 10

func benchRow(b *testing.B) (reedsolomon.Encoder, [][]byte, [][]Term) {
	rs, err := reedsolomon.New(benchData, benchParity, reedsolomon.WithMaxGoroutines(1))
	if err != nil {
		b.Fatal(err)
	}
	shards := reedsolomon.AllocAligned(benchData+benchParity, benchSize)
	equations, source := make([][]Term, benchParity), rand.NewChaCha8([32]byte{})
	for i := range benchData {
		_, _ = source.Read(shards[i])
		for j := range equations {
			equations[j] = append(equations[j], Term{Hub: i, Coefficient: Cauchy(byte(benchParity+i), byte(j))})
		}
	}
	b.SetBytes(benchData * benchSize)
	b.ReportAllocs()
	return rs, shards, equations
}

func foldRow(shards [][]byte, equations [][]Term) {
	for j, terms := range equations {
		for _, t := range terms {
			Fold(shards[benchData+j], shards[t.Hub], t.Coefficient)
		}
	}
}

func BenchmarkEncode(b *testing.B) {
	b.Run("fold", func(b *testing.B) {
		_, shards, equations := benchRow(b)
		for b.Loop() {
			foldRow(shards, equations)
		}
	})
	b.Run("combine", func(b *testing.B) {
		_, shards, equations := benchRow(b)
		factors := build(benchParity, benchData, func(i, j int) byte { return equations[i][j].Coefficient })
		for b.Loop() {
			Combine(shards[benchData:], shards[:benchData], factors)
		}
	})
	b.Run("reedsolomon", func(b *testing.B) {
		rs, shards, _ := benchRow(b)
		for b.Loop() {
			if err := rs.Encode(shards); err != nil {
				b.Fatal(err)
			}
		}
	})
	// A holder gets its terms one at a time, which is this call of the library's.
	b.Run("reedsolomon-by-shard", func(b *testing.B) {
		rs, shards, _ := benchRow(b)
		for b.Loop() {
			for i := range benchData {
				if err := rs.EncodeIdx(shards[i], i, shards[benchData:]); err != nil {
					b.Fatal(err)
				}
			}
		}
	})
}

// benchDecode times the loss of two data symbols. The library keeps its solution
// from one call to the next; with again set, this solves each time.
func benchDecode(b *testing.B, again bool, combine func(sums, parts, factors [][]byte)) {
	_, shards, equations := benchRow(b)
	foldRow(shards, equations)
	unknown, rebuilt := []Symbol{{0, 0}, {1, 0}}, reedsolomon.AllocAligned(2, benchSize)
	factors := make([][]byte, len(unknown))
	solve := func() {
		for s, steps := range Solve(equations, unknown) {
			of := make([]byte, len(shards))
			for _, step := range steps {
				of[benchData+step.Equation] = step.Factor
				for _, t := range equations[step.Equation] {
					of[t.Hub] ^= Mul(step.Factor, t.Coefficient)
				}
			}
			factors[s.Hub] = of[len(unknown):]
		}
	}
	solve()
	for b.Loop() {
		if again {
			solve()
		}
		combine(rebuilt, shards[len(unknown):], factors)
	}
	if !slices.EqualFunc(rebuilt, shards[:2], slices.Equal) {
		b.Fatal("the data came back altered")
	}
}

func BenchmarkDecode(b *testing.B) {
	b.Run("solve-and-fold", func(b *testing.B) { benchDecode(b, true, foldEach) })
	b.Run("solve-and-combine", func(b *testing.B) { benchDecode(b, true, Combine) })
	b.Run("combine", func(b *testing.B) { benchDecode(b, false, Combine) })
	b.Run("reedsolomon", func(b *testing.B) {
		rs, shards, _ := benchRow(b)
		for b.Loop() {
			shards[0], shards[1] = shards[0][:0], shards[1][:0]
			if err := rs.ReconstructData(shards); err != nil {
				b.Fatal(err)
			}
		}
	})
}
