package store

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"strings"

	"meshnode/internal/kv"
)

// A Reader is a database that cannot be written to.
type Reader interface {
	Get(key []byte) []byte
	Scan(prefix, from []byte, visit func(key, value []byte) bool)
	Room() error
	Spare() int64
	Size() int64
}

// A journal is the commits that the driver has yet to write. Reads see them, so
// nothing is ever undone: a commit that the disk refuses waits, and so does
// whatever rests on it.
type journal struct {
	db      Reader
	commits [][]kv.Op
	latest  map[string][]byte // by key; nil is a deletion
	entered int               // commits that are in latest; most are written before anything is read
	offered int               // commits that Unwritten last returned
	written uint64            // commits in this run
	refusal error
}

func (j *journal) append(ops []kv.Op) { j.commits = append(j.commits, ops) }

// enter brings latest up to date.
func (j *journal) enter() {
	for ; j.entered < len(j.commits); j.entered++ {
		if j.latest == nil {
			j.latest = map[string][]byte{}
		}
		for _, op := range j.commits[j.entered] {
			j.latest[string(op.Key)] = op.Value
		}
	}
}

func sizeOf(ops []kv.Op) (n int) {
	for _, op := range ops {
		n += len(op.Key) + len(op.Value) + kv.OpOverhead
	}
	return n
}

// Unwritten returns the oldest commits, as many as fit one write, or nil.
func (j *journal) Unwritten() []kv.Op {
	j.offered = min(len(j.commits), 1)
	if j.offered == 0 {
		return nil
	}
	for size := sizeOf(j.commits[0]); j.offered < len(j.commits); j.offered++ {
		size += sizeOf(j.commits[j.offered])
		if size > kv.MaxWrite {
			break
		}
	}
	if j.offered == 1 {
		return j.commits[0]
	}
	return lastOfEach(slices.Concat(j.commits[:j.offered]...))
}

// lastOfEach sorts changes in place, and keeps only the last to each key.
func lastOfEach(ops []kv.Op) []kv.Op {
	slices.Reverse(ops)
	slices.SortStableFunc(ops, func(a, b kv.Op) int { return bytes.Compare(a.Key, b.Key) })
	return slices.CompactFunc(ops, func(a, b kv.Op) bool { return bytes.Equal(a.Key, b.Key) })
}

// Written takes the outcome of writing what Unwritten returned.
func (j *journal) Written(err error) {
	j.refusal = err
	if err != nil {
		return
	}
	j.written += uint64(j.offered)
	j.commits, j.latest, j.entered = slices.Delete(j.commits, 0, j.offered), nil, 0
}

// Synced reports whether every commit is on the disk.
func (j *journal) Synced() bool { return len(j.commits) == 0 }

// A Ticket stands for all commits up to some moment.
type Ticket uint64

// Ticket returns one for the commits so far.
func (j *journal) Ticket() Ticket { return Ticket(j.written + uint64(len(j.commits))) }

// Durable reports whether a ticket's commits are on the disk.
func (j *journal) Durable(t Ticket) bool { return uint64(t) <= j.written }

// Refusal is why the disk did not take the last write, or nil. Until it does,
// what can wait should not be committed.
func (j *journal) Refusal() error { return j.refusal }

// Room returns an error when new data should be refused.
func (j *journal) Room() error {
	if j.refusal != nil {
		return j.refusal
	}
	return j.db.Room()
}

// Spare is how many bytes healing and tidying may take.
func (j *journal) Spare() uint64 { return uint64(j.db.Spare()) }

// Size is the space that is really allocated.
func (j *journal) Size() int64 { return j.db.Size() }

func (j *journal) get(key []byte) []byte {
	j.enter()
	if value, ok := j.latest[string(key)]; ok {
		return slices.Clone(value)
	}
	return j.db.Get(key)
}

// Scan visits records, damaged ones too, in order from a key on.
func (j *journal) Scan(prefix, from []byte, visit func(key, sealed []byte) bool) {
	if j.Synced() {
		j.db.Scan(prefix, from, visit)
		return
	}
	j.enter()
	var keys []string
	for key := range maps.Keys(j.latest) {
		if strings.HasPrefix(key, string(prefix)) && key >= string(from) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	more := true
	next := func() {
		if value := j.latest[keys[0]]; value != nil {
			more = visit([]byte(keys[0]), slices.Clone(value))
		}
		keys = keys[1:]
	}
	j.db.Scan(prefix, from, func(key, sealed []byte) bool {
		for more && len(keys) > 0 && keys[0] <= string(key) {
			next()
		}
		if _, changed := j.latest[string(key)]; more && !changed {
			more = visit(key, sealed)
		}
		return more
	})
	for more && len(keys) > 0 {
		next()
	}
}

// MayRecover reports whether a write was refused for want of room, and there is some now.
func (j *journal) MayRecover() bool { return errors.Is(j.refusal, kv.ErrFull) && j.db.Room() == nil }
