// Package source is what a hub does for its own readings: it stores them, lays
// them in streams, pushes those to holders, and keeps them protected as the
// mesh changes. docs/design.md derives the order of its writes.
package source

import (
	"errors"
	"log/slog"
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
)

// Config is what a Source works with.
type Config struct {
	Key      ident.Key
	Run      uint64
	Tolerate int
	// MarkDelay is how long a mark waits for a push to ride on.
	MarkDelay time.Duration
	// Pause is the least time between two questions to a holder that is awaited.
	Pause time.Duration
	// Free returns the bytes that adopted readings may take.
	Free   func() uint64
	Store  *store.Store
	Roster *roster.Roster
	Out    *effect.List
	Log    *slog.Logger
}

// Surroundings are the mesh as the hub sees it at one moment.
type Surroundings struct {
	*policy.Verdicts
	// Links maps each link whose other end has this hub's announcement to a
	// number that changes when it returns.
	Links map[ident.ID]uint64
	// Plan is the one to write under, or nil.
	Plan *roster.Plan
	// Ended says that nothing more may go under it.
	Ended bool
}

// A Source is a state machine. After any event, and again once its commits are
// synced, Dispatch lets it act on what is due.
type Source struct {
	Config
	self  ident.ID
	shelf store.Shelf

	// Margins now, and with only the losses that are late or due; each keeps its own answers.
	margins, late, lasting roster.Margins

	ledger
	births births
	// bornWeak are those among the births that never had the full margin.
	bornWeak span.Set
	// given are the adopted readings that, when last let go, were given back and had not expired.
	given   span.Set
	around  Surroundings
	streams []*stream // oldest first
	open    *stream   // the one being written, if any
	usable  bool      // the open stream gives all the protection to be had
	peers   []*peer   // in order
	next    uint64    // sequence number
	pace    pace
	backlog uint64    // bytes that are to be put again, and not yet queued
	stalled time.Time // since when they have waited for room; zero if they do not
	stirred bool      // something has happened since the last dispatch
	changed bool      // or since Changed was last asked
}

// Open loads the hub's own part of the store.
func Open(cfg Config) (*Source, error) {
	s := &Source{Config: cfg, self: cfg.Key.ID(), shelf: cfg.Store.Shelf(store.Key(store.Segments)), ledger: newLedger(), given: span.Set{}}
	alone := policy.Facts{Self: s.self, View: cfg.Roster.View(), Horizon: new(roster.Horizon)}
	alone.Reachable = roster.Routes{s.self: s.self}
	s.around.Verdicts = policy.Decide(alone, policy.Timeouts{})
	if err := cfg.Store.Index(store.SeriesIndex, s.loadSeries); err != nil {
		return nil, err
	}
	return s, errors.Join(
		cfg.Store.Index(store.StreamIndex, s.loadStream),
		cfg.Store.Index(store.WeakIndex, func(_, value []byte) error { return codec.Decode(value, &s.bornWeak) }),
		cfg.Store.Index(store.GivenIndex, s.loadGiven),
		cfg.Store.Index(store.BirthIndex, func(_, value []byte) error { return codec.Decode(value, &s.births) }))
}

// Flush commits the marks, which otherwise wait for the next put.
func (s *Source) Flush() { s.commit(new(store.Batch)) }

// IsDurable reports whether all that the source believes is on the disk. Nothing
// that others will act on may rest on a mark until then.
func (s *Source) IsDurable() bool { return !s.isDirty() && s.Store.Durable(s.committed) }

// Persist sees to that, and has the hub take another step.
func (s *Source) Persist() {
	if s.Store.Refusal() == nil {
		s.Flush()
		s.Out.Soon()
	}
}

func (s *Source) stir() { s.stirred, s.changed = true, true }

// Changed reports, once, that the source's State may be another.
func (s *Source) Changed() (changed bool) {
	changed, s.changed = s.changed, false
	return changed
}

// Update tells the source how things stand.
func (s *Source) Update(around Surroundings) {
	s.around, s.stirred = around, true
	v := around.View
	for _, p := range v.Plans {
		if s.stream(p.Name) == nil {
			s.addStream(p)
		}
	}
	s.meetPeers()
	s.streams = slices.DeleteFunc(s.streams, func(st *stream) bool {
		return v.Plan(st.Plan) == nil && st.Length == 0 && st != s.open && !st.dirty
	})
	s.takeStanding()
	for _, st := range s.streams {
		if st.plan != around.Plan || around.Ended || st.Phase > policy.Open {
			s.close(st)
		} else if s.open != st {
			s.resume(st)
		}
		s.finalise(st)
	}
	s.usable = s.open != nil && s.protects(s.open)
	if s.catalogue() {
		s.expire()
		s.queueExposed()
		s.awaitDrops()
	}
}

// protects reports whether what goes into the stream now is as safe as the
// hub's links allow. If not, spare copies do better.
func (s *Source) protects(st *stream) bool {
	if slices.ContainsFunc(st.holders, func(h holder) bool { return !s.linked(h.id) }) {
		return false
	}
	need := min(s.Tolerate, max(len(s.around.View.PlanLinks(s.self)), len(s.spareTargets())))
	return s.marginWithout(st, nil) >= max(need, st.tolerates)
}

func (s *Source) linked(id ident.ID) bool {
	_, ok := s.around.Links[id]
	return ok
}

func (s *Source) isOwn(id ident.ID) bool { return id == s.self }

// NoteDamage records segments that should be on the shelf and are not.
func (s *Source) NoteDamage(set span.Set) {
	set = set.Intersect(s.have)
	if len(set) == 0 {
		return
	}
	s.damaged.Include(set)
	s.stir()
	// Those that share its parity count on these bytes.
	for _, st := range s.streams {
		st.broken = st.broken || st.Phase < policy.Ending && len(set.Intersect(st.Held)) > 0
	}
}
