package testnet_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/testenv"
	"meshnode/node"
	"meshnode/node/report"
	"meshnode/topology"
)

func street12(t *testing.T) *topology.Graph {
	g, err := topology.ReadFile(testenv.Shared(t, "topologies/shapes/street-12.edges"))
	if err != nil {
		t.Fatal(err)
	}
	return g
}

func TestACollectorAtOneEndRebuildsTheOther(t *testing.T) {
	t.Parallel()
	f := start(t, street12(t), nil)
	f.putEverywhere(2000)
	f.must(f.Destroy("n10"), f.Destroy("n11"))
	for _, o := range f.collectsAll().Hubs {
		if lost := f.Hub(o.Name) == nil; lost != (o.Source == report.Rebuilt) || o.Readings != 2000 {
			t.Errorf("%+v", o)
		}
	}
}

func TestTheGraphChangesAndChangesBackUnderWrites(t *testing.T) {
	t.Parallel()
	f := start(t, graphOf(6, func(a, b int) bool { return b-a != 3 }), nil)
	plans := []string{f.Hub("n0").Status().Plan}
	for _, a := range []bool{false, true} {
		f.must(f.SetLink("n0", "n3", !a), f.SetLink("n1", "n2", a), f.SetLink("n4", "n5", a))
		testenv.Eventually(t, "there is a new plan", func() bool {
			f.putEverywhere(40)
			return !slices.Contains(plans, f.Hub("n0").Status().Plan)
		})
		f.putEverywhere(40)
		f.settle()
		plans = append(plans, f.Hub("n0").Status().Plan)
	}
	f.survivesAnyTwo()
	for _, name := range f.Names() {
		if s := f.Hub(name).Status(); s.CopyBytes != 0 || s.Tolerates != 2 {
			t.Errorf("%s has %d bytes of copies, and tolerates %d", name, s.CopyBytes, s.Tolerates)
		}
	}
}

// It runs alone, since its hubs must all be back within seconds.
func TestARestartKeepsThePlanAndTheReadings(t *testing.T) {
	f := start(t, complete(4), nil)
	f.putEverywhere(500)
	before := f.Hub("n2").Status()
	f.must(f.Close())
	for _, name := range f.Names() {
		f.must(f.Start(name))
	}
	f.settle()
	if after := f.Hub("n2").Status(); after.Plan != before.Plan || after.Readings != 500 {
		t.Errorf("before: %+v\nafter: %+v", before, after)
	}
	f.putEverywhere(500)
	f.survivesAnyTwo()
}

func TestLoseTwoHealLoseTwoMore(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		graph       func(*testing.T) *topology.Graph
		first, then []string
		repairAfter time.Duration
	}{
		"complete, on command": {func(*testing.T) *topology.Graph { return complete(12) }, []string{"n0", "n1"}, []string{"n2", "n3"}, 0},
		"street, unattended":   {street12, []string{"n4", "n5"}, []string{"n8", "n11"}, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := start(t, c.graph(t), func(cfg *node.Config) { cfg.RepairAfter = c.repairAfter })
			f.putEverywhere(300)
			f.must(f.Destroy(c.first[0]), f.Destroy(c.first[1]))
			f.settle()
			if c.repairAfter == 0 {
				if n := f.Hub("n6").Status().Tolerates; n != 0 {
					t.Errorf("with two lost it tolerates %d more", n)
				}
				if done, err := f.Hub("n6").Repair(f.ctx); err != nil || !slices.Equal(done.Healed, c.first) || len(done.Problems) > 0 {
					t.Fatalf("the repair gave %+v, %v", done, err)
				}
			} else {
				testenv.Eventually(t, "the mesh has healed", func() bool {
					return !slices.ContainsFunc(f.running(), func(name string) bool {
						s := f.Hub(name).Status()
						return s.Tolerates < 2 || len(s.Silent) > 0
					})
				})
				f.settle()
			}
			if !testing.Short() {
				f.survivesAnyTwo()
			}
			f.must(f.Destroy(c.then[0]), f.Destroy(c.then[1]))
			f.collectsAll()
		})
	}
}

func TestAHubRestoredFromAnOldImage(t *testing.T) {
	t.Parallel()
	f, image := start(t, graphOf(6, func(a, b int) bool { return b-a <= 3 }), nil), filepath.Join(t.TempDir(), "image")
	f.putEverywhere(500)
	f.must(f.Stop("n2"), os.CopyFS(image, os.DirFS(f.Dir("n2"))), f.Start("n2"))
	f.settle()
	f.putEverywhere(700)
	f.must(f.SetLink("n0", "n5", true)) // so that it forgets a whole plan too
	f.settle()
	f.putEverywhere(300)

	f.must(f.Destroy("n2"), os.CopyFS(f.Dir("n2"), os.DirFS(image)), f.Start("n2"))
	f.must(f.tryPut("n2", 200))
	f.survivesAnyOne()
	f.settle()
	if n := f.Hub("n2").Status().Readings; n != 1700 {
		t.Errorf("it has %d of its 1700 readings", n)
	}
	f.survivesAnyTwo()
}

func TestABlankCardUnderAnOldNameIsANewHub(t *testing.T) {
	t.Parallel()
	f := start(t, complete(4), nil)
	f.putEverywhere(100)
	f.must(f.Destroy("n1"), f.Start("n1"))
	f.putEverywhere(100)
	if c := f.collectsAll(); len(c.Hubs) != 5 || !strings.Contains(strings.Join(c.Notices, "\n"), "2 hubs are called n1") {
		t.Errorf("%+v", c)
	}
}

func TestHubsThatDisagreeOnTolerateSaySo(t *testing.T) {
	t.Parallel()
	tolerate := 2
	f := start(t, complete(4), func(cfg *node.Config) { cfg.Tolerate = tolerate })
	f.putEverywhere(100)
	tolerate = 3
	f.must(f.Stop("n3"), f.Start("n3"))
	for _, name := range []string{"n0", "n3"} {
		testenv.Eventually(t, name+" says so", func() bool {
			return strings.Contains(strings.Join(f.Hub(name).Status().Problems, "\n"), "disagree on --tolerate")
		})
	}
	f.putEverywhere(100)
	f.collectsAll("n3")

	// Once all agree, what is already stored gains the margin too.
	for _, name := range []string{"n0", "n1", "n2"} {
		f.must(f.Stop(name), f.Start(name))
	}
	f.settle()
	f.collectsAll("n1", "n2", "n3")
}
