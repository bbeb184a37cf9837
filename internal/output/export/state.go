package export

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/table"
)

// MaxStateBytes bounds a collector's state.
const MaxStateBytes = 16 << 20

// A place that owes readings has version 2, since a reader of version 1 would skip them.
const plainVersion, owingVersion = 1, 2

// A Place says how far earlier runs have got. It is the content of a state file.
type Place struct {
	Version int `json:"meshnode_state"`
	// Scope holds the filters that look inside segments. The state counts a
	// segment as done even if they dropped some of it, so it is right for no others.
	Scope     string          `json:"scope"`
	Delivered json.RawMessage `json:"delivered"`
	Owed      []*owed         `json:"owed,omitempty"`
	Fields    output.Fields   `json:"fields,omitempty"`
	Appending *stretch        `json:"appending,omitempty"`
	// Stale holds delivered readings whose totals could not be worked out in full.
	Stale changes `json:"stale,omitempty"`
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

// scopeOf is the scope of totals, or of readings if the shape has no span.
func (j Job) scopeOf(shape table.Shape) string {
	if shape.Every.IsZero() {
		return j.scope()
	}
	scope := fmt.Sprintf("%s%s --tz %s;", everyFlag, &shape.Every, cmp.Or(shape.Zone, time.UTC))
	if shape.Stat != "" {
		scope += " --stat " + string(shape.Stat)
	}
	if shape.Coverage {
		scope += " --coverage"
	}
	if shape.WrapsAt.Sign() != 0 {
		scope += " --wraps-at " + shape.WrapsAt.String()
	}
	if shape.EndStamps {
		scope += " --stamps end"
	}
	return scope + " " + j.scope()
}

const everyFlag = "--every "

// Grid says what kind of rows a scope gives. Rows of different kinds must not be added up.
func Grid(scope string) string {
	if !strings.HasPrefix(scope, everyFlag) {
		return "readings"
	}
	grid, _, _ := strings.Cut(scope, ";")
	return "totals by " + grid
}

// readPlace takes an empty path, or a file that is not there, for a first run.
func readPlace(path, scope string) (*Place, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return DecodePlace(nil, scope)
	} else if err != nil {
		return nil, fmt.Errorf("state file: %w", err)
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, MaxStateBytes))
	if err != nil {
		return nil, fmt.Errorf("state file: %w", err)
	}
	place, err := DecodePlace(text, scope)
	if err != nil {
		return nil, fmt.Errorf("state file %s %w", path, err)
	}
	return place, nil
}

// DecodePlace undoes Encode. An empty text, as touch and mktemp leave it, is the
// place before a first run. An error reads on from the name of where it is kept.
func DecodePlace(text []byte, scope string) (*Place, error) {
	p := &Place{Fields: output.Fields{}}
	if len(text) == 0 {
		p.Scope = scope
		return p, nil
	}
	err := json.Unmarshal(text, p)
	hasHoles := slices.Contains(p.Owed, nil) || slices.Contains(slices.Collect(maps.Values(p.Stale)), nil)
	switch {
	case p.Version != 0 && p.Version != plainVersion && p.Version != owingVersion:
		return nil, fmt.Errorf("has the unknown version %d: this meshnode reads versions %d and %d", p.Version, plainVersion, owingVersion)
	case err != nil || p.Version == 0 || p.Delivered == nil || hasHoles:
		return nil, errors.New("is damaged, or is not a state file: name a new one to collect everything again")
	case p.Scope != scope:
		return nil, fmt.Errorf("was made with %s, and this run has %s: give each filter a state file of its own", p.Scope, scope)
	case string(p.Delivered) == "null":
		p.Delivered = nil
	}
	return p, nil
}

// Encode returns a line of JSON.
func (p Place) Encode() ([]byte, error) {
	if p.Version = plainVersion; len(p.Owed) > 0 {
		p.Version = owingVersion
	}
	text, err := json.Marshal(p)
	return append(text, '\n'), err
}

func (p Place) writeTo(f *output.File) error {
	text, err := p.Encode()
	if err != nil {
		return err
	}
	if _, err := f.Write(text); err != nil {
		return err
	}
	return f.Commit()
}
