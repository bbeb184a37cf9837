package topology

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"meshnode/erasure"
)

// Bounds on the search for an MDS code. With more sets of losses than this,
// coefficients in GF(2^8) that suit them all are too rare to be drawn.
const (
	maxSmallHubs = 16
	maxSmallSets = 1000
)

// ErrNoMDS is wrapped by Fit's error when Options.RequireMDS cannot be met. The
// message goes on to give the proof that no such code exists, if there is one.
var ErrNoMDS = errors.New("no MDS code")

// fitMDS returns a proved code of overhead r/k, or nil.
func (t *task) fitMDS(effort int) *Plan {
	if len(t.protected) < t.size() || len(t.neighbours[t.leastLinked()]) < t.size()-t.r {
		return nil
	}
	if code := t.fitArray(); code != nil && t.prove(code, 0) == nil {
		return t.plan(code, ArrayCode)
	}
	if code := t.searchSmall(3 * effort); code != nil {
		return t.plan(code, SmallMDS)
	}
	return nil
}

// searchSmall is the search with its counts given: in an MDS code each hub has
// k/g data symbols and r/g parity symbols.
func (t *task) searchSmall(attempts int) *erasure.Code {
	if t.size() > maxSmallHubs || t.starved() != nil {
		return nil
	}
	s := t.newScope(t.protected)
	sets := s.countSets(t.r, nil, maxSmallSets)
	if sets > maxSmallSets {
		return nil
	}
	even := *t
	even.rates, even.oneTerm = nil, slices.Repeat([]bool{true}, t.size()) // which spreads terms as evenly as they must be
	g := gcd(t.size(), t.r)
	d := t.evenDeal((t.size() - t.r) / g)
	for attempt := 0; attempt < attempts && t.ctx.Err() == nil; attempt++ {
		l := even.newLayout(s, d)
		l.rng = random(attempt)
		for i := range t.size() * t.r / g {
			l.open(int32(i%t.size()), 0)
		}
		if l.placeAll(); len(l.parities) > t.size()*t.r/g {
			continue
		}
		if r := (repairer{matcher: newMatcher(l, sets), ctx: t.ctx}); r.repair(math.MaxInt64, 16*sets*t.r) {
			code := t.newCode(d)
			if l.addTo(code); t.prove(code, 2000) == nil {
				return code
			}
		}
	}
	return nil
}

func (t *task) requireMDS() (*Plan, error) {
	r, k := t.r, t.size()-t.r
	if hub := t.leastLinked(); len(t.neighbours[hub]) < max(k, r) {
		return nil, fmt.Errorf("%w exists: hub %q has %s, and every hub needs max(k, r) = %d",
			ErrNoMDS, t.names[hub], counted(len(t.neighbours[hub]), "link"), max(k, r))
	}
	plan := t.fitMDS(1)
	if plan == nil {
		if starved := t.starved(); starved != nil {
			return nil, t.explain(starved)
		}
		plan = t.fitMDS(30)
	}
	if plan == nil { // the ordinary search may come upon one, and so may copies when k is 1
		plan = t.fit()
	}
	if err := t.ctx.Err(); err != nil {
		return nil, err
	}
	if plan == nil || !plan.MDS() {
		return nil, fmt.Errorf("%w was found", ErrNoMDS)
	}
	return plan, nil
}

// starved looks for hubs that r losses, their own among them, leave with too
// little parity. In an MDS code each hub holds r/k of a hub's data, and all but
// the deaf, which hear none of these hubs, can hold it for them.
func (t *task) starved() []int {
	r, k, tries := t.r, t.size()-t.r, 1<<16
	var grow func(hubs, deaf []int, from int) []int
	grow = func(hubs, deaf []int, from int) []int {
		if len(hubs)*k > r*(k-len(deaf)) && len(hubs) > 0 {
			return hubs
		}
		for hub := from; hub < t.size() && len(hubs) < r && len(deaf) > 0 && tries > 0; hub++ {
			tries--
			still := slices.DeleteFunc(slices.Clone(deaf), func(other int) bool { return other == hub || t.linked(hub, other) })
			if found := grow(append(hubs, hub), still, hub+1); found != nil {
				return found
			}
		}
		return nil
	}
	all := make([]int, t.size())
	for hub := range all {
		all[hub] = hub
	}
	return grow(nil, all, 0)
}

func (t *task) explain(starved []int) error {
	lost := slices.Clone(starved)
	var left []int
	for hub := range t.size() {
		if slices.Contains(starved, hub) || !slices.ContainsFunc(starved, func(s int) bool { return t.linked(s, hub) }) {
			continue
		}
		if len(lost) < t.r {
			lost = append(lost, hub)
		} else {
			left = append(left, hub)
		}
	}
	slices.Sort(lost)
	list := func(hubs []int) string {
		names := t.namesOf(hubs)
		for i, name := range names {
			names[i] = quoteName(name)
		}
		return strings.Join(names, ", ")
	}
	k := t.size() - t.r
	have := counted(len(left), "surviving neighbour")
	if len(left) > 0 {
		have += " (" + list(left) + ")"
	}
	return fmt.Errorf("%w exists: losing %s leaves %s with %s, and their data needs %d",
		ErrNoMDS, list(lost), list(starved), have, (len(starved)*k+t.r-1)/t.r)
}

func counted(n int, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
