package topology

import (
	"context"
	"slices"
)

// A quota finds how many parity symbols each holder should have: as few in all
// as meet every cut. It trades one holder's symbol for another's, and cuts that
// stay unmet weigh more and more until they are met.
type quota struct {
	*cutter
	ctx     context.Context
	oneTerm []bool
	rng     random

	count, least []int64 // by hub
	total        int64
	enough       int64 // a total at which to stop
	cuts         []weighedCut
	cutsOf       [][]int32 // by hub
	unmet        []int32
	// By hub: the weight of the cuts that one more symbol would help, and that one
	// fewer would harm; and the step at which its count last changed.
	gain, loss, changed []int64
	step                int64
}

type weighedCut struct {
	holders       []int32
	spare, weight int64
	at            int // in unmet
}

// newQuota takes each hub's data symbols, and the parity symbols that it has anyway.
func (s *search) newQuota(within *scope, demand, least []int64) *quota {
	n := s.size()
	q := &quota{cutter: within.newCutter(s.r, s.r, demand, s.spare), ctx: s.ctx, oneTerm: s.oneTerm,
		count: make([]int64, n), least: least, cutsOf: make([][]int32, n),
		gain: make([]int64, n), loss: make([]int64, n), changed: make([]int64, n)}
	q.set(least)
	return q
}

// solve returns the best counts that it finds before it has spent its work, or
// made so many trades in vain. Looking for cuts takes far longer than a trade,
// so it trades by those that it knows, and then looks for more.
func (q *quota) solve(work, patience int64) []int64 {
	var best []int64
	var fewest int64
	for q.ctx.Err() == nil {
		if q.findCuts(); len(q.unmet) > 0 {
			for len(q.unmet) > 0 {
				q.add(q.neediest(-1), 1)
			}
			q.descend(work, 8+patience/256)
			continue
		}
		if best == nil || q.total < fewest {
			best, fewest = slices.Clone(q.count), q.total
		}
		if q.descend(work, patience); q.total >= fewest {
			break
		}
	}
	if best == nil {
		return q.count
	}
	q.set(best)
	return best
}

// nearest returns counts of at most a total, if it can, that differ little from those given.
func (q *quota) nearest(from []int64, total, work, patience int64) (best []int64) {
	q.least, q.enough = make([]int64, len(from)), total
	var least int64
	for try := 0; try < 16 && (best == nil || q.work < work); try++ {
		q.set(from)
		counts := q.solve(work, patience)
		if q.total > total && best != nil {
			break
		}
		var distance int64
		for hub := range from {
			distance += max(0, from[hub]-counts[hub])
		}
		if best == nil || distance < least {
			best, least = counts, distance
		}
		if q.total > total {
			break
		}
	}
	q.set(best)
	return best
}

// descend lowers the total as far as it can, and leaves the known cuts met.
func (q *quota) descend(work, patience int64) {
	best := slices.Clone(q.count)
	for gained, added := q.step, -1; q.step-gained < patience && q.work < work; q.step++ {
		if q.step%256 == 0 && q.ctx.Err() != nil {
			break
		}
		met := len(q.unmet) == 0
		if met {
			gained, added = q.step, -1
			copy(best, q.count)
		}
		removed := q.idlest(added)
		if met && (removed < 0 || q.total <= q.enough) {
			break
		}
		if added = -1; removed < 0 {
			continue
		}
		if q.add(removed, -1); !met {
			added = q.neediest(removed)
			q.add(added, 1)
			q.stress()
		}
	}
	if len(q.unmet) > 0 {
		q.set(best)
	}
}

func (q *quota) set(count []int64) {
	for _, hub := range q.holders {
		for q.count[hub] != count[hub] {
			q.add(hub, max(-1, min(1, count[hub]-q.count[hub])))
		}
	}
}

// findCuts adds cuts that the counts miss, if there are any.
func (q *quota) findCuts() {
	for _, k := range append(q.short(q.count, 0), q.shortOfPlaces(q.count, q.oneTerm)...) {
		w := weighedCut{holders: k.holders, spare: -k.need, weight: 1, at: len(q.unmet)}
		for _, hub := range k.holders {
			w.spare += q.count[hub]
			q.cutsOf[hub] = append(q.cutsOf[hub], int32(len(q.cuts)))
			q.gain[hub]++
			q.loss[hub]++
		}
		q.unmet, q.cuts = append(q.unmet, int32(len(q.cuts))), append(q.cuts, w)
	}
}

// add changes a holder's count by 1 or -1.
func (q *quota) add(hub int, by int64) {
	q.count[hub], q.total, q.changed[hub] = q.count[hub]+by, q.total+by, q.step
	q.work += int64(2 * len(q.cutsOf[hub]))
	for _, i := range q.cutsOf[hub] {
		k := &q.cuts[i]
		lower := min(k.spare, k.spare+by)
		k.spare += by
		switch {
		case lower == 0:
			q.spread(q.loss, k, -by*k.weight)
		case lower == -1 && by < 0:
			q.spread(q.gain, k, k.weight)
			k.at, q.unmet = len(q.unmet), append(q.unmet, i)
		case lower == -1:
			q.spread(q.gain, k, -k.weight)
			last := q.unmet[len(q.unmet)-1]
			q.unmet[k.at], q.cuts[last].at = last, k.at
			q.unmet = q.unmet[:len(q.unmet)-1]
		}
	}
}

func (q *quota) spread(scores []int64, k *weighedCut, weight int64) {
	for _, hub := range k.holders {
		scores[hub] += weight
	}
	q.work += int64(8 + len(k.holders))
}

func (q *quota) stress() {
	for _, i := range q.unmet {
		k := &q.cuts[i]
		k.weight++
		q.spread(q.gain, k, 1)
		q.spread(q.loss, k, 1)
	}
}

// idlest returns the holder that can best spare a symbol, or -1.
func (q *quota) idlest(except int) int {
	best := -1
	for _, hub := range q.holders {
		if q.count[hub] > q.least[hub] && hub != except && (best < 0 || q.loss[hub] < q.loss[best] ||
			q.loss[hub] == q.loss[best] && q.changed[hub] < q.changed[best]) {
			best = hub
		}
	}
	q.work += int64(2 * len(q.holders))
	return best
}

// neediest returns the holder, in some unmet cut, where a symbol would do the most.
func (q *quota) neediest(except int) int {
	holders := q.cuts[q.unmet[q.rng.below(len(q.unmet))]].holders
	best := holders[0]
	for _, hub := range holders[1:] {
		if int(hub) != except && (int(best) == except || q.gain[hub] > q.gain[best] ||
			q.gain[hub] == q.gain[best] && q.changed[hub] < q.changed[best]) {
			best = hub
		}
	}
	return int(best)
}
