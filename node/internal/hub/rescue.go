package hub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
)

const (
	adoptRate = 1 << 20
	// latestSpans bounds what a handover's cover lists, since a hub may have had thousands of runs.
	latestSpans = 64
)

// A rescue is the job that stores all that can be rebuilt of a lost hub.
type rescue struct {
	*basics
	source *source.Source
	// claim names that hub's announcement in the view that the rescue was decided on.
	claim    roster.Claim
	presence policy.Presence
	writeOff bool
	intact   bool           // none of its parity has been dropped
	expired  []*roster.Plan // under which its stream is not worth adopting
}

// first is for a hub that is not healed.
func (r rescue) first(ctx context.Context, env effect.Env) (out rescued, err error) {
	id := r.claim.Hub
	survey, err := r.surveyAbout(ctx, env, id)
	if err != nil {
		return out, err
	}
	v := survey.View()
	alive := survey.Has(id) && !v.Retired(id)
	outdated := v.ClaimOn(id, r.self) != r.claim || v.Healed(id)
	if alive || outdated || policy.Defers(v, survey.Answered(), r.self, id, r.presence) {
		out.others = v.Divided
		if survey.Has(id) {
			out.problem = "it still answers, over a link that is not steady"
		}
		return out, env.Do(func() { r.learnAll(survey.RecordsOf(id)) })
	}
	var solved map[roster.Name]uint64
	var adopted span.Set
	var spare uint64
	look := func() { solved, adopted, spare = loadProgress(r.store, id), r.source.Adopted().Of(id), r.store.Spare() }
	if err := env.Do(look); err != nil {
		return out, err
	}
	adoptedSpares := span.Set{}
	for _, c := range v.Covers[id] {
		adoptedSpares.Include(c.Spares)
	}
	// Where it goes on from a cover it has no progress of its own to save: that cover may be voided.
	borrowed := map[roster.Name]bool{}
	for plan, end := range v.Covered(id, func(by ident.ID) bool { return by != id }) {
		if end.Offset > solved[plan] {
			solved[plan], borrowed[plan] = end.Offset, true
		}
	}
	// A hub that is there hands over everything, whatever earlier covers say.
	if !survey.Has(id) {
		adopted = adopted.Union(adoptedSpares)
	}
	// Where there is room even expired readings are adopted, so that no clock of others has the last word on them.
	if survey.Weigh(id, solved) > spare {
		for _, p := range r.expired {
			hub, _ := p.Writer(id)
			solved[p.Name], borrowed[p.Name] = max(solved[p.Name], survey.Extent(p, hub).End), true
		}
	}
	// Half an adoption would take room and heal nothing.
	if need := survey.Weigh(id, solved); need > spare {
		return rescued{needs: need}, nil
	}
	keep := newKeeper(ctx, env, r.source, func() {
		own := maps.Clone(solved)
		maps.DeleteFunc(own, func(plan roster.Name, _ uint64) bool { return borrowed[plan] })
		saveProgress(r.store, id, own)
	})
	found, err := survey.Adopt(ctx, id, solved, adopted, keep.add)
	if found.Missing != "" && r.writeOff && err == nil {
		err = survey.RescueAdoptedBy(ctx, id, keep.add)
		if !survey.IsThorough(id) {
			found.Unsure = "a hub that may have more of its readings did not answer"
		}
	}
	if err := errors.Join(err, r.finish(env, survey, keep)); err != nil || found.Unsure != "" {
		return rescued{problem: found.Unsure}, err
	}
	c := &roster.Cover{Hub: id, Number: r.claim.Number, Whole: found.Missing == "", Ends: found.Ends, Spares: found.Spares}
	if survey.Has(id) {
		// Spare copies may lie with hubs that are away. They are of the latest readings, which are all here now.
		taken := keep.seen.Union(adopted).Of(id).Spans()
		c.Ends = append(c.Ends, roster.Handover)
		c.Spares = c.Spares.Union(span.SetOf(taken[max(0, len(taken)-latestSpans):]...))
	}
	out.problem, out.holes, out.thorough = found.Missing, found.Holes > 0, survey.IsThorough(id)
	if len(c.Ends) > roster.MaxEnds {
		c.Ends, c.Whole = c.Ends[:roster.MaxEnds], false // the rest go into the next
	} else if !c.Whole && r.writeOff {
		lost := survey.DescribeLoss(id, found, keep.seen.Of(id))
		c.Whole, out.problem = true, ""
		out.loss = &roster.Retirement{
			Hub: id, Holdout: v.Cannot(id, roster.Retire), WriteOff: true, Number: r.claim.Number,
			Lost: strings.ToValidUTF8(lost[:min(len(lost), roster.MaxLoss)], ""),
		}
	}
	if c.Whole || len(found.Ends) > 0 || !c.Spares.Within(adoptedSpares) {
		out.cover = c
	}
	// While it is waited for, a whole cover would have every hub around it move its history.
	c.Whole = c.Whole && r.presence >= policy.Due
	return out, nil
}

// recheck is for one that is healed, and takes what lies beyond its covers.
func (r rescue) recheck(ctx context.Context, env effect.Env) (out rescued, err error) {
	id := r.claim.Hub
	survey, err := r.surveyAbout(ctx, env, id)
	if err != nil {
		return out, err
	}
	v := survey.View()
	if survey.Has(id) || v.ClaimOn(id, r.self) != r.claim {
		return rescued{thorough: true}, env.Do(func() { r.learnAll(survey.RecordsOf(id)) })
	}
	solved, spares := survey.CoveredOffsets(id), v.AdoptedSpares(id)
	keep := newKeeper(ctx, env, r.source, func() {})
	if err := env.Do(func() { keep.skip = r.source.Known() }); err != nil {
		return out, err
	}
	found, err := survey.Adopt(ctx, id, solved, spares, keep.add)
	if err := errors.Join(err, r.finish(env, survey, keep)); err != nil || found.Unsure != "" || !survey.IsThorough(id) {
		return out, err
	}
	out.thorough = true
	ends := slices.DeleteFunc(found.Ends, func(e roster.End) bool { return e.Offset == 0 })
	if len(ends) > 0 || !found.Spares.Within(spares) {
		ends = ends[:min(len(ends), roster.MaxEnds)]
		out.cover = &roster.Cover{Hub: id, Number: r.claim.Number, Whole: true, Ends: ends, Spares: found.Spares.Union(spares)}
	}
	if loss := v.WrittenOff(id); loss != nil && r.intact && found.Flawless {
		out.loss = &roster.Retirement{Hub: id, Holdout: loss.Holdout, Number: r.claim.Number}
	}
	return out, nil
}

// finish stores the last segments, and the records that go with them. A collector will want the
// names of the hubs that the lost one had adopted, and its plans end only on this hub's claim.
func (r rescue) finish(env effect.Env, survey *collect.Survey, keep *keeper) error {
	return errors.Join(keep.flush(), env.Do(func() {
		for _, p := range survey.View().PlansOf(r.claim.Hub) {
			r.Learn(survey.Record(p.Name))
		}
		for _, origin := range keep.seen.Hubs() {
			r.learnAll(survey.RecordsOf(origin))
		}
	}))
}

// A keeper hands a job's segments to the source to adopt, each once and at a pace.
type keeper struct {
	batcher[segment.Segment]
	ctx        context.Context
	pace       pacer
	seen, skip span.Set
}

func newKeeper(ctx context.Context, env effect.Env, s *source.Source, stored func()) *keeper {
	k := &keeper{ctx: ctx, pace: pacer{env: env, rate: adoptRate}, seen: span.Set{}}
	k.env, k.store = env, func(segments []segment.Segment) error {
		err := s.Adopt(segments)
		if err == nil {
			stored()
		}
		return err
	}
	return k
}

func (k *keeper) add(seg segment.Segment) error {
	if sp := store.SpanOf(seg); !k.seen.Has(sp) && !k.skip.Has(sp) {
		k.seen.Add(sp)
		if err := k.batcher.add(seg, seg); err != nil {
			return err
		}
	}
	return k.pace.pause(k.ctx, len(seg.Bytes()))
}

// progress is how far an adoption has stored each of the lost hub's streams.
type progress []roster.End

func (p *progress) Code(c *codec.Coder) {
	codec.List(c, (*[]roster.End)(p), roster.MaxRecords, (*roster.End).Code)
}

func saveProgress(s *store.Store, id ident.ID, solved map[roster.Name]uint64) {
	var b store.Batch
	var p progress
	for _, plan := range slices.SortedFunc(maps.Keys(solved), roster.CompareNames) {
		p = append(p, roster.End{Plan: plan, Offset: solved[plan]})
	}
	if key := store.Key(store.AdoptionIndex, id[:]); len(p) > 0 {
		b.SetIndex(key, &p)
	} else if s.Indexed(key) != nil {
		b.SetRawIndex(key, nil)
	}
	s.Commit(&b)
}

func loadProgress(s *store.Store, id ident.ID) map[roster.Name]uint64 {
	var p progress
	solved := map[roster.Name]uint64{}
	if codec.Decode(s.Indexed(store.Key(store.AdoptionIndex, id[:])), &p) == nil {
		for _, end := range p {
			solved[end.Plan] = end.Offset
		}
	}
	return solved
}

// forgetProgress has every adoption start afresh, once some of what was stored is let go.
func forgetProgress(s *store.Store) {
	_ = s.Index(store.AdoptionIndex, func(key, _ []byte) error { // which cannot fail
		var b store.Batch
		b.SetRawIndex(store.Key(store.AdoptionIndex, key), nil)
		s.Commit(&b)
		return nil
	})
}
