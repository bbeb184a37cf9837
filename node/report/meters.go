package report

import "time"

// Meters is the table of a mesh's meters.
type Meters struct {
	// Complete is false when some hub's meters may be left out or counted short.
	Complete bool    `json:"complete"`
	Meters   []Meter `json:"meters"` // by hub and name
	// Notices tell of hubs that need attention or are not listed in full, one a line.
	Notices []string  `json:"notices"`
	Asked   time.Time `json:"asked"`
}

// Meter is one meter of one hub.
type Meter struct {
	Hub   string `json:"hub"`
	HubID string `json:"hub_id"`
	// Meter is empty for readings that cannot be told apart by meter. A flag says why.
	Meter string `json:"meter"`
	// First and Last are times of readings.
	First    time.Time `json:"first,omitzero"`
	Last     time.Time `json:"last,omitzero"`
	Readings int64     `json:"readings"` // as stored, repeats included
	// Values are those of the last reading, as far as they are at hand.
	Values []MeterValue `json:"values,omitempty"`
	Gaps   []Gap        `json:"gaps,omitempty"` // the longest few, in order
	Flags  []Flag       `json:"flags"`
	Notes  []string     `json:"notes"` // each flag in words
}

// MeterValue is a value as text, digit for digit.
type MeterValue struct {
	Name string `json:"name"`
	Text string `json:"text"`
}

// Gap is the times of two readings between which some are missing.
type Gap struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

// Flag is something to know about a meter or its hub.
type Flag string

// The flags.
const (
	FlagSilent     Flag = "silent"
	FlagGaps       Flag = "gaps"
	FlagClock      Flag = "clock"       // the meter's, against its hub's
	FlagHubClock   Flag = "hub_clock"   // against that of whoever asked
	FlagRefusing   Flag = "refusing"    // the hub takes no new readings
	FlagOldVersion Flag = "old_version" // another hub runs a later one
	FlagLost       Flag = "lost"        // the row is from a neighbour or an adopter
	FlagRetired    Flag = "retired"
	FlagSealed     Flag = "sealed"
	FlagUnlisted   Flag = "unlisted" // too many meters for one hub's summary, or segments that do not decode
	FlagCounting   Flag = "counting" // the hub has readings that it has yet to count
)
