package mqtt

import "time"

// A stallWatch notices a broker that sends no more until it is acknowledged.
// Brokers do not say what their window is. With one of 20 and a flush every ten
// seconds only two messages a second would get through, and the broker would
// drop the rest once its queue was full.
type stallWatch struct {
	due   <-chan time.Time
	peak  int // the most that were owed
	acked time.Time
}

// leastWindow is the fewest unacknowledged messages that are taken for a stall with no other sign of one.
const leastWindow = 10

func (w *stallWatch) received(owed int) {
	w.due = nil
	if wait, suspect := w.patience(owed, time.Since(w.acked)); suspect {
		w.due = time.After(wait)
	}
	w.peak = max(w.peak, owed)
}

// patience is how long a silence must last to be a stall. A window that fills
// right after an acknowledgement shows that more is queued.
func (w *stallWatch) patience(owed int, sinceAck time.Duration) (wait time.Duration, suspect bool) {
	// A wide window once is no promise: some brokers overshoot their own, and then return to it.
	if sinceAck < 250*time.Millisecond && owed >= min(w.peak, leastWindow) {
		return 50 * time.Millisecond, true
	}
	return time.Second, owed >= leastWindow
}

func (w *stallWatch) acknowledged() { w.due, w.acked = nil, time.Now() }
