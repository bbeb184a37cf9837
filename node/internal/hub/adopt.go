package hub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

const adoptRate = 1 << 20

// latestSpans bounds what a handover's cover lists, since a hub may have had thousands of runs.
const latestSpans = 64

// An adoption is this hub's taking over of a lost one.
type adoption struct {
	backoff
	rescued        // waits until the segments are protected here
	ended   uint64 // the shift in which the last attempt ended; 0 before
}

// rescued is what came of one attempt.
type rescued struct {
	cover   *roster.Cover // nil if there is nothing new to say
	loss    *roster.Retirement
	problem string
	others  bool // another hub is the one to adopt it, or it is alive
	// thorough says that every hub in reach was asked.
	thorough bool
}

// adopter picks among the live hubs the one to adopt a lost one: if possible one
// that can protect fully, its neighbour, of its cell, and the lowest of those.
// Hubs of level 1 pick the same one. In a town only a neighbour is sure to follow
// the lost hub, so one that is overdue goes to a neighbour, however weak.
func adopter(v *roster.View, live []ident.ID, lost ident.ID, overdue bool) (best ident.ID, ok bool) {
	a, latest := cmp.Or(v.Hubs[lost], new(roster.Announcement)), v.Latest(lost)
	neighbours, bestRank := a.Neighbours(), -1
	for _, id := range live {
		b, links := v.Hubs[id], len(v.PlanLinks(id))
		if b == nil || links == 0 && len(live) > 1 || id == lost || v.Retired(id) {
			continue
		}
		near, cellmate, member := slices.Contains(neighbours, id), b.Cell == a.Cell, latest != nil && latest.Employs(id)
		if v.Divided {
			near = slices.Contains(b.Neighbours(), lost) || near && !overdue
		}
		// In a town a label may be that of a cell far away.
		cellmate = cellmate && (near || member || !v.Divided)
		if !near && !cellmate && !member {
			continue // it does not follow that hub
		}
		rank := 0
		for _, good := range []bool{near && overdue && v.Divided, links >= b.Tolerate, near, cellmate, len(v.Holdouts) > 0 || b.Retain == a.Retain} {
			rank *= 2
			if good {
				rank++
			}
		}
		if rank > bestRank {
			best, bestRank = id, rank
		}
	}
	return best, bestRank >= 0
}

// orphans lists the lost hubs that are this one's to adopt. One that is retired, with all
// the hubs around it lost too, is for any that follows it and can protect fully.
func (h *Hub) orphans() (ids []ident.ID) {
	strong := h.now.View.Divided && len(h.now.View.PlanLinks(h.self)) >= h.cfg.Tolerate
	for _, id := range h.losses.orphans {
		if h.now.View.Healed(id) {
			if h.upkeep.rechecks[id] {
				ids = append(ids, id)
			}
			continue
		}
		by, ok := adopter(h.now.View, ident.Sorted(h.now.Reachable), id, h.isOverdue(id))
		if s := h.upkeep.searches[id]; ok && by == h.self || s != nil && s.picked == h.losses.shifts || !ok && strong && h.now.View.Retired(id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// isOverdue reports whether a hub should long since have been adopted, or an owner waits for that.
func (h *Hub) isOverdue(id ident.ID) bool {
	return h.memory.goneFor(id, 3*h.cfg.RepairAfter) || h.now.View.Retired(id)
}

func (u *upkeep) adopt() {
	u.noteInformants()
	h, orphans := u.hub, u.hub.orphans()
	for _, id := range orphans {
		if u.adoptions[id] == nil {
			u.adoptions[id] = new(adoption)
		}
	}
	for _, id := range ident.Sorted(u.adoptions) {
		switch a := u.adoptions[id]; {
		case a.cover != nil || a.loss != nil:
			u.signCover(id, a)
		case !slices.Contains(orphans, id):
			delete(u.adoptions, id)
		case !u.busy && (h.now.planned || len(h.now.Links) == 0) && a.due(h):
			a.begin(h)
			var outcome rescued
			view, overdue, informants := h.now.View, h.isOverdue(id), h.informants(id)
			intact := h.mayYieldMore(id) && slices.ContainsFunc(view.Covers[id], func(c *roster.Cover) bool { return c.By == h.self && c.Whole })
			u.start(func(ctx context.Context, env effect.Env) (err error) {
				if view.Healed(id) {
					outcome, err = h.recheck(ctx, env, view.ClaimOn(id, h.self), intact)
				} else {
					outcome, err = h.rescue(ctx, env, view, id, overdue)
				}
				return err
			}, func(err error) {
				a.rescued, a.ended, u.adoptions[id] = outcome, a.shifts, a
				if err != nil {
					a.problem = err.Error()
				}
				if outcome.thorough {
					u.asked[id] = informants
					delete(u.rechecks, id)
				}
				a.failed(h)
			})
		}
	}
}

func (u *upkeep) signCover(id ident.ID, a *adoption) {
	h, v := u.hub, u.hub.now.View
	if !h.source.AdoptedAreMarked() || a.loss != nil && !h.publish(a.loss) || a.cover != nil && !h.publish(a.cover) {
		return
	}
	if v.Healed(id) {
		h.cfg.Log.Info("found more of a healed hub's readings", "hub", v.Label(id), "all", a.loss != nil)
	} else {
		h.cfg.Log.Info("adopted a lost hub's readings", "hub", h.now.View.Label(id), "all", a.cover != nil && a.cover.Whole,
			"write-off", a.loss != nil, "handover", h.now.Reachable.Has(id),
			"adopter", slices.ContainsFunc(ident.Sorted(h.now.View.Covers), func(other ident.ID) bool { return slices.Contains(h.now.View.Keepers(other), id) }))
	}
	h.saveProgress(id, nil)
	a.cover, a.loss = nil, nil
}

// adopting reports whether an adoption is under way or yet to be tried, and
// what has kept others from being whole.
func (u *upkeep) adopting() (busy bool, problems []string) {
	for _, id := range u.hub.orphans() {
		switch a := u.adoptions[id]; {
		case a != nil && a.others:
		case a != nil && u.hub.now.View.Healed(id) && a.ended == u.hub.losses.shifts && a.cover == nil:
		case a == nil || a.cover != nil || a.ended != u.hub.losses.shifts || a.problem == "":
			busy = true
		default:
			problems = append(problems, fmt.Sprintf("%s cannot be healed in full: %s", u.hub.now.View.Label(id), a.problem))
		}
	}
	return busy, problems
}

// rescue is the job that stores all that can be rebuilt of a lost hub. The cover
// is of that hub's announcement in the view that the adoption was decided on.
func (h *Hub) rescue(ctx context.Context, env effect.Env, decided *roster.View, id ident.ID, overdue bool) (out rescued, err error) {
	survey, err := h.surveyAbout(ctx, env, id)
	if err != nil {
		return out, err
	}
	v, claim := survey.View(), decided.ClaimOn(id, h.self)
	// In a town this hub may not have seen the one that is better placed. It waits for that one, but not for ever.
	// A neighbour of the lost hub is sure to come to it, so others always leave it to that.
	by, _ := adopter(v, survey.Answered(), id, overdue)
	sure := slices.Contains(v.Neighbours(by), id) && !slices.Contains(v.Neighbours(h.self), id)
	if defers := v.Divided && by != h.self && (!overdue || sure); defers || v.ClaimOn(id, h.self) != claim || v.Healed(id) || survey.Has(id) && !v.Retired(id) {
		out.others = v.Divided
		if survey.Has(id) {
			out.problem = "it still answers, over a link that is not steady"
		}
		return out, env.Do(func() { h.learnAll(survey.RecordsOf(id)) })
	}
	var solved map[roster.Name]uint64
	var adopted span.Set
	if err := env.Do(func() { solved, adopted = h.loadProgress(id), h.source.Adopted().Of(id) }); err != nil {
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
	keep := h.keeper(ctx, env, func() {
		own := maps.Clone(solved)
		maps.DeleteFunc(own, func(plan roster.Name, _ uint64) bool { return borrowed[plan] })
		h.saveProgress(id, own)
	})
	found, err := survey.Adopt(ctx, id, solved, adopted, keep.add)
	// Once it is written off, the hubs that it had adopted rest on nothing but their own old parity.
	if found.Missing != "" && decided.MayWriteOff(id) {
		for _, origin := range ident.Sorted(v.Covers) {
			if err == nil && !survey.Has(origin) && slices.Contains(v.Keepers(origin), id) {
				_, err = survey.Rescue(ctx, origin, map[roster.Name]uint64{}, nil, keep.add)
			}
		}
		if !survey.IsThorough(id) {
			found.Unsure = "a hub that may have more of its readings did not answer"
		}
	}
	introduce := func() { h.introduce(survey, id, keep.seen) }
	if err := errors.Join(err, keep.flush(), env.Do(introduce)); err != nil || found.Unsure != "" {
		return rescued{problem: found.Unsure}, err
	}
	c := &roster.Cover{Hub: id, Number: claim.Number, Whole: found.Missing == "", Ends: found.Ends, Spares: found.Spares}
	if survey.Has(id) {
		// Spare copies may lie with hubs that are away. They are of the latest readings, which are all here now.
		taken := keep.seen.Union(adopted).Of(id).Spans()
		c.Ends, c.Spares = append(c.Ends, roster.Handover), c.Spares.Union(span.SetOf(taken[max(0, len(taken)-latestSpans):]...))
	}
	out.problem, out.thorough = found.Missing, survey.IsThorough(id)
	if len(c.Ends) > roster.MaxEnds {
		c.Ends, c.Whole = c.Ends[:roster.MaxEnds], false // the rest go into the next
	} else if !c.Whole && decided.MayWriteOff(id) {
		lost := survey.DescribeLoss(id, found, keep.seen.Of(id))
		c.Whole, out.problem = true, ""
		out.loss = &roster.Retirement{
			Hub: id, Holdout: v.Hubs[id] != nil && v.Hubs[id].Level == 0, WriteOff: true, Number: claim.Number,
			Lost: strings.ToValidUTF8(lost[:min(len(lost), roster.MaxLoss)], ""),
		}
	}
	if c.Whole || len(found.Ends) > 0 || !c.Spares.Within(adoptedSpares) {
		out.cover = c
	}
	return out, nil
}

// introduce takes in the records that go with what was adopted of a hub. A collector will want
// the names of the hubs that it had adopted, and its plans end only on this hub's claim.
func (h *Hub) introduce(survey *collect.Survey, id ident.ID, adopted span.Set) {
	for _, p := range survey.View().PlansOf(id) {
		h.Learn(survey.Record(p.Name))
	}
	for _, origin := range adopted.Hubs() {
		h.learnAll(survey.RecordsOf(origin))
	}
}

// A keeper hands a job's segments to the source to adopt, in batches and at a pace.
type keeper struct {
	add   collect.Visitor
	flush func() error
	seen  span.Set
}

func (h *Hub) keeper(ctx context.Context, env effect.Env, stored func()) (k keeper) {
	var batch []segment.Segment
	seen, fits, pace := span.Set{}, store.Budget(wire.MaxWrite), pacer{env: env, rate: adoptRate}
	k.seen = seen
	k.flush = func() error {
		segments := batch
		batch, fits = nil, store.Budget(wire.MaxWrite)
		if len(segments) == 0 {
			return nil
		}
		return try(env, func() error {
			err := h.source.Adopt(segments)
			if err == nil {
				stored()
			}
			return err
		})
	}
	k.add = func(seg segment.Segment) error {
		if !seen.Has(store.SpanOf(seg)) {
			seen.Add(store.SpanOf(seg))
			batch = append(batch, seg)
			if !fits(seg) {
				if err := k.flush(); err != nil {
					return err
				}
			}
		}
		return pace.pause(ctx, len(seg.Bytes()))
	}
	return k
}

// try runs an event that can fail.
func try(env effect.Env, event func() error) error {
	var err error
	refusal := env.Do(func() { err = event() })
	return cmp.Or(err, refusal)
}

// progress is how far an adoption has stored each of the lost hub's streams.
type progress []roster.End

func (p *progress) Code(c *codec.Coder) {
	codec.List(c, (*[]roster.End)(p), roster.MaxRecords, (*roster.End).Code)
}

func (h *Hub) saveProgress(id ident.ID, solved map[roster.Name]uint64) {
	var b store.Batch
	var p progress
	for _, plan := range slices.SortedFunc(maps.Keys(solved), roster.CompareNames) {
		p = append(p, roster.End{Plan: plan, Offset: solved[plan]})
	}
	if key := store.Key(store.AdoptionIndex, id[:]); len(p) > 0 {
		b.SetIndex(key, &p)
	} else if h.store.Indexed(key) != nil {
		b.SetRawIndex(key, nil)
	}
	h.store.Commit(&b)
}

func (h *Hub) loadProgress(id ident.ID) map[roster.Name]uint64 {
	var p progress
	solved := map[roster.Name]uint64{}
	if codec.Decode(h.store.Indexed(store.Key(store.AdoptionIndex, id[:])), &p) == nil {
		for _, end := range p {
			solved[end.Plan] = end.Offset
		}
	}
	return solved
}

// forgetProgress has every adoption start afresh, once some of what was stored is let go.
func (h *Hub) forgetProgress() {
	_ = h.store.Index(store.AdoptionIndex, func(key, _ []byte) error { // which cannot fail
		var b store.Batch
		b.SetRawIndex(store.Key(store.AdoptionIndex, key), nil)
		h.store.Commit(&b)
		return nil
	})
}
