// Package report holds what hubs and collectors tell people, in the JSON
// shapes that scripts rely on.
//
// [Status], [Meters], [Scrub] and [Repair] come from the methods of
// [meshnode/node.Hub] with those names, a [Retirement] from Retire, and a
// [Collection] from Collect or a visit.
package report

import "time"

// Status is a hub's state, as far as the hub knows it.
type Status struct {
	Name       string   `json:"name"`
	ID         string   `json:"id"`
	Neighbours []string `json:"neighbours"`
	Plan       string   `json:"plan"` // empty until there is one
	// Tolerates is how many further losses this hub's protected readings, and
	// those of lost hubs that it holds parity for, would survive now.
	Tolerates           int   `json:"tolerates"`
	Readings            int64 `json:"readings"`
	UnprotectedReadings int64 `json:"unprotected_readings"`
	DataBytes           int64 `json:"data_bytes"`
	ParityBytes         int64 `json:"parity_bytes"`
	CopyBytes           int64 `json:"copy_bytes"`

	Tolerate int      `json:"tolerate"` // as configured
	Addrs    []string `json:"addrs"`    // what to give another hub's --peer
	// Silent names the hubs that were neighbours and are out of reach.
	Silent []string `json:"silent"`
	// Settled is true when the plan fits the live graph and nothing waits to
	// be pushed, folded, rebuilt or put again, or to be weighed for moving after a change.
	Settled bool `json:"settled"`
	// WaitingFor says, a phrase each, what keeps it from being so.
	WaitingFor []string `json:"waiting_for"`
	// AdoptedReadings are other hubs' readings that this one has taken over.
	AdoptedReadings int64 `json:"adopted_readings"`
	// AdoptedBytes, with DataBytes, ParityBytes and CopyBytes, make up the hub's whole column.
	AdoptedBytes int64 `json:"adopted_bytes"`
	// ExpiredReadings are past their retention and not among Readings, but still on the disk.
	ExpiredReadings int64  `json:"expired_readings"`
	DiskBytes       int64  `json:"disk_bytes"` // really allocated
	Version         string `json:"version"`    // of the program
	// HeldUpBy names the hubs whose program is too old for the mesh to give space
	// back, retire hubs or form cells.
	HeldUpBy []string `json:"held_up_by"`
	Retired  bool     `json:"retired"`
	// Refusing says why new data is refused, and is empty when it is taken.
	Refusing string `json:"refusing"`
	// Problems are one-line notices for whoever looks after the hub.
	Problems []string `json:"problems"`
	Hubs     []Hub    `json:"hubs"` // this hub included; in a town, its neighbourhood
	Links    []Link   `json:"links"`
}

// Hub is one entry of the roster.
type Hub struct {
	Name string `json:"name"`
	ID   string `json:"id"`
	Lost bool   `json:"lost"` // no chain of links leads to it
	// Healed is true of a lost hub whose readings others have adopted.
	Healed bool `json:"healed"`
	// WaitsUntil is when a lost hub is healed at the latest, if the one that reports stays on. It is zero once the wait is over.
	WaitsUntil time.Time `json:"waits_until,omitzero"`
	// Holders are the ids of the hubs that hold its parity under its latest plan.
	Holders []string `json:"holders"`
	// Its numbers of symbols under the plan.
	DataSymbols   int `json:"data_symbols"`
	ParitySymbols int `json:"parity_symbols"`
	// OtherCell is true of a hub outside the cell of the one that reports. It is given no holders or symbols.
	OtherCell bool `json:"other_cell,omitempty"`
}

// Link joins two hubs, given by id.
type Link struct {
	A  string `json:"a"`
	B  string `json:"b"`
	Up bool   `json:"up"` // false when only one end still claims it
}

// Scrub is the outcome of checking a hub's column.
type Scrub struct {
	Segments    int64    `json:"segments"`     // checked
	ParityBytes int64    `json:"parity_bytes"` // checked against their sources
	Damaged     int      `json:"damaged"`
	Mended      int      `json:"mended"`
	Problems    []string `json:"problems"` // what is left unchecked or unmended
}

// Repair is the outcome of asking a mesh to heal now.
type Repair struct {
	Healed   []string `json:"healed"`   // lost hubs whose readings are adopted
	Problems []string `json:"problems"` // what is left undone
}

// Retirement is the outcome of taking hubs out of a mesh.
type Retirement struct {
	Retired []string `json:"retired"` // hubs that nothing rests on any longer
	// WrittenOff says, a line for each of those, which readings were lost for good.
	WrittenOff []string `json:"written_off"`
	// Unrebuildable are the hubs that only a write-off can retire, unless another hub returns.
	Unrebuildable []string `json:"unrebuildable"`
	Problems      []string `json:"problems"` // which readings could not be rebuilt, or what else is left undone
}

// NoLink is the problem of a hub that is alone.
const NoLink = "this hub has no link, so new readings are not protected"
