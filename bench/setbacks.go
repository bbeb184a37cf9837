package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"sync"
)

// setbackKinds are the hubs' log messages for a wait that ran out, after which work
// is done again. A packet that is repeated is none: its call is still served once.
var setbackKinds = map[string]string{
	"call stood still":                  "calls given up",
	"link down":                         "link ends dropped",
	"sending spare copies past a stall": "spare copies sent round a slow holder",
}

// setbacks counts those that concern a running hub.
type setbacks struct {
	mu     sync.Mutex
	counts figures
	killed []string
}

func (s *setbacks) excuse(hub string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.killed = append(s.killed, hub)
}

// take returns the counts by kind, and starts afresh.
func (s *setbacks) take() (counts figures) {
	s.mu.Lock()
	defer s.mu.Unlock()
	counts, s.counts = s.counts, nil
	return counts
}

// note reports whether the line is worth showing.
func (s *setbacks) note(line []byte) bool {
	var entry struct{ Level, Msg, Hub string }
	if json.Unmarshal(line, &entry) != nil {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	kind := setbackKinds[entry.Msg]
	if kind == "" || slices.Contains(s.killed, entry.Hub) {
		return entry.Level != "DEBUG" && entry.Level != "INFO"
	}
	if s.counts == nil {
		s.counts = figures{}
	}
	s.counts[kind]++
	return true
}

// A hubLog takes one hub's log, in JSON.
type hubLog struct {
	setbacks *setbacks
	begun    []byte
}

func (l *hubLog) Write(p []byte) (int, error) {
	for l.begun = append(l.begun, p...); ; {
		line, rest, whole := bytes.Cut(l.begun, []byte("\n"))
		if !whole {
			return len(p), nil
		}
		if l.begun = rest; l.setbacks.note(line) {
			fmt.Fprintf(os.Stderr, "%s\n", line)
		}
	}
}
