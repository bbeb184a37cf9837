package report

import "time"

// Collection is the outcome of a collection.
type Collection struct {
	// Complete is false when a protected reading may be missing.
	Complete bool      `json:"complete"`
	Hubs     []Outcome `json:"hubs"`
	// Notices name hubs at fault, shared names and the like, one a line.
	Notices      []string `json:"notices"`
	FetchedBytes int64    `json:"fetched_bytes"`
}

// Outcome says how one hub's readings were collected.
type Outcome struct {
	Name     string `json:"name"`
	ID       string `json:"id"`
	Source   Source `json:"source"`
	Readings int64  `json:"readings"` // in the segments delivered, repeats included
	// Last is the time of the latest reading delivered; zero if there was none.
	Last time.Time `json:"last,omitzero"`
	// Detail says what is missing, if anything.
	Detail string `json:"detail,omitempty"`
}

// Source says where a hub's readings came from.
type Source string

// The sources.
const (
	Direct  Source = "direct"  // all from the hub itself
	Rebuilt Source = "rebuilt" // some or all from parity, copies or an adopter
	Missing Source = "missing" // some protected readings may be missing
)
