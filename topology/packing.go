package topology

import (
	"context"
	"slices"
)

// maxFloorWork bounds the search for one part's floor, in multiplications or so.
// What has been found by then is still a floor.
const maxFloorWork = 16 << 30

// A packing is the linear program that is dual to meeting every cut cheaply: it
// weighs the cuts so that no holder carries more than its price. Any such weights
// prove a floor. It is solved by the revised simplex method, with a row for each holder.
//
// Each product is converted before it is added, which forbids a fused
// multiply-add, so that all machines agree.
type packing struct {
	holders []int
	price   []float64   // by row
	columns []cut       // with rows for holders; the first are the rows' slacks
	basic   []int       // by place in the basis: a column
	weight  []float64   // by place
	inverse [][]float64 // of the basis: by row, and then by place
	amount  []float64   // by row: the dual solution, which is parity
	// steepness is, by column, Harris's Devex estimate of the square of how far a
	// pivot on it moves the weights. Gain is judged against it, which saves most pivots.
	steepness []float64
	work      int64
}

func newPacking(holders []int, price []float64) *packing {
	n := len(holders)
	p := &packing{holders: holders, price: price, amount: make([]float64, n)}
	var rng random
	for row := range n {
		p.columns, p.basic = append(p.columns, cut{holders: []int32{int32(row)}}), append(p.basic, row)
		// Prices that differ a little keep the method from going round in circles.
		p.weight = append(p.weight, price[row]+float64(1+rng.below(1<<16))/(1<<40))
		p.inverse = append(p.inverse, make([]float64, n))
		p.inverse[row][row] = 1
	}
	return p
}

func (p *packing) amounts(byHub []int64) {
	for row, hub := range p.holders {
		byHub[hub] = int64(max(0, p.amount[row]))
	}
}

// improve takes in more cuts, and pivots until none that it has is missed. It
// reports whether that changed anything.
func (p *packing) improve(ctx context.Context, cuts []cut) (changed bool) {
	for _, k := range cuts {
		for i, hub := range k.holders {
			row, _ := slices.BinarySearch(p.holders, int(hub))
			k.holders[i] = int32(row)
		}
		p.columns = append(p.columns, k)
	}
	p.steepness = slices.Repeat([]float64{1}, len(p.columns))
	for p.work < maxFloorWork && ctx.Err() == nil {
		column, gain := p.mostMissed()
		if column < 0 || !p.pivot(column, gain) {
			break
		}
		changed = true
	}
	return changed
}

func (p *packing) mostMissed() (column int, by float64) {
	column, best := -1, 0.0
	for i, k := range p.columns {
		missing := float64(k.need)
		for _, row := range k.holders {
			missing -= p.amount[row]
		}
		if p.work += int64(len(k.holders)); missing > fine>>26 && missing*missing/p.steepness[i] > best {
			column, by, best = i, missing, missing*missing/p.steepness[i]
		}
	}
	return column, by
}

func (p *packing) pivot(column int, gain float64) bool {
	const negligible = 1e-11
	direction := make([]float64, len(p.holders))
	for _, row := range p.columns[column].holders {
		for place, x := range p.inverse[row] {
			direction[place] += x
		}
	}
	out := -1
	for place, d := range direction {
		if d > 1e-7 && (out < 0 || p.weight[place]/d < p.weight[out]/direction[out]) {
			out = place
		}
	}
	if out < 0 {
		return false
	}
	eliminate := func(line []float64) float64 {
		factor := line[out] / direction[out]
		subtract(line, direction, factor)
		line[out] = factor
		p.work += int64(len(line))
		return factor
	}
	eliminate(p.weight)
	factors := make([]float64, len(p.holders))
	for row, line := range p.inverse {
		if line[out] > negligible || line[out] < -negligible {
			factors[row] = eliminate(line)
			p.amount[row] += float64(gain * factors[row])
		} else {
			line[out] = 0
		}
	}
	p.work += int64(len(direction) * (8 + len(p.columns[column].holders)))
	p.basic[out] = column
	p.steepen(factors, p.steepness[column])
	return true
}

func (p *packing) steepen(factors []float64, entered float64) {
	for i, k := range p.columns {
		var sum float64
		for _, row := range k.holders {
			sum += factors[row]
		}
		p.steepness[i] = max(p.steepness[i], sum*sum*entered)
	}
	if entered > 1e6 { // the estimates only grow, and have lost their meaning
		p.steepness = slices.Repeat([]float64{1}, len(p.columns))
	}
}

// bound returns what the weights prove. It adds up each holder's load afresh, so
// that errors of rounding in the pivots can only lower it.
func (p *packing) bound() float64 {
	load, sum, over := make([]float64, len(p.holders)), 0.0, 1.0
	for place, column := range p.basic {
		if weight := p.weight[place]; weight > 0 && column >= len(p.holders) {
			sum += float64(weight * float64(p.columns[column].need))
			for _, row := range p.columns[column].holders {
				load[row] += weight
			}
		}
	}
	for row := range load {
		over = max(over, load[row]/p.price[row])
	}
	return sum / over
}

// subtract is where the time goes, and so takes four at a time.
func subtract(line, other []float64, factor float64) {
	for ; len(line) >= 4 && len(other) >= 4; line, other = line[4:], other[4:] {
		line[0] -= float64(factor * other[0])
		line[1] -= float64(factor * other[1])
		line[2] -= float64(factor * other[2])
		line[3] -= float64(factor * other[3])
	}
	for i := range line {
		line[i] -= float64(factor * other[i])
	}
}
