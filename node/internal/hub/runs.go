package hub

// A run's id is the number of its start, which keeps a hub's runs in order, and
// then random bits, which tell apart two runs that a restored disk numbers alike.
// The number takes 16 bits at first, as in every release, and then 32: a hub that
// cannot come up is started 17,000 times a day.
const (
	narrowStarts = 0xf000
	firstWide    = narrowStarts << 16
	lastWide     = 1<<32 - 1
)

func runOf(start, random uint64) uint64 {
	if start < narrowStarts {
		return start<<48 | random>>16
	}
	return min(firstWide+start-narrowStarts, lastWide)<<32 | random>>32
}

// startOf is the latest start whose runs may sort before or with this one.
func startOf(run uint64) uint64 {
	if run>>48 < narrowStarts {
		return run >> 48
	}
	return narrowStarts + run>>32 - firstWide
}

// beginRun counts a start, and returns an id beyond the last run that stored anything. The
// count alone may be behind that: its disk was restored, or a release had let it wrap.
func (m *memory) beginRun(lastStored, random uint64) uint64 {
	m.Starts = max(m.Starts, startOf(lastStored)) + 1
	return runOf(m.Starts, random)
}
