package dockernet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// maxLinks stays within the kernel's neighbour tables, which all containers share.
const maxLinks = 200

// Options describe a new testnet.
type Options struct {
	Hubs  []string
	Links [][2]string
	Radio Radio
	// Binary is the meshnode to run. If it is empty one is found or built.
	Binary string
	// RunArgs are further flags for each hub's `meshnode run`.
	RunArgs  []string
	Progress func(step string)
}

// Up builds the image and starts the hubs. If it fails it leaves nothing behind.
func (n *Net) Up(ctx context.Context, o Options) error {
	if len(o.Links) > maxLinks {
		return fmt.Errorf("the graph has %d links, and a Docker testnet takes at most %d", len(o.Links), maxLinks)
	}
	if err := o.Radio.Check(); err != nil {
		return err
	}
	for _, kind := range []string{"container", "network", "volume"} {
		ids, err := n.owned(ctx, kind)
		if err != nil {
			return err
		}
		if len(ids) > 0 {
			return fmt.Errorf("testnet %s exists: take it down first, or choose another --name", n.name)
		}
	}
	err := n.create(ctx, o)
	if err != nil {
		if _, failure := n.Down(context.WithoutCancel(ctx)); failure != nil {
			return fmt.Errorf("%w; cleaning up failed too: %w", err, failure)
		}
	}
	return err
}

func (n *Net) create(ctx context.Context, o Options) error {
	o.Progress("building the image")
	if err := n.buildImage(ctx, o.Binary); err != nil {
		return err
	}
	if err := n.createVolume(ctx, n.keyVolume()); err != nil {
		return err
	}
	if _, err := step(ctx, "run", "--rm", "--label", n.label(), "--network=none", "--volume", n.keyVolume()+":/key",
		n.image(), "keygen", "/key/mesh.key"); err != nil {
		return err
	}

	o.Progress(fmt.Sprintf("creating %d networks, one a link", len(o.Links)))
	block, err := n.freeBlock(ctx)
	if err != nil {
		return err
	}
	links := make([]Link, len(o.Links))
	for i, ends := range o.Links {
		links[i] = Link{A: ends[0], B: ends[1], network: fmt.Sprintf("%s_link%d", n.name, i)}
		// One at a time: older engines can lose firewall rules that are added at once.
		if err := n.createNetwork(ctx, links[i], block, i); err != nil {
			return err
		}
	}

	o.Progress(fmt.Sprintf("starting %d hubs", len(o.Hubs)))
	return each(o.Hubs, func(i int, name string) error {
		h := Hub{Name: name, order: i, radio: o.Radio, container: n.name + "_" + name}
		if !plainName.MatchString(name) {
			h.container = fmt.Sprintf("%s_hub.%d", n.name, i)
		}
		// Docker's firewall may drop IPv4 multicast on an internal network,
		// so hubs also discover each other by their IPv6 link-local addresses.
		h.command = append([]string{
			"run", "--data=/data/hub", "--mesh-key=/key/mesh.key", "--name=" + name, "--interface=eth*",
			"--listen=/ip4/0.0.0.0/tcp/4801", "--listen=/ip6/::/tcp/4801",
		}, o.RunArgs...)
		if err := n.createHub(ctx, h, links); err != nil {
			return err
		}
		return h.start(ctx)
	})
}

func (h Hub) start(ctx context.Context) error {
	if err := h.radio.Check(); err != nil {
		return err
	}
	if _, err := step(ctx, "start", h.container); err != nil {
		return err
	}
	if err := h.impair(ctx); err != nil {
		return cmp.Or(h.exited(ctx), err)
	}
	return nil
}

// step is docker for commands that create something. Once begun they are not
// interrupted, since the engine would finish them unseen by the clean-up.
func step(ctx context.Context, args ...string) (string, error) {
	if ctx.Err() != nil {
		return "", ctx.Err()
	}
	return docker(context.WithoutCancel(ctx), args...)
}

func (n *Net) keyVolume() string { return n.name + "_mesh.key" }

func (n *Net) createVolume(ctx context.Context, name string) error {
	// Docker would silently hand over a volume that has the name already.
	if _, err := docker(ctx, "volume", "inspect", name); err == nil {
		return fmt.Errorf("a Docker volume named %s exists: choose another --name", name)
	}
	_, err := step(ctx, "volume", "create", "--label", n.label(), name)
	return err
}

// freeBlock returns X such that no Docker network lies in 10.X.0.0/16. Docker's
// own pool runs out at about thirty networks.
func (n *Net) freeBlock(ctx context.Context) (byte, error) {
	ids, err := docker(ctx, "network", "ls", "--quiet")
	if err != nil {
		return 0, err
	}
	type network struct {
		IPAM struct {
			Config []struct{ Subnet netip.Prefix }
		}
	}
	// An error may only mean that one has gone since. A clash is refused later.
	networks, _ := inspect[network](ctx, "network", strings.Fields(ids))
	var taken []netip.Prefix
	for _, network := range networks {
		for _, config := range network.IPAM.Config {
			taken = append(taken, config.Subnet)
		}
	}
	start := byte(crc32.ChecksumIEEE([]byte(n.name))) // so that two starting at once differ
	for i := range byte(128) {
		block := 128 + (start+i)%128
		if !slices.ContainsFunc(taken, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, block}), 16).Overlaps) {
			return block, nil
		}
	}
	return 0, errors.New("other Docker networks take up all of 10.128.0.0/9")
}

func (n *Net) createNetwork(ctx context.Context, l Link, block byte, i int) error {
	args := []string{
		"network", "create", "--internal",
		"--label", n.label(), "--label", labelEndA + "=" + l.A, "--label", labelEndB + "=" + l.B,
		"--subnet", fmt.Sprintf("10.%d.%d.0/29", block, i),
		// The host gets no address, and so no route that could clash with its own.
		"--opt", "com.docker.network.bridge.inhibit_ipv4=true",
	}
	// Newer engines turn IPv6 off unless it is asked for. Older ones, if asked,
	// would turn on forwarding in the host.
	if n.majorVersion >= 26 {
		args = append(args, "--ipv6", "--subnet", fmt.Sprintf("fd6d:6573:%x:%x::/64", block, i))
	}
	_, err := step(ctx, append(args, l.network)...)
	return err
}

// createHub makes a stopped container with a blank disk, on all of the hub's links.
func (n *Net) createHub(ctx context.Context, h Hub, links []Link) error {
	var networks []string
	for _, l := range links {
		if l.A == h.Name || l.B == h.Name {
			networks = append(networks, l.network)
		}
	}
	if len(networks) == 0 {
		networks = []string{"none"}
	}
	if err := n.createVolume(ctx, h.container); err != nil {
		return err
	}
	_, err := step(ctx, append([]string{
		"create", "--name", h.container, "--network", networks[0],
		"--label", n.label(), "--label", labelHub + "=" + h.Name, "--label", labelOrder + "=" + strconv.Itoa(h.order),
		"--label", h.radio.label(),
		"--volume", h.container + ":/data", "--volume", n.keyVolume() + ":/key:ro",
		"--read-only", "--tmpfs=/tmp", "--cap-drop=ALL", "--security-opt=no-new-privileges",
		"--sysctl=net.ipv4.ip_forward=0",
		"--sysctl=net.ipv6.conf.all.disable_ipv6=0", "--sysctl=net.ipv6.conf.default.disable_ipv6=0",
		n.image(),
	}, h.command...)...)
	for _, network := range networks[1:] {
		if err == nil {
			_, err = step(ctx, "network", "connect", network, h.container)
		}
	}
	return err
}

// Down removes the testnet with its disks, and reports whether there was one.
func (n *Net) Down(ctx context.Context) (existed bool, err error) {
	for _, remove := range [][]string{
		{"container", "rm", "--force"}, {"network", "rm"}, {"volume", "rm"}, {"image", "rm", "--force"},
	} {
		ids, err := n.owned(ctx, remove[0])
		if err == nil && len(ids) > 0 {
			existed = true
			_, err = docker(ctx, append(remove, ids...)...)
		}
		if err != nil {
			return existed, err
		}
	}
	return existed, nil
}
