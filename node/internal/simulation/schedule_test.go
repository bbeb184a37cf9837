package simulation

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A schedule says all that happens in a run. Each step does nothing where it
// would be unfair, such as harming more than r hubs, so any of them can be left out.
type schedule []step

// A step is a verb of play's, and its numbers.
type step struct {
	verb string
	args []int
}

func (s *schedule) add(verb string, args ...int) { *s = append(*s, step{verb, args}) }

func (s step) String() string { return s.verb + " " + strings.Trim(fmt.Sprint(s.args), "[]") }

func (s schedule) String() string {
	var text strings.Builder
	for _, step := range s {
		text.WriteString(strings.TrimSpace(step.String()) + "\n")
	}
	return text.String()
}

// parseSchedule reads what String wrote, and passes over lines that start with #.
func parseSchedule(text string) (s schedule, err error) {
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) == 0 || strings.HasPrefix(line, "#") {
			continue
		}
		args := make([]int, len(fields)-1)
		for i := range args {
			if args[i], err = strconv.Atoi(fields[i+1]); err != nil {
				return nil, fmt.Errorf("%q: %w", line, err)
			}
		}
		s.add(fields[0], args...)
	}
	return s, nil
}

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

// randomGraph is connected, and most of its hubs have at least r links. None is to a hub more than reach places away.
func randomGraph(rng *rand.Rand, n, r, reach int, density float64) (links [][2]int) {
	degree := make([]int, n)
	link := func(a, b int) {
		if pair := [2]int{min(a, b), max(a, b)}; a != b && pair[1]-pair[0] <= reach && !slices.Contains(links, pair) {
			links = append(links, pair)
			degree[a]++
			degree[b]++
		}
	}
	for a := 1; a < n; a++ {
		first := max(0, a-reach)
		link(a, first+rng.IntN(a-first))
		for b := first; b < a; b++ {
			if rng.Float64() < density {
				link(a, b)
			}
		}
	}
	for a := range n {
		for leaveWeak := rng.IntN(4) == 0; degree[a] < r && !leaveWeak; {
			link(a, rng.IntN(n))
		}
	}
	return links
}

// dice draw a schedule.
type dice struct {
	*rand.Rand
	schedule
	hubs, tolerate int
	graph          [][2]int
	victims        []int
}

// randomSchedule is a mesh of 3 to 12 hubs, and two spells of faults under writes.
func randomSchedule(seed uint64) schedule {
	d := &dice{Rand: rand.New(rand.NewPCG(seed, 0))}
	d.tolerate = pick(d.Rand, 1, 2, 2, 2, 2, 3)
	d.hubs = d.tolerate + 2 + d.IntN(5)
	cellSize, density, old := wholeMesh, 0.2+0.7*d.Float64(), d.IntN(8) == 0 && !*plain
	if d.IntN(6) == 0 && !*plain {
		d.hubs, cellSize, density = d.hubs+d.IntN(4), 4+d.IntN(3), density/2
	}
	reach := d.hubs
	if *celled {
		d.hubs, cellSize, reach, density = 14+d.IntN(17), 5+d.IntN(8), d.tolerate+1+d.IntN(2), 0.5+density/2
	}
	d.add("mesh", int(seed), d.hubs, d.tolerate, cellSize, int(100*d.Float64()*d.Float64()))
	if seed%128 == 0 {
		d.add("signatures")
	}
	d.graph = randomGraph(d.Rand, d.hubs, d.tolerate, reach, density)
	for _, k := range d.graph {
		d.add("link", k[0], k[1])
	}
	// Hubs keep their readings for ever, or all for a short time, or each for one of three.
	retentions := pick(d.Rand, []int{0}, []int{0}, []int{0}, []int{90}, []int{0, 90, 300})
	if old && d.IntN(2) == 0 {
		retentions = []int{0, 90, 300} // which hubs of level 1 do not announce
	}
	for hub := range d.hubs {
		if d.IntN(4) == 0 {
			d.add("live", hub)
		}
		if retain := pick(d.Rand, retentions...); retain > 0 {
			d.add("retain", hub, retain)
		}
		if old && d.IntN(2) == 0 {
			d.add("old", hub)
		}
	}
	if seed%2 == 1 {
		d.add("wait", 200)
	}
	d.add("start")
	if d.IntN(2) == 0 {
		d.add("settle")
	}
	for range 2 {
		d.victims = d.Perm(d.hubs)[:d.IntN(d.tolerate+1)]
		d.add("episode", d.victims...)
		if d.IntN(4) == 0 {
			for _, hub := range d.Perm(d.hubs)[:1+d.IntN(d.hubs)] {
				d.add("room", hub, 2000+d.IntN(20_000))
			}
		}
		for range 10 + d.IntN(20) {
			d.drawStep()
		}
		d.add("calm")
		if *celled {
			d.add("heard")
		}
	}
	switch d.IntN(12) {
	case 0:
		d.add("disaster", d.Perm(d.hubs)[:d.tolerate+1]...)
		d.add("space")
	case 1, 2:
		d.add("space")
	case 3:
		d.add("squeeze", d.IntN(d.hubs), 40+d.IntN(45))
	}
	if *plain {
		later := []string{"retire", "disaster", "space", "squeeze", "wait"}
		return slices.DeleteFunc(d.schedule, func(s step) bool { return slices.Contains(later, s.verb) })
	}
	return d.schedule
}

func (d *dice) drawStep() {
	for range d.IntN(4) {
		n := 1 + d.IntN(pick(d.Rand, 3, 40, 400))
		if d.IntN(150) == 0 {
			n = 8000
		}
		d.add("put", d.IntN(d.hubs), n)
	}
	// Often so soon that the pushes are still in the air.
	d.add("sleep", d.IntN(pick(d.Rand, 10_000, 1_000_000, 15_000_000)))
	switch hub, roll := d.IntN(d.hubs), d.IntN(100); {
	case roll < 20:
		d.add("check", d.IntN(1000))
	case roll < 25:
		d.add("collect", hub)
	case roll < 50:
		d.add(pick(d.Rand, "on", "off", "trip"), hub, d.IntN(8))
	case roll < 74:
		d.drawRadioFault(hub)
	case roll < 75:
		d.add("retire", hub, d.IntN(d.hubs))
	case roll < 95 && len(d.victims) > 0:
		d.add(pick(d.Rand, "destroy", "destroy", "blank", "blank", "restore", "restore", "restore", "flip", "flip", "flip"), pick(d.Rand, d.victims...), d.IntN(1<<20))
	case roll < 96:
		d.add("upgrade", hub)
	case roll < 98:
		d.add("skew", hub, pick(d.Rand, -40, 0, 39))
	default:
		d.add("sleep", int((repairAfter + 10*time.Second).Microseconds()))
	}
	for hub := range d.hubs {
		if d.IntN(12) == 0 {
			d.add("image", hub)
		}
	}
}

func (d *dice) drawRadioFault(hub int) {
	switch k := pick(d.Rand, d.graph...); d.IntN(7) {
	case 0:
		d.add("cut", k[0], k[1])
	case 1:
		end := d.IntN(2)
		d.add("oneway", k[end], k[1-end])
	case 2:
		d.add("split", d.IntN(1<<d.hubs))
	case 3, 4:
		d.add("delay", hub, pick(d.Rand, 200, 3000))
	case 5:
		if d.IntN(2) == 0 {
			d.add("full", hub)
		} else {
			d.add("refuse", hub, 1+d.IntN(5))
		}
	default:
		d.add("mend")
	}
}

// shrink leaves out ever smaller runs of steps, as long as it still fails.
func (s schedule) shrink(fails func(schedule) bool) schedule {
	start := slices.IndexFunc(s, func(s step) bool { return s.verb == "start" }) + 1
	for size := (len(s) - start) / 2; size > 0; {
		before := len(s)
		for end := len(s); end-size >= start; end -= size {
			if shorter := slices.Concat(s[:end-size], s[end:]); fails(shorter) {
				s = shorter
			}
		}
		if size > 1 || len(s) == before {
			size /= 2
		}
	}
	return s
}
