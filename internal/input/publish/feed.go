package publish

import (
	"slices"

	"meshnode/internal/input/mqtt"
	"meshnode/internal/output/decimal"
	"meshnode/internal/output/register"
	"meshnode/node/reading"
)

// A Feed publishes the readings of one of the hub's inputs. A nil Feed publishes nothing.
type Feed struct {
	publisher *Publisher
	needs     []availability
	replaying bool
	latest    map[*meter]reading.Reading // of a replay
}

// Add takes the input's next readings.
func (f *Feed) Add(readings []reading.Reading) {
	if f == nil {
		return
	}
	p := f.publisher
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range readings {
		if m := p.take(&r, f.needs); !f.replaying {
			p.send(m, &r)
		} else if p.meters[r.Meter] != nil {
			r.Values = slices.Clone(r.Values)
			f.latest[m] = r
		}
	}
}

// Replay says whether the readings that follow are history, as those are that a file had
// when it was opened. A sensor's state has no time, so of them only the outcome is sent.
func (f *Feed) Replay(replaying bool) {
	if f == nil {
		return
	}
	f.publisher.mu.Lock()
	defer f.publisher.mu.Unlock()
	if f.replaying = replaying; replaying {
		return
	}
	for m, r := range f.latest {
		f.publisher.send(m, &r)
	}
	clear(f.latest)
}

// A gauge is a sensor's value.
type gauge struct {
	*state
	latest string // that may be sent
	// filter is set for a register. Home Assistant takes a fall in one for a new meter,
	// and counts the next value in full.
	filter *register.Filter
}

func newGauge(p *Publisher, topic string, onlyRises bool) *gauge {
	g := &gauge{state: p.retain(mqtt.Publication{Topic: topic, Retain: true})}
	if onlyRises {
		g.filter = new(register.Filter)
	}
	return g
}

func (g *gauge) take(r *reading.Reading, text string) {
	if g.filter == nil {
		g.latest = text
		return
	}
	n, err := decimal.Parse(text)
	if err != nil {
		return
	}
	g.filter.Add(register.Reading{At: r.Time, Value: n}, register.EquipmentOf(r.Values), func(register.Step) {})
	if value, sound := g.filter.Present(); sound {
		g.latest = value.String()
	}
}
