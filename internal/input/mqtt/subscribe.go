package mqtt

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"time"

	"meshnode/internal/input/batch"
	"meshnode/internal/input/frame"
	"meshnode/node/reading"
)

// Counters tell how a subscription is doing.
type Counters = batch.Counters

const (
	// window is how many unacknowledged messages the hub asks the broker to allow.
	window = 4096
	// hurryAt is how many of them are stored at once, while the rest of the window takes up a burst.
	hurryAt = 1024
	// lastWait is how long a hub that is stopping waits to acknowledge what it has.
	lastWait = 5 * time.Second
)

type sum [sha256.Size]byte

func (m message) sum() sum { return sha256.Sum256(append([]byte(m.topic+"\x00"), m.payload...)) }

// A debt is a message that is not yet acknowledged.
type debt struct {
	id     uint16
	sum    sum
	stored <-chan struct{}
}

// A subscriber holds what outlasts each connection.
type subscriber struct {
	Config
	broker        broker // as of the last connection
	batcher       *batch.Batcher
	counters      *Counters
	log           *slog.Logger
	bad           batch.Throttle
	unwanted      batch.Throttle
	clockWarnings batch.Throttle
	arrived       time.Time // of the last message
	// owed is in order of arrival, as acknowledgements must be. When a
	// connection ends they become inherited, for the broker will send them again.
	owed      []debt
	inherited map[uint16]debt
	filters   []string // that the broker is given
	memory    memory
	// newest is closed once all that was taken is stored, and unsaved once the last retained message is.
	newest, unsaved <-chan struct{}
	warned          map[string]bool
}

// Subscribe gives b a reading for each message until ctx ends, and then
// acknowledges what it can, so b must be closed after it returns. It connects
// again after any failure, so its only errors are in the configuration.
func Subscribe(ctx context.Context, c Config, b *batch.Batcher, counters *Counters, log *slog.Logger) error {
	if err := c.Check(); err != nil && !errors.As(err, new(FileError)) {
		return err
	}
	target, _ := c.address()
	if c.ClientID == "" {
		return errors.New("a session needs a client id")
	}
	s := &subscriber{Config: c, batcher: b, counters: counters, log: log.With("mqtt", c.Source()),
		inherited: map[uint16]debt{}, filters: disjoint(c.Topics), newest: nothingToStore, warned: map[string]bool{},
		memory: memory{path: c.MemoryFile, session: c.ClientID + "@" + target.addr}}
	if err := s.memory.load(); err != nil {
		s.log.Warn("cannot read what was known of the session; some messages may be stored twice", "error", err)
	}
	counters.Persist(ctx, s.log, func(up func(...any)) error { return s.serve(ctx, up) })
	s.save()
	return nil
}

func (s *subscriber) save() {
	if err := s.memory.save(); err != nil {
		s.warnOnce("cannot keep what is known of the session; a restart may store some messages twice", "error", err)
	}
}

func (s *subscriber) warnOnce(message string, attrs ...any) {
	if !s.warned[message] {
		s.warned[message] = true
		s.log.Warn(message, attrs...)
	}
}

// staleFilters returns those that the session may have and should not. It first
// notes the new ones, so that no crash leaves the session with one unknown.
func (s *subscriber) staleFilters(resumed bool) (stale []string) {
	if !resumed && len(s.memory.filters) > 0 {
		s.warnOnce("the broker has forgotten the session; what was sent while the hub was away is lost")
	}
	// A hub that kept no record subscribed to its topics as they were given.
	for _, filter := range slices.Concat(s.memory.filters, s.Topics) {
		if resumed && !slices.Contains(s.filters, filter) && !slices.Contains(stale, filter) {
			stale = append(stale, filter)
		}
	}
	s.remember(slices.Concat(s.filters, stale))
	return stale
}

func (s *subscriber) remember(filters []string) {
	if !slices.Equal(s.memory.filters, filters) {
		s.memory.filters = filters
		s.save()
	}
}

// accept tells of whatever the broker has granted short of what was asked.
func (s *subscriber) accept(conn *connection, g grant) {
	for _, err := range g.refusals {
		s.log.Error("going on without a topic", "error", err)
	}
	if len(g.unsure) > 0 {
		s.warnOnce("the broker grants only QoS 0, so messages are lost while the hub is off, and in a power cut", "topics", g.unsure)
	}
	if conn.expiry != nil && *conn.expiry < math.MaxUint32 {
		s.warnOnce("the broker shortens the session's expiry; messages are lost if the hub is away for longer",
			"expiry", time.Duration(*conn.expiry)*time.Second)
	}
	if g.tidied {
		s.remember(s.filters)
	}
}

// serve uses one connection until it fails.
func (s *subscriber) serve(ctx context.Context, up func(...any)) error {
	conn, err := s.connect(ctx)
	if err != nil {
		return err
	}
	defer conn.close()
	if !conn.resumed {
		clear(s.inherited)
	}
	defer func() {
		for _, d := range s.owed {
			s.inherited[d.id] = d
		}
		s.owed = nil
	}()
	// A resumed session's messages come before the answer, and must be read meanwhile.
	subscribed, stale := make(chan grant, 1), s.staleFilters(conn.resumed)
	go func() { subscribed <- conn.subscribe(ctx, s.filters, stale) }()

	var stall stallWatch
	for {
		var stored <-chan struct{}
		if len(s.owed) > 0 {
			stored = s.owed[0].stored
		}
		select {
		case g := <-subscribed:
			if g.err != nil && ctx.Err() == nil {
				conn.fail(g.err)
			} else if g.err == nil {
				s.accept(conn, g)
				up("topics", s.filters, "version", conn.version)
			}
		case <-s.unsaved:
			s.unsaved = nil
			s.save()
		case p := <-conn.messages:
			before := len(s.owed)
			if err := s.take(ctx, p); err != nil && ctx.Err() == nil {
				return err
			} else if err != nil {
				return s.settle(conn)
			}
			if len(s.owed) > before {
				stall.received(len(s.owed))
			}
		case <-stored:
			s.acknowledge(conn)
			stall.acknowledged()
		case <-stall.due:
			s.batcher.Hurry()
		case <-conn.done:
			return conn.failure()
		case <-ctx.Done():
			return s.settle(conn)
		}
	}
}

func (s *subscriber) acknowledge(conn *connection) {
	conn.acknowledge(s.owed[0].id)
	s.owed = s.owed[1:]
}

// settle acknowledges what can be stored now, lest it come again after a restart.
func (s *subscriber) settle(conn *connection) error {
	s.batcher.Hurry()
	limit := time.After(lastWait)
	for ; len(s.owed) > 0; s.acknowledge(conn) {
		select {
		case <-s.owed[0].stored:
		case <-limit:
			return errors.New("some messages are left with the broker")
		}
	}
	select {
	case <-s.newest: // those of QoS 0 too, so that they are remembered
	case <-limit:
	}
	return nil
}

// nothingToStore stands in for the storing of a message that holds no reading.
var nothingToStore = func() <-chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

// take hands a message's reading to the batcher, unless an earlier connection did.
func (s *subscriber) take(ctx context.Context, p delivery) (err error) {
	if p.id == 0 {
		_, err = s.submit(ctx, p.message)
		return err
	}
	d := debt{id: p.id, sum: p.sum()}
	same := func(earlier debt) bool { return earlier.id == d.id && earlier.sum == d.sum }
	// Older brokers repeat what is not acknowledged within seconds.
	if p.again && slices.ContainsFunc(s.owed, same) {
		return nil
	}
	if earlier, ok := s.inherited[d.id]; ok && same(earlier) {
		d = earlier
	} else if d.stored, err = s.submit(ctx, p.message); err != nil {
		return err
	}
	delete(s.inherited, d.id)
	s.owed = append(s.owed, d)
	if len(s.owed)%hurryAt == 0 {
		s.batcher.Hurry()
	}
	return nil
}

func (s *subscriber) submit(ctx context.Context, m message) (stored <-chan struct{}, err error) {
	topic := m.topic[:min(len(m.topic), reading.MaxNameBytes)]
	if s.Ignore != nil && s.Ignore(m.topic) {
		return nothingToStore, nil
	}
	// The session may hold messages for an earlier filter, and overlapping ones are widened.
	if !slices.ContainsFunc(s.Topics, func(filter string) bool { return matches(filter, m.topic) }) {
		if s.unwanted.Allow() {
			s.log.Warn("leaving out a topic that the broker sends but --mqtt-topic does not name", "topic", topic)
		}
		return nothingToStore, nil
	}
	if m.retained && s.memory.repeats(m) {
		return nothingToStore, nil
	}
	m.arrived = s.arrival()
	r, flaw := m.reading(s.Zone)
	if flaw != nil {
		if n := s.counters.Bad.Add(1); s.bad.Allow() {
			s.log.Warn("cannot read a message", "topic", topic, "error", flaw, "kept_as_text", len(r.Values) > 0, "unreadable", n)
		}
	}
	if len(r.Values) == 0 {
		s.memory.note(m, nothingToStore)
		return nothingToStore, nil
	}
	s.watchClock(r)
	if stored, err = s.batcher.Submit(ctx, []reading.Reading{r}); err != nil {
		return nil, err
	}
	s.counters.Readings.Add(1)
	if s.Taken != nil {
		s.Taken([]reading.Reading{r})
	}
	s.memory.note(m, stored)
	s.newest = stored
	if m.retained {
		s.unsaved = stored
	}
	return stored, nil
}

// watchClock has status name the last topic whose clock was at a factory value, until that is set.
func (s *subscriber) watchClock(r reading.Reading) {
	about := fmt.Sprintf("topic %q: ", r.Meter)
	if wall, found := factoryClock(r.Values); found {
		notice := about + frame.FactoryNotice(wall, r.Time)
		if news := s.counters.Doubt(notice); news && s.clockWarnings.Allow() {
			s.log.Warn(notice)
		}
	} else if strings.HasPrefix(s.counters.Doubted(), about) {
		s.counters.Doubt("")
	}
}

// arrival gives each message its own instant, or equal ones in a burst would be collected as one.
func (s *subscriber) arrival() time.Time {
	s.arrived = batch.After(s.arrived, time.Now())
	return s.arrived
}
