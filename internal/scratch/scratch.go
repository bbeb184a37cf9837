// Package scratch makes temporary files that cannot outlive the process.
package scratch

import (
	"fmt"
	"os"
)

// File returns an empty, private file in dir, or in the system's temporary
// folder if dir is empty. It has no name, so closing it frees its space.
func File(dir string) (*os.File, error) {
	f, err := os.CreateTemp(dir, ".meshnode-*")
	if err != nil {
		return nil, fmt.Errorf("making a temporary file: %w", err)
	}
	if err := os.Remove(f.Name()); err != nil {
		f.Close()
		return nil, fmt.Errorf("unlinking a temporary file: %w", err)
	}
	return f, nil
}
