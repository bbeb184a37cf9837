package hub

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"meshnode/internal/ident"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
)

// adoptions are this hub's taking over of lost ones.
//
// An adoption is whole as far as the hubs in reach could tell. One that was away may have more: after
// a write-off, or if another's disk had gone back in time unnoticed. So the adopter rechecks
// whenever such a hub comes into reach, and once after each start.
type adoptions struct {
	*jobs
	source   *source.Source
	searches *searches
	all      map[ident.ID]*adoption
	asked    map[ident.ID][]ident.ID // the informants in the last thorough attempt
	rechecks map[ident.ID]bool
	needs    map[ident.ID]uint64 // the bytes that an adoption would take, while there is no room for them
}

type adoption struct {
	retry
	rescued        // waits until the segments are protected here
	ended   uint64 // the shift in which the last attempt ended; 0 before
}

// rescued is what came of one attempt.
type rescued struct {
	cover    *roster.Cover      // nil if there is nothing new to say
	loss     *roster.Retirement // what is written off, or that it no longer is
	problem  string
	needs    uint64 // bytes, if there is no room for them
	holes    bool   // some of its streams could not be solved
	others   bool   // another hub is the one to adopt it, or it is alive
	thorough bool   // every hub in reach was asked
}

func (r *rescued) isUnsigned() bool { return r.cover != nil || r.loss != nil }

// wanted lists the hubs that are this one's to adopt, or to recheck.
func (d *adoptions) wanted() []ident.ID {
	return roster.Without(d.now.Orphans, func(id ident.ID) bool {
		if d.now.View.Healed(id) {
			return !d.rechecks[id]
		}
		return !d.now.ShouldAdopt(id) && !d.searches.picked(id)
	})
}

func (d *adoptions) noteInformants() {
	m := &d.now
	maps.DeleteFunc(d.asked, func(id ident.ID, _ []ident.ID) bool { return m.View.Adopted(id) == nil && d.all[id] == nil })
	maps.DeleteFunc(d.rechecks, func(id ident.ID, _ bool) bool { return !m.Keeps(id) })
	for _, id := range m.Orphans {
		unasked := func(other ident.ID) bool { return !slices.Contains(d.asked[id], other) }
		if m.Keeps(id) && slices.ContainsFunc(m.Informants(id), unasked) {
			d.rechecks[id] = true
		}
	}
}

// noteRoom has an adoption tried again as soon as there is room for it.
func (d *adoptions) noteRoom() {
	m := &d.now
	for _, id := range ident.Sorted(d.needs) {
		if m.spare < d.needs[id] && slices.Contains(m.Orphans, id) && !m.View.Healed(id) {
			d.out.WakeAt(d.out.Now.Add(min(60*d.tick, time.Minute)))
			continue
		}
		delete(d.needs, id)
		if a := d.all[id]; a != nil {
			a.retry = retry{}
		}
		d.hurry()
	}
}

func (d *adoptions) update() {
	d.noteInformants()
	d.noteRoom()
	wanted := d.wanted()
	for _, id := range wanted {
		if d.all[id] == nil {
			d.all[id] = new(adoption)
		}
	}
	for _, id := range ident.Sorted(d.all) {
		switch a := d.all[id]; {
		case a.isUnsigned():
			d.sign(id, a)
		case !slices.Contains(wanted, id):
			delete(d.all, id)
		case d.now.planned || len(d.now.Links) == 0 || d.now.full != nil: // those two get no plan
			d.adopt(id, a)
		}
	}
}

func (d *adoptions) adopt(id ident.ID, a *adoption) {
	m := &d.now
	job := rescue{
		basics: d.basics, source: d.source, claim: m.View.ClaimOn(id, d.self),
		presence: m.Presence(id), writeOff: m.View.MayWriteOff(id),
	}
	for _, p := range m.View.PlansOf(id) {
		if m.MayDelete(policy.Legacy{Hub: id, Plan: p}).Allowed {
			job.expired = append(job.expired, p)
		}
	}
	work, informants := job.first, m.Informants(id)
	if m.View.Healed(id) {
		signed := func(c *roster.Cover) bool { return c.By == d.self && c.Whole }
		job.intact = m.MayYieldMore(id) && slices.ContainsFunc(m.View.Covers[id], signed)
		work = job.recheck
	}
	var outcome rescued
	d.attempt(&a.retry, func(ctx context.Context, env effect.Env) (err error) {
		outcome, err = work(ctx, env)
		return err
	}, func(err error) {
		a.rescued, a.ended, d.all[id] = outcome, a.shifts, a
		if err != nil {
			a.problem = err.Error()
		}
		// Each attempt reads those streams again, and little but a hub's return can change the outcome.
		if outcome.holes && outcome.thorough {
			a.next = d.out.Now.Add(policy.Backoff(m.Late/8, a.tries-1, m.Abandoned/4))
		}
		if outcome.needs > 0 {
			d.needs[id] = outcome.needs
		}
		if outcome.thorough {
			d.asked[id] = informants
			delete(d.rechecks, id)
			d.searches.losses.beyond[id] = false
		}
	})
}

// sign publishes what came of an attempt, once its readings are durably below a mark.
func (d *adoptions) sign(id ident.ID, a *adoption) {
	v := d.now.View
	if !d.source.AdoptedAreMarked() {
		return
	}
	if !d.source.IsDurable() {
		d.source.Persist()
		return
	}
	var err error
	if a.loss != nil {
		err = d.publish(a.loss)
	}
	if a.cover != nil && err == nil {
		err = d.publish(a.cover)
	}
	if err != nil {
		return
	}
	if v.Healed(id) {
		d.cfg.Log.Info("found more of a healed hub's readings", "hub", v.Label(id), "all", a.loss != nil)
	} else if a.cover != nil {
		hadAdopted := func(other ident.ID) bool { return slices.Contains(v.Keepers(other), id) }
		d.cfg.Log.Info("adopted a lost hub's readings", "hub", v.Label(id), "why", d.now.Presence(id).String(),
			"all", a.cover.Whole, "write-off", a.loss != nil, "handover", d.now.Reachable.Has(id),
			"adopter", slices.ContainsFunc(ident.Sorted(v.Covers), hadAdopted))
	}
	saveProgress(d.store, id, nil)
	a.cover, a.loss = nil, nil
}

// anyUnsigned reports whether a cover waits for its readings to be protected.
func (d *adoptions) anyUnsigned() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(d.all)), (*adoption).isUnsigned)
}

// progress lists the hubs whose adoption is under way or yet to be tried, and what has kept others from being whole.
func (d *adoptions) progress() (busy []ident.ID, problems []string) {
	v := d.now.View
	for _, id := range d.wanted() {
		switch a := d.all[id]; {
		case a != nil && a.others:
		case d.needs[id] > d.now.spare && d.said.Cramped:
			problems = append(problems, fmt.Sprintf("%s cannot be healed for want of room: %s needs about %s more",
				v.Label(id), d.cfg.Name, humanize.Bytes(d.needs[id]-d.now.spare)))
		case a == nil || a.isUnsigned() || a.ended != d.now.shifts:
			busy = append(busy, id)
		case v.Healed(id): // a hub that does not answer holds up no more than a recheck
		case a.problem == "":
			busy = append(busy, id)
		default:
			problems = append(problems, fmt.Sprintf("%s cannot be healed in full: %s", v.Label(id), a.problem))
		}
	}
	return busy, problems
}

// isDone reports whether nothing more is to be looked for, or signed, of a healed hub.
func (d *adoptions) isDone(id ident.ID) bool { return !d.rechecks[id] && d.all[id] == nil }
