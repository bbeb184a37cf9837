package roster

import (
	"iter"
	"maps"
	"slices"
	"sync"

	"meshnode/internal/ident"
	"meshnode/node/internal/span"
)

// A View is a roster at one moment. Nothing in it may be changed.
type View struct {
	Hubs map[ident.ID]*Announcement
	*Shape

	// Claims counts the adoptions that wait to be vouched for.
	Claims int

	gaps map[Gap]bool
	// The generations that any hub has moved out of, and asks others to.
	moved, drained span.Ranges
}

// A Shape is the part of a view that most announcements leave as it is, and so
// do they all that is worked out from it: the graph, the plans and the covers.
type Shape struct {
	Plans       []*Plan               // oldest first
	Covers      map[ident.ID][]*Cover // by the hub that they cover
	Retirements map[ident.ID][]*Retirement
	// Holdouts are, in order, the hubs of level 1 that are not retired.
	Holdouts []ident.ID

	// Divided says that the mesh has cells.
	Divided bool

	plans  map[Name]*Plan
	shared Abilities

	knownOnce sync.Once
	known     []ident.ID
	plansOnce sync.Once
	plansOf   map[ident.ID][]*Plan
	linksOnce sync.Once
	links     map[ident.ID][]ident.ID
	planLinks map[ident.ID][]ident.ID
}

// fits reports whether the shape stays as it is when a hub's announcement is replaced.
func (s *Shape) fits(old, next *Announcement) bool {
	adopted := slices.ContainsFunc(s.Covers[next.Hub], func(c *Cover) bool { return c.Number == old.Number || c.Number == next.Number })
	return !adopted && slices.Equal(old.Links, next.Links) && slices.Equal(old.Silent, next.Silent) && old.Tolerate == next.Tolerate &&
		old.Rate == next.Rate && old.Unit == next.Unit && old.Full == next.Full &&
		old.Level == next.Level && old.Retain == next.Retain && old.Cell == next.Cell
}

func newView(records map[Name]*record, shape *Shape) *View {
	v := &View{Hubs: make(map[ident.ID]*Announcement, len(records)*2/3), Shape: shape}
	var others []*record
	if shape == nil {
		others = make([]*record, 0, len(records))
	}
	for _, rec := range records {
		a, ok := rec.body.(*Announcement)
		if !ok {
			if shape == nil {
				others = append(others, rec)
			}
			continue
		}
		v.Hubs[a.Hub], v.moved, v.drained = a, v.moved.Union(a.Moved), v.drained.Union(a.Drain)
		v.Claims += len(a.Keeps)
		for _, gap := range a.Gaps {
			if v.gaps == nil {
				v.gaps = map[Gap]bool{}
			}
			v.gaps[gap] = true
		}
	}
	if shape == nil {
		v.Shape = newShape(v.Hubs, others)
	}
	return v
}

func newShape(hubs map[ident.ID]*Announcement, others []*record) *Shape {
	s := &Shape{Covers: map[ident.ID][]*Cover{}, plans: map[Name]*Plan{}, Plans: make([]*Plan, 0, min(len(others), 16)), Retirements: map[ident.ID][]*Retirement{}}
	slices.SortFunc(others, func(a, b *record) int { return CompareNames(a.Key, b.Key) })
	for _, rec := range others {
		switch body := rec.body.(type) {
		case *Plan:
			s.Plans, s.plans[body.Name] = append(s.Plans, body), body
		case *Cover:
			s.Covers[body.Hub] = append(s.Covers[body.Hub], body)
		case *Retirement:
			s.Retirements[body.Hub] = append(s.Retirements[body.Hub], body)
		}
	}
	s.shared = AbilitiesAt(Level)
	for id, a := range hubs {
		s.Divided = s.Divided || a.Cell != 0
		if s.Retirements[id] != nil {
			continue
		}
		if s.shared &= AbilitiesAt(a.Level); !a.Can(Move) {
			s.Holdouts = append(s.Holdouts, id)
		}
	}
	slices.SortFunc(s.Holdouts, ident.Compare)
	slices.SortFunc(s.Plans, ComparePlans)
	return s
}

// Plan returns the plan of that name, or nil.
func (v *View) Plan(name Name) *Plan { return v.plans[name] }

// Label returns a hub's name, or its id where that is all that is known.
func (v *View) Label(id ident.ID) string {
	if a := v.Hubs[id]; a != nil {
		return a.Name
	}
	return id.String()
}

// Known returns, in order, every hub that a record speaks of.
func (v *View) Known() []ident.ID {
	v.knownOnce.Do(func() {
		ids, strangers := ident.Sorted(v.Hubs), []ident.ID(nil)
		add := func(some ...ident.ID) {
			for _, id := range some {
				if !Contains(ids, id) {
					strangers = append(strangers, id)
				}
			}
		}
		for _, a := range v.Hubs {
			add(a.Links...)
			add(a.Silent...)
		}
		for _, p := range v.Plans {
			add(p.Members...)
		}
		v.known = ids
		if len(strangers) > 0 {
			v.known = slices.Compact(slices.SortedFunc(slices.Values(append(ids, strangers...)), ident.Compare))
		}
	})
	return v.known
}

// Links returns the hub's links that both ends announce.
func (v *View) Links(id ident.ID) []ident.ID {
	v.linksOnce.Do(v.findLinks)
	return v.links[id]
}

// PlanLinks returns the hub's links that a plan may use: those between hubs
// that agree on r, have room, are not retired, and have spoken since they were
// last adopted.
func (v *View) PlanLinks(id ident.ID) []ident.ID {
	v.linksOnce.Do(v.findLinks)
	if links, differ := v.planLinks[id]; differ {
		return links
	}
	return v.links[id]
}

func (v *View) findLinks() {
	v.links = make(map[ident.ID][]ident.ID, len(v.Hubs))
	var unfit []ident.ID
	tolerate, agree := 0, true
	for id, a := range v.Hubs {
		v.links[id] = Without(a.Links, func(other ident.ID) bool {
			b := v.Hubs[other]
			return b == nil || b == a || !Contains(b.Links, id)
		})
		if a.Full || v.Retired(id) || v.Adopted(id) != nil {
			unfit = append(unfit, id)
		}
		tolerate, agree = a.Tolerate, agree && (tolerate == 0 || tolerate == a.Tolerate)
	}
	if agree && len(unfit) == 0 {
		return
	}
	v.planLinks = map[ident.ID][]ident.ID{}
	for id, a := range v.Hubs {
		v.planLinks[id] = Without(v.links[id], func(other ident.ID) bool {
			return slices.Contains(unfit, id) || slices.Contains(unfit, other) || a.Tolerate != v.Hubs[other].Tolerate
		})
	}
}

// Without leaves some ids out. It copies ids only if it has to, which in a settled mesh is never.
func Without[T ident.ID | Initials](ids []T, unwanted func(T) bool) []T {
	if !slices.ContainsFunc(ids, unwanted) {
		return slices.Clip(ids)
	}
	return slices.DeleteFunc(slices.Clone(ids), unwanted)
}

// Contains searches ids that are in order.
func Contains(ids []ident.ID, id ident.ID) bool {
	if len(ids) <= 16 {
		for i := range ids {
			if ids[i][0] == id[0] && ids[i] == id {
				return true
			}
		}
		return false
	}
	_, ok := slices.BinarySearchFunc(ids, id, ident.Compare)
	return ok
}

// Routes maps each reachable hub to the one before it on a shortest way there.
// The start maps to itself.
type Routes map[ident.ID]ident.ID

// Reach walks the graph from start.
func Reach(start ident.ID, links func(ident.ID) []ident.ID) Routes {
	routes := Routes{start: start}
	for queue := []ident.ID{start}; len(queue) > 0; queue = queue[1:] {
		for _, next := range links(queue[0]) {
			if !routes.Has(next) {
				routes[next] = queue[0]
				queue = append(queue, next)
			}
		}
	}
	return routes
}

// Has reports whether the hub is reachable.
func (r Routes) Has(id ident.ID) bool {
	_, ok := r[id]
	return ok
}

// To returns the hops to a reachable hub, without the start.
func (r Routes) To(id ident.ID) []ident.ID {
	var route []ident.ID
	for ; r.Has(id) && r[id] != id; id = r[id] {
		route = append(route, id)
	}
	slices.Reverse(route)
	return route
}

// Adopted returns a cover that another hub has made since this hub's last
// announcement, a whole one if there is any, or nil.
func (v *View) Adopted(id ident.ID) *Cover {
	var found *Cover
	for _, c := range v.Covers[id] {
		if c.By != id && c.Number == v.number(id) && (found == nil || c.Whole) {
			found = c
		}
	}
	return found
}

// Healed reports whether all of a hub's protected readings have been adopted
// since it was last heard of.
func (v *View) Healed(id ident.ID) bool {
	c := v.Adopted(id)
	return c != nil && c.Whole
}

// Covered returns the furthest end of each of a hub's streams among the
// covers whose signers pass.
func (v *View) Covered(id ident.ID, by func(ident.ID) bool) map[Name]End {
	var ends map[Name]End
	for _, c := range v.Covers[id] {
		if !by(c.By) {
			continue
		}
		if ends == nil {
			ends = map[Name]End{}
		}
		for _, e := range c.Ends {
			if old := ends[e.Plan]; e.Offset > old.Offset || e.Offset == old.Offset && !old.Final {
				ends[e.Plan] = e
			}
		}
	}
	return ends
}

// Anyone passes every signer.
func Anyone(ident.ID) bool { return true }

// Gaps returns the gaps that any hub has announced.
func (v *View) Gaps() iter.Seq[Gap] { return maps.Keys(v.gaps) }

// HasGaps reports whether there are any.
func (v *View) HasGaps() bool { return len(v.gaps) > 0 }

// Lacks reports whether a hub is said to lack some of its column under a plan.
func (v *View) Lacks(plan Name, id ident.ID) bool { return v.gaps[Gap{plan, id}] }

func (v *View) number(id ident.ID) uint64 {
	if a := v.Hubs[id]; a != nil {
		return a.Number
	}
	return 0
}

// Neighbours lists those that a hub names.
func (v *View) Neighbours(id ident.ID) []ident.ID {
	if a := v.Hubs[id]; a != nil {
		return a.Neighbours()
	}
	return nil
}

// PlansOf lists the plans that a hub writes under, oldest first.
func (v *View) PlansOf(id ident.ID) []*Plan {
	v.plansOnce.Do(func() {
		v.plansOf = make(map[ident.ID][]*Plan, len(v.Hubs))
		for _, p := range v.Plans {
			for _, writer := range p.Writers() {
				v.plansOf[writer] = append(v.plansOf[writer], p)
			}
		}
	})
	return v.plansOf[id]
}

// Latest returns the last plan that a hub writes under, or nil.
func (v *View) Latest(id ident.ID) *Plan {
	for _, p := range slices.Backward(v.Plans) {
		if _, writes := p.Writer(id); writes {
			return p
		}
	}
	return nil
}

// LeastTolerate is the lowest r that any hub announces.
func (v *View) LeastTolerate() int {
	least := MaxTolerate
	for _, a := range v.Hubs {
		least = min(least, a.Tolerate)
	}
	return least
}

// Quorum is how many of a hub's named neighbours must hear that it has another
// before it counts on that one. With fewer of them lost, it has no holder of
// which nobody knows.
func Quorum(named, tolerate int) int { return min(named, max(1, min(tolerate, named-tolerate+1))) }
