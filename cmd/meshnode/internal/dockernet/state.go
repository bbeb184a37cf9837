package dockernet

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshnode/node/report"
)

// Layout is a testnet as Docker has it at one moment.
type Layout struct {
	Hubs  []Hub
	Links []Link
}

// Hub is one container.
type Hub struct {
	Name    string
	Running bool

	order     int
	container string // also the name of its volume
	command   []string
	radio     Radio
	networks  []string // those it is attached to
}

// Link is one network.
type Link struct {
	A, B    string
	Cut     bool
	network string
}

// Layout reads the testnet back from Docker.
func (n *Net) Layout(ctx context.Context) (Layout, error) {
	type object struct {
		Name   string
		Labels map[string]string // a network's
		State  struct{ Running bool }
		Config struct {
			Cmd    []string
			Labels map[string]string
		}
		NetworkSettings struct{ Networks map[string]struct{} }
	}
	objects := map[string][]object{}
	for _, kind := range []string{"container", "network"} {
		ids, err := n.owned(ctx, kind)
		if err == nil {
			objects[kind], err = inspect[object](ctx, kind, ids)
		}
		if err != nil {
			return Layout{}, err
		}
	}
	var l Layout
	for _, c := range objects["container"] {
		h := Hub{Name: c.Config.Labels[labelHub], Running: c.State.Running, container: strings.TrimPrefix(c.Name, "/"), command: c.Config.Cmd}
		h.order, _ = strconv.Atoi(c.Config.Labels[labelOrder])
		_ = json.Unmarshal([]byte(c.Config.Labels[labelRadio]), &h.radio) // without the label it is perfect
		for network := range c.NetworkSettings.Networks {
			h.networks = append(h.networks, network)
		}
		l.Hubs = append(l.Hubs, h)
	}
	if len(l.Hubs) == 0 {
		return Layout{}, fmt.Errorf("there is no testnet named %s: start one with `meshnode testnet up`", n.name)
	}
	slices.SortFunc(l.Hubs, func(a, b Hub) int { return a.order - b.order })
	for _, network := range objects["network"] {
		link := Link{A: network.Labels[labelEndA], B: network.Labels[labelEndB], network: network.Name}
		link.Cut = len(l.detached(link)) > 0
		l.Links = append(l.Links, link)
	}
	return l, nil
}

// Hub finds a hub by name.
func (l Layout) Hub(name string) (Hub, error) {
	i := slices.IndexFunc(l.Hubs, func(h Hub) bool { return h.Name == name })
	if i < 0 {
		return Hub{}, fmt.Errorf("the testnet has no hub named %q", name)
	}
	return l.Hubs[i], nil
}

// Pick returns the named hubs, each once, or with no names all that are running.
func (l Layout) Pick(names []string) ([]Hub, error) {
	if len(names) == 0 {
		return l.Running(), nil
	}
	for _, name := range names {
		if _, err := l.Hub(name); err != nil {
			return nil, err
		}
	}
	return slices.DeleteFunc(slices.Clone(l.Hubs), func(h Hub) bool { return !slices.Contains(names, h.Name) }), nil
}

// Running returns the hubs that are.
func (l Layout) Running() []Hub {
	return slices.DeleteFunc(slices.Clone(l.Hubs), func(h Hub) bool { return !h.Running })
}

// detached returns the ends of a link that are off its network.
func (l Layout) detached(link Link) []Hub {
	return slices.DeleteFunc(slices.Clone(l.Hubs), func(h Hub) bool {
		return h.Name != link.A && h.Name != link.B || slices.Contains(h.networks, link.network)
	})
}

// inRange returns, sorted, the running hubs that the network lets h hear.
func (l Layout) inRange(h Hub) []string {
	names := []string{}
	for _, link := range l.Links {
		other, err := l.Hub(map[string]string{link.A: link.B, link.B: link.A}[h.Name])
		if err == nil && h.Running && other.Running && !link.Cut {
			names = append(names, other.Name)
		}
	}
	slices.Sort(names)
	return names
}

// State is what the network allows a hub, beside what the hub says.
type State struct {
	Name    string         `json:"name"`
	Running bool           `json:"running"`
	InRange []string       `json:"in_range"`
	Status  *report.Status `json:"status"` // nil unless it answers
	// Error says why a running hub did not answer.
	Error string `json:"error,omitempty"`
}

// formed reports whether the hub's neighbours are exactly the hubs in range.
func (s State) formed() bool {
	return s.Status != nil && slices.Equal(slices.Sorted(slices.Values(s.Status.Neighbours)), s.InRange)
}

func (s State) settled() bool { return s.formed() && s.Status.Settled }

// Word sums the state up.
func (s State) Word() string {
	switch {
	case !s.Running:
		return "stopped"
	case s.Status == nil:
		return "silent"
	case !s.formed():
		return "discovering"
	case !s.settled():
		return "settling"
	}
	return "settled"
}

// Notes say what is amiss with a running hub, one line each.
func (s State) Notes() (notes []string) {
	if s.Running && !s.formed() {
		notes = append(notes, s.Name+" "+s.lack())
	}
	if s.Status != nil {
		for _, problem := range s.Status.Problems {
			notes = append(notes, s.Name+": "+problem)
		}
	}
	return notes
}

// States asks those hubs for their status.
func (l Layout) States(ctx context.Context, hubs []Hub) []State {
	states := make([]State, len(hubs))
	_ = each(hubs, func(i int, h Hub) error {
		states[i] = State{Name: h.Name, Running: h.Running, InRange: l.inRange(h)}
		if !h.Running {
			return nil
		}
		var err error
		if states[i].Status, err = h.status(ctx); err != nil {
			states[i].Error = err.Error()
		}
		return nil
	})
	return states
}

func (h Hub) status(ctx context.Context) (status *report.Status, err error) {
	out, err := h.ask(ctx, nil, "status", "--json")
	if err == nil {
		err = json.Unmarshal(out, &status)
	}
	return status, err
}

// Await returns when one round of asking finds all those hubs settled, with the
// hubs in range as their neighbours. It fails if one has stopped, or when ctx ends.
func (l Layout) Await(ctx context.Context, hubs []Hub) error {
	if len(hubs) == 0 {
		return errors.New("no hub is running")
	}
	var behind error
	for waiting := hubs; ; {
		states := l.States(ctx, waiting)
		if ctx.Err() != nil {
			return cmp.Or(behind, ctx.Err())
		}
		var still []Hub
		for i, s := range states {
			if s.settled() {
				continue
			}
			if s.Status == nil {
				if err := waiting[i].exited(ctx); err != nil {
					return err
				}
			}
			still = append(still, waiting[i])
			behind = fmt.Errorf("gave up waiting for %d of the hubs: %s %s", len(still), s.Name, s.lack())
		}
		if len(still) == 0 && len(waiting) == len(hubs) {
			return nil
		}
		// Asking is dear, so only the laggards are watched until a last round.
		waiting = still
		if len(waiting) == 0 {
			waiting = hubs
			continue
		}
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

func (s State) lack() string {
	switch {
	case s.Status == nil:
		return "does not answer: " + s.Error
	case !s.formed():
		return fmt.Sprintf("has neighbours %v, with %v in range", s.Status.Neighbours, s.InRange)
	}
	return "has not settled"
}

// exited returns the hub's last words if its container has stopped.
func (h Hub) exited(ctx context.Context) error {
	if running, err := docker(ctx, "inspect", "--format", "{{.State.Running}}", h.container); err != nil || running == "true" {
		return nil
	}
	var log strings.Builder
	_ = h.Logs(ctx, &log)
	return errors.New("hub " + h.Name + " stopped: " + lastLine(log.String()))
}
