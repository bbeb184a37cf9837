// Package kv is the ordered, durable map under a hub's store, made for ten
// years on a small machine with a poor disk.
//
// Writes go to the head, a Badger of a few megabytes. When that is full its
// records move into volumes, plain files that each hold a range of keys, and it
// is emptied. So memory, descriptors, address space and wear do not grow with
// the store. docs/storage.md has the formats and the order of writes.
package kv

import "errors"

// Errors that callers tell apart.
var (
	// ErrFull refuses a write for want of space.
	ErrFull = errors.New("out of space")
	// ErrUnusable says that the files are damaged beyond opening.
	ErrUnusable = errors.New("the store is damaged")
)

// One Write takes up to MaxWrite bytes of keys and values, with OpOverhead
// counted for each op. It refuses more, and changes nothing.
const (
	MaxWrite   = 1 << 20
	OpOverhead = 96
)

// An Op sets a key, or deletes it if Value is nil.
type Op struct{ Key, Value []byte }

// A DB is safe for concurrent use. Reads may return damaged bytes, or miss a
// key, without a word: its user must check.
type DB interface {
	// Get returns a copy of the value, or nil.
	Get(key []byte) []byte
	// Scan visits the keys that have the prefix, from the first not below
	// from, until visit returns false. Visit may keep what it is given.
	Scan(prefix, from []byte, visit func(key, value []byte) bool)
	// Write applies all the ops or none, and returns once they are synced.
	// After a failure that may have left them applied, it refuses every write.
	Write(ops []Op) error
	// Room returns ErrFull when new data should be refused. Some space is
	// still left then for bookkeeping and for deleting. Any other error says
	// why nothing can be written, as when the disk is gone or read-only.
	Room() error
	// Spare is how many bytes healing and tidying may take, and still leave room for new data.
	Spare() int64
	// Size is the space really allocated.
	Size() int64
	// Compact gives the space of deleted keys back to the file system.
	// With little to gain it writes nothing.
	Compact() error
	Close() error
}

// A Disk is where a DB lives.
type Disk interface {
	Open() (DB, error)
	// SetAside moves a closed DB out of the way, never deleting it, so that
	// the next Open starts afresh.
	SetAside() (where string, err error)
	// Wrecks lists the DBs that were set aside and are still there.
	Wrecks() []Wreck
	// Outgrow durably marks the disk as format 2, which programs that know
	// only format 1 refuse. It may be called again.
	Outgrow() error
}

// A Wreck is a DB that was set aside.
type Wreck interface {
	// Remains visits, roughly newest first, what can be read of the keys with a prefix.
	Remains(prefix []byte, visit func(key, value []byte))
	// Salvaged reports whether MarkSalvaged was called, in any run.
	Salvaged() bool
	MarkSalvaged() error
}
