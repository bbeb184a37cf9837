// Package memory keeps a hub's process small enough for the least Raspberry Pi.
package memory

import (
	"os"
	"runtime/debug"
)

// Limit sets Go's memory limit, unless GOMEMLIMIT has.
func Limit() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(32 << 20)
	}
}
