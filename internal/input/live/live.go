// Package live runs a hub's own inputs, its meters' ports and its broker, through one batcher,
// and hands on what they give to those in the household who want it.
package live

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"meshnode/internal/input/batch"
	"meshnode/internal/input/frame"
	"meshnode/internal/input/meter"
	"meshnode/internal/input/mqtt"
	"meshnode/internal/input/port"
	"meshnode/internal/input/publish"
	"meshnode/node/reading"
)

// Config names the inputs. It may name none.
type Config struct {
	Hub   string   // its name, for meters that have none
	Ports []string // each an address, with any settings
	P1    []string // addresses of P1 ports
	Baud  int      // of those
	Meter string   // of the one port
	Key   meter.Key
	MQTT  mqtt.Config // unused without its URL
	Zone  *time.Location
	Flush time.Duration
	// Publish is unused without its broker's URL.
	Publish publish.Config
	// PassOn is where to serve the first port's bytes, if anywhere.
	PassOn string
}

// Any reports whether there is an input.
func (c Config) Any() bool { return len(c.P1)+len(c.Ports) > 0 || c.MQTT.URL != "" }

// A source is a port, and the flag that named it.
type source struct {
	flag string
	port.Source
}

func (c Config) sources() (all []source, err error) {
	common := port.Source{Options: meter.Options{Options: frame.Options{Meter: c.Meter, Zone: c.Zone, Place: c.Hub}, Key: c.Key}}
	for _, address := range c.P1 {
		s := common
		s.Address, s.Baud, s.Family = address, c.Baud, meter.P1
		all = append(all, source{"p1", s})
	}
	for _, spec := range c.Ports {
		s, err := common.Parse(spec)
		if err != nil {
			return nil, fmt.Errorf("--port: %w", err)
		}
		all = append(all, source{"port", s})
	}
	for i, s := range all {
		if slices.ContainsFunc(all[:i], func(other source) bool { return other.Address == s.Address }) {
			return nil, fmt.Errorf("--%s %s is given twice", s.flag, s.Address)
		}
		if err := s.Check(); err != nil {
			return nil, fmt.Errorf("--%s: %w", s.flag, err)
		}
		if i > 0 {
			all[i].Place, all[i].Crowded = fmt.Sprint(c.Hub, "-", i+1), true
		}
	}
	return all, nil
}

// Check says what is wrong with the flags, without opening anything.
func (c Config) Check() error {
	ports, err := c.sources()
	switch {
	case err != nil:
		return err
	case c.Flush <= 0:
		return errors.New("--flush must be longer than 0")
	case c.Meter != "" && len(ports) != 1:
		return errors.New("--meter names the meter of one --p1 or --port; with several, add ?meter=NAME to each --port")
	case c.Baud != 0 && len(c.P1) == 0 && len(c.Ports) > 0:
		return errors.New("--p1-baud is for --p1; add ?baud=SPEED to a --port")
	case c.PassOn != "" && len(ports) == 0:
		return errors.New("--pass-on needs a --port or --p1 to pass on")
	case c.MQTT.URL == "" && len(c.MQTT.Topics) > 0:
		return errors.New("--mqtt-topic needs --mqtt, the broker")
	case c.MQTT.URL != "" && len(c.MQTT.Topics) == 0:
		return errors.New("--mqtt needs --mqtt-topic, such as tele/+/SENSOR")
	}
	if err := c.MQTT.Check(); err != nil && c.MQTT.URL != "" {
		// The ports' readings must not wait for a broker's files.
		if mayWait := len(ports) > 0 && errors.As(err, new(mqtt.FileError)); !mayWait {
			return fmt.Errorf("--mqtt: %w", err)
		}
	}
	if err := c.Publish.Check(); err != nil && c.Publish.Broker.URL != "" {
		return fmt.Errorf("--publish: %w", err)
	}
	if _, _, err := net.SplitHostPort(c.PassOn); err != nil && c.PassOn != "" {
		return fmt.Errorf("--pass-on %q is not HOST:PORT, such as 0.0.0.0:2001", c.PassOn)
	}
	return nil
}

// An Input is a port or a broker, and how it is doing.
type Input struct {
	Kind, Source string
	batch.Counters
}

// Inputs are running inputs.
type Inputs struct {
	All       []*Input
	batcher   *batch.Batcher
	streams   *errgroup.Group
	publisher *publish.Publisher // nil if there is none
	mirror    *port.Mirror       // likewise
}

// Start follows the inputs until ctx ends.
func Start(ctx context.Context, c Config, store batch.Store, log *slog.Logger) *Inputs {
	in := &Inputs{batcher: batch.Start(store, c.Flush, log)}
	in.streams, ctx = errgroup.WithContext(ctx)
	if c.Publish.Broker.URL != "" {
		in.publisher = publish.New(c.Publish, log)
	}
	if err := in.startPorts(ctx, c, log); err != nil {
		in.streams.Go(func() error { return err })
	}
	if c.MQTT.URL != "" {
		input := &Input{Kind: "mqtt", Source: c.MQTT.Source()}
		in.All = append(in.All, input)
		c.MQTT.Zone, c.MQTT.Ignore, c.MQTT.Taken = c.Zone, publish.IsHubs, in.announcer(input).Add
		in.streams.Go(func() error { return mqtt.Subscribe(ctx, c.MQTT, in.batcher, &input.Counters, log) })
	}
	if in.publisher != nil {
		in.streams.Go(func() error { in.publisher.Run(ctx); return nil })
	}
	return in
}

func (in *Inputs) startPorts(ctx context.Context, c Config, log *slog.Logger) error {
	ports, err := c.sources()
	if err != nil {
		return err
	}
	if c.PassOn != "" {
		in.mirror = port.NewMirror(c.PassOn, log)
		ports[0].Copy = in.mirror.Copy
		in.streams.Go(func() error { in.mirror.Serve(ctx); return nil })
	}
	for _, s := range ports {
		input := &Input{Kind: s.flag, Source: s.Address}
		in.All = append(in.All, input)
		feed := in.announcer(input)
		s.Replay = feed.Replay
		add := func(readings []reading.Reading) {
			feed.Add(readings)
			in.batcher.Add(readings)
		}
		in.streams.Go(func() error { return port.Follow(ctx, s.Source, add, &input.Counters, log.With(s.flag, s.Address)) })
	}
	return nil
}

// announcer returns what publishes an input's readings, if anything does.
func (in *Inputs) announcer(input *Input) *publish.Feed {
	if in.publisher == nil {
		return nil
	}
	return in.publisher.Input(input.Up.Load)
}

// Stored publishes readings that the hub was given in another way, if they are news.
func (in *Inputs) Stored(readings []reading.Reading) {
	if in.publisher != nil {
		in.publisher.Stored(readings)
	}
}

// Wait returns once the inputs have ended and all that they gave is stored.
func (in *Inputs) Wait() error { return errors.Join(in.streams.Wait(), in.batcher.Close()) }

// Dropped counts the readings that were taken and could not be stored.
func (in *Inputs) Dropped() int64 { return in.batcher.Dropped() }

// Problems has a line for each input that gives nothing or is in doubt, and one for any loss.
func (in *Inputs) Problems() (problems []string) {
	for _, input := range in.All {
		if !input.Up.Load() {
			problems = append(problems, fmt.Sprintf("nothing is coming from --%s %s; %s", input.Kind, input.Source, cmp.Or(input.Fault(), "the log says why")))
		} else if doubt := input.Doubted(); doubt != "" {
			problems = append(problems, fmt.Sprintf("--%s %s: %s", input.Kind, input.Source, doubt))
		}
	}
	if in.publisher != nil && !in.publisher.Up.Load() {
		problems = append(problems, "nothing is reaching the broker of --publish; "+cmp.Or(in.publisher.Fault(), "the log says why"))
	}
	if in.mirror != nil && !in.mirror.Up.Load() && in.mirror.Fault() != "" {
		problems = append(problems, "--pass-on cannot listen, and keeps trying; "+in.mirror.Fault())
	}
	if n := in.Dropped(); n > 0 {
		problems = append(problems, fmt.Sprintf("%d readings from the meters were dropped because they could not be stored", n))
	}
	return problems
}
