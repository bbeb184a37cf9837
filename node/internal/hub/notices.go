package hub

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
)

// notices are what is wrong now, one for each topic. Each is logged as it begins.
type notices struct {
	log *slog.Logger

	lines map[string]string
}

// set replaces a topic's line; an empty one ends it.
func (n *notices) set(topic, line string) {
	if line == "" {
		delete(n.lines, topic)
		return
	}
	if n.lines == nil {
		n.lines = map[string]string{}
	}
	if n.lines[topic] == "" {
		n.log.Error(line)
	}
	n.lines[topic] = line
}

func (n *notices) setError(topic, what string, err error) {
	if err == nil {
		n.set(topic, "")
	} else {
		n.set(topic, fmt.Sprintf("%s: %v", what, err))
	}
}

func (n *notices) list() []string {
	return slices.Sorted(maps.Values(n.lines))
}
