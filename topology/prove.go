package topology

import (
	"errors"

	"meshnode/erasure"
)

// prove redraws coefficients until the code passes the rank check. It reports
// false if the check is too large, or goes on failing after so many draws.
func (t *task) prove(code *erasure.Code, draws int) bool {
	var rng random
	redraw := func(chosen func(erasure.Term) bool) {
		for _, column := range code.Hubs {
			for _, terms := range column.Parity {
				for i, term := range terms {
					if chosen(term) {
						terms[i].Coefficient = rng.coefficient()
					}
				}
			}
		}
	}
	// Hubs are checked in a circle, until all have passed since the last draw.
	for hub, passed, failed := 0, 0, 0; passed < t.size(); {
		if t.ctx.Err() != nil {
			return false
		}
		err := code.CheckHub(hub)
		if err == nil {
			hub, passed, failed = (hub+1)%t.size(), passed+1, 0
			continue
		}
		loss, refuted := errors.AsType[*erasure.LossError](err)
		if draws--; !refuted || draws < 0 {
			return false
		}
		passed, failed = 0, failed+1
		if failed%4 != 0 {
			redraw(func(term erasure.Term) bool { return term.Hub == hub && term.Symbol == loss.Symbol.Index })
		} else { // the fault may lie among the other lost hubs' terms
			other := loss.Lost[rng.below(len(loss.Lost))]
			redraw(func(term erasure.Term) bool { return term.Hub == other })
		}
	}
	return true
}
