package topology

import (
	"math/bits"
	"slices"

	"meshnode/erasure"
)

// rateSteps is the fastest hub's rate, once rates are whole numbers.
const rateSteps = 1 << 20

// ratesOf returns the hubs' rates as fractions of the fastest. A hub with none
// gets the median of those given.
func ratesOf(hubs []string, given map[string]float64) []float64 {
	var known []float64
	for _, name := range hubs {
		if given[name] > 0 {
			known = append(known, given[name])
		}
	}
	if len(known) == 0 {
		known = []float64{1}
	}
	slices.Sort(known)
	rates := make([]float64, len(hubs))
	for hub, name := range hubs {
		rate := given[name]
		if !(rate > 0) {
			rate = known[(len(known)-1)/2]
		}
		rates[hub] = max(rate/known[len(known)-1], 1.0/rateSteps)
	}
	return rates
}

// A deal is each hub's number of data symbols.
type deal []int

func (t *task) symbolSize(hub, symbols int) int64 {
	if t.rates == nil {
		return rateSteps << 8 / int64(symbols)
	}
	return t.rates[hub] << 8 / int64(symbols)
}

// evenDeal gives every hub m symbols, but one to a hub that can only have copies.
func (t *task) evenDeal(m int) deal {
	d := deal(slices.Repeat([]int{1}, t.size()))
	for _, hub := range t.protected {
		d[hub] = m
	}
	return d
}

// ratedDeal gives hubs about m symbols on average, in step with their rates, so
// that symbols are of a size and parity holds little padding.
func (t *task) ratedDeal(m int) deal {
	if t.rates == nil {
		return t.evenDeal(m)
	}
	var sum, fastest int64
	for _, hub := range t.protected {
		sum, fastest = sum+t.rates[hub], max(fastest, t.rates[hub])
	}
	// The fastest hubs' symbols set the size, and others' are no larger.
	most := min(erasure.MaxDataSymbols, int64(4*m), fastest*int64(m*len(t.protected))/sum)
	symbols := func(hub int, most int64) int64 { return (t.rates[hub]*most + fastest - 1) / fastest }
	// A few less may divide the other rates better.
	var best, bestTotal int64
	for fewer := most; 4*fewer > 3*most; fewer-- {
		var total int64
		for _, hub := range t.protected {
			total += symbols(hub, fewer)
		}
		if best == 0 || total*best < bestTotal*fewer {
			best, bestTotal = fewer, total
		}
	}
	d := t.evenDeal(1)
	for _, hub := range t.protected {
		d[hub] = int(symbols(hub, best))
	}
	return d
}

// lastGrade is beyond that of the smallest symbol.
const lastGrade = 255

// grades returns, by hub, how many times its symbols could double in size and be
// no larger than the largest. Symbols of one grade count as alike.
func (t *task) grades(d deal) []uint8 {
	var largest int64
	for _, hub := range t.protected {
		largest = max(largest, t.symbolSize(hub, d[hub]))
	}
	grades := make([]uint8, t.size())
	for _, hub := range t.protected {
		grades[hub] = uint8(bits.Len64(uint64(largest/t.symbolSize(hub, d[hub]))) - 1)
	}
	return grades
}
