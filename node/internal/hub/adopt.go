package hub

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

const adoptRate = 1 << 20

// An adoption is this hub's taking over of a lost one.
type adoption struct {
	backoff
	cover   *roster.Cover // waits until the segments are protected here
	settled uint64        // the shift in which the last attempt ended; 0 before
	problem string
}

// adopter picks the lowest live neighbour of a lost hub, if possible one that
// can protect fully, or failing that the lowest hub of all.
func adopter(m *moment, lost ident.ID) (ident.ID, bool) {
	var near []ident.ID
	if a := m.View.Hubs[lost]; a != nil {
		near = slices.DeleteFunc(a.Neighbours(), func(id ident.ID) bool { return !m.Reachable.Has(id) })
		slices.SortFunc(near, ident.Compare)
	}
	candidates := append(near, ident.Sorted(m.Reachable)...)
	for _, fully := range []bool{true, false} {
		for _, id := range candidates {
			if links := len(m.View.PlanLinks(id)); links > 0 && (!fully || links >= m.View.Hubs[id].Tolerate) {
				return id, true
			}
		}
	}
	return ident.ID{}, false
}

// orphans lists the lost hubs that are this one's to adopt.
func (h *Hub) orphans(m *moment) (ids []ident.ID) {
	for _, id := range m.View.Known() {
		if m.Overdue(nil, id) && !m.View.Healed(id) {
			if by, ok := adopter(m, id); ok && by == h.self {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

func (u *upkeep) adopt() {
	h, m := u.hub, u.hub.now.Load()
	orphans := h.orphans(m)
	u.mu.Lock()
	maps.DeleteFunc(u.adoptions, func(id ident.ID, a *adoption) bool { return a.cover == nil && !slices.Contains(orphans, id) })
	for _, id := range orphans {
		if u.adoptions[id] == nil {
			u.adoptions[id] = new(adoption)
		}
	}
	u.mu.Unlock()

	for _, id := range ident.Sorted(u.adoptions) {
		a := *u.adoptions[id]
		if a.cover == nil && a.due(h) && m.planned {
			cover, missing, err := h.rescue(m.View, id)
			a.tried(h)
			a.cover, a.settled, a.problem = cover, a.shifts, missing
			if err != nil {
				a.problem = err.Error()
			}
		}
		if a.cover != nil && h.source.AdoptedAreSafe() && h.publish(a.cover) == nil {
			h.cfg.Log.Info("adopted a lost hub's readings", "hub", m.View.Label(id), "all", a.cover.Whole)
			_ = h.saveProgress(id, nil) // if it stays, it says no more than the cover
			a.cover = nil
			u.awaitStep()
		}
		u.mu.Lock()
		*u.adoptions[id] = a
		u.mu.Unlock()
	}
}

// adopting reports whether an adoption is under way or yet to be tried, and
// what has kept others from being whole.
func (u *upkeep) adopting(m *moment) (busy bool, problems []string) {
	orphans, shifts := u.hub.orphans(m), u.hub.losses.shifted()
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, id := range orphans {
		a := u.adoptions[id]
		if a == nil || a.cover != nil || a.settled != shifts || a.problem == "" {
			busy = true
		} else {
			problems = append(problems, fmt.Sprintf("%s cannot be healed in full: %s", m.View.Label(id), a.problem))
		}
	}
	return busy, problems
}

// rescue stores all that can be rebuilt of a lost hub, and returns the cover
// to sign once that is protected, or nil if there is nothing new to say.
func (h *Hub) rescue(v *roster.View, id ident.ID) (cover *roster.Cover, missing string, err error) {
	survey, err := h.Collector().Survey(h.ctx)
	if err != nil {
		return nil, "", err
	}
	if survey.Has(id) {
		return nil, "", errors.New("it still answers, over a link that is not steady")
	}
	solved, err := h.loadProgress(id)
	if err != nil {
		return nil, "", err
	}
	adoptedSpares := span.Set{}
	for _, c := range v.Covers[id] {
		adoptedSpares = adoptedSpares.Union(c.Spares)
	}
	for plan, end := range v.Covered(id, func(by ident.ID) bool { return by != id }) {
		solved[plan] = max(solved[plan], end.Offset)
	}

	var batch []segment.Segment
	seen, fits, pace := span.Set{}, store.Budget(wire.MaxWrite), pacer{rate: adoptRate}
	flush := func() error {
		if len(batch) == 0 {
			return nil
		}
		if err := h.source.Adopt(batch); err != nil {
			return err
		}
		batch, fits = nil, store.Budget(wire.MaxWrite)
		return h.saveProgress(id, solved)
	}
	have, _ := h.source.Contents()
	adopted := adoptedSpares.Union(have.Where(func(origin ident.ID) bool { return origin == id }))
	found, err := survey.Rescue(h.ctx, id, solved, adopted, func(seg segment.Segment) error {
		if !seen.Has(store.SpanOf(seg)) {
			seen.Add(store.SpanOf(seg))
			if batch = append(batch, seg); !fits(seg) {
				if err := flush(); err != nil {
					return err
				}
			}
		}
		return pace.pause(h.ctx, len(seg.Bytes()))
	})
	if err := errors.Join(err, flush()); err != nil {
		return nil, "", err
	}
	return coverFor(id, v, found, adoptedSpares), found.Missing, nil
}

func coverFor(id ident.ID, v *roster.View, found collect.Rescue, adoptedSpares span.Set) *roster.Cover {
	c := &roster.Cover{Hub: id, Whole: found.Missing == "", Ends: found.Ends, Spares: found.Spares}
	if a := v.Hubs[id]; a != nil {
		c.Number = a.Number
	}
	if len(c.Ends) > roster.MaxEnds {
		c.Ends, c.Whole = c.Ends[:roster.MaxEnds], false // the rest go into the next
	}
	if !c.Whole && len(c.Ends) == 0 && len(c.Spares.Minus(adoptedSpares)) == 0 {
		return nil
	}
	return c
}

// progress is how far an adoption has stored each of the lost hub's streams.
type progress []roster.End

func (p *progress) Code(c *codec.Coder) {
	codec.List(c, (*[]roster.End)(p), roster.MaxRecords, (*roster.End).Code)
}

func (h *Hub) saveProgress(id ident.ID, solved map[roster.Name]uint64) error {
	var b store.Batch
	var p progress
	for _, plan := range slices.SortedFunc(maps.Keys(solved), roster.CompareNames) {
		p = append(p, roster.End{Plan: plan, Offset: solved[plan]})
	}
	if key := store.Key(store.AdoptionIndex, id[:]); len(p) == 0 {
		b.SetRawIndex(key, nil)
	} else {
		b.SetIndex(key, &p)
	}
	return h.store.Commit(&b)
}

func (h *Hub) loadProgress(id ident.ID) (map[roster.Name]uint64, error) {
	var p progress
	err := h.store.Index(store.AdoptionIndex, func(key, value []byte) error {
		if !bytes.Equal(key, id[:]) {
			return nil
		}
		return codec.Decode(value, &p)
	})
	solved := map[roster.Name]uint64{}
	for _, end := range p {
		solved[end.Plan] = end.Offset
	}
	return solved, err
}
