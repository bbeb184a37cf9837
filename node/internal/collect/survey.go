// Package collect reads a mesh: it learns what should exist, fetches what live
// hubs have, and solves for the rest. Hubs use it too, to adopt and to mend.
//
// It is straight-line code that waits only for its wire.Network, so that a
// simulation can schedule it exactly.
package collect

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

const (
	// parallelCalls go to as many hubs, and parallelReads to the few around a lost one.
	parallelCalls = 32
	parallelReads = 16
	routeAttempts = 3
	maxPages      = 64
	// rosterScale lets a collector hold the records of a town, where a hub holds those of a cell.
	rosterScale = 16
)

// An Entry is a hub that the network reaches by a known route.
type Entry struct {
	ID    ident.ID
	Route []ident.ID
}

// A Collector keeps what it learns from one survey to the next.
type Collector struct {
	wire.Network
	// Scope is nil for the whole mesh.
	Scope Scope

	scheme   ident.Scheme
	entries  []Entry
	roster   *roster.Roster
	merged   map[uint64]bool // the sums of the rosters that it has all of
	refused  bool            // a record, which may have told of more readings
	fetched  atomic.Int64
	shedding *shedding // nil but in a collection

	mu      sync.Mutex
	notices []string
}

// New returns a collector that enters the mesh at the entries.
func New(net wire.Network, scheme ident.Scheme, entries []Entry) *Collector {
	return &Collector{Network: net, scheme: scheme, entries: entries, roster: roster.New(scheme, rosterScale), merged: map[uint64]bool{}}
}

// Call counts the bytes that the collector receives.
func (c *Collector) Call(ctx context.Context, route []ident.ID, request wire.Request) ([]byte, error) {
	reply, err := c.Network.Call(ctx, route, request)
	c.fetched.Add(int64(len(reply)))
	return reply, err
}

func (c *Collector) notice(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.notices) < 100 && !slices.Contains(c.notices, line) {
		c.notices = append(c.notices, line)
	}
}

// Notices names the hubs found at fault.
func (c *Collector) Notices() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.notices)
}

// Record returns a record as it was signed, or nil.
func (c *Collector) Record(key roster.Name) []byte { return c.roster.Raw(key) }

// A Survey is what each reachable hub said that it has.
type Survey struct {
	*Collector
	view      *roster.View
	hubs      map[ident.ID]*column
	leftOut   []*column              // of hubs that count as lost, and still give the plans that were shed
	names     map[ident.ID]string    // also of hubs that only relay
	silent    map[ident.ID]bool      // hubs that failed to answer by some way
	holding   map[ident.ID][]*column // by source; nil until it is needed
	answers   uint64                 // a hash of all that the hubs said
	forgetful map[ident.ID]bool      // of the hubs that were asked
	unhealed  int                    // lost hubs; -1 until counted
	everyone  []ident.ID             // by name; nil until it is needed
}

type streamID struct {
	plan   roster.Name
	source ident.ID
}

// A way is a route, kept as its last hops so that a town's routes share the rest.
type way struct {
	before *way
	hops   []ident.ID
}

func (w *way) route() []ident.ID {
	if w.before == nil {
		return w.hops
	}
	n := 0
	for at := w; at != nil; at = at.before {
		n += len(at.hops)
	}
	route := make([]ident.ID, n)
	for at := w; at != nil; at = at.before {
		n -= len(at.hops)
		copy(route[n:], at.hops)
	}
	return route
}

type column struct {
	id         ident.ID
	way        *way
	down       atomic.Bool // a call has failed, so spare the others the wait
	name       string
	sum        uint64 // of its roster
	answer     uint64 // a hash of all that it said
	uninformed bool
	links      []ident.ID
	have       span.Set
	expired    span.Set // nil for a hub of level 1
	streams    map[roster.Name]wire.Stream
	held       map[streamID]wire.Tally
	spares     map[ident.ID]span.Set
}

// Survey walks the mesh hop by hop, so each hub is reached from the nearest entry.
func (c *Collector) Survey(ctx context.Context) (*Survey, error) { return c.survey(ctx, nil) }

// survey asks the hubs that an earlier one found all at once, by the same ways.
func (c *Collector) survey(ctx context.Context, earlier *Survey) (*Survey, error) {
	s := &Survey{
		Collector: c, hubs: map[ident.ID]*column{}, names: map[ident.ID]string{},
		silent: map[ident.ID]bool{}, forgetful: map[ident.ID]bool{}, unhealed: -1,
	}
	ways := map[ident.ID][]*way{} // yet to try
	tries := map[ident.ID]int{}
	for _, e := range c.entries {
		ways[e.ID] = append(ways[e.ID], &way{hops: e.Route})
	}
	if earlier != nil && !earlier.Shaken() {
		for id, col := range earlier.hubs {
			if ways[id] == nil {
				ways[id] = []*way{col.way}
			}
		}
	}
	var firstErr error
	for ids := ident.Sorted(ways); len(ids) > 0 && len(s.hubs) < rosterScale*roster.MaxRecords; ids = s.inScope(ident.Sorted(ways)) {
		columns, errs := make([]*column, len(ids)), make([]error, len(ids))
		c.Each(len(ids), parallelCalls, func(i int) {
			if columns[i], errs[i] = c.ask(ctx, ways[ids[i]][0]); errs[i] == nil {
				earlier.yield(ids[i], columns[i])
			}
		})
		// The rosters come after the columns, so that they explain every tally.
		c.mergeRosters(ctx, columns, errs)
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		for i, id := range ids {
			tries[id]++
			ways[id] = ways[id][1:]
			if errs[i] == nil {
				columns[i].id, s.hubs[id], s.names[id] = id, columns[i], columns[i].name
				s.answers += columns[i].answer
			} else {
				firstErr, s.silent[id] = cmp.Or(firstErr, errs[i]), true
			}
			if errs[i] == nil || len(ways[id]) == 0 || tries[id] == routeAttempts {
				delete(ways, id)
			}
		}
		s.shed()
		for i := range ids {
			if errs[i] != nil {
				continue
			}
			for n, next := range columns[i].links {
				if s.hubs[next] == nil && tries[next] < routeAttempts && len(ways[next]) < routeAttempts {
					ways[next] = append(ways[next], &way{columns[i].way, columns[i].links[n : n+1 : n+1]})
				}
			}
		}
	}
	if len(s.hubs) == 0 {
		return nil, fmt.Errorf("no hub answers: %w", firstErr)
	}
	s.view, s.everyone = c.roster.View(), nil
	return s, nil
}

// yield has a survey share a later one's lists, so that a town's are not in memory
// twice. It is of further use only if every hub says the same again.
func (s *Survey) yield(id ident.ID, later *column) {
	if s != nil && s.Has(id) {
		col := s.hubs[id]
		col.held, col.spares, col.streams, col.have, col.expired = later.held, later.spares, later.streams, later.have, later.expired
	}
}

func (s *Survey) inScope(ids []ident.ID) []ident.ID {
	if s.Scope == nil {
		return ids
	}
	s.view = s.roster.View()
	wanted := s.Scope(s)
	return slices.DeleteFunc(ids, func(id ident.ID) bool { return !wanted(id) })
}

func (c *Collector) ask(ctx context.Context, w *way) (*column, error) {
	col, route := &column{way: w}, w.route()
	var page wire.Column
	for request, n := new(wire.AskColumn), 0; n == 0 || page.More; n++ {
		page = wire.Column{}
		reply, err := c.Call(ctx, route, request)
		if err == nil {
			err = wire.DecodeReply(reply, &page)
		}
		if err != nil {
			return nil, err
		}
		sum := sha256.Sum256(reply)
		col.answer += binary.BigEndian.Uint64(sum[:])
		if page.More && (len(page.Held) == 0 || n == maxPages) {
			return nil, errors.New("its list of tallies does not end")
		}
		if col.held == nil {
			col.held = make(map[streamID]wire.Tally, len(page.Held))
		}
		for i, held := range page.Held {
			col.held[streamID{held.Plan, held.Source}], request.After = held.Tally, &page.Held[i]
		}
	}
	col.name, col.sum, col.links, col.have, col.expired, col.uninformed = page.Name, page.Roster, page.Links, page.Have, page.Expired, page.Uninformed
	col.streams, col.spares = make(map[roster.Name]wire.Stream, len(page.Streams)), make(map[ident.ID]span.Set, len(page.Spares))
	for _, st := range page.Streams {
		col.streams[st.Plan] = st
	}
	for _, sp := range page.Spares {
		col.spares[sp.Source] = sp.Set
	}
	return col, nil
}

// leaveOut treats hubs as lost. They still relay, which lost ones would not, so it tells if that matters.
func (s *Survey) leaveOut(without map[ident.ID]bool) {
	if len(without) == 0 {
		return
	}
	before := len(s.parts())
	for _, id := range ident.Sorted(without) {
		if s.Has(id) {
			s.leftOut = append(s.leftOut, s.hubs[id])
			delete(s.hubs, id)
		}
	}
	if parts := s.parts(); len(parts) > before {
		s.notice("such a loss would cut the mesh into %d parts, and a collector would need a --peer in each: at %s, say", len(parts), strings.Join(parts, " and "))
	}
}

// parts names one hub of each group that links hold together.
func (s *Survey) parts() (names []string) {
	seen := roster.Routes{}
	for _, id := range s.byName(ident.Sorted(s.hubs)) {
		if !seen.Has(id) {
			names = append(names, s.Label(id))
			maps.Copy(seen, roster.Reach(id, func(from ident.ID) []ident.ID {
				return slices.DeleteFunc(slices.Clone(s.hubs[from].links), func(to ident.ID) bool { return !s.Has(to) })
			}))
		}
	}
	return names
}

// View is all the rosters that the survey met, together.
func (s *Survey) View() *roster.View { return s.view }

// Has reports whether the hub answered.
func (s *Survey) Has(id ident.ID) bool { return s.hubs[id] != nil }

// Answered lists, in order, the hubs that did.
func (s *Survey) Answered() []ident.ID { return ident.Sorted(s.hubs) }

// Route leads to a hub that answered.
func (s *Survey) Route(id ident.ID) []ident.ID { return s.hubs[id].way.route() }

// Listed returns the segments of one origin that any hub says it has.
func (s *Survey) Listed(origin ident.ID) span.Set {
	set := span.Set{}
	for _, col := range s.hubs {
		set.Include(col.have.Of(origin))
	}
	return set
}

// Label returns a hub's name, or its id where that is all that is known.
func (s *Survey) Label(id ident.ID) string {
	if name, ok := s.names[id]; ok {
		return name
	}
	return s.view.Label(id)
}

// call reports whether the hub answered. One that fails is not asked again.
func (s *Survey) call(ctx context.Context, id ident.ID, request wire.Request, reply codec.Value) bool {
	col := s.hubs[id]
	if col == nil || col.down.Load() {
		return false
	}
	if wire.Call(ctx, s.Collector, col.way.route(), request, reply) != nil {
		col.down.Store(true)
		return false
	}
	return true
}

// Shaken reports whether a hub stopped answering after the survey.
func (s *Survey) Shaken() bool {
	for _, col := range s.hubs {
		if col.down.Load() {
			return true
		}
	}
	return false
}
