package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"

	"meshnode/mesh"
	"meshnode/node"
)

// visitorFlags let a command enter the mesh itself, instead of asking a hub's API.
type visitorFlags struct {
	peers     []string
	onNetwork string // an interface's name
	meshKey   string
}

// add goes with apiFlags.add.
func (f *visitorFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&f.peers, "peer", nil, "enter the mesh as a visitor at this `HOST:PORT` or multiaddr; repeatable")
	flags.StringVar(&f.onNetwork, "interface", "", "enter the mesh as a visitor at the hubs heard on the network interface of this `NAME`")
	flags.StringVar(&f.meshKey, "mesh-key", "", "the `FILE` with the mesh key, for a visitor")
}

// visiting is right only after check.
func (f *visitorFlags) visiting() bool { return len(f.peers) > 0 || f.onNetwork != "" }

// check finds wrong usage.
func (f *visitorFlags) check(cmd *cobra.Command) error {
	throughAHub := cmd.Flag("api").Changed
	switch {
	case len(f.peers) > 0 && f.meshKey == "":
		return errors.New("--peer needs --mesh-key")
	case f.onNetwork != "" && f.meshKey == "":
		return errors.New("--interface needs --mesh-key")
	case !f.visiting() && cmd.Flag("mesh-key").Changed:
		return errors.New("--mesh-key needs --peer or --interface, to find a hub at which to enter the mesh")
	case throughAHub && (cmd.Flag("peer").Changed || cmd.Flag("interface").Changed):
		return errors.New("give --peer or --interface to enter as a visitor, or --api to go through a hub, not both")
	case throughAHub:
		f.peers, f.onNetwork = nil, "" // the command line comes before the settings
	}
	for _, peer := range f.peers {
		if !isEntry(peer) {
			return fmt.Errorf("--peer %q is not HOST:PORT, such as 192.168.1.5:4801, nor of the form /ip4/ADDRESS/tcp/PORT/p2p/ID", peer)
		}
	}
	return nil
}

func isEntry(peer string) bool {
	if addr, err := multiaddr.NewMultiaddr(peer); err == nil {
		_, err = addr.ValueForProtocol(multiaddr.P_TCP)
		return err == nil
	}
	host, port, _ := net.SplitHostPort(peer)
	number, err := strconv.ParseUint(port, 10, 16)
	return err == nil && number > 0 && host != "" && !strings.Contains(host, "/")
}

// entries returns the mesh key and the peers for a visit, listening on the interface if there is one.
func (f *visitorFlags) entries(ctx context.Context) (mesh.Key, []string, error) {
	key, err := mesh.ReadKey(f.meshKey)
	if err != nil || f.onNetwork == "" {
		return key, f.peers, err
	}
	heard, err := node.Discover(ctx, key, f.onNetwork)
	if err != nil && len(f.peers) == 0 {
		return key, nil, fmt.Errorf("--interface: %w", err)
	}
	return key, slices.Concat(f.peers, heard), nil
}
