package mqtt

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

func validFilter(filter string) bool {
	levels := strings.Split(filter, "/")
	for i, level := range levels {
		if strings.ContainsAny(level, "+#") && level != "+" && (level != "#" || i != len(levels)-1) {
			return false
		}
	}
	return filter != "" && len(filter) < 1<<16 && utf8.ValidString(filter) && !strings.ContainsFunc(filter, unicode.IsControl)
}

// splitFilter parts the prefix of a shared subscription, if any, from the levels.
func splitFilter(filter string) (share string, levels []string) {
	levels = strings.Split(filter, "/")
	prefix := map[string]int{"$share": 2, "$queue": 1}[levels[0]]
	if prefix == 0 || prefix >= len(levels) {
		return "", levels
	}
	return strings.Join(levels[:prefix], "/") + "/", levels[prefix:]
}

// matches reports whether a filter selects a topic.
func matches(filter, topic string) bool {
	_, wanted := splitFilter(filter)
	levels := strings.Split(topic, "/")
	for i, want := range wanted {
		if want == "#" {
			return true
		}
		if i == len(levels) || want != "+" && want != levels[i] {
			return false
		}
	}
	return len(wanted) == len(levels)
}

// disjoint returns filters that select all that the given ones do, and no topic
// twice: a broker may send a message once for each filter that matches, and
// nothing tells such copies from a device that repeats itself.
func disjoint(filters []string) (apart []string) {
	for _, filter := range filters {
		for i := 0; i < len(apart); i++ {
			if both, overlap := cover(apart[i], filter); overlap {
				filter, apart, i = both, slices.Delete(apart, i, i+1), -1
			}
		}
		apart = append(apart, filter)
	}
	return apart
}

// cover returns the narrowest filter that selects what two do, if some topic matches both.
func cover(first, second string) (both string, overlap bool) {
	share, a := splitFilter(first)
	otherShare, b := splitFilter(second)
	// A wildcard does not match the broker's own topics, which start with $.
	if share != otherShare || strings.HasPrefix(a[0], "$") != strings.HasPrefix(b[0], "$") {
		return "", false
	}
	var levels []string
	for i := range max(len(a), len(b)) {
		switch {
		case i < len(a) && a[i] == "#", i < len(b) && b[i] == "#":
			return share + strings.Join(append(levels, "#"), "/"), true
		case i >= len(a), i >= len(b):
			return "", false
		case a[i] == b[i]:
			levels = append(levels, a[i])
		case a[i] == "+", b[i] == "+":
			levels = append(levels, "+")
		default:
			return "", false
		}
	}
	return share + strings.Join(levels, "/"), true
}
