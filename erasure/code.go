// Package erasure is an erasure code as a sparse matrix over GF(2^8): each hub
// has data symbols, and holds parity symbols that are sums of other hubs' data.
//
// It builds the array code of Sandell and Tosato, proves that a code survives
// the losses that it claims to, and folds and solves bytes. It does no I/O.
//
// A [Code] comes from [Array], or from package meshnode/topology for any graph.
// [Code.Check] proves it, and [Code.Margin] says what is left after some losses.
// A holder adds each term to its parity with [Fold]. To rebuild, [Code.Choose]
// says what to read, and [Solve] what to multiply it by.
package erasure

import (
	"errors"
	"fmt"
)

// MaxDataSymbols is the most data symbols that a hub may have.
const MaxDataSymbols = 255

// A Symbol names one data symbol of one hub.
type Symbol struct{ Hub, Index int }

// A Term is a hub's data symbol times a coefficient.
type Term struct {
	Hub, Symbol int
	Coefficient byte
}

// A Column is one hub's part of a code.
type Column struct {
	// DataSymbols is the number of parts into which the hub's data is dealt.
	DataSymbols int
	// Parity lists the parity symbols that the hub holds, each as its terms.
	// One may have several terms of one hub, but no data symbol is on a holder twice.
	Parity [][]Term
}

// A Code says who holds parity over whose data. Hubs are numbered by their
// place in Hubs. No method changes it, so they may be called concurrently.
type Code struct {
	// Tolerate is r, the number of hubs that may be lost at once.
	Tolerate int
	Hubs     []Column
}

// Validate checks a code's shape, in time and memory that follow its size. It
// is safe on any input. It proves nothing about losses: Check does.
func (c *Code) Validate() error {
	if len(c.Hubs) < 2 {
		return errors.New("a code needs at least 2 hubs")
	}
	if c.Tolerate < 1 || c.Tolerate >= len(c.Hubs) {
		return fmt.Errorf("a code for %d hubs tolerates 1 to %d losses, not %d", len(c.Hubs), len(c.Hubs)-1, c.Tolerate)
	}
	first := make([]int, len(c.Hubs)+1)
	for hub, column := range c.Hubs {
		if column.DataSymbols < 1 || column.DataSymbols > MaxDataSymbols {
			return fmt.Errorf("hub %d has %d data symbols, not 1 to %d", hub, column.DataSymbols, MaxDataSymbols)
		}
		first[hub+1] = first[hub] + column.DataSymbols
	}
	lastHolder := make([]int32, first[len(c.Hubs)]) // plus one
	for holder, column := range c.Hubs {
		for _, terms := range column.Parity {
			if len(terms) == 0 {
				return fmt.Errorf("hub %d holds a parity symbol with no terms", holder)
			}
			for _, t := range terms {
				var fault string
				switch {
				case t.Hub < 0 || t.Hub >= len(c.Hubs) || t.Symbol < 0 || t.Symbol >= c.Hubs[t.Hub].DataSymbols:
					fault = "which does not exist"
				case t.Hub == holder:
					fault = "which is its own"
				case t.Coefficient == 0:
					fault = "with a coefficient of zero"
				case lastHolder[first[t.Hub]+t.Symbol] == int32(holder+1):
					fault = "and does so twice"
				default:
					lastHolder[first[t.Hub]+t.Symbol] = int32(holder + 1)
					continue
				}
				return fmt.Errorf("hub %d holds symbol %d of hub %d, %s", holder, t.Symbol, t.Hub, fault)
			}
		}
	}
	return nil
}

// Tolerates returns the number of losses that a valid code claims for a hub's
// data: the fewest holders that any of its symbols has.
func (c *Code) Tolerates(hub int) int {
	holders := make([]int, c.Hubs[hub].DataSymbols)
	for _, column := range c.Hubs {
		for _, terms := range column.Parity {
			for _, t := range terms {
				if t.Hub == hub {
					holders[t.Symbol]++
				}
			}
		}
	}
	fewest := len(c.Hubs)
	for _, n := range holders {
		fewest = min(fewest, n)
	}
	return fewest
}
