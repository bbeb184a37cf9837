package hub

import (
	"errors"
	"maps"
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

const (
	// describeEvery is how often a stream that never rests gets new chapters.
	describeEvery = time.Hour
	// chapterCost bounds what chapters sent sooner than that cost a holder: one byte in so many of the stream.
	chapterCost = 16
)

// chapters say where in a stream which readings lie, so that a narrow question
// about a lost hub rebuilds little. A source describes its streams, and r holders
// keep that. Nothing rests on them: what no chapter describes is simply read.
type chapters struct {
	*basics
	source *source.Source
	own    map[roster.Name]*outline
	stored map[roster.Name]bool // plans with records in the store
	swept  *roster.View         // the last against which those were checked
}

// An outline is the contents of one of the hub's own streams.
type outline struct {
	wire.Contents
	described span.Set

	mark     uint64
	grew     time.Time // when the mark last did
	waiting  time.Time // since when there has been enough to describe
	writing  uint64    // the offset up to which chapters are being added, or 0
	spent    uint64    // bytes of contents written in this run
	holdings map[ident.ID]*holding
}

// A holding is what one holder has of an outline, as of one spell of its link.
type holding struct {
	link    uint64
	end     uint64
	known   bool
	calling bool
	failed  time.Time
}

func (b *outline) Code(c *codec.Coder) {
	b.Contents.Code(c)
	b.described.Code(c)
}

func chaptersKey(plan roster.Name, source ident.ID) []byte {
	return store.Key(store.Chapters, plan[:], source[:])
}

func newChapters(b *basics, s *source.Source) *chapters {
	c := &chapters{basics: b, source: s, own: map[roster.Name]*outline{}, stored: map[roster.Name]bool{}}
	c.store.Scan(store.Key(store.Chapters), nil, func(key, _ []byte) bool {
		if len(key) > len(roster.Name{}) {
			c.stored[roster.Name(key[1:])] = true
		}
		return true
	})
	return c
}

func (c *chapters) update() {
	if c.cfg.Level == 1 || c.store.Refusal() != nil {
		return
	}
	c.sweep()
	mayRead := c.now.full == nil
	for p, mark := range c.source.Marks() {
		if mark < wire.MinDescribed {
			continue
		}
		b := c.outline(p.Name)
		if mark != b.mark {
			b.mark, b.grew = mark, c.out.Now
		}
		if b.writing == 0 && c.hasGrown(b) {
			b.writing = mark
		}
		if b.writing > 0 && mayRead {
			c.write(b)
			mayRead = false
			c.out.Soon()
		}
		if b.writing == 0 && len(b.Chapters) > 0 {
			c.share(p, b)
		}
	}
}

// sweep lets chapters go with their plan.
func (c *chapters) sweep() {
	v := c.now.View
	if v == c.swept {
		return
	}
	c.swept = v
	maps.DeleteFunc(c.own, func(plan roster.Name, _ *outline) bool { return v.Plan(plan) == nil })
	for _, plan := range slices.SortedFunc(maps.Keys(c.stored), roster.CompareNames) {
		if v.Plan(plan) == nil && c.store.Sweep(store.Key(store.Chapters, plan[:])) {
			delete(c.stored, plan)
		}
	}
}

func (c *chapters) outline(plan roster.Name) *outline {
	if c.own[plan] == nil {
		b := new(outline)
		if !c.load(plan, c.self, b) {
			b = &outline{Contents: wire.Contents{Plan: plan, Source: c.self}, described: span.Set{}}
		}
		c.own[plan], b.holdings = b, map[ident.ID]*holding{}
	}
	return c.own[plan]
}

func (c *chapters) load(plan roster.Name, source ident.ID, into codec.Value) bool {
	raw, ok := c.store.Read(chaptersKey(plan, source))
	return ok && codec.Decode(raw, into) == nil
}

func (c *chapters) save(plan roster.Name, source ident.ID, v codec.Value) (size int) {
	var batch store.Batch
	raw := codec.Append(nil, v)
	batch.Put(chaptersKey(plan, source), raw)
	c.store.Commit(&batch)
	c.stored[plan] = true
	return len(raw)
}

// hasGrown reports whether a stream has grown by a chapter, and may have it: soon
// after a large put, but only now and then while readings trickle in.
func (c *chapters) hasGrown(b *outline) bool {
	if b.mark <= b.End()+b.mark/wire.ChapterShare {
		b.waiting = time.Time{}
		return false
	}
	if b.waiting.IsZero() {
		b.waiting = c.out.Now
	}
	large := b.mark-b.End() >= wire.MaxWrite
	return c.out.Elapsed(b.waiting, describeEvery) ||
		(large || !c.cfg.Live && b.spent <= b.mark/chapterCost) && c.out.Elapsed(b.grew, c.tick)
}

// write adds a few chapters, and signs and saves the outline once it has them all.
func (c *chapters) write(b *outline) {
	b.writing = min(b.writing, b.mark)
	if b.End() < b.writing {
		b.Extend(c.source.Chapters(b.Plan, span.Range{From: b.End(), To: b.writing}, b.described))
	}
	if b.End() >= b.writing {
		b.Sign(c.cfg.Key)
		b.spent += uint64(c.save(b.Plan, b.Source, b))
		b.writing, b.waiting = 0, time.Time{}
	}
}

// share keeps the outline at r holders, which leaves one when the source is among r lost.
func (c *chapters) share(p *roster.Plan, b *outline) {
	me, _ := p.Index(c.self)
	left := p.Tolerates(me)
	for i, id := range p.Members {
		if _, holds := p.Share(me, i); !holds || left == 0 {
			continue
		}
		link, linked := c.now.Links[id]
		if a := c.now.View.Hubs[id]; !linked || a == nil || !a.Can(roster.List) {
			continue
		}
		left--
		if b.holdings[id] == nil || b.holdings[id].link != link {
			b.holdings[id] = &holding{link: link}
		}
		k := b.holdings[id]
		if k.calling || k.known && k.end == b.End() || !c.out.Elapsed(k.failed, describeEvery/4) {
			continue
		}
		request, reply := &wire.KeepChapters{Contents: b.Contents}, new(wire.Described)
		k.calling = true
		if !k.known {
			request.Chapters = nil
		}
		c.out.Call([]ident.ID{id}, request, reply, func(err error) {
			k.calling, k.known, k.end = false, err == nil, reply.End
			if err != nil || len(request.Chapters) > 0 && reply.End != request.End() {
				k.failed = c.out.Now
			}
			c.stepWithin(c.tick)
		})
	}
}

func (c *chapters) keep(from ident.ID, linked bool, m *wire.KeepChapters) (codec.Value, error) {
	if err := c.admit(from, linked); err != nil {
		return nil, err
	}
	p := c.roster.View().Plan(m.Plan)
	if p == nil {
		return nil, errUnknownRecord
	}
	source, writes := p.Writer(from)
	me, member := p.Index(c.self)
	if !writes || !member || m.Source != from {
		return nil, errors.New("chapters are taken only from the source of their stream")
	}
	if _, holds := p.Share(source, me); !holds {
		return nil, errors.New("chapters are kept only by a holder of their stream")
	}
	if len(m.Chapters) == 0 {
		return &wire.Described{End: c.held(m.Plan, from).End()}, nil
	}
	if !m.Genuine(c.cfg.Key.Scheme) {
		return nil, errors.New("the chapters have a wrong signature")
	}
	if err := c.store.Room(); err != nil {
		return nil, err
	}
	c.save(m.Plan, from, &m.Contents)
	return &wire.Described{End: m.End()}, nil
}

// held returns the contents of another's stream, with no chapters if it has none.
func (c *chapters) held(plan roster.Name, source ident.ID) *wire.Contents {
	if contents := new(wire.Contents); c.stored[plan] && c.load(plan, source, contents) {
		return contents
	}
	return new(wire.Contents)
}

func (c *chapters) answer(m *wire.AskChapters) (codec.Value, error) {
	reply := &wire.Chapters{Contents: *c.held(m.Plan, m.Source), Without: span.Set{}}
	for _, b := range c.own {
		if !slices.ContainsFunc(b.Chapters, func(k wire.Chapter) bool { return k.Meters.MayHave(m.Meters) }) {
			reply.Without.Include(b.described)
		}
	}
	return reply, nil
}
