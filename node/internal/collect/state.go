package collect

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

const stateVersion = 1

// State is what earlier collections have delivered. The zero value is empty.
type State struct {
	got span.Set
	// solved says, by hub and plan, how far a stream holds only segments in got.
	solved map[ident.ID]map[roster.Name]uint64
}

func (s *State) solvedOf(id ident.ID) map[roster.Name]uint64 {
	if s.solved == nil {
		s.solved = map[ident.ID]map[roster.Name]uint64{}
	}
	if s.solved[id] == nil {
		s.solved[id] = map[roster.Name]uint64{}
	}
	return s.solved[id]
}

type solvedEntry struct {
	hub ident.ID
	end roster.End
}

// Code describes the state to a coder.
func (s *State) Code(c *codec.Coder) {
	s.got.Code(c)
	var entries []solvedEntry
	for _, id := range ident.Sorted(s.solved) {
		for _, plan := range slices.SortedFunc(maps.Keys(s.solved[id]), roster.CompareNames) {
			entries = append(entries, solvedEntry{id, roster.End{Plan: plan, Offset: s.solved[id][plan]}})
		}
	}
	codec.List(c, &entries, 1<<24, func(e *solvedEntry, c *codec.Coder) {
		e.hub.Code(c)
		e.end.Code(c)
		if c.Decoding() {
			s.solvedOf(e.hub)[e.end.Plan] = e.end.Offset
		}
	})
}

type stateJSON struct {
	Version   int    `json:"version"`
	Collected []byte `json:"collected"`
	// Checksum matters because a damaged state would skip readings without a word.
	Checksum uint32 `json:"checksum"`
}

// MarshalJSON writes the state with its version.
func (s State) MarshalJSON() ([]byte, error) {
	b := codec.Append(nil, &s)
	return json.Marshal(stateJSON{stateVersion, b, crc32.ChecksumIEEE(b)})
}

// UnmarshalJSON refuses a state that is damaged or of an unknown version.
func (s *State) UnmarshalJSON(text []byte) error {
	var j stateJSON
	if err := json.Unmarshal(text, &j); err != nil {
		return err
	}
	if j.Version != stateVersion {
		return fmt.Errorf("collection state version %d is unknown; this program reads version %d", j.Version, stateVersion)
	}
	if j.Checksum != crc32.ChecksumIEEE(j.Collected) {
		return errors.New("the collection state is damaged")
	}
	var read State
	if err := codec.Decode(j.Collected, &read); err != nil {
		return fmt.Errorf("the collection state is damaged: %w", err)
	}
	*s = read
	return nil
}
