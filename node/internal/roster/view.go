package roster

import (
	"iter"
	"maps"
	"slices"
	"sync"

	"meshnode/internal/ident"
)

// A View is a roster at one moment. Nothing in it may be changed.
type View struct {
	Hubs   map[ident.ID]*Announcement
	Plans  []*Plan               // oldest first
	Covers map[ident.ID][]*Cover // by the hub that they cover
	plans  map[Name]*Plan
	gaps   map[Gap]bool

	knownOnce sync.Once
	known     []ident.ID
	linksOnce sync.Once
	links     map[ident.ID][]ident.ID
}

func newView(records map[Name]*record) *View {
	v := &View{Hubs: make(map[ident.ID]*Announcement, len(records)), Covers: map[ident.ID][]*Cover{}, plans: map[Name]*Plan{}, gaps: map[Gap]bool{}}
	for _, rec := range records {
		switch body := rec.body.(type) {
		case *Announcement:
			v.Hubs[body.Hub] = body
			for _, gap := range body.Gaps {
				v.gaps[gap] = true
			}
		case *Plan:
			v.Plans, v.plans[body.Name] = append(v.Plans, body), body
		case *Cover:
			v.Covers[body.Hub] = append(v.Covers[body.Hub], body)
		}
	}
	slices.SortFunc(v.Plans, ComparePlans)
	return v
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
		ids := make(map[ident.ID]bool, len(v.Hubs))
		add := func(some ...ident.ID) {
			for _, id := range some {
				ids[id] = true
			}
		}
		for id, a := range v.Hubs {
			add(id)
			add(a.Links...)
			add(a.Silent...)
		}
		for _, p := range v.Plans {
			add(p.Members...)
		}
		v.known = ident.Sorted(ids)
	})
	return v.known
}

// Links returns the hub's links that both ends announce.
func (v *View) Links(id ident.ID) []ident.ID {
	v.linksOnce.Do(func() {
		v.links = make(map[ident.ID][]ident.ID, len(v.Hubs))
		for id, a := range v.Hubs {
			v.links[id] = without(a.Links, func(other ident.ID) bool {
				b := v.Hubs[other]
				return b == nil || other == id || !Contains(b.Links, id)
			})
		}
	})
	return v.links[id]
}

// PlanLinks returns the hub's links that a plan may use: those between hubs
// that agree on r, have room, and have spoken since they were last adopted.
func (v *View) PlanLinks(id ident.ID) []ident.ID {
	a := v.Hubs[id]
	return without(v.Links(id), func(other ident.ID) bool {
		b := v.Hubs[other]
		return a.Full || b.Full || a.Tolerate != b.Tolerate || v.Adopted(id) != nil || v.Adopted(other) != nil
	})
}

// without copies ids only if it has to, which in a settled mesh is never.
func without(ids []ident.ID, unwanted func(ident.ID) bool) []ident.ID {
	if !slices.ContainsFunc(ids, unwanted) {
		return slices.Clip(ids)
	}
	return slices.DeleteFunc(slices.Clone(ids), unwanted)
}

// Contains searches ids that are in order.
func Contains(ids []ident.ID, id ident.ID) bool {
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
	var number uint64
	if a := v.Hubs[id]; a != nil {
		number = a.Number
	}
	var found *Cover
	for _, c := range v.Covers[id] {
		if c.By != id && c.Number == number && (found == nil || c.Whole) {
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
	ends := map[Name]End{}
	for _, c := range v.Covers[id] {
		if !by(c.By) {
			continue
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

// Released reports whether the hub has let its readings under the plan expire.
func (v *View) Released(p *Plan, id ident.ID) bool {
	a := v.Hubs[id]
	return a != nil && a.Floor > p.Generation
}

// Expired reports whether no member needs the plan's parity any longer: each
// has released it, or is lost and healed.
func (v *View) Expired(p *Plan, reachable Routes) bool {
	released := false
	for _, id := range p.Members {
		if v.Released(p, id) {
			released = true
		} else if reachable.Has(id) || !v.Healed(id) {
			return false
		}
	}
	return released
}

// Gaps returns the gaps that any hub has announced.
func (v *View) Gaps() iter.Seq[Gap] { return maps.Keys(v.gaps) }

// Lacks reports whether a hub is said to lack some of its column under a plan.
func (v *View) Lacks(plan Name, id ident.ID) bool { return v.gaps[Gap{plan, id}] }
