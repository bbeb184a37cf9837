// Package roster is what a hub or collector knows of the mesh: signed
// announcements, plans, covers and retirements. Rosters merge in any order to
// the same result.
package roster

import (
	"bytes"
	"errors"
	"maps"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/span"
)

// Limits that keep a faulty member from filling a hub's memory and disk.
const (
	MaxRecords = 1 << 15
	maxBytes   = 16 << 20
)

// ErrFull refuses a record for want of room.
var ErrFull = errors.New("the roster is full")

// A Roster is not safe for concurrent use; its views are.
type Roster struct {
	scheme   ident.Scheme
	scale    int // of the limits
	records  map[Name]*record
	bytes    int
	bySigner map[ident.ID]int
	sum      uint64
	unsaved  map[Name]bool
	// forgotten records are not taken back from hubs that still have them.
	forgotten map[Name]bool
	view      *View  // nil after a change
	shape     *Shape // nil after a change to it
	changes   uint64
	recalls   uint64
}

// New returns an empty roster with room for so many times what a hub's holds.
func New(scheme ident.Scheme, scale int) *Roster {
	return &Roster{
		scheme: scheme, scale: scale,
		records: map[Name]*record{}, bySigner: map[ident.ID]int{}, unsaved: map[Name]bool{}, forgotten: map[Name]bool{},
	}
}

// Add merges a record in, and reports whether it was news.
func (r *Roster) Add(raw []byte) (bool, error) { return r.add(raw, false) }

// Load adds a record from the hub's own store, where it was checked on the way in.
func (r *Roster) Load(raw []byte) error {
	_, err := r.add(raw, true)
	return err
}

// read checks and decodes a record. It returns nil for one that is known or forgotten.
func (r *Roster) read(raw []byte, stored bool) (s *signed, err error) {
	checked := recall(r.scheme, raw)
	s = checked
	if s == nil {
		if s, err = skim(raw); err != nil {
			return nil, err
		}
	}
	if old := r.records[s.Key]; old != nil && bytes.Equal(old.raw, raw) || r.forgotten[s.Key] {
		return nil, nil
	}
	if checked != nil {
		return s, nil
	}
	if !stored {
		if err := s.verify(r.scheme); err != nil {
			return nil, err
		}
		s.raw = slices.Clone(raw)
	}
	if err := s.decode(); err != nil {
		return nil, err
	}
	remember(r.scheme, s)
	return s, nil
}

func (r *Roster) add(raw []byte, stored bool) (bool, error) {
	s, err := r.read(raw, stored)
	if s == nil {
		return false, err
	}
	rec, old := &record{signed: s}, r.records[s.Key]
	if old != nil && !rec.after(old.Entry) {
		return false, nil
	}
	if r.isVoid(rec) {
		if len(r.forgotten) < MaxRecords {
			r.forgotten[rec.Key] = true
		}
		if stored {
			r.unsaved[rec.Key] = true
		}
		return false, nil
	}
	if !stored && !r.hasRoom(rec, old) {
		return false, ErrFull
	}
	shape := r.shape
	if old != nil {
		r.remove(old)
	}
	r.records[rec.Key] = rec
	r.account(rec, 1)
	if a, ok := rec.body.(*Announcement); ok && old != nil && shape != nil && shape.fits(old.body.(*Announcement), a) {
		r.shape = shape
	}
	rec.change = r.changes
	if !stored {
		r.unsaved[rec.Key] = true
	}
	if a, ok := rec.body.(*Announcement); ok {
		var before Announcement
		if old != nil {
			before = *old.body.(*Announcement)
		}
		if a.Floor < before.Floor || len(before.Moved.Minus(a.Moved.Union(span.Of(0, a.Floor)))) > 0 {
			r.Recall() // its disk went back in time, and it needs those plans again
		}
		if a.Since > before.Since {
			r.forget(r.isVoid)
		}
	}
	return true, nil
}

func (r *Roster) hasRoom(rec, old *record) bool {
	limit := r.scale * maxBytes
	if old != nil {
		// Known hubs keep room to announce themselves when all else is refused.
		return r.bytes+len(rec.raw)-len(old.raw) <= limit+limit/4
	}
	return r.bytes+len(rec.raw) <= limit && len(r.records) < r.scale*MaxRecords && r.bySigner[rec.signer]+len(rec.raw) <= maxBytes*3/4
}

func (r *Roster) isVoid(rec *record) bool {
	c, ok := rec.body.(*Cover)
	if !ok {
		return false
	}
	a := r.records[AnnouncementKey(c.Hub)]
	return a != nil && c.Number < a.body.(*Announcement).Since
}

func (r *Roster) account(rec *record, sign int) {
	r.bytes += sign * len(rec.raw)
	r.bySigner[rec.signer] += sign * len(rec.raw)
	if r.bySigner[rec.signer] == 0 {
		delete(r.bySigner, rec.signer)
	}
	r.sum ^= rec.Hash
	r.view, r.shape = nil, nil
	r.changes++
}

func (r *Roster) remove(rec *record) {
	delete(r.records, rec.Key)
	r.account(rec, -1)
	r.unsaved[rec.Key] = true
}

func (r *Roster) forget(unwanted func(*record) bool) {
	if len(r.forgotten) > MaxRecords {
		r.Recall()
	}
	for _, rec := range r.records {
		if unwanted(rec) {
			r.remove(rec)
			r.forgotten[rec.Key] = true
		}
	}
}

// Forget drops a plan that has expired, and the covers that said no more than that streams
// under plans which the roster lacks were put again. It returns those, with their plans.
func (r *Roster) Forget(plan Name) (covers []Dropped) {
	r.forget(func(rec *record) bool { return rec.Key == plan })
	r.forget(func(rec *record) bool {
		c, ok := rec.body.(*Cover)
		if !ok || c.By != c.Hub || !slices.ContainsFunc(c.Ends, func(e End) bool { return e.Plan == plan }) {
			return false
		}
		needless := !slices.ContainsFunc(c.Ends, func(e End) bool { return r.records[e.Plan] != nil })
		if needless {
			covers = append(covers, Dropped{Entry: rec.Entry, ends: c.Ends})
		}
		return needless
	})
	slices.SortFunc(covers, func(a, b Dropped) int { return compareEntries(a.Entry, b.Entry) })
	return covers
}

// A Dropped is a plan or a cover that a hub in a town let go, and may need again.
type Dropped struct {
	Entry
	Writers []ident.ID // of a plan
	ends    []End      // of a cover
}

// Regains reports whether a dropped record concerns the hub again, and if so lets it back in.
func (r *Roster) Regains(d Dropped, h *Horizon) bool {
	concerns := slices.ContainsFunc(d.Writers, h.InCell) ||
		slices.ContainsFunc(d.ends, func(e End) bool { return r.records[e.Plan] != nil })
	if concerns && d.ends != nil {
		delete(r.forgotten, d.Key)
	}
	return concerns
}

// Recall lets forgotten plans back in, for a hub that returns and may need them.
func (r *Roster) Recall() {
	clear(r.forgotten)
	r.recalls++
}

// Recalls counts how often that has happened.
func (r *Roster) Recalls() uint64 { return r.recalls }

// Prune drops the records that do not concern a hub, and returns their entries.
// They may be added again. It goes by the test that fetching does, or the two would take turns for ever.
func (r *Roster) Prune(h *Horizon, keep func(*Plan) bool) (dropped []Entry) {
	for _, rec := range r.records {
		p, isPlan := rec.body.(*Plan)
		if isPlan && !keep(p) || !isPlan && !h.Concerns(rec.Entry) {
			r.remove(rec)
			dropped = append(dropped, rec.Entry)
		}
	}
	slices.SortFunc(dropped, compareEntries)
	return dropped
}

// Crowded reports whether the roster is within a quarter of a limit.
func (r *Roster) Crowded() bool { return r.bytes > maxBytes*9/16 || len(r.records) > MaxRecords*3/4 }

// Size returns how many records the roster has, and their bytes.
func (r *Roster) Size() (records, bytes int) { return len(r.records), r.bytes }

// Changes counts the roster's changes.
func (r *Roster) Changes() uint64 { return r.changes }

// Unsaved returns, in order, the keys of the records that have come or gone since it was last called.
func (r *Roster) Unsaved() []Name {
	if len(r.unsaved) == 0 {
		return nil
	}
	defer clear(r.unsaved)
	return slices.SortedFunc(maps.Keys(r.unsaved), CompareNames)
}

// Raw returns a record as it was signed, or nil.
func (r *Roster) Raw(key Name) []byte {
	if rec := r.records[key]; rec != nil {
		return rec.raw
	}
	return nil
}

// Outdates reports whether the roster has a later version of a record. One that cannot be read is outdated.
func (r *Roster) Outdates(raw []byte) bool {
	s, err := skim(raw)
	if err != nil || s.decode() != nil {
		return true
	}
	rec := r.records[s.Key]
	return rec != nil && rec.after(s.Entry)
}

// About returns, in order, the records other than plans that speak of some hubs.
func (r *Roster) About(ids []ident.ID) (records [][]byte) {
	for _, key := range slices.SortedFunc(maps.Keys(r.records), CompareNames) {
		if rec := r.records[key]; rec.body.kind() != 'p' && slices.Contains(ids, rec.subject()) {
			records = append(records, rec.raw)
		}
	}
	return records
}

// Outgrows reports whether a program of level 1 would misread a store with that record.
func (r *Roster) Outgrows(key Name) bool {
	rec := r.records[key]
	if rec == nil {
		return false
	}
	p, isPlan := rec.body.(*Plan)
	a, isAnnouncement := rec.body.(*Announcement)
	return !rec.forLevel1() || isPlan && p.Outgrows() || isAnnouncement && a.Outgrows()
}

// View returns the roster as it is now. It is the same pointer until a change.
func (r *Roster) View() *View {
	if r.view == nil {
		r.view = newView(r.records, r.shape)
		r.shape = r.view.Shape
	}
	return r.view
}

// IsAt reports whether nothing has changed since a view, without making another.
func (r *Roster) IsAt(v *View) bool { return r.view == v }
