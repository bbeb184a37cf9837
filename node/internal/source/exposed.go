package source

import (
	"slices"
	"time"

	"meshnode/node/internal/policy"
	"meshnode/node/internal/span"
)

// queueExposed has what lies in no reliable stream put again, a batch at a time. That includes
// streams whose holders are all alive but share parity with a lost hub, so
// nothing ever needs a lost hub's streams once it is healed.
func (s *Source) queueExposed() {
	s.backlog = 0
	if !s.usable || len(s.have) == 0 {
		return
	}
	relied := s.relied()
	s.withdraw(relied)
	exposed := s.have.Minus(append(relied, s.fresh, s.again, s.outlived)...)
	if len(exposed) == 0 {
		if len(s.again) == 0 {
			s.stalled = time.Time{}
		}
		return
	}
	s.backlog = max(s.weigh(exposed), 1)
	if !s.moving.Within(s.damaged) {
		return
	}
	// How much is moved at once goes by the room that there is now.
	if slices.ContainsFunc(s.open.holders, func(h holder) bool { return !s.hasRoom(h, 0) }) {
		s.askForRoom(0)
		return
	}
	batch := s.nextBatch(exposed)
	if len(batch) == 0 {
		s.noteStall()
		for _, short := range s.shortages() {
			short.room.wanted = true
		}
		return
	}
	s.editAll(batch, func(rec *seriesRecord, r span.Ranges) { rec.Again = rec.Again.Union(r) })
	if s.moving.Include(batch); exposed.Within(batch) {
		s.backlog = 0
	} else {
		s.backlog = max(s.weigh(exposed.Minus(batch)), 1)
	}
	s.Log.Info("putting readings under the current plan again", "readings", batch.Size())
}

// withdraw takes out of the queue what is at home again, now that a hub has returned.
func (s *Source) withdraw(relied []span.Set) {
	if len(s.moving) == 0 {
		return
	}
	s.moving = s.moving.Intersect(s.again)
	if home := s.moving.Minus(s.moving.Minus(relied...), s.flight); len(home) > 0 {
		s.editAll(home, func(rec *seriesRecord, r span.Ranges) { rec.Again = rec.Again.Minus(r) })
		s.moving = s.moving.Minus(home)
		s.Log.Info("readings need not be put again after all", "readings", home.Size())
	}
}

func (s *Source) nextBatch(exposed span.Set) span.Set {
	var streams []policy.Exposed
	bare := exposed
	for _, st := range s.streams {
		if st.Mark == 0 || s.reliesOn(st) {
			continue
		}
		e := policy.Exposed{Plan: st.plan, Phase: st.Phase, Margin: s.streamMargin(st)}
		if held := exposed.Intersect(st.Held); len(held) > 0 && st.Phase < policy.Released {
			e.Bytes, bare = max(s.weigh(held), 1), bare.Minus(held)
		}
		streams = append(streams, e)
	}
	if len(bare) > 0 { // nothing is weaker
		return bare
	}
	batch := span.Set{}
	for _, p := range s.around.NextToMove(streams, len(s.shortages()) > 0) {
		batch.Include(exposed.Intersect(s.stream(p.Name).Held))
	}
	return batch
}
