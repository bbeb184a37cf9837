package mqtt

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"

	"meshnode/internal/input/batch"
	"meshnode/internal/testenv"
	"meshnode/node/reading"
)

// A hub is a subscription with a store and a log.
type hub struct {
	*testing.T
	Counters
	full atomic.Bool
	stop func()

	mu     sync.Mutex
	stored []string
	log    string
}

func (h *hub) Write(line []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.log += string(line)
	return len(line), nil
}

func (h *hub) store(_ context.Context, readings []reading.Reading) error {
	if h.full.Load() {
		return errors.New("the disk is full")
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, r := range readings {
		h.stored = append(h.stored, strings.TrimPrefix(show(r), "now value="))
	}
	return nil
}

func (h *hub) until(what string, done func() bool) {
	h.Helper()
	testenv.Eventually(h, what, func() bool {
		h.mu.Lock()
		defer h.mu.Unlock()
		return done()
	})
}

// expect waits for the last of want, and stops the hub.
func (h *hub) expect(want ...string) {
	h.Helper()
	h.until("the last message is stored", func() bool { return slices.Contains(h.stored, want[len(want)-1]) })
	if h.stop(); !slices.Equal(h.stored, want) {
		h.Errorf("stored %q, want %q\n%s", h.stored, want, h.log)
	}
}

func (m *testBroker) config() Config {
	return Config{URL: "mqtt://hub:secret@" + m.front, Topics: []string{"tele/#"}, ClientID: "hub"}
}

func startHub(t *testing.T, c Config, flush time.Duration) *hub {
	h := &hub{T: t}
	log := slog.New(slog.NewTextHandler(h, nil))
	b := batch.Start(h.store, flush, log)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- Subscribe(ctx, c, b, &h.Counters, log) }()
	h.stop = sync.OnceFunc(func() {
		cancel()
		if err := errors.Join(<-done, b.Close()); (err != nil) != h.full.Load() {
			t.Errorf("stopping: %v", err)
		}
	})
	t.Cleanup(h.stop)
	return h
}

func (h *hub) subscribed() *hub {
	h.until("it has subscribed", h.Up.Load)
	return h
}

func (h *hub) received(n int64) {
	h.until("the messages have come", func() bool { return h.Readings.Load() >= n })
}

const quick = 20 * time.Millisecond

var sensor = paho.Publish{Topic: "tele/plug/SENSOR", QoS: 1}

func numbers(n int) (all []string) {
	for i := range n {
		all = append(all, strconv.Itoa(i))
	}
	return all
}

func TestOnlyWhatIsStoredIsAcknowledged(t *testing.T) {
	inBothVersions(t, func(t *testing.T, m *testBroker) {
		h := startHub(t, m.config(), time.Hour).subscribed()
		m.publish(sensor, "1", "\xff", "2")
		h.received(2)
		if h.stop(); !slices.Equal(h.stored, []string{"1", "2"}) || h.Bad.Load() != 1 {
			t.Fatalf("stored %q on stopping, with %d bad", h.stored, h.Bad.Load())
		}

		h = startHub(t, m.config(), quick).subscribed()
		h.full.Store(true)
		m.publish(sensor, "3", "4")
		h.received(2)
		h.stop()
		m.publish(sensor, "5")
		startHub(t, m.config(), quick).expect("3", "4", "5")
	})
}

func TestBrokerRestartsBeforeTheFlush(t *testing.T) {
	inBothVersions(t, func(t *testing.T, m *testBroker) {
		h := startHub(t, m.config(), quick).subscribed()
		h.full.Store(true)
		m.publish(sensor, "1", "1")
		h.received(2)
		m.stop()
		h.until("it is down", func() bool { return !h.Up.Load() })
		m.start()
		m.publish(sensor, "2")
		h.received(3)
		h.full.Store(false)
		h.expect("1", "1", "2")
	})
}

func TestRetainedMessagesAndOldTopics(t *testing.T) {
	m := startMosquitto(t)
	m.publish(paho.Publish{Topic: "tele/old", QoS: 1, Retain: true}, "7")
	h := startHub(t, m.config(), quick).subscribed()
	m.publish(paho.Publish{Topic: "tele/unsure"}, "8")
	h.expect("7 retained=true", "8")

	h = startHub(t, m.config(), quick).subscribed()
	m.publish(sensor, "9")
	h.expect("9")

	c := m.config()
	c.Topics = []string{"other"}
	h = startHub(t, c, quick).subscribed()
	m.publish(sensor, "10")
	m.publish(paho.Publish{Topic: "other", QoS: 2}, "11")
	if h.expect("11"); !strings.Contains(h.log, "does not name") {
		t.Errorf("the log does not tell of the old topic: %s", h.log)
	}
}

func TestOverlappingAndChangedFiltersStoreOnce(t *testing.T) {
	inBothVersions(t, func(t *testing.T, m *testBroker) {
		c := m.config()
		c.MemoryFile = m.path("memory")
		m.publish(paho.Publish{Topic: sensor.Topic, Retain: true}, "7")
		want := []string{"7 retained=true"}
		for _, c.Topics = range [][]string{{"tele/+/SENSOR", "tele/plug/+"}, {"tele/#", sensor.Topic}, {"+/plug/SENSOR"}, {"+/plug/SENSOR"}} {
			h := startHub(t, c, quick).subscribed()
			m.publish(sensor, "1", "1", "2")
			m.publish(paho.Publish{Topic: sensor.Topic, QoS: 1, Retain: true}, "8")
			h.expect(append(want, "1", "1", "2", "8")...)
			want = nil
		}
	})
}

func TestWhatTheBrokerWithholdsIsTold(t *testing.T) {
	m := startMosquitto(t, "max_qos 0")
	front := m.through(func(client, broker net.Conn) {
		go func() { _, _ = io.Copy(broker, client) }()
		answer := must(packets.ReadPacket(broker)).Content.(*packets.Connack)
		answer.Properties.SessionExpiryInterval = new(uint32(7200))
		must(answer.WriteTo(client))
		_, _ = io.Copy(client, broker)
	})
	c := m.config()
	c.URL = "hub:secret@" + front
	h := startHub(t, c, quick).subscribed()
	if h.stop(); !strings.Contains(h.log, "only QoS 0") || !strings.Contains(h.log, "expiry=2h") {
		t.Errorf("the log says %s", h.log)
	}
}

func TestReconnectionDoesNotRepeatRetainedMessages(t *testing.T) {
	inBothVersions(t, func(t *testing.T, m *testBroker) {
		m.publish(paho.Publish{Topic: "tele/old", QoS: 1, Retain: true}, "7")
		h := startHub(t, m.config(), time.Hour).subscribed()
		m.publish(paho.Publish{Topic: "tele/new", QoS: 1, Retain: true}, "8", "8")
		h.received(3)
		m.stop()
		h.until("it is down", func() bool { return !h.Up.Load() })
		m.start()
		h.subscribed()
		m.publish(sensor, "9")
		h.received(4)
		if h.stop(); !slices.Equal(h.stored, []string{"7 retained=true", "8", "8", "9"}) {
			t.Errorf("stored %q", h.stored)
		}
	})
}

func TestOversizeMessagesCostOnlyThemselves(t *testing.T) {
	inBothVersions(t, func(t *testing.T, m *testBroker) {
		h := startHub(t, m.config(), quick).subscribed()
		// There are more than a window of them, and the start of each would pass for a number.
		m.publish(sensor, slices.Repeat([]string{"5" + strings.Repeat(" ", 2*maxPacketBytes) + "x"}, 25)...)
		m.publish(sensor, "1")
		if h.expect("1"); m.front != m.plain && h.Bad.Load() != 25 {
			t.Errorf("%d were counted as bad", h.Bad.Load())
		}
	})
}

func TestWaysOfNotSpeakingVersion5(t *testing.T) {
	m := startMosquitto(t)
	for name, answer := range map[string]string{
		"hangs up": "", "refuses in 3.1.1": "\x20\x02\x00\x01", "refuses in 5": "\x20\x03\x00\x84\x00", "accepts in 3.1.1": "\x20\x02\x00\x00",
	} {
		h := startHub(t, m.aged(answer).config(), quick).subscribed()
		m.publish(sensor, name)
		if h.expect("'" + name); !strings.Contains(h.log, "version=3.1.1") || strings.Contains(h.log, "input down") {
			t.Errorf("%s: the log says %s", name, h.log)
		}
	}
	c := m.config()
	c.Password = "wrong"
	h := startHub(t, c, quick)
	h.until("it gives the reason", func() bool { return strings.Contains(h.log, "user name and password") })
}

func TestStalls(t *testing.T) {
	for _, c := range []struct {
		what           string
		peak, owed     int
		sinceAck, want time.Duration
	}{
		{"a slow meter", 3, 4, 5 * time.Second, 0},
		{"a few after a flush", 20, 3, 0, 0},
		{"a window that may be full", 19, 20, 5 * time.Second, time.Second},
		{"a backlog behind a window that has shrunk", 300, 20, 0, 50 * time.Millisecond},
		{"a backlog behind a window of one", 1, 1, 0, 50 * time.Millisecond},
		{"a full window that has shrunk", 300, 20, 5 * time.Second, time.Second},
	} {
		if wait, suspect := (&stallWatch{peak: c.peak}).patience(c.owed, c.sinceAck); suspect != (c.want > 0) || suspect && wait != c.want {
			t.Errorf("%s: got %v, %t", c.what, wait, suspect)
		}
	}
}

func TestBacklogDoesNotWaitForTheFlush(t *testing.T) {
	inBothVersions(t, func(t *testing.T, m *testBroker) {
		startHub(t, m.config(), time.Hour).subscribed().stop()
		backlog := numbers(2*hurryAt + 5)
		m.publish(sensor, backlog...)
		h := startHub(t, m.config(), time.Hour)
		h.received(int64(len(backlog)))
		h.until("a part is stored", func() bool { return len(h.stored) >= hurryAt })
		if h.stop(); !slices.Equal(h.stored, backlog) {
			t.Errorf("stored %d of %d", len(h.stored), len(backlog))
		}
	})
}

// through returns an address whose one connection relay leads to the broker.
func (m *testBroker) through(relay func(client, broker net.Conn)) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() {
		defer listener.Close()
		client, broker := must(listener.Accept()), must(net.Dial("tcp", m.plain))
		defer client.Close()
		defer broker.Close()
		relay(client, broker)
	}()
	return listener.Addr().String()
}

// narrowed leads one connection to the broker with a window of 20, as some brokers impose.
func (m *testBroker) narrowed() string {
	return m.through(func(client, broker net.Conn) {
		connect := must(packets.ReadPacket(client)).Content.(*packets.Connect)
		connect.Properties.ReceiveMaximum = new(uint16(20))
		must(connect.WriteTo(broker))
		go func() { _, _ = io.Copy(broker, client) }()
		_, _ = io.Copy(client, broker)
	})
}

func TestNarrowWindowDoesNotWaitForTheFlush(t *testing.T) {
	m := startMosquitto(t)
	c := m.config()
	c.URL = "hub:secret@" + m.narrowed()
	h := startHub(t, c, time.Hour).subscribed()
	m.publish(sensor, numbers(205)...)
	h.received(205)
	if h.stop(); !slices.Equal(h.stored, numbers(205)) {
		t.Errorf("stored %q", h.stored)
	}
}

func TestTLSAndPassword(t *testing.T) {
	m := startMosquitto(t)
	good := Config{URL: "mqtts://" + m.secure, Topics: []string{"#"}, ClientID: "hub", Username: "hub", Password: "secret",
		CAFile: m.path("cert"), CertFile: m.path("cert"), KeyFile: m.path("key")}
	for want, spoil := range map[string]func(*Config){
		"user name and password": func(c *Config) { c.Password = "secret2" },
		"unknown authority":      func(c *Config) { c.CAFile = "" },
		"or a certificate":       func(c *Config) { c.CertFile, c.KeyFile = "", "" },
	} {
		c := good
		spoil(&c)
		h := startHub(t, c, quick)
		h.until("it gives a reason", func() bool { return h.log != "" })
		if h.stop(); !strings.Contains(h.log, want) || strings.Contains(h.log, "secret") {
			t.Errorf("%s: the log says %s", want, h.log)
		}
	}
	h := startHub(t, good, quick).subscribed()
	m.publish(sensor, "1.50")
	h.expect("1.50")
}
