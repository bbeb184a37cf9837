// Package tcp fits a TCP connection to a slow, lossy radio. It reads from the
// kernel what the connection delivers, and paces bulk data by that.
package tcp

import "time"

// Stats are the kernel's account of what one end has sent.
type Stats struct {
	Known          bool  // if not, the rest is zero
	Acked, Unacked int64 // bytes
	// Sent counts segments with data, and Resent those of them that were repeats.
	Sent, Resent uint32
	// Retries is how often the oldest unacknowledged segment has timed out.
	Retries     uint32
	RTT, MinRTT time.Duration
}
