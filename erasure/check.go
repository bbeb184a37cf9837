package erasure

import (
	"errors"
	"fmt"
	"iter"
	"slices"
)

// ErrTooLarge means that a code was neither proved nor refuted, because it has
// too many patterns of loss to go through.
var ErrTooLarge = errors.New("too many patterns of loss to check")

// errRowSpent is for Margin alone: a row always meets the claim that Check tries.
var errRowSpent = errors.New("a row has too few hubs left")

// A LossError refutes a code: Symbol cannot be solved without the hubs in Lost.
type LossError struct {
	Symbol Symbol
	Lost   []int
}

func (e *LossError) Error() string {
	return fmt.Sprintf("symbol %d of hub %d does not survive the loss of hubs %v", e.Symbol.Index, e.Symbol.Hub, e.Lost)
}

// Check proves that every hub's data survives the loss of any Tolerates(hub)
// hubs. Otherwise it returns Validate's error, a *LossError or ErrTooLarge.
func (c *Code) Check() error {
	for _, err := range c.CheckEach() {
		if err != nil {
			return err
		}
	}
	return nil
}

// CheckEach yields CheckHub's verdict on each hub in turn, and is much quicker
// than asking for each. If the code is not valid, it yields only -1 and why.
func (c *Code) CheckEach() iter.Seq2[int, error] {
	return func(yield func(int, error) bool) {
		if err := c.Validate(); err != nil {
			yield(-1, err)
			return
		}
		p := newProver(c)
		for hub := range c.Hubs {
			if !yield(hub, p.checkHub(hub)) {
				return
			}
		}
	}
}

// CheckHub is Check for one hub's data. Its work is bounded on any input.
func (c *Code) CheckHub(hub int) error {
	if err := c.Validate(); err != nil {
		return err
	}
	if hub < 0 || hub >= len(c.Hubs) {
		return fmt.Errorf("a code for %d hubs has no hub %d", len(c.Hubs), hub)
	}
	return newProver(c).checkHub(hub)
}

func (p *prover) checkHub(hub int) error {
	claim := len(p.code.Hubs)
	for i := range p.code.Hubs[hub].DataSymbols {
		claim = min(claim, len(p.equationsOf(Symbol{hub, i})))
	}
	if claim == 0 {
		return nil
	}
	p.state[hub] = lost
	defer func() { p.state[hub] = undecided }()
	return p.hubSurvives(hub, claim-1)
}

// Margin returns how many further losses, at most Tolerate, a hub's data would
// survive in a valid code once the hubs in gone are lost; they may include the
// hub. It is -1 if the data cannot be solved as it is. Where the exact answer
// takes too long to find, it is a lower one.
func (c *Code) Margin(hub int, gone []int) int {
	p := newProver(c)
	for _, h := range gone {
		p.state[h] = lost
	}
	own := 0 // a live hub's data is safe until the hub is one of the losses
	if p.state[hub] != lost {
		p.state[hub], own = lost, 1
	}
	// Most often no loss is near enough to matter.
	if p.hubSurvives(hub, c.Tolerate-own) == nil {
		return c.Tolerate
	}
	proved, unproved := -1, c.Tolerate-own
	for unproved-proved > 1 {
		if further := (proved + unproved) / 2; p.hubSurvives(hub, further) == nil {
			proved = further
		} else {
			unproved = further
		}
	}
	return proved + own
}

// hubSurvives proves a lost hub's symbols solvable after any further losses.
func (p *prover) hubSurvives(hub, further int) error {
	p.work = 0
	for i := range p.code.Hubs[hub].DataSymbols {
		s := Symbol{hub, i}
		spare, isRow := p.rowSpare(s)
		if isRow && spare < further {
			return errRowSpent
		}
		if !isRow {
			if err := p.survives(s, further); err != nil {
				return err
			}
		}
	}
	return nil
}

// survives is the rank check. One way to solve the symbol serves for every
// pattern of loss that spares the hubs it reads, so only the loss of each of
// those needs a look of its own. That keeps the check near the symbol, however
// large the mesh.
func (p *prover) survives(s Symbol, further int) error {
	start := len(p.needed)
	defer func() { p.needed = p.needed[:start] }()
	solved := p.solve(s)
	switch {
	case p.work > maxWork:
		return ErrTooLarge
	case !solved:
		return &LossError{s, p.lostHubs()}
	case further == 0:
		return nil
	case further == 1:
		return p.survivesOneOf(s, p.needed[start:])
	}
	var err error
	needed := p.needed[start:]
	for _, hub := range needed {
		p.state[hub] = lost
		if err = p.survives(s, further-1); err != nil {
			break
		}
		p.state[hub] = spared // every pattern with it has been seen
	}
	for _, hub := range needed {
		p.state[hub] = undecided
	}
	return err
}

// survivesOneOf is the last level of the search, where most of the work is. A way
// to solve without one hub also clears all the others that it does not read.
func (p *prover) survivesOneOf(s Symbol, hubs []int) error {
	for len(hubs) > 0 {
		p.state[hubs[0]] = lost
		err := p.survives(s, 0)
		p.state[hubs[0]] = undecided
		if err != nil {
			return err
		}
		hubs = slices.DeleteFunc(hubs[1:], func(hub int) bool { return p.hubMark[hub] != p.round })
	}
	return nil
}

func (p *prover) lostHubs() (hubs []int) {
	for hub, state := range p.state {
		if state == lost {
			hubs = append(hubs, hub)
		}
	}
	return hubs
}
