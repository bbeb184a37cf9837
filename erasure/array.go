package erasure

import "fmt"

// Array returns the paper's array code (its Algorithm 1) for n hubs, 2 to 256,
// of which any r may be lost. Its overhead is r/k, the least possible, where
// k = n - r. Hubs whose numbers agree modulo n/gcd(k, r) hold nothing for each
// other; all others do.
func Array(n, r int) (*Code, error) {
	if n < 2 || n > fieldSize {
		return nil, fmt.Errorf("the array code is for 2 to %d hubs, not %d", fieldSize, n)
	}
	if r < 1 || r >= n {
		return nil, fmt.Errorf("a code for %d hubs tolerates 1 to %d losses, not %d", n, n-1, r)
	}
	k := n - r
	g, rest := k, r
	for rest != 0 {
		g, rest = rest, g%rest
	}
	m, p := k/g, r/g

	rows := make([][]Symbol, m+p)
	for hub := range n {
		for i := range m {
			row := (i + hub*m) % len(rows)
			rows[row] = append(rows[row], Symbol{hub, i})
		}
	}
	code := &Code{Tolerate: r, Hubs: make([]Column, n)}
	filled := make([]int, len(rows)) // parity cells so far, by row
	for hub := range n {
		code.Hubs[hub].DataSymbols = m
		for i := range p {
			row := (hub*m - i - 1 + len(rows)) % len(rows)
			terms := make([]Term, k)
			for place, s := range rows[row] {
				terms[place] = Term{s.Hub, s.Index, Cauchy(byte(r+place), byte(filled[row]))}
			}
			filled[row]++
			code.Hubs[hub].Parity = append(code.Hubs[hub].Parity, terms)
		}
	}
	return code, nil
}
