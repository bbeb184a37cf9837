package hub

import (
	"errors"
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

// Records spread from neighbour to neighbour. A hub tells each what its roster
// has gained, and fetches from one of them what concerns it. So a record crosses
// the air once for each hub that keeps it, and goes no further than those.

const (
	// maxPull keeps a hub from fetching much before it knows its horizon.
	maxPull = 64
	// maxDropped is how many of the last plans and covers that it dropped a hub remembers.
	maxDropped = 256
	// compareEvery is how often a roster is compared with one of level 1, which tells no news.
	compareEvery = 10 * time.Minute
)

// pulling is what a link keeps between pulls.
type pulling struct {
	// wanted is the horizon within which the neighbour has offered nothing that is lacking; nil if it may have.
	wanted  *roster.Horizon
	recalls uint64 // the roster's, then
	// guessed are offers that it did not make: records that this hub has dropped.
	guessed map[roster.Name]bool
	plain   bool // packing has gone wrong
}

// A burst is changes of the roster that come close together, as when all the
// neighbours of a lost hub say so. In a town the first news after a calm waits for a
// tick at each hub, so the rest catch up with it, and they go on in one message.
type burst struct {
	changes     uint64
	plans       int
	began, last time.Time // began is zero if nothing is to wait
}

func (b *burst) update(h *basics) {
	m, now := &h.now, h.out.Now
	if changes := h.roster.Changes(); changes != b.changes {
		if now.Sub(b.last) > 2*h.tick {
			b.began = now
		}
		b.changes, b.last = changes, now
	}
	// Writing waits for a plan, so neither that nor what leads to a first one is held back.
	if len(m.View.Plans) > b.plans || m.Plan == nil || m.Horizon.Whole {
		b.began = time.Time{}
	}
	b.plans = len(m.View.Plans)
}

// dispatch starts the next call on each link that has none.
func (l *links) dispatch() {
	if !l.stirred {
		return
	}
	l.stirred = false
	l.burst.update(l.basics)
	for _, k := range l.up {
		switch {
		case k.busy || !l.out.Reached(k.retry):
		case k.level == 0:
			l.hello(k)
		case k.can(roster.List) && (!k.listed || k.interest.unsaid):
			l.list(k)
		case k.met && l.give(k):
		case !k.can(roster.List):
			l.compare(k)
		case !l.pull(k):
			l.tell(k)
		}
	}
}

func (l *links) call(k *link, request wire.Request, reply codec.Value, then func(), always func()) {
	k.busy = true
	l.out.Call([]ident.ID{k.id}, request, reply, func(err error) {
		if m, ok := request.(*wire.Exchange); ok && err == nil && !reply.(*wire.Records).Answers(m) {
			err = errors.New("other records were sent than were asked for")
		}
		k.busy, l.stirred = false, true
		if always != nil {
			always()
		}
		if err != nil {
			k.retry = l.out.Now.Add(policy.Backoff(l.tick/10, k.failures, 50*l.tick))
			k.failures++
			return
		}
		k.failures = 0
		then()
	})
}

func (l *links) hello(k *link) {
	reply := new(wire.Records)
	l.call(k, &wire.Exchange{Want: []roster.Name{wire.Hello}}, reply, func() {
		k.level = 1
		if len(reply.Records[0]) > 0 {
			k.level = max(1, min(int(reply.Records[0][0]), l.cfg.Level))
		}
	}, nil)
}

func (l *links) meet(k *link) {
	if !k.met {
		k.met = true
		l.hurry()
	}
}

// give hands a neighbour this hub's announcement, and reports whether it lacked that.
func (l *links) give(k *link) bool {
	own := &l.said
	if l.spoken.IsZero() {
		return false
	}
	number, names := own.Number, l.names(k.id)
	if k.given == number {
		return false
	}
	l.call(k, &wire.Exchange{Offer: [][]byte{l.roster.Raw(roster.AnnouncementKey(l.self))}}, new(wire.Records), func() {
		k.given = number
		if names && !k.introduced {
			k.introduced = true
			l.hurry()
		}
		l.naming.heard(k.id, number)
	}, nil)
	return true
}

func (l *links) list(k *link) {
	in, reply := &k.interest, new(wire.News)
	l.lists++
	request := &wire.List{Serial: wire.Cursor{Run: l.run, Changes: l.lists}, After: k.cursor, Sum: l.roster.Sum(), Interest: in.Interest, Regained: in.regained}
	k.listed, in.unsaid = false, false
	l.call(k, request, reply, func() {
		k.listed, in.regained = true, roster.Without(in.regained, request.Regained.Has)
		l.note(k, reply)
	}, nil)
}

func (l *links) note(k *link, news *wire.News) {
	for _, e := range news.Entries {
		// News may overtake the reply to a list.
		overtaken := k.offers[e.Key].Number > e.Number && !k.guessed[e.Key]
		if len(k.offers) < roster.MaxRecords && !overtaken {
			k.offers[e.Key], k.wanted = e, nil
			delete(k.guessed, e.Key)
		}
	}
	if news.To.Run != k.cursor.Run || news.To.Changes > k.cursor.Changes {
		k.cursor = news.To
	}
	if k.cell != news.Cell {
		k.cell, k.cellAt = news.Cell, l.out.Now
		if l.now.Plan == nil {
			l.hurry()
		}
	}
	l.stirred = true
}

// takeNews takes a neighbour's word of what it has gained.
func (l *links) takeNews(from ident.ID, news *wire.News) error {
	k := l.find(from)
	if k == nil {
		return errors.New("news is taken only from a neighbour")
	}
	cursor := k.cursor
	l.note(k, news)
	if news.To.Run != cursor.Run || news.From > cursor.Changes {
		k.cursor, k.listed = cursor, false // some was missed
	}
	return nil
}

// serveList tells a neighbour, or a collector, what the roster has.
func (l *links) serveList(from ident.ID, linked bool, m *wire.List) *wire.News {
	r := l.roster
	news := &wire.News{To: wire.Cursor{Run: l.run, Changes: r.Changes()}, Cell: len(l.now.Horizon.Cell)}
	if m.After.Run == news.To.Run {
		news.From = m.After.Changes
	}
	var told map[roster.Name]bool
	if k := l.find(from); linked && k != nil && !m.Everything {
		// One that its sender gave up on may come after the next, and nobody hears the answer.
		if m.Serial.Run == k.lastList.Run && m.Serial.Changes < k.lastList.Changes {
			return news
		}
		k.theirs, k.lastList = m.Interest, m.Serial
		told = l.plansFor(k)
		k.told, k.sent, k.linked, k.plans = r.Changes(), r.Changes(), true, told
	}
	if m.Sum != r.Sum() {
		news.Entries = r.Since(news.From, m.Regained, func(p *roster.Plan) bool { return told == nil || told[p.Name] })
	}
	return news
}

func (l *links) tell(k *link) {
	r := l.roster
	if k.linked && k.told == r.Changes() && !k.toldAt.Before(l.now.shaped) {
		return
	}
	// The step that follows a change settles the horizon, and gathers a burst.
	if !r.IsAt(l.now.View) || !l.out.Elapsed(k.toldAt, l.tick/2) || !l.out.Elapsed(l.burst.began, l.tick) {
		return
	}
	plans, changes := k.plans, r.Changes()
	if k.shape != l.now.View.Shape || !k.toldAt.After(l.now.shaped) {
		plans = l.plansFor(k)
	}
	shape := l.now.View.Shape
	news := &wire.News{From: k.sent, To: wire.Cursor{Run: l.run, Changes: changes}, Cell: len(l.now.Horizon.Cell)}
	own := roster.AnnouncementKey(l.self)
	news.Entries = slices.DeleteFunc(r.Since(k.told, nil, func(p *roster.Plan) bool { return plans[p.Name] && !k.plans[p.Name] }), func(e roster.Entry) bool {
		return k.offers[e.Key] == e && !k.guessed[e.Key] || e.Key == own && e.Number <= k.given || k.theirs.Ignores(e)
	})
	done := func() {
		k.told, k.plans, k.shape, k.toldAt = max(k.told, changes), plans, shape, l.out.Now
		for key, e := range k.offers {
			if r.Has(e) {
				k.withdraw(key)
			}
		}
	}
	if len(news.Entries) == 0 && k.linked {
		done()
		return
	}
	l.call(k, news, new(wire.Done), func() {
		k.sent, k.linked = max(k.sent, changes), true
		done()
	}, nil)
}

func (k *link) withdraw(key roster.Name) {
	delete(k.offers, key)
	delete(k.guessed, key)
}

// wants picks, in order, the neighbour's offers that concern this hub and are not on their way.
func (l *links) wants(k *link) (entries []roster.Entry) {
	if k.wanted == l.now.Horizon && k.recalls == l.roster.Recalls() {
		return nil
	}
	k.wanted, k.recalls = l.now.Horizon, l.roster.Recalls()
	own := roster.AnnouncementKey(l.self)
	for key, e := range k.offers {
		if l.now.Horizon.Concerns(e) && l.roster.Lacks(e) {
			// The first word waits for what a neighbour knows of this hub's last.
			k.wanted = nil
			if !l.asked[key] || key == own {
				entries = append(entries, e)
			}
		}
	}
	slices.SortFunc(entries, func(a, b roster.Entry) int { return roster.CompareNames(a.Key, b.Key) })
	if i := slices.IndexFunc(entries, func(e roster.Entry) bool { return e.Key == own }); i > 0 {
		entries[0], entries[i] = entries[i], entries[0]
	}
	return entries[:min(len(entries), maxPull)]
}

// pull fetches offered records that concern this hub, and reports whether there are any.
func (l *links) pull(k *link) bool {
	entries := l.wants(k)
	if len(entries) == 0 {
		l.meet(k)
		return false
	}
	want := make([]roster.Name, len(entries))
	for i, e := range entries {
		l.asked[e.Key], want[i] = true, e.Key
	}
	var familiar roster.Familiar
	if !k.plain {
		familiar = l.now.View.Familiar(entries, l.self, l.now.Horizon)
	}
	request, reply := wire.NewPull(want, familiar), new(wire.Packed)
	l.call(k, request, reply, func() {
		records, err := reply.Unpack(request, familiar)
		if err != nil {
			// Two hubs have the same initials, or else the neighbour is faulty.
			if k.plain {
				k.retry = l.out.Now.Add(time.Minute)
			}
			k.plain = true
			return
		}
		for i, raw := range records {
			if len(raw) > 0 {
				l.Learn(raw)
			}
			// One that did not come, or was refused, is not asked for again.
			if e := entries[i]; k.offers[e.Key] == e && !l.roster.Has(e) {
				k.withdraw(e.Key)
			}
		}
		l.meet(k)
	}, func() {
		for _, key := range want {
			delete(l.asked, key)
		}
	})
	return true
}

// servePull hands over records.
func (l *links) servePull(from ident.ID, linked bool, m *wire.Pull) *wire.Packed {
	if k := l.find(from); linked && k != nil {
		// It has dropped what it once offered, so it must be told when that comes here.
		for _, key := range m.Want {
			if e, offered := k.offers[key]; offered && !l.roster.Has(e) {
				k.withdraw(key)
			}
		}
	}
	return m.Answer(l.roster)
}

// mayBeOffered notes that any neighbour may have records which this hub has just dropped from its view.
func (l *links) mayBeOffered(entries []roster.Entry) {
	for _, e := range entries {
		if e.About != [2]roster.Initials{} {
			l.guess(e)
			continue
		}
		for _, k := range l.up {
			k.withdraw(e.Key)
		}
		if p := l.now.View.Plan(e.Key); p != nil {
			l.remember(roster.Dropped{Entry: e, Writers: p.Writers()})
		}
	}
}

// remember notes records that were dropped. A neighbour that has told of them does not do so again.
func (l *links) remember(records ...roster.Dropped) {
	l.dropped = append(l.dropped, records...)
	l.dropped = l.dropped[max(0, len(l.dropped)-maxDropped):]
}

// regain has dropped records fetched again once they concern the hub.
func (l *links) regain() {
	var kept []roster.Dropped
	for _, d := range l.dropped {
		if l.roster.Regains(d, l.now.Horizon) {
			l.guess(d.Entry)
		} else {
			kept = append(kept, d)
		}
	}
	l.dropped = kept
}

func (l *links) guess(e roster.Entry) {
	for _, k := range l.up {
		k.wanted = nil
		if k.guessed == nil {
			k.guessed = map[roster.Name]bool{}
		}
		if _, offered := k.offers[e.Key]; !offered {
			k.offers[e.Key], k.guessed[e.Key] = e, true
		}
	}
}

// compare brings the rosters at both ends of a link into line, as hubs of level 1 do.
func (l *links) compare(k *link) {
	r := l.roster
	if pause := compareEvery; k.met {
		if k.told != r.Changes() {
			pause = l.tick / 2
		}
		if !l.out.Elapsed(k.toldAt, pause) {
			return
		}
	}
	digest, changes, diff := r.Digest(), r.Changes(), new(wire.Differences)
	var exchange func(want, offer []roster.Name)
	exchange = func(want, offer []roster.Name) {
		if len(want)+len(offer) == 0 {
			k.told, k.toldAt = changes, l.out.Now
			l.meet(k)
			return
		}
		request, reply := &wire.Exchange{Offer: wire.SomeRecords(r, offer), Want: want}, new(wire.Records)
		l.call(k, request, reply, func() {
			l.learnAll(reply.Records)
			exchange(want[len(reply.Records):], offer[len(request.Offer):])
		}, nil)
	}
	l.call(k, &wire.Compare{Digest: digest}, diff, func() { exchange(r.Compare(len(digest), diff.Buckets, diff.Entries)) }, nil)
}
