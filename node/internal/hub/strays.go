package hub

import (
	"maps"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// strays are adopted readings that belong at another hub. They are offered to it,
// and let go once it has signed for them.
type strays struct {
	*jobs
	source    *source.Source
	adoptions *adoptions
	claims    *claims
	audit     *audit
	offers    map[ident.ID]*offer // by origin
	offering  bool
}

// An offer is the attempts to give one origin's readings back.
type offer struct {
	retry
	vouched bool // for the hub that they go to
}

func (s *strays) origins() []ident.ID {
	return slices.DeleteFunc(s.source.Origins(), func(origin ident.ID) bool {
		home, ok := s.now.Home(origin)
		return !ok || home == s.self
	})
}

func (s *strays) update() {
	m, origins := &s.now, s.origins()
	maps.DeleteFunc(s.offers, func(origin ident.ID, _ *offer) bool { return !slices.Contains(origins, origin) })
	for _, origin := range origins {
		home, _ := m.Home(origin)
		vouched := home != origin && m.IsVouchedFor(origin, home)
		if o := s.offers[origin]; o == nil || o.vouched != vouched {
			s.offers[origin] = &offer{vouched: vouched}
		}
		switch o := s.offers[origin]; {
		case !m.View.AllCan(roster.Move) || s.areRelied() || s.offering:
		case s.isDue(&o.retry):
			s.offer(origin, home, o)
		default:
			s.out.WakeAt(o.next)
		}
	}
}

func (s *strays) areRelied() bool {
	return s.busy || s.store.Refusal() != nil || s.adoptions.anyUnsigned()
}

func (s *strays) offer(origin, home ident.ID, o *offer) {
	request := &wire.GiveBack{Adopter: s.self, Nonce: s.cfg.Random(), Set: s.source.Adopted().Of(origin).First(1024)}
	reply := new(wire.Taken)
	s.offering = true
	s.begin(&o.retry)
	s.out.Call(s.now.Reachable.To(home), request, reply, func(err error) {
		s.offering = false
		s.stepWithin(s.tick)
		s.tried(&o.retry)
		if err != nil || !reply.Answers(request, home, s.cfg.Key.Scheme) {
			return
		}
		// A cover that this hub has signed since its last step would rest on them.
		signed := !slices.Equal(s.roster.View().Covers[origin], s.now.View.Covers[origin])
		ruling := s.now.MayDelete(policy.Strays{
			Origin: origin, Signer: home, Signed: reply.Set.Intersect(request.Set), Relied: signed || s.areRelied(),
		})
		if ruling.Allowed {
			forgetProgress(s.store)
			s.source.GiveBack(ruling.Set, ruling.Why)
			s.cfg.Log.Info("gave adopted readings back", "hub", s.now.View.Label(home), "readings", ruling.Set.Size())
			s.audit.reconsider()
		}
	})
}

// take answers another hub's offer.
func (s *strays) take(m *wire.GiveBack) *wire.Taken {
	// Two hubs must not each let go on the other's word.
	set := m.Set.Where(func(origin ident.ID) bool {
		home, _ := s.now.Home(origin)
		return home == s.self && (origin == s.self || !s.offering)
	})
	reply := &wire.Taken{GiveBack: wire.GiveBack{Adopter: m.Adopter, Nonce: m.Nonce, Set: span.Set{}}}
	if m.Adopter != s.self {
		reply.Set = s.source.Take(m.Adopter, set)
	}
	for _, origin := range reply.Set.Hubs() {
		if origin != s.self {
			s.claims.awaited[origin] = s.out.Now
			s.hurry()
		}
	}
	reply.Sign(s.cfg.Key)
	return reply
}
