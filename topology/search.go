package topology

// bestRows tries rows with more and more symbols a hub, while that is quick.
func (t *task) bestRows() (best *Plan) {
	var spent int64
	for _, m := range []int{1, 2, 3, 4, 6, 8, 12, 16, 24} {
		code, work := t.rows(t.ratedDeal(m))
		// More symbols cost messages, so they have to earn their keep.
		if plan := t.plan(code, Rows); best == nil || t.overhead(plan) < t.overhead(best)*0.99 {
			best = plan
		}
		if spent += work; spent > 20<<20 || m >= t.size()/2 {
			break
		}
	}
	return best
}

func (t *task) search() *Plan {
	m := 6
	if ForceM > 0 {
		m = ForceM
	}
	l := t.newLayout(t.ratedDeal(m))
	l.placeAll()
	effort := int64(len(t.protected)) * 1000 * MoveScale
	if t.size() <= 10 {
		effort /= 20
	}
	l.anneal(t.protected, effort)
	return t.plan(l.code(), Sparse)
}

func (t *task) carryOver(best *Plan) *Plan { return best }
