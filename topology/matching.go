package topology

import "slices"

// unmatched stands for a lost symbol that has no parity symbol to itself.
const unmatched = 255

// A matcher keeps, for every connected set of r lost hubs, a largest matching of
// their data symbols to surviving parity symbols that contain them. The layout
// is sound exactly when no matching leaves a symbol out.
type matcher struct {
	*layout
	members []uint16 // r for each set
	losses  []loss
	// match holds, for each set and each of its hubs' symbols in turn, which of
	// the symbol's terms it is matched by.
	match   []uint8
	with    [][]entry // by source: its sets, those that have refused a move first
	failing []int32
	work    int64

	// The set that is loaded. A mark that is not the present one is stale.
	loaded, searched uint32
	lostMark         []uint32 // by hub
	takers           []taker  // by parity symbol
	left, reached    []slot   // its unmatched symbols, and those that the last search met

	// What the move that is being tried has changed.
	rewritten []rewrite
	recounted []recount
}

type loss struct {
	start   int32 // in match
	at      int32 // in failing
	missing int16 // symbols left out
	weight  int16
}

// An entry is a set, and where one of its hubs' symbols start in match.
type entry struct{ set, start int32 }

// A slot is a lost symbol, and its place in match.
type slot struct{ symbol, at int32 }

type taker struct {
	slot
	loaded, searched uint32
}

type rewrite struct {
	at  int32
	was uint8
}

type recount struct {
	set     int32
	missing int16
}

func newMatcher(l *layout, sets int) *matcher {
	m := &matcher{layout: l, with: make([][]entry, l.size()), lostMark: make([]uint32, l.size()),
		members: make([]uint16, 0, sets*int(l.r)), losses: make([]loss, 0, sets)}
	slots, entries := int32(0), make([]int, l.size())
	l.connected(int(l.r), nil, func(set []int32) bool {
		if len(set) == int(l.r) {
			m.losses = append(m.losses, loss{start: slots, weight: 1})
			for _, hub := range set {
				m.members, slots = append(m.members, uint16(hub)), slots+l.first[hub+1]-l.first[hub]
				entries[hub]++
			}
		}
		return true
	})
	for _, hub := range l.sources {
		m.with[hub] = make([]entry, 0, entries[hub])
	}
	m.match = slices.Repeat([]uint8{unmatched}, int(slots))
	for set := range int32(len(m.losses)) {
		at := m.losses[set].start
		for _, hub := range m.hubsOf(set) {
			if l.isSource[hub] {
				m.with[hub], at = append(m.with[hub], entry{set, at}), at+l.first[hub+1]-l.first[hub]
			}
		}
		m.setMissing(set, m.rematch(set))
		m.rewritten = m.rewritten[:0]
	}
	return m
}

func (m *matcher) hubsOf(set int32) []uint16 { return m.members[set*m.r:][:m.r] }

func (m *matcher) load(set int32) {
	if grown := len(m.parities) - len(m.takers); grown > 0 {
		m.takers = append(m.takers, make([]taker, grown)...)
	}
	m.loaded++
	m.left = m.left[:0]
	at, r, in, takers, loaded := m.losses[set].start, m.r, m.in, m.takers, m.loaded
	for _, hub := range m.hubsOf(set) {
		m.lostMark[hub] = loaded
		for symbol, end := m.first[hub], m.first[hub+1]; symbol < end; symbol, at = symbol+1, at+1 {
			if i := m.match[at]; i == unmatched {
				m.left = append(m.left, slot{symbol, at})
			} else {
				t := &takers[in[symbol*r+int32(i)]]
				t.slot, t.loaded = slot{symbol, at}, loaded
			}
		}
	}
	m.work += int64(16 + 2*(at-m.losses[set].start))
}

func (m *matcher) survives(p int32) bool { return m.lostMark[m.parities[p].holder] != m.loaded }

// rematch makes a set's matching a largest one, and returns how many it leaves out.
func (m *matcher) rematch(set int32) (missing int16) {
	m.load(set)
	m.newSearch()
	for _, s := range m.left {
		if m.augment(s) {
			m.newSearch()
		} else {
			missing++
		}
	}
	return missing
}

func (m *matcher) newSearch() { m.searched, m.reached = m.searched+1, m.reached[:0] }

// augment matches a symbol, if need be by matching others differently.
func (m *matcher) augment(s slot) bool {
	places := m.places(s.symbol)
	m.work += int64(8 + 4*len(places))
	for i, p := range places {
		if m.takers[p].loaded != m.loaded && m.survives(p) {
			m.take(s, i, p)
			return true
		}
	}
	m.reached = append(m.reached, s)
	for i, p := range places {
		if t := &m.takers[p]; t.loaded == m.loaded && t.searched != m.searched {
			if t.searched = m.searched; t.slot != s && m.augment(t.slot) {
				m.take(s, i, p)
				return true
			}
		}
	}
	return false
}

func (m *matcher) take(s slot, term int, p int32) {
	m.takers[p].slot, m.takers[p].loaded = s, m.loaded
	m.rewrite(s.at, uint8(term))
}

func (m *matcher) rewrite(at int32, term uint8) {
	m.rewritten, m.match[at] = append(m.rewritten, rewrite{at, m.match[at]}), term
}

func (m *matcher) setMissing(set int32, missing int16) {
	switch l := &m.losses[set]; {
	case l.missing == 0 && missing > 0:
		l.at, m.failing = int32(len(m.failing)), append(m.failing, set)
	case l.missing > 0 && missing == 0:
		last := m.failing[len(m.failing)-1]
		m.failing[l.at], m.losses[last].at = last, l.at
		m.failing = m.failing[:len(m.failing)-1]
	}
	m.losses[set].missing = missing
}

// A shift takes a term to a parity symbol.
type shift struct{ term, to int32 }

// anyRise lets a move cost what it may.
const anyRise = 1 << 40

// try shifts one or two terms of one hub, unless the weight of unmatched symbols
// would rise by more than is allowed. Only that hub's sets can change.
func (m *matcher) try(allowed int64, shifts ...shift) bool {
	hub := m.hubOf(shifts[0].term)
	var was [2]int32
	for i, s := range shifts {
		was[i], m.in[s.term] = m.in[s.term], s.to
	}
	m.rewritten, m.recounted = m.rewritten[:0], m.recounted[:0]
	kept := m.rematchSound(hub, shifts, allowed-m.rematchFailing(hub, shifts))
	for i, s := range shifts {
		if m.in[s.term] = was[i]; kept {
			m.put(s.term, s.to)
		}
	}
	if !kept {
		for _, w := range slices.Backward(m.rewritten) {
			m.match[w.at] = w.was
		}
		return false
	}
	for _, c := range m.recounted {
		m.setMissing(c.set, c.missing)
	}
	return true
}

// rematchFailing goes through the sets that a move can gain in, and returns the rise.
func (m *matcher) rematchFailing(hub int32, shifts []shift) (rise int64) {
	m.work += int64(2 * min(len(m.failing), len(m.with[hub])))
	if len(m.failing) > len(m.with[hub]) {
		for _, e := range m.with[hub] {
			if m.losses[e.set].missing > 0 {
				rise += m.recount(e, hub, shifts)
			}
		}
		return rise
	}
	for _, set := range m.failing {
		hubs := m.hubsOf(set)
		if i := slices.Index(hubs, uint16(hub)); i >= 0 {
			start := m.losses[set].start
			for _, before := range hubs[:i] {
				start += m.first[before+1] - m.first[before]
			}
			rise += m.recount(entry{set, start}, hub, shifts)
		}
	}
	return rise
}

// rematchSound goes through the other sets, which can only lose, and gives up as
// soon as they lose more than is allowed.
func (m *matcher) rematchSound(hub int32, shifts []shift, allowed int64) bool {
	a, b := shifts[0].term, shifts[len(shifts)-1].term
	symbolA, termA, symbolB, termB := a/m.r-m.first[hub], uint8(a%m.r), b/m.r-m.first[hub], uint8(b%m.r)
	entries := m.with[hub]
	for i := 0; i < len(entries) && allowed >= 0; i++ {
		e := entries[i]
		m.work += 4
		if m.match[e.start+symbolA] != termA && m.match[e.start+symbolB] != termB || m.losses[e.set].missing > 0 {
			continue
		}
		if rise := m.recount(e, hub, shifts); rise > 0 {
			allowed -= rise
			entries[i], entries[i/4] = entries[i/4], e
		}
	}
	return allowed >= 0
}

func (m *matcher) recount(e entry, hub int32, shifts []shift) (rise int64) {
	for _, s := range shifts {
		if at := e.start + s.term/m.r - m.first[hub]; m.match[at] == uint8(s.term%m.r) {
			m.rewrite(at, unmatched)
		}
	}
	l, missing := &m.losses[e.set], m.rematch(e.set)
	if missing != l.missing {
		m.recounted = append(m.recounted, recount{e.set, missing})
	}
	return int64(missing-l.missing) * int64(l.weight)
}
