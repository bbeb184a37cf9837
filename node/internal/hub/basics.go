package hub

import (
	"bytes"
	"context"
	"errors"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/store"
)

// basics are what every part of a hub works with. No part knows the Hub: each is
// given these, and the parts below it that it needs.
type basics struct {
	cfg      Config
	self     ident.ID
	timeouts policy.Timeouts
	tick     time.Duration
	out      effect.List
	store    *store.Store
	roster   *roster.Roster
	memory   *memory
	notices  notices
	run      uint64

	now moment
	// said is the last announcement that this hub's disk knows it to have made.
	said   roster.Announcement
	spoken time.Time // zero until it has made one in this run

	signed      []byte // the last announcement made in this run
	rosterSaved uint64 // the number of the own announcement that was last committed
	stepped     time.Time
	due         time.Time // of the next step; zero if nothing calls for one
	// outgrow and compact are asked of the driver.
	outgrow, compact bool
}

// A moment is what the last step made of things.
type moment struct {
	source.Surroundings
	state   source.State
	planned bool // the plan fits the graph, and nobody asks for another
	full    error
	spare   uint64    // bytes that healing may take
	shaped  time.Time // when the horizon last changed
	// shifts counts changes in what is lost, each a reason to try again what has failed.
	shifts uint64
}

// names reports whether the hub has announced another as a neighbour, present or former.
func (b *basics) names(id ident.ID) bool {
	return roster.Contains(b.said.Links, id) || roster.Contains(b.said.Silent, id)
}

// surveyAbout surveys the hubs that this one follows and those that one hub's
// readings may be with. In a town that is a few cells.
func (b *basics) surveyAbout(ctx context.Context, env effect.Env, subject ident.ID) (*collect.Survey, error) {
	var horizon *roster.Horizon
	_ = env.Do(func() { horizon = b.now.Horizon }) // it commits nothing
	c := b.Collector(env)
	if horizon != nil && !horizon.Whole {
		c.Scope = collect.Around(subject, horizon, len(horizon.Hubs)+4*b.cfg.CellSize)
	}
	return c.Survey(ctx)
}

// Collector returns a collector that enters the mesh at this hub.
func (b *basics) Collector(env effect.Env) *collect.Collector {
	return collect.New(env, b.cfg.Key.Scheme, []collect.Entry{{ID: b.self}})
}

// stepWithin calls for a step, so long after the last. A step goes over the
// whole cell, so a burst of events is taken in a few, not in one for each.
func (b *basics) stepWithin(pause time.Duration) {
	if due := b.stepped.Add(pause); b.due.IsZero() || due.Before(b.due) {
		b.due = due
	}
}

func (b *basics) hurry() { b.stepWithin(b.tick / 2) }

// saveRoster comes before any commit that rests on a record. A hub whose disk
// takes no writes makes none of those, and must still be heard.
func (b *basics) saveRoster() {
	if b.store.Refusal() != nil {
		return
	}
	b.rosterSaved = b.said.Number
	var batch store.Batch
	for _, key := range b.roster.Unsaved() {
		raw := b.roster.Raw(key)
		// With a later announcement of its own on the disk, a restart would hide that the disk went back in time.
		if key == roster.AnnouncementKey(b.self) && !bytes.Equal(raw, b.signed) {
			continue
		}
		if batch.Size()+len(raw) > roster.MaxRecord {
			b.store.Commit(&batch)
		}
		batch.SetRawIndex(store.Key(store.RosterIndex, key[:]), raw)
		b.outgrow = b.outgrow || b.roster.Outgrows(key)
	}
	b.store.Commit(&batch)
}

// publish signs a record, which the links then spread. It logs its own failure.
func (b *basics) publish(body roster.Body) error {
	raw := roster.Sign(b.cfg.Key, body)
	if _, announces := body.(*roster.Announcement); announces {
		b.signed = raw
	}
	_, err := b.roster.Add(raw)
	b.notices.setError("publish", "this hub's own record is refused", err)
	b.hurry()
	return err
}

// Learn takes a record from the mesh, and reports whether it was news.
func (b *basics) Learn(raw []byte) bool {
	news, err := b.roster.Add(raw)
	if errors.Is(err, roster.ErrFull) {
		b.notices.setError("roster", "a record was refused", err)
	} else if err != nil {
		b.notices.setError("record", "a record was refused", err)
	}
	if news {
		b.hurry()
	}
	return news
}

func (b *basics) learnAll(records [][]byte) {
	for _, raw := range records {
		if len(raw) > 0 {
			b.Learn(raw)
		}
	}
}

// admit takes data only across a link, and only from a hub that the roster
// names and does not take for dead, so that a collector will look for it.
func (b *basics) admit(from ident.ID, linked bool) error {
	if !linked {
		return errors.New("data is taken only from a neighbour")
	}
	if v := b.roster.View(); v.Hubs[from] == nil || v.Adopted(from) != nil {
		return errUnknownRecord
	}
	// Parity and copies are of no use without the records that describe them.
	b.saveRoster()
	return nil
}

// isStaying reports whether the hub's cell is too large to go over to another.
func (b *basics) isStaying() bool { return len(b.now.Horizon.Cell) > smallCell(b.cfg.CellSize) }

// planIsOld keeps plans short against the retention of their readings, since they expire whole. One
// that old readings were moved into ends soon, or they would have to wait for
// new ones to expire.
func (b *basics) planIsOld() bool {
	limit := renewAge
	if retain := b.now.ShortestRetention(); retain > 0 {
		limit = min(limit, retain/4)
		if b.now.state.Mixed && !b.now.state.Healing {
			limit /= 4
		}
	}
	// The lowest hub asks first.
	if p := b.now.Plan; p != nil && p.Writers()[0] != b.self {
		limit += 2 * b.tick
	}
	return b.memory.followedFor(limit)
}
