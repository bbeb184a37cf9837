// Package publish sends a hub's own readings to an MQTT broker as they arrive,
// with the discovery messages that make sensors of them in Home Assistant.
// Whoever gives it readings never waits for the broker.
package publish

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"meshnode/internal/input/batch"
	"meshnode/internal/input/mqtt"
	"meshnode/node/reading"
)

const (
	// DefaultDiscovery is the prefix under which Home Assistant looks for sensors.
	DefaultDiscovery = "homeassistant"
	// HubIDBytes is how much of the end of a hub's id names it at a broker.
	HubIDBytes = 15

	root            = "meshnode"
	online, offline = "online", "offline"
)

// Limits on what is kept for the broker.
const (
	maxMeters       = 256
	maxValues       = 4096 // of all meters together
	maxWaitingBytes = 256 << 10
)

// Config names the broker and the hub.
type Config struct {
	Broker       mqtt.Config
	Discovery    string
	Hub, Version string
}

// Check says what is wrong with c, without connecting.
func (c Config) Check() error {
	if c.Discovery == "" || strings.ContainsAny(c.Discovery, "+#\x00") {
		return fmt.Errorf("the discovery prefix %q is not a topic, such as %s", c.Discovery, DefaultDiscovery)
	}
	return c.Broker.CheckBroker()
}

var hubsTopics = regexp.MustCompile(fmt.Sprintf(`^%[1]s/%[2]s/|/sensor/%[1]s_%[2]s_[^/]+/config$`,
	root, fmt.Sprintf(`[1-9A-HJ-NP-Za-km-z]{%d}`, HubIDBytes)))

// IsHubs reports whether a topic is one that a hub publishes on. No hub takes
// those in: its own would be stored twice, and two hubs would echo for ever.
func IsHubs(topic string) bool { return hubsTopics.MatchString(topic) }

// A meter is one whose values are sensors.
type meter struct {
	name, topic  string
	availability []availability
	newest       time.Time
	// gauges has each value that was looked at, with nil for one that is no sensor.
	gauges map[string]*gauge
}

// A state is a retained message, which each connection sends again.
type state struct {
	mqtt.Publication
	unsent bool
}

// An input is one of the hub's, whose sensors are unavailable while it is down.
type input struct {
	status *state
	up     func() bool
}

// A Publisher may be used from many goroutines.
type Publisher struct {
	batch.Counters
	config Config
	log    *slog.Logger
	status string // the hub's topic
	news   chan struct{}

	mu     sync.Mutex
	inputs []input
	meters map[string]*meter
	values int
	states []*state // in the order to send them: a sensor's discovery, then its value
	// waiting are whole readings, of which the oldest make way.
	waiting      []mqtt.Publication
	waitingBytes int
}

// New returns a Publisher that keeps what it is given for Run.
func New(c Config, log *slog.Logger) *Publisher {
	c.Broker.ClientID = "meshsend" + c.Hub
	p := &Publisher{config: c, log: log.With("publish", c.Broker.Source()), status: root + "/" + c.Hub + "/status",
		news: make(chan struct{}, 1), meters: map[string]*meter{}}
	p.Role = "publishing"
	return p
}

// Input returns what publishes the readings of one of the hub's inputs.
func (p *Publisher) Input(up func() bool) *Feed {
	p.mu.Lock()
	defer p.mu.Unlock()
	topic := p.status + "/" + strconv.Itoa(len(p.inputs)+1)
	p.inputs = append(p.inputs, input{p.retain(mqtt.Publication{Topic: topic, Payload: offline, Retain: true}), up})
	return &Feed{publisher: p, needs: []availability{{p.status}, {topic}}, latest: map[*meter]reading.Reading{}}
}

// Stored publishes those readings that are within an hour of the present, and not
// older than their meter's newest. A sensor's state has no time, so an old file would
// pass for the present and take a register back, and a wrong date would stay the newest.
func (p *Publisher) Stored(readings []reading.Reading) {
	var present []*reading.Reading
	now := time.Now()
	for i := range readings {
		if now.Sub(readings[i].Time).Abs() < time.Hour {
			present = append(present, &readings[i])
		}
	}
	slices.SortStableFunc(present, func(a, b *reading.Reading) int { return a.Time.Compare(b.Time) })
	for _, r := range present {
		p.mu.Lock() // for one at a time, so that a large file holds up no port
		if m := p.meters[r.Meter]; m == nil && len(p.meters) < maxMeters || m != nil && !r.Time.Before(m.newest) {
			p.send(p.take(r, []availability{{p.status}}), r)
		}
		p.mu.Unlock()
	}
}

// take lets the sensors judge a reading.
func (p *Publisher) take(r *reading.Reading, needs []availability) *meter {
	m := p.meters[r.Meter]
	if m == nil {
		m = &meter{name: r.Meter, topic: root + "/" + p.config.Hub + "/meter/" + slug(r.Meter),
			availability: needs, gauges: map[string]*gauge{}}
		if len(p.meters) < maxMeters {
			p.meters[r.Meter] = m
		}
	}
	m.newest = r.Time
	if p.meters[r.Meter] != nil {
		for _, v := range r.Values {
			p.update(m, r, v)
		}
	}
	return m
}

// send publishes a reading as it is, and what its meter's sensors now stand at.
func (p *Publisher) send(m *meter, r *reading.Reading) {
	for _, g := range m.gauges {
		if g != nil {
			g.set(g.latest)
		}
	}
	whole := mqtt.Publication{Topic: m.topic, Payload: encode(r)}
	p.waiting, p.waitingBytes = append(p.waiting, whole), p.waitingBytes+len(whole.Payload)
	for p.waitingBytes > maxWaitingBytes {
		p.waitingBytes -= len(p.waiting[0].Payload)
		p.waiting[0], p.waiting = mqtt.Publication{}, p.waiting[1:]
	}
	select {
	case p.news <- struct{}{}:
	default:
	}
}

func (p *Publisher) update(m *meter, r *reading.Reading, v reading.Value) {
	g, seen := m.gauges[v.Name]
	if !seen && v.Kind == reading.Number && p.values < maxValues {
		if meaning, isSensor := meaningOf(v, r); isSensor {
			p.retain(p.discovery(m, v.Name, meaning))
			_, _, stateClass := classes(meaning)
			g = newGauge(p, m.topic+"/"+slug(v.Name), stateClass == onlyRising)
		}
		m.gauges[v.Name], p.values = g, p.values+1
	}
	if g != nil && v.Kind == reading.Number {
		g.take(r, v.Text)
	}
}

func (p *Publisher) retain(message mqtt.Publication) *state {
	s := &state{message, true}
	p.states = append(p.states, s)
	return s
}

func (s *state) set(payload string) { s.unsent, s.Payload = s.unsent || s.Payload != payload, payload }

// encode writes a reading as put reads it, with every digit kept.
func encode(r *reading.Reading) string {
	quoted := func(s string) []byte {
		text, _ := json.Marshal(s) // a string cannot fail
		return text
	}
	b := fmt.Appendf(nil, `{"meter":%s,"time":"%s","values":{`, quoted(r.Meter), r.Time.UTC().Format(time.RFC3339Nano))
	for i, v := range r.Values {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(append(b, quoted(v.Name)...), ':')
		switch v.Kind {
		case reading.Text:
			b = append(b, quoted(v.Text)...)
		case reading.Null:
			b = append(b, "null"...)
		default:
			b = append(b, v.Text...)
		}
	}
	return string(b) + "}}"
}

// due takes what has not been sent, or all that a broker should have.
func (p *Publisher) due(all bool) (messages []mqtt.Publication) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, in := range p.inputs {
		if in.up() {
			in.status.set(online)
		} else {
			in.status.set(offline)
		}
	}
	for _, s := range p.states {
		// An empty message would clear the value that the broker has kept.
		if s.Payload != "" && (s.unsent || all) {
			messages, s.unsent = append(messages, s.Publication), false
		}
	}
	messages, p.waiting, p.waitingBytes = append(messages, p.waiting...), nil, 0
	return messages
}

// Run sends until ctx ends, and connects again after any failure.
func (p *Publisher) Run(ctx context.Context) {
	p.Persist(ctx, p.log, func(up func(...any)) error { return p.serve(ctx, up) })
}

func (p *Publisher) serve(ctx context.Context, up func(...any)) error {
	const lastWait, lookEvery = 2 * time.Second, 5 * time.Second
	gone := mqtt.Publication{Topic: p.status, Payload: offline, Retain: true}
	sender, err := mqtt.Dial(ctx, p.config.Broker, gone)
	if err != nil {
		return err
	}
	defer sender.Close()
	// A broker that has stopped reading must not keep the hub from stopping.
	defer context.AfterFunc(ctx, func() { time.AfterFunc(lastWait, sender.Abort) })()
	send := func(messages []mqtt.Publication) error {
		for _, message := range messages {
			if err := sender.Send(message); err != nil {
				sender.Abort()
				return err
			}
		}
		return nil
	}
	up("topic", root+"/"+p.config.Hub+"/#")
	err = send(append(p.due(true), mqtt.Publication{Topic: p.status, Payload: online, Retain: true}))
	for look := time.Tick(lookEvery); err == nil; err = send(p.due(false)) {
		select {
		case <-p.news:
		case <-look: // at the inputs, which may have gone down
		case err := <-sender.Lost():
			return err
		case <-ctx.Done():
			return send(append(p.due(false), gone))
		}
	}
	return err
}
