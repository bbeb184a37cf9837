package topology

import (
	"errors"

	"meshnode/erasure"
)

// A proof redraws a code's coefficients until it passes the rank check.
type proof struct {
	*task
	code  *erasure.Code
	draws int // left
	rng   random
}

// prove reports false if the check is too large, or still fails after so many draws.
func (t *task) prove(code *erasure.Code, draws int) bool {
	p := proof{task: t, code: code, draws: draws}
	for {
		var failed []int
		for hub, err := range code.CheckEach() {
			if err != nil {
				failed = append(failed, hub)
			}
			if t.ctx.Err() != nil || err != nil && !errors.As(err, new(*erasure.LossError)) {
				return false
			}
		}
		if failed == nil {
			return true
		}
		for _, hub := range failed {
			if !p.mend(hub) {
				return false
			}
		}
	}
}

func (p *proof) mend(hub int) bool {
	for try := 1; p.ctx.Err() == nil; try++ {
		err := p.code.CheckHub(hub)
		loss, refuted := errors.AsType[*erasure.LossError](err)
		if !refuted || p.draws == 0 {
			return err == nil
		}
		p.draws--
		if try%4 != 0 {
			p.redraw(func(t erasure.Term) bool { return t.Hub == hub && t.Symbol == loss.Symbol.Index })
		} else { // the fault may lie among the other lost hubs' terms
			other := loss.Lost[p.rng.below(len(loss.Lost))]
			p.redraw(func(t erasure.Term) bool { return t.Hub == other })
		}
	}
	return false
}

func (p *proof) redraw(chosen func(erasure.Term) bool) {
	for _, column := range p.code.Hubs {
		for _, terms := range column.Parity {
			for i, term := range terms {
				if chosen(term) {
					terms[i].Coefficient = p.rng.coefficient()
				}
			}
		}
	}
}
