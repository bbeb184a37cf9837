package survey

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"meshnode/topology"
)

// maxListed hubs are named in a list, and the rest counted.
const maxListed = 8

// Title says in a line what was planned for, and whether every hub gets it.
func (s *Survey) Title() string {
	size := counted(len(s.Hubs), "hub") + ", " + counted(s.Links, "link")
	if weak := len(s.hubsWhere(func(h Hub) bool { return h.Weak })); weak > 0 {
		return fmt.Sprintf("%s, %s not protected against a loss of %d", size, counted(weak, "hub"), s.Options.Tolerate)
	}
	return fmt.Sprintf("%s, any %d may be lost", size, s.Options.Tolerate)
}

// Overhead is the plan's, at the rates that it was made for.
func (s *Survey) Overhead() float64 { return s.Plan.OverheadAt(s.Options.Rates) }

// WriteText writes the report.
func (s *Survey) WriteText(w io.Writer) error {
	var b strings.Builder
	fmt.Fprintf(&b, "%s.\n\n", s.Title())
	s.writeConstruction(&b)
	s.writeCosts(&b)
	s.writeWeaknesses(&b)
	s.writeAdvice(&b)
	_, err := io.WriteString(w, b.String())
	return err
}

func (s *Survey) writeConstruction(b *strings.Builder) {
	r := s.Options.Tolerate
	b.WriteString("Code")
	if len(s.Parts) > 1 {
		b.WriteString(" of the largest part")
	}
	switch s.Plan.Construction {
	case topology.ArrayCode:
		b.WriteString(": the array code. It needs none of the missing links, and no code stores less at equal rates.\n")
	case topology.SmallMDS:
		b.WriteString(": an MDS code, found by search. The array code needs links that are missing, but this stores as little.\n")
	case topology.Copies:
		fmt.Fprintf(b, ": plain copies, because no hub has the %s that protection takes.\n", counted(r, "link"))
	case topology.Rows:
		fmt.Fprintf(b, ": rows, each of %s and hubs that hear them all. No sparse code was proved to store less.\n%s\n", counted(r, "holder"), s.whyNoArray())
	case topology.Sparse:
		fmt.Fprintf(b, ": a sparse code, found by search and proved by the rank check.\n%s\n", s.whyNoArray())
	}
	if s.Options.Previous != nil {
		kept, common := s.kept()
		fmt.Fprintf(b, "Of %s in the previous plan too, %d keep all their holders.\n", counted(common, "hub"), kept)
	}
}

// whyNoArray speaks of the largest part, as the plan's construction does.
func (s *Survey) whyNoArray() string {
	part, r := s.Parts[0], s.Options.Tolerate
	least := s.Hubs[slices.MinFunc(part, func(a, b int) int { return len(s.Hubs[a].Neighbours) - len(s.Hubs[b].Neighbours) })]
	switch need := max(r, len(part)-r); {
	case len(least.Neighbours) < need:
		return fmt.Sprintf("The array code needs at least %d links at every hub, and %s has %d.", need, shown(least.Name), len(least.Neighbours))
	case len(s.Options.Rates) > 0:
		return "At these rates the array code, if it fits, stores more."
	case len(part) > 256:
		return "The array code takes at most 256 hubs."
	}
	return "The array code needs some of the missing links, however the hubs are numbered."
}

// kept counts the hubs that send each symbol where the previous plan did.
func (s *Survey) kept() (kept, common int) {
	type place struct {
		symbol int
		holder string
	}
	places := func(p *topology.Plan) map[string]map[place]bool {
		all := map[string]map[place]bool{}
		for _, name := range p.Hubs {
			all[name] = map[place]bool{}
		}
		for holder, column := range p.Code.Hubs {
			for _, terms := range column.Parity {
				for _, t := range terms {
					all[p.Hubs[t.Hub]][place{t.Symbol, p.Hubs[holder]}] = true
				}
			}
		}
		return all
	}
	before := places(s.Options.Previous)
	for name, is := range places(s.Plan) {
		if was, ok := before[name]; ok {
			common++
			if maps.Equal(was, is) {
				kept++
			}
		}
	}
	return kept, common
}

func (s *Survey) writeCosts(b *strings.Builder) {
	r := float64(s.Options.Tolerate)
	weak := s.hubsWhere(func(h Hub) bool { return h.Weak })
	if len(weak) < len(s.Hubs) {
		row := func(what string, stored float64) { fmt.Fprintf(b, "  %-24s %8.3f %8.0f\n", what, stored, r) }
		fmt.Fprintf(b, "\n%-26s %8s %8s\n", "Extra bytes a byte of data", "storage", "airtime")
		row("this plan", s.Overhead())
		row("the floor on these links", s.Floor)
		if len(s.Options.Rates) > 0 {
			row("this plan at equal rates", s.Plan.Overhead())
		}
		row("plain copies", r)
		row("the ideal, r/k", r/(float64(len(s.Hubs))-r))
	}
	b.WriteString("\n")
	if len(weak) > 0 {
		fmt.Fprintf(b, "With the plain copies of hubs that have too few links, storage is %.3f.\n", stored(s.Plan, s.Options.Rates))
	}
	switch busiest := s.Busiest(); {
	case busiest.Load == 0:
	case busiest.Load < stored(s.Plan, s.Options.Rates)+1e-9:
		fmt.Fprintf(b, "Busiest holder: none, all hold %.2f times an average hub's data.\n", busiest.Load)
	default:
		fmt.Fprintf(b, "Busiest holder: %s, with %.2f times an average hub's data.\n", shown(busiest.Name), busiest.Load)
	}
}

func (s *Survey) writeWeaknesses(b *strings.Builder) {
	weak := s.hubsWhere(func(h Hub) bool { return h.Weak })
	slices.SortStableFunc(weak, func(a, b Hub) int { return len(a.Neighbours) - len(b.Neighbours) })
	fmt.Fprintf(b, "Hubs with too few links: %s.\n", list(weak, func(h Hub) string {
		if len(h.Neighbours) == 0 {
			return shown(h.Name) + " (unprotected)"
		}
		return fmt.Sprintf("%s (survives %d)", shown(h.Name), len(h.Neighbours))
	}))
	cut := s.hubsWhere(func(h Hub) bool { return h.CutsOff > 0 })
	slices.SortStableFunc(cut, func(a, b Hub) int { return b.CutsOff - a.CutsOff })
	fmt.Fprintf(b, "Hubs whose loss would cut the mesh: %s.\n", list(cut, func(h Hub) string {
		return fmt.Sprintf("%s (cuts off %d)", shown(h.Name), h.CutsOff)
	}))
	if len(s.Parts) > 1 {
		fmt.Fprintf(b, "The graph is disconnected, in %d parts: %s.\nEach is planned alone and has to be collected alone, until a link joins them.\n",
			len(s.Parts), list(s.Parts, func(part []int) string {
				if len(part) == 1 {
					return shown(s.Hubs[part[0]].Name) + " alone"
				}
				return fmt.Sprintf("%d hubs with %s", len(part), shown(s.Hubs[part[0]].Name))
			}))
	}
}

func (s *Survey) writeAdvice(b *strings.Builder) {
	if len(s.Advice) == 0 && len(s.Parts) > 1 {
		b.WriteString("New links that would help: any that joins two parts.\n")
		return
	}
	if len(s.Advice) == 0 {
		b.WriteString("New links that would help: none found.\n")
		return
	}
	b.WriteString("\nNew links that would help most, in turn, among hubs that share a neighbour:\n")
	for _, a := range s.Advice {
		var gains []string
		for _, hub := range a.Strengthens {
			gains = append(gains, shown(s.Hubs[hub].Name)+" survives one more loss")
		}
		if a.Bypasses >= 0 {
			gains = append(gains, "a way around "+shown(s.Hubs[a.Bypasses].Name))
		}
		if a.Stored > 0 {
			gains = append(gains, fmt.Sprintf("storage %.3f", a.Stored))
		} else if gains == nil {
			gains = append(gains, "these have few links, which costs storage")
		}
		fmt.Fprintf(b, "  %s - %s: %s\n", shown(s.Hubs[a.A].Name), shown(s.Hubs[a.B].Name), strings.Join(gains, "; "))
	}
}

func (s *Survey) hubsWhere(is func(Hub) bool) []Hub {
	return slices.DeleteFunc(slices.Clone(s.Hubs), func(h Hub) bool { return !is(h) })
}

func list[T any](items []T, describe func(T) string) string {
	if len(items) == 0 {
		return "none"
	}
	var words []string
	for _, item := range items[:min(len(items), maxListed)] {
		words = append(words, describe(item))
	}
	if more := len(items) - maxListed; more > 0 {
		words = append(words, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(words, ", ")
}

// shown quotes a name that could be misread, or could steer a terminal.
func shown(name string) string {
	if strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) || strings.ContainsRune(` ,"`, r) }) {
		return strconv.Quote(name)
	}
	return name
}

func counted(n int, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return strconv.Itoa(n) + " " + thing
}
