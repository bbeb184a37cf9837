package erasure

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// These tests hold the array code to Sandell and Tosato's paper.

func eachSize(t *testing.T, largest int, test func(c *Code, n, k, r int)) {
	for n := 2; n <= largest; n++ {
		for r := 1; r < n; r++ {
			if test(array(t, n, r), n, n-r, r); t.Failed() {
				t.Fatalf("at n = %d, r = %d", n, r)
			}
		}
	}
}

// matrix is the paper's A: a row for each data symbol, a column for each parity symbol.
func matrix(c *Code) [][]byte {
	m, p := c.Hubs[0].DataSymbols, len(c.Hubs[0].Parity)
	a := make([][]byte, len(c.Hubs)*m)
	for i := range a {
		a[i] = make([]byte, len(c.Hubs)*p)
	}
	for hub, column := range c.Hubs {
		for i, terms := range column.Parity {
			for _, t := range terms {
				a[t.Hub*m+t.Symbol][hub*p+i] = t.Coefficient
			}
		}
	}
	return a
}

func fromMatrix(a [][]byte, n, r int) *Code {
	m, p := len(a)/n, len(a[0])/n
	c := &Code{Tolerate: r, Hubs: make([]Column, n)}
	for column := range a[0] {
		var terms []Term
		for row := range a {
			if a[row][column] != 0 {
				terms = append(terms, Term{row / m, row % m, a[row][column]})
			}
		}
		c.Hubs[column/p] = Column{m, append(c.Hubs[column/p].Parity, terms)}
	}
	return c
}

func build(rows, columns int, cell func(i, j int) byte) [][]byte {
	a := make([][]byte, rows)
	for i := range a {
		for j := range columns {
			a[i] = append(a[i], cell(i, j))
		}
	}
	return a
}

func kronecker(a, b [][]byte) [][]byte {
	h, w := len(b), len(b[0])
	return build(len(a)*h, len(a[0])*w, func(i, j int) byte { return Mul(a[i/h][j/w], b[i%h][j%w]) })
}

func one(is bool) byte {
	if is {
		return 1
	}
	return 0
}

// survivesEveryPattern erases each set of r hubs and decodes real bytes.
func survivesEveryPattern(t *testing.T, c *Code) {
	t.Helper()
	e, all := encode(c, 3, rand.New(rand.NewPCG(5, 6))), uint(1)<<len(c.Hubs)-1
	for gone := range all {
		if bits.OnesCount(gone) == c.Tolerate && e.survivors(t, gone) != all {
			t.Errorf("data is lost with hubs %v", members(gone))
		}
	}
	if err := c.Check(); err != nil {
		t.Error(err)
	}
}

// The array of Example 1, n = 8 and r = 3: d3 in column 1 is the paper's d(3,1).
const example1 = `
	d0 d3 f1 d1 d4 f0 d2 f2
	d1 d4 f0 d2 f2 d0 d3 f1
	d2 f2 d0 d3 f1 d1 d4 f0
	d3 f1 d1 d4 f0 d2 f2 d0
	d4 f0 d2 f2 d0 d3 f1 d1
	f2 d0 d3 f1 d1 d4 f0 d2
	f1 d1 d4 f0 d2 f2 d0 d3
	f0 d2 f2 d0 d3 f1 d1 d4`

func TestExample1CellByCell(t *testing.T) {
	c := array(t, 8, 3)
	for hub, column := range c.Hubs {
		if column.DataSymbols != 5 || len(column.Parity) != 3 {
			t.Fatalf("hub %d has m = %d, p = %d", hub, column.DataSymbols, len(column.Parity))
		}
	}
	for row := range slices.Chunk(strings.Fields(example1), 8) {
		var data []Symbol
		for hub, cell := range row {
			if cell[0] == 'd' {
				data = append(data, Symbol{hub, int(cell[1] - '0')})
			}
		}
		for hub, cell := range row {
			if cell[0] != 'f' {
				continue
			}
			terms := c.Hubs[hub].Parity[cell[1]-'0']
			if !slices.EqualFunc(terms, data, func(t Term, s Symbol) bool { return t.symbol() == s }) {
				t.Errorf("%s of hub %d sums %v, want %v", cell, hub, terms, data)
			}
		}
	}
}

func TestExample2(t *testing.T) {
	// The paper's matrix, with a Cauchy matrix where it has a Singleton matrix.
	a, b, c, d := Cauchy(2, 0), Cauchy(2, 1), Cauchy(3, 0), Cauchy(3, 1)
	want := [][]byte{{0, a, 0, b}, {a, 0, b, 0}, {0, c, 0, d}, {c, 0, d, 0}}
	if got := matrix(array(t, 4, 2)); !slices.EqualFunc(got, want, slices.Equal) {
		t.Errorf("got %v, want %v", got, want)
	}
	// Its own two matrices, this code's and the B-code's, pass the rank check as printed.
	survivesEveryPattern(t, fromMatrix([][]byte{{0, 1, 0, 1}, {1, 0, 1, 0}, {0, 1, 0, 2}, {1, 0, 2, 0}}, 4, 2))
	survivesEveryPattern(t, fromMatrix([][]byte{{0, 1, 1, 0}, {1, 0, 0, 1}, {0, 1, 0, 1}, {1, 0, 1, 0}}, 4, 2))
}

func TestMatrixIsAKroneckerProduct(t *testing.T) {
	eachSize(t, 20, func(c *Code, _, k, r int) {
		size := c.Hubs[0].DataSymbols + len(c.Hubs[0].Parity)
		cauchy := build(k, r, func(i, j int) byte { return Cauchy(byte(r+i), byte(j)) })
		antidiagonal := build(size, size, func(i, j int) byte { return one((i+j+1)%size == 0) })
		if !slices.EqualFunc(matrix(c), kronecker(cauchy, antidiagonal), slices.Equal) {
			t.Error("A is not Ã ⊗ D")
		}
	})
}

func TestSizesWeightsAndBlocks(t *testing.T) {
	eachSize(t, 24, func(c *Code, n, k, r int) {
		g := 1
		for d := 1; d <= n; d++ {
			if k%d == 0 && r%d == 0 {
				g = d
			}
		}
		blocks, weights := map[[2]int]bool{}, map[Symbol]int{}
		for hub, column := range c.Hubs {
			if m, p := column.DataSymbols, len(column.Parity); p*k != m*r || m != k/g {
				t.Errorf("m = %d, p = %d", m, p)
			}
			for _, terms := range column.Parity {
				if len(terms) != k {
					t.Errorf("a column has weight %d", len(terms))
				}
				for _, term := range terms {
					blocks[[2]int{term.Hub, hub}] = true
					weights[term.symbol()]++
				}
			}
		}
		for hub, column := range c.Hubs {
			for i := range column.DataSymbols {
				if weight := weights[Symbol{hub, i}]; weight != r {
					t.Errorf("a row has weight %d", weight)
				}
			}
			filled := 0
			for other := range n {
				block := blocks[[2]int{hub, other}]
				if block != blocks[[2]int{other, hub}] || block == ((hub-other)%(n/g) == 0) {
					t.Errorf("block %d, %d is out of place", hub, other)
				}
				filled += int(one(block))
			}
			if filled != n-g {
				t.Errorf("%d non-zero blocks in a row, want %d", filled, n-g)
			}
		}
	})
}

func TestEveryPatternOfLoss(t *testing.T) {
	eachSize(t, 12, func(c *Code, _, _, r int) {
		survivesEveryPattern(t, c)
		tooMany := uint(1)<<(r+1) - 1
		if encode(c, 3, rand.New(rand.NewPCG(7, 8))).survivors(t, tooMany)&tooMany == tooMany {
			t.Error("it survives more than r losses, which no code of this size can")
		}
	})
}

func TestDualCode(t *testing.T) {
	eachSize(t, 9, func(c *Code, n, k, _ int) {
		a := matrix(c)
		dual := fromMatrix(build(len(a[0]), len(a), func(i, j int) byte { return a[j][i] }), n, k)
		if dual.Tolerates(0) != k || dual.Hubs[0].DataSymbols != len(c.Hubs[0].Parity) {
			t.Errorf("the dual is %+v", dual)
		}
		survivesEveryPattern(t, dual)
	})
}

func TestKroneckerExtension(t *testing.T) {
	eachSize(t, 7, func(c *Code, n, _, r int) {
		for times := 2; times <= 3; times++ {
			identity := build(times, times, func(i, j int) byte { return one(i == j) })
			extended := fromMatrix(kronecker(matrix(c), identity), n, r)
			if extended.Tolerates(0) != r || extended.Hubs[0].DataSymbols != times*c.Hubs[0].DataSymbols {
				t.Errorf("the extension is %+v", extended)
			}
			survivesEveryPattern(t, extended)
		}
	})
}

func TestLimitsOfTheField(t *testing.T) {
	for _, r := range []int{1, 2, 128, 255} {
		c := array(t, 256, r)
		if err := c.Check(); err != nil {
			t.Errorf("r = %d: %v", r, err)
		}
		rng := rand.New(rand.NewPCG(9, uint64(r)))
		e, gone := encode(c, 2, rng), rng.Perm(256)[:r]
		rebuilt := e.decode(gone)
		if s := (Symbol{gone[0], 0}); len(rebuilt) != r*c.Hubs[0].DataSymbols || !slices.Equal(rebuilt[s], e.data[s]) {
			t.Errorf("r = %d: data is lost", r)
		}
	}
	for _, size := range [][2]int{{257, 2}, {1, 1}, {4, 0}, {4, 4}} {
		if _, err := Array(size[0], size[1]); err == nil {
			t.Errorf("n, r = %v was accepted", size)
		}
	}
}

func ExampleSolve() {
	code, _ := Array(4, 2)
	data := [][]byte{[]byte("12.5"), []byte("0.75"), []byte("3.20"), []byte("9.01")}
	parity := make([]byte, 4) // hub 1's, over hubs 0 and 2
	for _, t := range code.Hubs[1].Parity[0] {
		Fold(parity, data[t.Hub], t.Coefficient)
	}

	// Hub 0 is lost. Fold out what is known, and scale the rest.
	equations, wanted := code.Hubs[1].Parity, Symbol{Hub: 0}
	Fold(parity, data[2], equations[0][1].Coefficient)
	rebuilt := make([]byte, 4)
	for _, step := range Solve(equations, []Symbol{wanted})[wanted] {
		Fold(rebuilt, parity, step.Factor)
	}
	fmt.Println(string(rebuilt))
	// Output: 12.5
}
