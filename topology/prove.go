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

// prove fails if the check is too large, or still refutes the code after so many draws.
func (t *task) prove(code *erasure.Code, draws int) error {
	p := proof{task: t, code: code, draws: draws}
	for {
		var failed []int
		for hub, err := range code.CheckEach() {
			if errors.As(err, new(*erasure.LossError)) {
				failed = append(failed, hub)
			} else if err != nil {
				return err
			}
			if err := t.ctx.Err(); err != nil {
				return err
			}
		}
		if failed == nil {
			return nil
		}
		for _, hub := range failed {
			if err := p.mend(hub); err != nil {
				return err
			}
		}
	}
}

func (p *proof) mend(hub int) error {
	for try := 1; p.ctx.Err() == nil; try++ {
		err := p.code.CheckHub(hub)
		loss, refuted := errors.AsType[*erasure.LossError](err)
		if !refuted || p.draws == 0 {
			return err
		}
		p.draws--
		if try%4 != 0 {
			p.redraw(func(t erasure.Term) bool { return t.Hub == hub && t.Symbol == loss.Symbol.Index })
		} else { // the fault may lie among the other lost hubs' terms
			other := loss.Lost[p.rng.below(len(loss.Lost))]
			p.redraw(func(t erasure.Term) bool { return t.Hub == other })
		}
	}
	return p.ctx.Err()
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
