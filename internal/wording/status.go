// Package wording puts what hubs and collectors report into plain words, for
// the terminal and the status page alike.
package wording

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"

	"meshnode/node/report"
	"meshnode/topology"
)

// Count returns "1 reading" or "5,760 readings".
func Count[N int | int64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// Size returns "11 kB".
func Size(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) }

// Printable escapes control characters, so that a name from another hub can
// neither start a line nor steer a terminal.
func Printable(text string) string {
	if !strings.ContainsFunc(text, unicode.IsControl) {
		return text
	}
	quoted := strconv.Quote(text)
	return quoted[1 : len(quoted)-1]
}

// some lists names, and counts those that would not fit a line or two.
func some(names []string) string {
	if len(names) > 20 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:16], ", "), len(names)-16)
	}
	return strings.Join(names, ", ")
}

// Level says how much attention a hub needs.
type Level string

// The levels.
const (
	Good Level = "good"
	Warn Level = "warn"
	Bad  Level = "bad"
)

// Margin says in a sentence how many more losses the hub's readings would survive.
func Margin(s report.Status) (string, Level) {
	if s.Retired {
		return "This hub is retired, and takes no more readings.", Warn
	}
	level := Good
	switch {
	case s.Refusing != "", s.Tolerates <= 0:
		level = Bad
	case s.Tolerates < s.Tolerate, len(Notices(s)) > 0:
		level = Warn
	}
	asked := ""
	if s.Tolerates < s.Tolerate {
		asked = fmt.Sprintf(" The aim is %d.", s.Tolerate)
	}
	more := "hub"
	if slices.ContainsFunc(s.Hubs, func(h report.Hub) bool { return h.Lost }) {
		more = "further hub"
	}
	switch {
	case s.Tolerates > 0:
		return fmt.Sprintf("Protected readings survive the loss of any %s.%s", Count(s.Tolerates, more), asked), level
	case len(s.Neighbours) == 0:
		return "No margin: this hub has no neighbour to protect its readings.", level
	}
	return "No margin: the loss of one " + more + " could lose readings." + asked, level
}

// Notices lists what whoever looks after the hub should know.
func Notices(s report.Status) []string {
	notices := []string{}
	if s.Refusing != "" && !slices.ContainsFunc(s.Problems, func(p string) bool { return strings.Contains(p, s.Refusing) }) {
		notices = append(notices, "New readings are refused: "+s.Refusing)
	}
	var lost []string
	var until time.Time
	for _, h := range s.Hubs {
		if !h.Lost || h.Healed {
			continue
		}
		if slices.ContainsFunc(s.Hubs, func(other report.Hub) bool { return other.Name == h.Name && !other.Lost }) {
			h.Name = "the earlier " + h.Name
		}
		lost = append(lost, h.Name)
		if h.WaitsUntil.After(until) {
			until = h.WaitsUntil
		}
	}
	if len(lost) > 0 && !s.Retired { // the others refuse its links, and are not lost
		notices = append(notices, "Lost and not yet healed: "+some(lost))
		if !until.IsZero() {
			notices = append(notices, "The mesh waits for a return until "+until.Format("2 January 2006, 15:04 MST")+
				" at the latest. To heal now, run meshnode repair.")
		}
	}
	return append(notices, s.Problems...)
}

// Waiting says why stored readings are not protected yet.
func Waiting(s report.Status) string {
	why := "its neighbours have yet to acknowledge " + Count(s.UnprotectedReadings, "reading")
	switch n := len(s.Neighbours); {
	case n == 0:
		why = "the hub has no neighbour"
	case n < s.Tolerate:
		why = fmt.Sprintf("the hub has %s and --tolerate %d", Count(n, "neighbour"), s.Tolerate)
	}
	if len(s.Silent) > 0 {
		why += "; silent: " + strings.Join(s.Silent, ", ")
	}
	// The lack of links has just been told.
	problems := slices.DeleteFunc(slices.Clone(s.Problems), func(p string) bool { return p == report.NoLink })
	return Printable(strings.Join(append([]string{why}, problems...), "; "))
}

// Status writes a hub's state for a terminal.
func Status(w io.Writer, s report.Status) error {
	var b strings.Builder
	line := func(label string, values ...string) {
		for _, value := range values {
			fmt.Fprintf(&b, "%-11s %s\n", label, Printable(value))
			label = ""
		}
	}
	list := func(label string, names []string) {
		if len(names) > 0 {
			line(label, some(names))
		}
	}
	margin, _ := Margin(s)
	line("hub", s.Name)
	line("id", s.ID)
	if s.Version != "" { // an older hub does not say
		line("version", s.Version)
	}
	line("margin", margin)
	line("readings", readings(s))
	if len(s.Neighbours) == 0 {
		line("neighbours", "none")
	}
	list("neighbours", s.Neighbours)
	list("silent", s.Silent)
	line("mesh", meshSize(s))
	line("plan", plan(s))
	line("storage", storage(s))
	line("address", s.Addrs...)
	line("attention", Notices(s)...)
	_, err := io.WriteString(w, b.String())
	return err
}

func readings(s report.Status) string {
	text := humanize.Comma(s.Readings) + " stored"
	if s.UnprotectedReadings > 0 {
		text += ", " + humanize.Comma(s.UnprotectedReadings) + " of them not yet protected"
	} else if s.Readings > 0 {
		text += ", all protected"
	}
	if s.AdoptedReadings > 0 {
		text += "; " + humanize.Comma(s.AdoptedReadings) + " adopted from lost hubs"
	}
	if s.ExpiredReadings > 0 {
		text += "; " + humanize.Comma(s.ExpiredReadings) + " expired and still on the disk"
	}
	return text
}

func storage(s report.Status) string {
	text := Size(s.DataBytes) + " own data"
	if s.AdoptedBytes > 0 {
		text += ", " + Size(s.AdoptedBytes) + " adopted"
	}
	return fmt.Sprintf("%s, %s parity, %s copies; %s on disk", text, Size(s.ParityBytes), Size(s.CopyBytes), Size(s.DiskBytes))
}

func meshSize(s report.Status) string {
	up, lost, healed := Census(s)
	text := Count(up, "hub") + " up"
	if lost > 0 {
		text += fmt.Sprintf(", %d lost", lost)
	}
	if healed > 0 {
		text += fmt.Sprintf(", %d lost and healed", healed)
	}
	return text
}

// Census counts the hubs that are up, lost and not healed, and lost and healed.
func Census(s report.Status) (up, lost, healed int) {
	for _, h := range s.Hubs {
		switch {
		case !h.Lost:
			up++
		case !h.Healed:
			lost++
		default:
			healed++
		}
	}
	return up, lost, healed
}

func waitingFor(s report.Status) string { return "waiting for " + strings.Join(s.WaitingFor, "; for ") }

func plan(s report.Status) string {
	switch {
	case s.Plan == "" && len(s.WaitingFor) > 0:
		return "none yet: " + waitingFor(s)
	case s.Plan == "":
		return "none yet"
	case s.Settled:
		return fmt.Sprintf("%.12s, settled", s.Plan)
	}
	if len(s.WaitingFor) == 0 { // an earlier release does not say
		return fmt.Sprintf("%.12s, not settled", s.Plan)
	}
	return fmt.Sprintf("%.12s, not settled: %s", s.Plan, waitingFor(s))
}

// Graph writes the hubs that are up and the links between them, as `plan` reads
// them. Hubs that share a name get the end of their id added to it.
func Graph(w io.Writer, s report.Status) error {
	up := slices.DeleteFunc(slices.Clone(s.Hubs), func(h report.Hub) bool { return h.Lost })
	uses := map[string]int{}
	for _, h := range up {
		uses[h.Name]++
	}
	graph, names := topology.NewGraph(), map[string]string{}
	for _, h := range up {
		names[h.ID] = h.Name
		if uses[h.Name] > 1 {
			names[h.ID] += "-" + h.ID[max(0, len(h.ID)-6):]
		}
		graph.AddHub(names[h.ID])
	}
	for _, l := range s.Links {
		if a, b := names[l.A], names[l.B]; l.Up && a != "" && b != "" {
			if err := graph.AddLink(a, b); err != nil {
				return err
			}
		}
	}
	return graph.WriteEdges(w)
}
