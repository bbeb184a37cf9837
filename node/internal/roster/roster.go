// Package roster is what a hub or collector knows of the mesh: signed
// announcements, plans and covers. Rosters merge in any order to the same
// result, so gossip is only a way to make that quick.
package roster

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"sync"

	"meshnode/internal/ident"
)

// Limits that keep a faulty member from filling memory and disk.
const (
	MaxRecords     = 1 << 15
	maxBytes       = 16 << 20
	maxSignerBytes = 12 << 20
)

// ErrFull refuses a record for want of room.
var ErrFull = errors.New("the roster is full")

// A Roster is safe for concurrent use.
type Roster struct {
	mu       sync.Mutex
	records  map[Name]*record
	bytes    int
	bySigner map[ident.ID]int
	unsaved  map[Name]bool
	// forgotten plans are not taken back from hubs that still have them.
	forgotten map[Name]bool
	view      *View // nil after a change
	changes   uint64

	saving sync.Mutex
}

// New returns an empty roster.
func New() *Roster {
	return &Roster{records: map[Name]*record{}, bySigner: map[ident.ID]int{}, unsaved: map[Name]bool{}, forgotten: map[Name]bool{}}
}

// Add merges a record in, and reports whether it was news.
func (r *Roster) Add(raw []byte) (bool, error) { return r.add(raw, false) }

// Load adds a record from the hub's own store, where it was checked on the way in.
func (r *Roster) Load(raw []byte) error {
	_, err := r.add(raw, true)
	return err
}

func (r *Roster) add(raw []byte, stored bool) (bool, error) {
	rec, err := skim(raw)
	if err != nil {
		return false, err
	}
	if old := r.get(rec.Key); old != nil && bytes.Equal(old.raw, raw) {
		return false, nil
	}
	if !stored {
		if err := rec.verify(); err != nil {
			return false, err
		}
		rec.raw = slices.Clone(raw)
	}
	if err := rec.decode(); err != nil {
		return false, err
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.records[rec.Key]
	if old != nil && !rec.after(old.Entry) || r.forgotten[rec.Key] {
		return false, nil
	}
	growth := len(raw)
	if old != nil {
		growth -= len(old.raw)
	}
	// Known hubs keep room to announce themselves when all else is refused.
	limit := maxBytes
	if old != nil {
		limit += maxBytes / 4
	}
	if !stored && (r.bytes+growth > limit ||
		old == nil && (len(r.records) >= MaxRecords || r.bySigner[rec.signer]+growth > maxSignerBytes)) {
		return false, ErrFull
	}
	if a, ok := rec.body.(*Announcement); ok && old != nil && a.Floor < old.body.(*Announcement).Floor {
		clear(r.forgotten) // its disk went back in time, and it needs them again
	}
	r.records[rec.Key] = rec
	r.account(rec, growth)
	if !stored {
		r.unsaved[rec.Key] = true
	}
	return true, nil
}

func (r *Roster) account(rec *record, growth int) {
	r.bytes += growth
	r.bySigner[rec.signer] += growth
	r.view = nil
	r.changes++
}

func (r *Roster) get(key Name) *record {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.records[key]
}

// Forget drops a plan that has expired, and the covers that said no more than
// that streams under such plans were put again.
func (r *Roster) Forget(plan Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	forget := func(rec *record) {
		delete(r.records, rec.Key)
		r.account(rec, -len(rec.raw))
		r.unsaved[rec.Key], r.forgotten[rec.Key] = true, true
	}
	if rec := r.records[plan]; rec != nil {
		forget(rec)
	}
	for _, rec := range r.records {
		c, ok := rec.body.(*Cover)
		if ok && c.By == c.Hub && !slices.ContainsFunc(c.Ends, func(e End) bool { return !r.forgotten[e.Plan] }) {
			forget(rec)
		}
	}
}

// Crowded reports whether the roster is within a quarter of a limit.
func (r *Roster) Crowded() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.bytes > maxSignerBytes*3/4 || len(r.records) > MaxRecords*3/4
}

// Recall lets forgotten plans back in, for a hub that returns and may need them.
func (r *Roster) Recall() {
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.forgotten)
}

// Changes counts the roster's changes.
func (r *Roster) Changes() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.changes
}

// Save hands write the records that changed, in batches that fit one commit,
// with nil for a forgotten one. On return all earlier changes are written.
func (r *Roster) Save(write func(map[Name][]byte) error) error {
	r.saving.Lock()
	defer r.saving.Unlock()
	r.mu.Lock()
	keys := slices.SortedFunc(maps.Keys(r.unsaved), CompareNames)
	clear(r.unsaved)
	r.mu.Unlock()

	for len(keys) > 0 {
		batch := map[Name][]byte{}
		for size := 0; len(batch) < len(keys) && size < MaxRecord; size += 200 {
			key := keys[len(batch)]
			batch[key] = r.Raw(key)
			size += len(batch[key])
		}
		if err := write(batch); err != nil {
			r.mu.Lock()
			defer r.mu.Unlock()
			for _, key := range keys {
				r.unsaved[key] = true
			}
			return err
		}
		keys = keys[len(batch):]
	}
	return nil
}

// Raw returns a record as it was signed, or nil.
func (r *Roster) Raw(key Name) []byte {
	if rec := r.get(key); rec != nil {
		return rec.raw
	}
	return nil
}

// View returns the roster as it is now. It is the same pointer until a change.
func (r *Roster) View() *View {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.view == nil {
		r.view = newView(r.records)
	}
	return r.view
}
