package policy

import "time"

// Timeouts are all the waits that follow from --settle, --repair-after and --wait-for.
type Timeouts struct {
	// Tick is the pause between a hub's steps while it is busy.
	Tick time.Duration

	// These count from when a hub went out of reach, and the first also from when a gap was announced.
	Late       time.Duration // readings that have no margin without it are put again
	Due        time.Duration // it is adopted, and others stop counting on its parity
	Search     time.Duration // in a town, it is looked for beyond the horizon
	Overdue    time.Duration // any neighbour adopts it, however weak
	Abandoned  time.Duration // its parity is no longer kept in case it returns
	SparesKept time.Duration // its adopter stops claiming it for the sake of spare copies

	// SearchAgain is the first pause between two searches.
	SearchAgain time.Duration
	// Claim is how long one lingers, for hubs that are slower to drop their part.
	Claim time.Duration
	// Audit is the longest pause between audits, which must keep up with hubs that are abandoned.
	Audit time.Duration
	// SaveAge keeps a crash from setting the hub's age back by much.
	SaveAge time.Duration
}

// NewTimeouts fills in the table.
func NewTimeouts(settle, repairAfter, waitFor time.Duration) Timeouts {
	tick := min(max(settle/5, 20*time.Millisecond), time.Second)
	due := max(repairAfter, waitFor)
	overdue := sum(due, times(2, repairAfter))
	abandoned := max(overdue, times(30, repairAfter))
	return Timeouts{
		Tick:        tick,
		Late:        repairAfter,
		Due:         due,
		Search:      times(2, repairAfter),
		Overdue:     overdue,
		Abandoned:   abandoned,
		SparesKept:  sum(abandoned, times(30, repairAfter)),
		SearchAgain: repairAfter / 2,
		Claim:       sum(repairAfter, 10*tick),
		Audit:       min(times(15, repairAfter), 24*time.Hour),
		SaveAge:     min(repairAfter/4, 10*time.Minute),
	}
}

// Backoff returns a pause that doubles with each failure, up to a limit.
func Backoff(first time.Duration, failures int, limit time.Duration) time.Duration {
	return min(times(1<<min(failures, 30), first), limit)
}

// A --repair-after of ten years, which is a way to say never, must not come round to a short time.
func times(n, d time.Duration) time.Duration { return min(d, Never/n) * n }

func sum(a, b time.Duration) time.Duration { return a + min(b, Never-max(a, 0)) }
