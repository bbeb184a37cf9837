package hub

import (
	"time"

	"meshnode/node/internal/holder"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
)

// tidier drops expired parity, then the streams that it covered, then the plans.
// It does a commit's worth at a time, so that the hub goes on serving.
type tidier struct {
	*jobs
	source    *source.Source
	holder    *holder.Holder
	links     *links
	hadRoom   time.Time
	compacted bool   // since the disk became nearly full
	mostHeld  uint64 // for other hubs, since then or since the last compaction
	recalls   uint64 // the roster's, as last seen
	tidying   bool   // something was deleted, and there may be more
}

// Old versions of records take room too. But a full disk is not compacted at once: something
// else may be filling it, and a compaction must not meet the end of it.
const compactAfter = time.Minute

func (t *tidier) update(healing bool) {
	m := &t.now
	t.watchRoom()
	// Sources of level 1 wait for a new epoch before they delete their part.
	if !m.View.AllCan(roster.Move) || t.recalls != t.roster.Recalls() {
		t.recalls = t.roster.Recalls()
		if ended := t.holder.AdmitDrops(); ended {
			t.hurry()
		}
	}
	for _, p := range m.View.Plans {
		t.dropPlan(p, healing)
	}
	for _, id := range m.Orphans {
		if ruling := m.MayDelete(policy.OrphanedSpares{Source: id, Held: t.holder.SparesOf(id)}); ruling.Allowed {
			t.holder.DropAdopted(id, ruling.Set)
			t.cfg.Log.Debug("dropped a lost hub's spare copies", "hub", m.View.Label(id), "why", ruling.Why)
		}
	}
	deleted := t.holder.Sweep()
	if !deleted && !t.busy { // a job may be about to lay segments in a stream
		deleted = t.source.Tidy()
	}
	if deleted {
		t.out.Soon()
	}
	t.compact, t.tidying = t.compact || t.tidying && !deleted, deleted
}

// watchRoom compacts a disk that is nearly full: once, and whenever folding or a source's word has freed some of it.
func (t *tidier) watchRoom() {
	m := &t.now
	if m.full == nil && m.spare > uint64(t.store.Size())/8 {
		t.hadRoom, t.compacted, t.mostHeld = t.out.Now, false, 0
		return
	}
	parity, copies := t.holder.Sizes(m.View)
	held := parity + copies
	t.mostHeld = max(t.mostHeld, held)
	if shrunk := held < t.mostHeld-t.mostHeld/8; shrunk {
		t.compact, t.mostHeld = true, held
	}
	if !t.compacted && t.out.Elapsed(t.hadRoom, compactAfter) {
		t.compacted, t.compact = true, true
	}
}

func (t *tidier) dropPlan(p *roster.Plan, healing bool) {
	m := &t.now
	ruling := m.MayDelete(policy.Parity{Plan: p})
	if !ruling.Allowed {
		return
	}
	if t.holder.Holds(p.Name) {
		t.holder.Drop(p.Name)
		t.cfg.Log.Debug("dropped a plan's parity", "generation", p.Generation, "healing", healing, "why", ruling.Why)
	}
	if m.MayDelete(policy.PlanRecord{Plan: p, InUse: p == m.Plan || t.source.Writes(p.Name)}).Allowed {
		if covers := t.roster.Forget(p.Name); !m.Horizon.Whole {
			t.links.remember(covers...)
		}
		t.hurry()
	}
}
