// Package reading defines what a meter reports and the limits on it.
//
// A [Reading] is what [meshnode/node.Hub.Put] takes and a collection gives back.
// Its numbers are text, so 1204.500 comes back as 1204.500. [Reading.Validate]
// says beforehand whether a hub would take one.
package reading

import "time"

// A Reading is a meter, an instant, and named values kept digit for digit.
type Reading struct {
	Meter  string
	Time   time.Time // kept to the nanosecond; the zone is not kept
	Values []Value   // in the order given; names are unique
	// Received is the hub's clock when the reading arrived, kept to the second.
	Received time.Time
}

// A Value is one named field of a reading.
type Value struct {
	Name string
	Kind Kind
	// Text is a JSON number's digits, any UTF-8 text, "true" or "false", or
	// empty for Null. Numbers stay text so that none passes through a float.
	Text string
}

// Kind says how to read a Value's text.
type Kind uint8

// The kinds of value. Segments store these numbers.
const (
	Number Kind = iota
	Text
	Bool
	Null
)

// Limits on one reading, far above any meter's needs.
const (
	MaxValues    = 1024
	MaxNameBytes = 256      // of a meter's or a value's name
	MaxBytes     = 64 << 10 // all names and texts together
)

// Origin names the hub that first stored a reading.
type Origin struct {
	Name string `json:"name"`
	ID   string `json:"id"` // libp2p peer id
}
