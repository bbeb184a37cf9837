// Package live runs a hub's own inputs, its P1 ports and its broker, through one batcher.
package live

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"meshnode/internal/input/batch"
	"meshnode/internal/input/mqtt"
	"meshnode/internal/input/p1"
)

// Config names the inputs. It may name none.
type Config struct {
	P1    []string // addresses
	Baud  int
	Meter string      // of the one P1 port
	MQTT  mqtt.Config // unused without its URL
	Zone  *time.Location
	Flush time.Duration
}

// Any reports whether there is an input.
func (c Config) Any() bool { return len(c.P1) > 0 || c.MQTT.URL != "" }

func (c Config) port(address string) p1.Source {
	return p1.Source{Address: address, Baud: c.Baud, Options: p1.Options{Meter: c.Meter, Zone: c.Zone}}
}

// Check says what is wrong with the flags, without opening anything.
func (c Config) Check() error {
	switch {
	case c.Flush <= 0:
		return errors.New("--flush must be longer than 0")
	case c.Meter != "" && len(c.P1) != 1:
		return errors.New("--meter names the meter of one --p1")
	case c.MQTT.URL == "" && len(c.MQTT.Topics) > 0:
		return errors.New("--mqtt-topic needs --mqtt, the broker")
	case c.MQTT.URL != "" && len(c.MQTT.Topics) == 0:
		return errors.New("--mqtt needs --mqtt-topic, such as tele/+/SENSOR")
	}
	for i, address := range c.P1 {
		if slices.Contains(c.P1[:i], address) {
			return fmt.Errorf("--p1 %s is given twice", address)
		}
		if err := c.port(address).Check(); err != nil {
			return fmt.Errorf("--p1: %w", err)
		}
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
	for _, address := range c.P1 {
		add("p1", address, func(n *batch.Counters) error { return p1.Follow(ctx, c.port(address), in.batcher.Add, n, log) })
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
			problems = append(problems, fmt.Sprintf("nothing is coming from --%s %s; the log says why", input.Kind, input.Source))
		}
	}
	if n := in.Dropped(); n > 0 {
		problems = append(problems, fmt.Sprintf("%d readings from the meters were dropped because they could not be stored", n))
	}
	return problems
}
