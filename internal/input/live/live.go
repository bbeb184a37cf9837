// Package live runs a hub's own inputs, its meters' ports and its broker, through one batcher.
package live

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"meshnode/internal/input/batch"
	"meshnode/internal/input/frame"
	"meshnode/internal/input/meter"
	"meshnode/internal/input/mqtt"
	"meshnode/internal/input/port"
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
	case c.MQTT.URL == "" && len(c.MQTT.Topics) > 0:
		return errors.New("--mqtt-topic needs --mqtt, the broker")
	case c.MQTT.URL != "" && len(c.MQTT.Topics) == 0:
		return errors.New("--mqtt needs --mqtt-topic, such as tele/+/SENSOR")
	}
	if err := c.MQTT.Check(); err != nil && c.MQTT.URL != "" {
		return fmt.Errorf("--mqtt: %w", err)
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
	All     []*Input
	batcher *batch.Batcher
	streams *errgroup.Group
}

// Start follows the inputs until ctx ends.
func Start(ctx context.Context, c Config, store batch.Store, log *slog.Logger) *Inputs {
	c.MQTT.Zone = c.Zone
	in := &Inputs{batcher: batch.Start(store, c.Flush, log)}
	in.streams, ctx = errgroup.WithContext(ctx)
	add := func(kind, source string, follow func(*batch.Counters) error) {
		input := &Input{Kind: kind, Source: source}
		in.All = append(in.All, input)
		in.streams.Go(func() error { return follow(&input.Counters) })
	}
	ports, err := c.sources()
	in.streams.Go(func() error { return err })
	for _, s := range ports {
		add(s.flag, s.Address, func(n *batch.Counters) error {
			return port.Follow(ctx, s.Source, in.batcher.Add, n, log.With(s.flag, s.Address))
		})
	}
	if c.MQTT.URL != "" {
		add("mqtt", c.MQTT.Source(), func(n *batch.Counters) error { return mqtt.Subscribe(ctx, c.MQTT, in.batcher, n, log) })
	}
	return in
}

// Wait returns once the inputs have ended and all that they gave is stored.
func (in *Inputs) Wait() error { return errors.Join(in.streams.Wait(), in.batcher.Close()) }

// Dropped counts the readings that were taken and could not be stored.
func (in *Inputs) Dropped() int64 { return in.batcher.Dropped() }

// Problems has a line for each input that gives nothing, and one for any loss.
func (in *Inputs) Problems() (problems []string) {
	for _, input := range in.All {
		if !input.Up.Load() {
			problems = append(problems, fmt.Sprintf("nothing is coming from --%s %s; %s", input.Kind, input.Source, cmp.Or(input.Fault(), "the log says why")))
		}
	}
	if n := in.Dropped(); n > 0 {
		problems = append(problems, fmt.Sprintf("%d readings from the meters were dropped because they could not be stored", n))
	}
	return problems
}
