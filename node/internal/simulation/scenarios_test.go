package simulation

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/kv"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// row links each hub with those up to reach places along.
func row(n, reach int) (links [][2]int) {
	for a := range n {
		for b := a + 1; b < min(a+reach+1, n); b++ {
			links = append(links, [2]int{a, b})
		}
	}
	return links
}

// inWorld runs a test, and reports the world's failures.
func inWorld(t *testing.T, w *world, test func(*world)) {
	t.Helper()
	w.trace = traceFile(t)
	w.live(func() { test(w) })
	for _, f := range w.failures {
		t.Error(f.text)
	}
}

// scenario runs a test on a settled mesh in which every hub has readings.
func scenario(t *testing.T, hubs, r int, graph [][2]int, test func(*world)) {
	t.Parallel()
	inWorld(t, newWorld(1, hubs, r, graph), func(w *world) {
		w.powerOnAll()
		w.settle()
		w.putEverywhere(300)
		w.settle()
		test(w)
	})
}

func (w *world) putEverywhere(n int) {
	for _, s := range w.present() {
		w.put(s, n)
	}
}

// survivesAny checks every way to lose that many more hubs.
func (w *world) survivesAny(n int) {
	st := w.freeze()
	for _, lost := range subsets(w.present(), n) {
		if h := st.survives(lost); !h.Complete {
			w.errorf("without %v the collection is not complete: %s", names(lost), describe(h.Collection))
		}
	}
}

func (w *world) await(what string, done func() bool) {
	for start := w.elapsed; !done(); w.sleep(time.Second) {
		if w.elapsed-start > settleLimit {
			w.fatalf("gave up waiting until %s", what)
		}
	}
}

// A write is the source's commit, then a commit at each holder, then the
// mark's commit, then each holder's fold. The source dies before and after each
// of them, and then each other hub is lost with it in turn.
func TestKillBetweenTheStepsOfAWrite(t *testing.T) {
	steps := func(holders int) int { return 2 * (1 + holders + 1 + holders) }
	for step := range steps(4) + 1 {
		t.Run(fmt.Sprint("step=", step), func(t *testing.T) {
			scenario(t, 7, 2, row(7, 2), func(w *world) {
				victim, others := w.sites[3], slices.Delete(w.present(), 3, 4)
				holders := len(victim.hub().Status().Hubs[3].Holders)
				// Its neighbours run ahead, so that its next bytes share parity with protected ones.
				for _, s := range others {
					w.put(s, 1500)
				}
				w.settle()
				left, port := step, victim.port
				for _, s := range w.sites {
					s.disk.trip = func(ops []kv.Op, _ bool) bool {
						if !slices.ContainsFunc(ops, isOfAWrite) {
							return false
						}
						now := left == 0
						left--
						if now && s != victim {
							port.cutPower()
						}
						return now && s == victim
					}
				}
				w.put(victim, 600)
				w.sleep(10 * time.Second)
				if killed := victim.hub() == nil; killed != (step < steps(holders)) {
					w.fatalf("a write to %d holders does not have %d steps", holders, steps(holders))
				}
				st := w.freeze()
				for _, other := range others {
					if h := st.survives([]*site{victim, other}); !h.Complete {
						w.errorf("with %s: %s", other.name, describe(h.Collection))
					}
				}
				// And if it was only a power cut, it finishes the write.
				w.powerOn(victim)
				w.settle()
				w.survivesAny(2)
			})
		})
	}
}

func isOfAWrite(op kv.Op) bool {
	key := string(op.Key)
	return strings.HasPrefix(key, "i"+string(rune(store.StreamIndex))) || strings.HasPrefix(key, "i"+string(rune(store.TallyIndex)))
}

func TestDataGoesOnlyToNeighbours(t *testing.T) {
	scenario(t, 7, 2, row(7, 2), func(w *world) {
		carried := map[[2]int]bool{}
		number := func(p *port) int { return slices.IndexFunc(w.sites, func(s *site) bool { return s.id == p.site.id }) }
		w.radio.watch = func(from, to *port, request wire.Request, _ bool) {
			switch request.(type) {
			case *wire.Push, *wire.Spare:
				carried[[2]int{min(number(from), number(to)), max(number(from), number(to))}] = true
			}
		}
		// A former holder, now two hops away, loses its store and is not refilled.
		w.removeLink(2, 4)
		w.radio.relink(0)
		w.sleep(time.Second)
		w.powerOff(w.sites[4])
		w.sites[4].disk = new(disk)
		w.powerOn(w.sites[4])
		w.putEverywhere(500)
		w.sleep(5 * repairAfter)
		w.survivesAny(2)
		for pair := range carried {
			if !slices.Contains(w.graph, pair) {
				w.errorf("data went between %v, which are not neighbours", pair)
			}
		}
		if len(carried) < len(w.sites) {
			w.errorf("only %d links carried data", len(carried))
		}
		// Nor does a hub take data that was relayed.
		spare := wire.Encode(new(wire.Spare))
		if _, err := w.sites[0].hub().Serve(w.sites[1].id, false, spare); err == nil {
			w.errorf("relayed data was taken")
		}
	})
}

func TestReadingsDoNotWaitForAPlan(t *testing.T) {
	t.Parallel()
	inWorld(t, newWorld(1, 5, 2, row(5, 2)), func(w *world) {
		w.powerOnAll()
		w.putEverywhere(50)
		w.sleep(settle - time.Second)
		for n, p := range w.promised() {
			if s := p.site.hub().Status(); !p.protected || s.Plan != "" {
				t.Fatalf("put %d: protected %v, with plan %q", n, p.protected, s.Plan)
			}
		}
		w.survivesAny(2)
		w.settle()
		for _, s := range w.sites {
			if n := s.hub().Status().CopyBytes; n != 0 {
				t.Errorf("%s still holds %d bytes of copies", s.name, n)
			}
		}
	})
}

func TestAFlappingLinkNeitherFloodsNorStarvesPlanning(t *testing.T) {
	for _, period := range []time.Duration{2 * time.Second, 7 * time.Second, 40 * time.Second} {
		t.Run(period.String(), func(t *testing.T) {
			scenario(t, 6, 2, row(6, 3), func(w *world) {
				plans, newcomer := map[string]bool{}, w.addSite()
				for i := 0; time.Duration(i)*period < 8*time.Minute; i++ {
					w.setLink(1, 2, i%2 == 1, i%2 == 1)
					w.radio.relink(0)
					w.sleep(period)
					if i%4 == 0 {
						w.put(w.sites[1], 2)
					}
					plans[w.sites[0].hub().Status().Plan] = true
					if i == 3 {
						w.setLink(5, 6, true, true)
						w.setLink(4, 6, true, true)
						w.powerOn(newcomer)
					}
				}
				if len(plans) > 9 || period < 10*time.Second && len(plans) > 5 {
					w.errorf("%d plans were followed", len(plans))
				}
				if s := newcomer.hub().Status(); s.Plan == "" {
					w.errorf("the hub that joined meanwhile has no plan")
				}
				w.sleep(time.Second) // for the last put
				if s := w.sites[1].hub().Status(); s.UnprotectedReadings > 0 {
					w.errorf("%d readings are unprotected", s.UnprotectedReadings)
				}
			})
		})
	}
}

func TestThePlanOutlivesAPowerCutOfTheStreet(t *testing.T) {
	scenario(t, 6, 2, row(6, 3), func(w *world) {
		before := w.sites[0].hub().Status().Plan
		for _, s := range w.sites {
			w.powerOff(s)
		}
		w.sleep(time.Hour)
		w.powerOnAll()
		w.putEverywhere(10)
		w.settle()
		if after := w.sites[3].hub().Status().Plan; after != before {
			w.errorf("the plan changed from %s to %s", before, after)
		}
		w.survivesAny(2)
	})
}

func TestAnyProposerMayDie(t *testing.T) {
	for victim := range 5 {
		t.Run(fmt.Sprint("n", victim), func(t *testing.T) {
			scenario(t, 6, 2, row(6, 5), func(w *world) {
				w.destroy(w.sites[5])
				w.radio.relink(0)
				w.sleep(settle + time.Second/2) // a plan is being made, or is in the air
				w.destroy(w.sites[victim])
				w.putEverywhere(10)
				w.settle()
				w.survivesAny(2)
			})
		})
	}
}

func TestHealingRestoresTheMargin(t *testing.T) {
	scenario(t, 10, 2, row(10, 4), func(w *world) {
		w.destroy(w.sites[0], w.sites[1])
		w.sleep(repairAfter * 2 / 3)
		near, far := w.sites[2].hub().Status(), w.sites[9].hub().Status()
		if near.Tolerates != 0 || !slices.Equal(near.Silent, []string{"n0", "n1"}) || len(far.Silent) > 0 {
			w.errorf("before healing n2 tolerates %d and misses %v; n9 misses %v", near.Tolerates, near.Silent, far.Silent)
		}
		w.settle()
		w.survivesAny(2)

		// And again, with the adopters among the lost, on command.
		adopters := slices.DeleteFunc(w.present(), func(s *site) bool { return s.hub().Status().AdoptedReadings == 0 })
		w.destroy(adopters...)
		w.radio.relink(0)
		w.sleep(2 * time.Second)
		began := w.elapsed
		done, err := w.repair(w.sites[9])
		if err != nil || len(done.Healed) != 2+len(adopters) || len(done.Problems) > 0 || w.elapsed-began >= repairAfter {
			w.fatalf("after %v the repair gave %+v, %v", w.elapsed-began, done, err)
		}
		w.survivesAny(2)
	})
}

func TestHealingResumes(t *testing.T) {
	scenario(t, 5, 2, row(5, 4), func(w *world) {
		for range 24 {
			w.put(w.sites[0], 8000)
		}
		w.settle()
		total := w.sites[0].hub().Status().Readings
		w.destroy(w.sites[0])
		var adopter *site
		for adopter == nil {
			w.sleep(100 * time.Millisecond)
			for _, s := range w.present() {
				if n := s.hub().Status().AdoptedReadings; n == total {
					w.fatalf("the adoption was not paced")
				} else if n > total/3 {
					adopter = s
				}
			}
		}
		w.powerOn(adopter)
		w.settle()
		if got := adopter.hub().Status().AdoptedReadings; got != total {
			w.errorf("%d of %d readings were adopted", got, total)
		}
		w.survivesAny(2)
	})
}

func TestWrongParityIsWorkedAroundAndNamed(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		liar := w.sites[2]
		// Through the store, so that the checksums agree with the wrong bytes.
		s, err := store.Open(&disk{records: liar.disk.image()})
		if err != nil {
			w.fatalf("%v", err)
		}
		var b store.Batch
		s.Each(store.Key(store.Parity), nil, func(key, chunk []byte) bool {
			chunk = slices.Clone(chunk)
			chunk[len(chunk)/2] ^= 0x40
			b.Put(key, chunk)
			return true
		})
		s.Commit(&b)
		if err := liar.disk.Write(s.Unwritten()); err != nil {
			w.fatalf("%v", err)
		}

		st, named := w.freeze(), 0
		for _, lost := range slices.DeleteFunc(w.present(), func(s *site) bool { return s == liar }) {
			h := st.survives([]*site{lost})
			for _, notice := range h.Notices {
				named++
				if !strings.HasPrefix(notice, "n2 served wrong bytes") || !h.Complete {
					w.errorf("without %s: %s", lost.name, describe(h.Collection))
				}
			}
		}
		if named == 0 {
			w.errorf("the hub at fault was never named")
		}
		if got, err := w.scrub(liar); err != nil || got.Damaged == 0 || got.Mended != got.Damaged {
			w.errorf("the scrub gave %+v, %v", got, err)
		}
		w.survivesAny(2)
	})
}

// A hub of level 1 cannot move out of a plan, so its parity stays.
func TestExpiryWaitsForEveryMember(t *testing.T) {
	scenario(t, 5, 2, row(5, 3), func(w *world) {
		w.sites[0].level = 1
		w.powerOn(w.sites[0])
		readings := func() (own, parity int64) {
			for _, s := range w.sites {
				own, parity = own+s.hub().Status().Readings+s.hub().Status().ExpiredReadings, parity+s.hub().Status().ParityBytes
			}
			return own, parity
		}
		before, _ := readings()
		for _, s := range w.sites[1:] {
			s.retain = time.Minute
			w.powerOn(s)
		}
		w.sleep(5 * time.Minute)
		if own, _ := readings(); own != before {
			w.fatalf("%d of %d readings are left while n0 still needs their parity", own, before)
		}
		if got := w.sites[1].hub().Status(); got.Readings != 0 || !slices.ContainsFunc(got.Problems, func(line string) bool {
			return strings.HasPrefix(line, "300 readings are past --retain") && strings.HasSuffix(line, "those of n0")
		}) {
			w.errorf("n1 counts %d readings, and has the problems %q", got.Readings, got.Problems)
		}
		w.survivesAny(2)

		w.sites[0].retain = time.Minute
		w.powerOn(w.sites[0])
		w.await("all has expired", func() bool {
			own, parity := readings()
			return own == 0 && parity == 0
		})
		w.putEverywhere(5)
		w.sleep(20 * time.Second)
		if own, _ := readings(); own != 25 {
			w.errorf("%d of the 25 new readings are there", own)
		}
		w.survivesAny(2)
	})
}

func TestStateFetchesOnlyWhatIsNew(t *testing.T) {
	scenario(t, 6, 2, row(6, 3), func(w *world) {
		w.putEverywhere(8000)
		w.settle()
		var state collect.State
		night := func(without ...string) haul {
			h, err := w.gather(w.sites[0], collect.Options{State: &state, Without: without})
			if err != nil {
				w.fatalf("%v", err)
			}
			return h
		}
		first := night()
		old := len(w.model.puts)
		w.putEverywhere(20)
		w.settle()
		// A night on which too much is lost must not count as having had it.
		partial, second := night("n3", "n4", "n5"), night("n4", "n5")
		if partial.Complete || !second.Complete || second.FetchedBytes > first.FetchedBytes/10 {
			w.errorf("complete: %v then %v; %d bytes after %d", partial.Complete, second.Complete, second.FetchedBytes, first.FetchedBytes)
		}
		for n := range w.model.puts {
			if got, want := partial.got[n]+second.got[n], map[bool]int{true: 20}[n >= old]; got != want {
				w.errorf("put %d gave %d readings on the later nights, not %d", n, got, want)
			}
		}
	})
}

func TestBeyondRTheRestIsStillCollected(t *testing.T) {
	scenario(t, 8, 2, row(8, 2), func(w *world) {
		st := w.freeze()
		h := st.collectWithout([]*site{w.sites[0], w.sites[1], w.sites[2], w.sites[7]})
		sources := map[string]report.Source{}
		for _, o := range h.Hubs {
			sources[o.Name] = o.Source
		}
		if h.Complete || sources["n0"] != report.Missing || sources["n4"] != report.Direct || sources["n7"] != report.Rebuilt || h.got[7] != 300 {
			w.errorf("%s", describe(h.Collection))
		}
	})
}

func TestPlansFollowMeasuredRates(t *testing.T) {
	scenario(t, 5, 2, row(5, 4), func(w *world) {
		w.put(w.sites[0], 8000)
		w.sleep(time.Hour + time.Minute)
		w.settle()
		hubs := w.sites[3].hub().Status().Hubs
		if hubs[0].DataSymbols <= hubs[1].DataSymbols {
			w.errorf("the busy hub has %d data symbols, and a quiet one %d", hubs[0].DataSymbols, hubs[1].DataSymbols)
		}
	})
}
