package topology

import "meshnode/erasure"

// A Construction is a way in which a code was found.
type Construction string

// The constructions. A graph in several parts may have a different one in each;
// its plan then names that of the largest.
const (
	ArrayCode Construction = "array"  // the paper's Algorithm 1
	SmallMDS  Construction = "mds"    // as cheap as that, by a search on a small graph
	Sparse    Construction = "sparse" // a search by the exact condition
	Rows      Construction = "rows"   // r holders, and sources that hear them all
	Copies    Construction = "copies" // no hub has r links
)

// A Plan is a proved code for a graph.
type Plan struct {
	// Hubs names the code's hubs, in its order. Fit sorts them.
	Hubs         []string
	Code         erasure.Code
	Construction Construction
}

// Overhead returns parity bytes per data byte at equal data rates, over the
// hubs that are fully protected. It is 0 if none is.
func (p *Plan) Overhead() float64 { return p.OverheadAt(nil) }

// OverheadAt is Overhead at other rates, given as in Options. A parity symbol
// is as long as its longest term.
func (p *Plan) OverheadAt(rates map[string]float64) float64 {
	rate := ratesOf(p.Hubs, rates)
	var data, parity float64
	for hub, full := range p.protected() {
		if full {
			data += rate[hub]
		} else {
			rate[hub] = 0
		}
	}
	if data == 0 {
		return 0
	}
	// Dividing last keeps a plain fraction such as r/k exact.
	var bySymbols [erasure.MaxDataSymbols + 1]float64
	for _, column := range p.Code.Hubs {
		for _, terms := range column.Parity {
			hub := p.longest(terms, rate)
			bySymbols[p.Code.Hubs[hub].DataSymbols] += rate[hub]
		}
	}
	for symbols := 1; symbols < len(bySymbols); symbols++ {
		parity += bySymbols[symbols] / (float64(symbols) * data)
	}
	return parity
}

// Loads returns the parity that each hub holds, in multiples of the mean hub's
// own data, at rates given as in Options.
func (p *Plan) Loads(rates map[string]float64) []float64 {
	rate, loads := ratesOf(p.Hubs, rates), make([]float64, len(p.Hubs))
	var data float64
	for _, r := range rate {
		data += r
	}
	for hub, column := range p.Code.Hubs {
		for _, terms := range column.Parity {
			loads[hub] += p.symbolSize(p.longest(terms, rate), rate) * float64(len(rate)) / data
		}
	}
	return loads
}

// longest returns the hub whose term sets a parity symbol's length.
func (p *Plan) longest(terms []erasure.Term, rate []float64) int {
	hub := terms[0].Hub
	for _, t := range terms[1:] {
		if p.symbolSize(t.Hub, rate) > p.symbolSize(hub, rate) {
			hub = t.Hub
		}
	}
	return hub
}

func (p *Plan) symbolSize(hub int, rate []float64) float64 {
	return rate[hub] / float64(p.Code.Hubs[hub].DataSymbols)
}

// MDS reports whether every hub is fully protected at an overhead of r/k.
func (p *Plan) MDS() bool {
	for _, full := range p.protected() {
		if !full {
			return false
		}
	}
	r := p.Code.Tolerate
	return p.Overhead() < float64(r)/float64(len(p.Hubs)-r)+1e-9
}

// protected reports which hubs have all their symbols on r holders.
func (p *Plan) protected() []bool {
	terms, full := make([]int, len(p.Hubs)), make([]bool, len(p.Hubs))
	for _, column := range p.Code.Hubs {
		for _, parity := range column.Parity {
			for _, t := range parity {
				terms[t.Hub]++
			}
		}
	}
	for hub, column := range p.Code.Hubs {
		full[hub] = terms[hub] >= column.DataSymbols*p.Code.Tolerate
	}
	return full
}
