package export

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"meshnode/internal/output"
)

// MaxStateBytes bounds a collector's state.
const MaxStateBytes = 16 << 20

const stateVersion = 1

// savedState is the content of a state file.
type savedState struct {
	Version int `json:"meshnode_state"`
	// Scope holds the filters that look inside segments. The state counts a
	// segment as done even if they dropped some of it, so it is right for no others.
	Scope     string          `json:"scope"`
	Delivered json.RawMessage `json:"delivered"`
}

// scope spells the job's filters as their flags.
func (j Job) scope() string {
	var flags []string
	for _, meter := range slices.Compact(slices.Sorted(slices.Values(j.Meters))) {
		flags = append(flags, fmt.Sprintf("--meter %q", meter))
	}
	if !j.From.IsZero() {
		flags = append(flags, "--from "+j.From.UTC().Format(time.RFC3339Nano))
	}
	if !j.To.IsZero() {
		flags = append(flags, "--to "+j.To.UTC().Format(time.RFC3339Nano))
	}
	if flags == nil {
		return "no --meter, --from or --to"
	}
	return strings.Join(flags, " ")
}

// readState returns nil if there has been no run yet.
func readState(path, scope string) (json.RawMessage, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("state file: %w", err)
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, MaxStateBytes))
	if err != nil {
		return nil, fmt.Errorf("state file: %w", err)
	}
	delivered, err := decodeState(text, scope)
	if err != nil {
		return nil, fmt.Errorf("state file %s %w", path, err)
	}
	return delivered, nil
}

func decodeState(text []byte, scope string) (json.RawMessage, error) {
	if len(text) == 0 { // as touch and mktemp leave it
		return nil, nil
	}
	var s savedState
	err := json.Unmarshal(text, &s)
	switch {
	case s.Version != 0 && s.Version != stateVersion:
		return nil, fmt.Errorf("has the unknown version %d: this meshnode reads version %d", s.Version, stateVersion)
	case err != nil || s.Version == 0 || s.Delivered == nil:
		return nil, errors.New("is damaged, or is not a state file: name a new one to collect everything again")
	case s.Scope != scope:
		return nil, fmt.Errorf("was made with %s, and this run has %s: give each filter a state file of its own", s.Scope, scope)
	}
	return s.Delivered, nil
}

func writeState(f *output.File, scope string, delivered json.RawMessage) error {
	if err := json.NewEncoder(f).Encode(savedState{stateVersion, scope, delivered}); err != nil {
		return err
	}
	return f.Commit()
}
