package collect

import (
	"context"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// minShed is the size of roster below which a collector keeps every plan.
const minShed = 32 << 10

// A shedding keeps a town's plans out of a collector's memory. A plan matters only
// if one of its writers is lost or lacks something, so one whose members have all
// answered is dropped, and fetched again should that turn out otherwise.
type shedding struct {
	plans map[roster.Name][]roster.Initials // and their members
	kept  int                               // bytes of the roster after the last time
}

// shed drops plans whenever the roster has grown by a half.
func (s *Survey) shed() {
	d := s.shedding
	if _, size := s.roster.Size(); d == nil || size < max(minShed, d.kept+d.kept/2) {
		return
	}
	s.roster.Prune(&roster.Horizon{Whole: true}, func(p *roster.Plan) bool {
		if slices.ContainsFunc(p.Members, func(id ident.ID) bool { return !s.Has(id) }) {
			return true
		}
		members := make([]roster.Initials, len(p.Members))
		for i, id := range p.Members {
			members[i] = roster.Initials(id[:])
		}
		d.plans[p.Name] = members
		return false
	})
	_, d.kept = s.roster.Size()
}

func (d *shedding) has(name roster.Name) bool { return d != nil && d.plans[name] != nil }

// recallFor fetches again the dropped plans that have any of some hubs as a member.
func (s *Survey) recallFor(ctx context.Context, hubs func() []ident.ID) {
	if len(s.shedding.plans) == 0 {
		return
	}
	troubled, bearers := map[roster.Initials]bool{}, map[roster.Initials][]*column{}
	for _, id := range hubs() {
		troubled[roster.Initials(id[:])] = true
	}
	var columns []*column
	for _, id := range s.Answered() {
		columns = append(columns, s.hubs[id])
	}
	for _, col := range append(columns, s.leftOut...) {
		bearers[roster.Initials(col.id[:])] = append(bearers[roster.Initials(col.id[:])], col)
	}
	var names []roster.Name
	for name, members := range s.shedding.plans {
		if slices.ContainsFunc(members, func(m roster.Initials) bool { return troubled[m] }) {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		return
	}
	slices.SortFunc(names, roster.CompareNames)
	found, answered := make([][][]byte, len(names)), make([]bool, len(names))
	s.Each(len(names), parallelCalls, func(i int) {
		for _, member := range s.shedding.plans[names[i]] {
			for _, col := range bearers[member] {
				if len(found[i]) == 0 {
					var err error
					found[i], err = s.records(ctx, col, names[i:i+1])
					answered[i] = answered[i] || err == nil
				}
			}
		}
	})
	for i, name := range names {
		// One that its members no longer have has expired.
		read := answered[i]
		if len(found[i]) > 0 {
			_, err := s.roster.Add(found[i][0])
			read = err == nil && s.roster.Raw(name) != nil
		}
		delete(s.shedding.plans, name)
		if !read {
			s.refused = true
			s.notice("plan %.8s could not be read a second time", name)
		}
	}
	s.view = s.roster.View()
}

// troubled lists the hubs that are lost, or that their holders know more of than they do.
func (s *Survey) troubled() []ident.ID {
	return slices.DeleteFunc(s.known(), func(id ident.ID) bool {
		col := s.hubs[id]
		if col == nil {
			return false
		}
		for _, st := range col.streams {
			if st.Wanting {
				return false
			}
		}
		for _, holder := range s.near(id) {
			for held, t := range holder.held {
				if held.source == id && exceeds(t, col.streams[held.plan]) {
					return false
				}
			}
		}
		return true
	})
}
