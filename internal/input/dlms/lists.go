package dlms

import (
	"fmt"
	"slices"
	"strings"
)

const (
	clockCode    = "0-0:1.0.0"
	listNameCode = "1-0:0.2.129"
	serialCode   = "0-0:96.1.0"
	// The lists of the Norwegian HAN port (NEK 399), by the start of their names.
	aidon    = "AIDON"
	kaifa    = "KFM_"
	kamstrup = "Kamstrup_"
)

// An entry is a value and what the message says of it.
type entry struct {
	code   string // empty if it has none
	value  datum
	scale  scale
	scaled bool
}

// entriesOf finds the entries in any of the ways that meters lay them out.
func entriesOf(items []datum) []entry {
	if entries, ok := described(items); ok {
		return entries
	}
	entries := paired(items)
	if !slices.ContainsFunc(entries, func(e entry) bool { return e.code != "" }) {
		for i, code := range kaifaCodes(entries) {
			entries[i].code = code
		}
	}
	return entries
}

// described reads a list that starts with its own table of contents, as Landis+Gyr's may.
func described(items []datum) (entries []entry, ok bool) {
	const scalerAttribute = 3
	if len(items) == 0 || items[0].kind != array {
		return nil, false
	}
	// The table may list itself.
	table, values := items[0].items, items[1:]
	if len(table) == len(items) {
		table = table[1:]
	}
	if len(table) != len(values) || len(table) == 0 {
		return nil, false
	}
	for i, row := range table {
		if len(row.items) != 4 || row.items[1].code() == "" || row.items[2].kind != integer8 {
			return nil, false
		}
		code, attribute := row.items[1].code(), row.items[2].bytes[0]
		s, isScale := values[i].scale()
		switch at := slices.IndexFunc(entries, func(e entry) bool { return e.code == code }); {
		case isScale && at >= 0:
			entries[at].scale, entries[at].scaled = s, true
		case values[i].isCollection():
			entries = append(entries, paired(values[i].items)...)
		case attribute >= scalerAttribute:
			entries = append(entries, entry{code: fmt.Sprintf("%s/%d", code, attribute), value: values[i]})
		case values[i].code() != code:
			entries = append(entries, entry{code: code, value: values[i]})
		}
	}
	return entries, true
}

// paired gives each code the value after it, and each value the scale after it.
func paired(items []datum) (entries []entry) {
	code := ""
	for i, d := range items {
		s, isScale := d.scale()
		switch {
		case isScale && i > 0 && items[i-1].number() != "":
			last := &entries[len(entries)-1]
			last.scale, last.scaled = s, true
		case d.isCollection():
			inner := paired(d.items)
			if code != "" && len(inner) == 1 && inner[0].code == "" {
				inner[0].code = code
			}
			entries, code = append(entries, inner...), ""
		case d.code() != "" && (code == "" || d.bytes[5] == 255):
			code = d.code()
		case code != "" && d.kind == integer8 && i+1 < len(items) && items[i+1].number() != "":
			// It is the number of the attribute whose value follows.
		default:
			entries, code = append(entries, entry{code: code, value: d}), ""
		}
	}
	return entries
}

// kaifaCodes returns the codes of Kaifa's lists, in which a value's place says what it is.
func kaifaCodes(entries []entry) []string {
	const (
		head   = listNameCode + " " + serialCode + " 0-0:96.1.7 1-0:1.7.0 1-0:2.7.0 1-0:3.7.0 1-0:4.7.0 "
		single = head + "1-0:31.7.0 1-0:32.7.0 "
		three  = head + "1-0:31.7.0 1-0:51.7.0 1-0:71.7.0 1-0:32.7.0 1-0:52.7.0 1-0:72.7.0 "
		hourly = clockCode + " 1-0:1.8.0 1-0:2.8.0 1-0:3.8.0 1-0:4.8.0"
	)
	if isKaifaPower(entries) {
		return []string{"1-0:1.7.0"}
	}
	for _, list := range []string{single, three, single + hourly, three + hourly} {
		if codes := strings.Fields(list); len(codes) == len(entries) && strings.HasPrefix(listName(entries), kaifa) {
			return codes
		}
	}
	return nil
}

// isKaifaPower knows the shortest list, which is one bare number.
func isKaifaPower(entries []entry) bool {
	const unsigned32 = 6
	return len(entries) == 1 && entries[0].value.kind == unsigned32
}

// listName returns the text that a Nordic list starts with.
func listName(entries []entry) string {
	if len(entries) == 0 {
		return ""
	}
	return string(entries[0].value.bytes)
}

// impliedScale returns the scale that a maker's list does not send. Where none
// is known, a value stays as it was sent and gets no unit.
func impliedScale(list, code string) scale {
	var c, d, e int
	if n, _ := fmt.Sscanf(code, "1-0:%d.%d.%d", &c, &d, &e); n != 3 || c > 80 {
		return scale{}
	}
	type quantity struct{ c, d int }
	var scales map[quantity]scale
	switch {
	case strings.HasPrefix(list, kaifa):
		scales = map[quantity]scale{{1, 7}: {0, "W"}, {3, 7}: {0, "var"}, {1, 8}: {0, "Wh"}, {3, 8}: {0, "varh"},
			{11, 7}: {-3, "A"}, {12, 7}: {-1, "V"}}
	case strings.HasPrefix(list, kamstrup):
		scales = map[quantity]scale{{1, 7}: {0, "W"}, {3, 7}: {0, "var"}, {1, 8}: {1, "Wh"}, {3, 8}: {1, "varh"},
			{11, 7}: {-2, "A"}, {12, 7}: {0, "V"}, {13, 7}: {-2, ""}}
	}
	// Phases repeat the totals' codes, and export follows import.
	c %= 20
	if c == 2 || c == 4 {
		c--
	}
	return scales[quantity{c, d}]
}
