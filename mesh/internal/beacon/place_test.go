package beacon

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
)

func TestPlaces(t *testing.T) {
	with := func(name string, flags net.Flags, addrs ...string) netInterface {
		in := netInterface{Interface: net.Interface{Name: name, Flags: flags}}
		for _, addr := range addrs {
			in.addrs = append(in.addrs, netip.MustParseAddr(addr))
		}
		return in
	}
	interfaces := []netInterface{
		with("eth0", net.FlagUp, "192.0.2.9"),
		with("wlan0", net.FlagUp, "10.0.0.1", "10.0.1.1", "fd00::1", "fe80::1"),
		with("wlan1", 0, "10.0.2.1"),
	}
	for _, c := range []struct{ pattern, listen, want string }{
		{"wlan0", "0.0.0.0:1", "[10.0.0.1:1] []"},
		{"wlan0", "10.0.1.1:1", "[10.0.1.1:1] []"},
		{"wlan0", "0.0.0.0:1 [::]:2", "[10.0.0.1:1 [fe80::1]:2] []"},
		{"wlan0", "127.0.0.1:1", "[] [interface wlan0 has no address that the hub listens on]"},
		{"wlan*", "0.0.0.0:1", "[10.0.0.1:1] [interface wlan1 is down]"},
		{"bat*", "0.0.0.0:1", "[] [waiting for interface bat*]"},
	} {
		var listening, got []netip.AddrPort
		for addr := range strings.FieldsSeq(c.listen) {
			listening = append(listening, netip.MustParseAddrPort(addr))
		}
		found, problems := places(interfaces, []string{c.pattern}, listening)
		for _, p := range found {
			got = append(got, p.addr)
		}
		if text := fmt.Sprint(got, problems); text != c.want {
			t.Errorf("%s listening on %s: got %s, want %s", c.pattern, c.listen, text, c.want)
		}
	}
}
