package kv

import (
	"os"
	"syscall"
)

// reserveBlocks allocates without writing, which spares the card.
func reserveBlocks(file *os.File, size int64) error {
	return syscall.Fallocate(int(file.Fd()), 0, 0, size)
}
