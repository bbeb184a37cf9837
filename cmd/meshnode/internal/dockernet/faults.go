package dockernet

import (
	"context"
	"fmt"
	"slices"
)

// Kill stops hubs without warning. Their disks stay.
func (n *Net) Kill(ctx context.Context, names ...string) error {
	return n.onHubs(ctx, names, func(_ Layout, h Hub) (err error) {
		if h.Running {
			_, err = docker(ctx, "kill", h.container)
		}
		return err
	})
}

// Start starts hubs that were killed or wiped.
func (n *Net) Start(ctx context.Context, names ...string) error {
	return n.onHubs(ctx, names, func(_ Layout, h Hub) error { return h.start(ctx) })
}

// Wipe kills hubs and destroys their disks. Started again, each is a new hub
// under the old name.
func (n *Net) Wipe(ctx context.Context, names ...string) error {
	return n.onHubs(ctx, names, func(l Layout, h Hub) error {
		ctx := context.WithoutCancel(ctx) // half-way, the hub is not in the testnet at all
		if _, err := docker(ctx, "rm", "--force", h.container); err != nil {
			return err
		}
		if _, err := docker(ctx, "volume", "rm", h.container); err != nil {
			return err
		}
		err := n.createHub(ctx, h, l.Links)
		for _, link := range l.Links {
			wasDetached := slices.ContainsFunc(l.detached(link), func(end Hub) bool { return end.Name == h.Name })
			if err == nil && wasDetached {
				_, err = docker(ctx, "network", "disconnect", link.network, h.container)
			}
		}
		return err
	})
}

// onHubs does nothing unless every name is known.
func (n *Net) onHubs(ctx context.Context, names []string, do func(Layout, Hub) error) error {
	l, err := n.Layout(ctx)
	if err != nil {
		return err
	}
	hubs, err := l.Pick(names)
	if err != nil || len(names) == 0 {
		return err
	}
	return each(hubs, func(_ int, h Hub) error { return do(l, h) })
}

// Cut breaks every link between two groups of hubs, and counts them. Those in bs
// see an interface vanish; those in as hear only silence, as when a radio fades.
func (n *Net) Cut(ctx context.Context, as, bs []string) (links int, err error) {
	return n.onLinks(ctx, as, bs, func(_ Layout, link Link, b Hub) (err error) {
		if !link.Cut {
			_, err = docker(ctx, "network", "disconnect", link.network, b.container)
		}
		return err
	})
}

// Restore undoes Cut.
func (n *Net) Restore(ctx context.Context, as, bs []string) (links int, err error) {
	return n.onLinks(ctx, as, bs, func(l Layout, link Link, _ Hub) error {
		return each(l.detached(link), func(_ int, end Hub) error {
			if err := end.radio.Check(); err != nil {
				return err
			}
			if _, err := docker(ctx, "network", "connect", link.network, end.container); err != nil || !end.Running {
				return err
			}
			return end.impair(ctx)
		})
	})
}

// onLinks works on every link between one of as and one of bs.
func (n *Net) onLinks(ctx context.Context, as, bs []string, do func(l Layout, link Link, b Hub) error) (links int, err error) {
	l, err := n.Layout(ctx)
	if err != nil {
		return 0, err
	}
	hubs := map[string]Hub{}
	for _, name := range slices.Concat(as, bs) {
		if hubs[name], err = l.Hub(name); err != nil {
			return 0, err
		}
	}
	for _, link := range l.Links {
		for _, ends := range [][2]string{{link.A, link.B}, {link.B, link.A}} {
			if slices.Contains(as, ends[0]) && slices.Contains(bs, ends[1]) {
				if err := do(l, link, hubs[ends[1]]); err != nil {
					return links, err
				}
				links++
				break
			}
		}
	}
	if links == 0 {
		return 0, fmt.Errorf("the graph has no link between %v and %v", as, bs)
	}
	return links, nil
}
