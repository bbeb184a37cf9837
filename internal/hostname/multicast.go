package hostname

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/net/dns/dnsmessage"
	"golang.org/x/net/ipv4"
)

// Wi-Fi loses multicast, so a question is repeated.
const questions, questionEvery = 3, time.Second

var (
	avahiSocket = "/run/avahi-daemon/socket"
	group       = &net.UDPAddr{IP: net.IPv4(224, 0, 0, 251), Port: 5353}
	errNoAnswer = errors.New("no host on the local network answers to that name")
)

// askNeighbours leaves it to Avahi if that runs, since it knows which interfaces to use.
func askNeighbours(ctx context.Context, host string) (netip.Addr, error) {
	name, err := dnsmessage.NewName(host + ".")
	if err != nil || strings.ContainsFunc(host, func(r rune) bool { return r <= ' ' }) {
		return netip.Addr{}, errors.New("it is not a host's name")
	}
	ctx, cancel := context.WithTimeout(ctx, questions*questionEvery)
	defer cancel()
	if avahi, err := new(net.Dialer).DialContext(ctx, "unix", avahiSocket); err == nil {
		return askAvahi(ctx, avahi, host)
	}
	return askByMulticast(ctx, name)
}

// askAvahi speaks as the C library's plug-in does. An answer is "+ INTERFACE PROTOCOL NAME ADDRESS".
func askAvahi(ctx context.Context, avahi net.Conn, host string) (netip.Addr, error) {
	defer avahi.Close()
	defer context.AfterFunc(ctx, func() { avahi.Close() })()
	if _, err := fmt.Fprintf(avahi, "RESOLVE-HOSTNAME-IPV4 %s\n", host); err != nil {
		return netip.Addr{}, fmt.Errorf("asking Avahi: %w", err)
	}
	line, _ := bufio.NewReader(avahi).ReadString('\n')
	if words := strings.Fields(line); len(words) == 5 && words[0] == "+" {
		return netip.ParseAddr(words[4])
	}
	return netip.Addr{}, errNoAnswer
}

// askByMulticast sends the one-shot query of RFC 6762, which is answered to the port that it came from.
func askByMulticast(ctx context.Context, name dnsmessage.Name) (netip.Addr, error) {
	id := uint16(rand.Uint32())
	query, err := (&dnsmessage.Message{
		Header:    dnsmessage.Header{ID: id},
		Questions: []dnsmessage.Question{{Name: name, Type: dnsmessage.TypeA, Class: dnsmessage.ClassINET}},
	}).Pack()
	if err != nil {
		return netip.Addr{}, err
	}
	conn, err := net.ListenUDP("udp4", nil)
	if err != nil {
		return netip.Addr{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	buffer := make([]byte, 9000)
	for range questions {
		sendEverywhere(ipv4.NewPacketConn(conn), query)
		_ = conn.SetReadDeadline(time.Now().Add(questionEvery))
		for n, err := conn.Read(buffer); err == nil; n, err = conn.Read(buffer) {
			if addr, ok := addressIn(buffer[:n], id, name); ok {
				return addr, nil
			}
		}
	}
	return netip.Addr{}, errNoAnswer
}

// sendEverywhere passes over an interface that fails, as one without an address does.
func sendEverywhere(conn *ipv4.PacketConn, query []byte) {
	const usable = net.FlagUp | net.FlagMulticast
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		if i.Flags&usable == usable && conn.SetMulticastInterface(&i) == nil {
			_, _ = conn.WriteTo(query, nil, group)
		}
	}
}

func addressIn(packet []byte, id uint16, name dnsmessage.Name) (netip.Addr, bool) {
	var m dnsmessage.Message
	if m.Unpack(packet) != nil || !m.Response || m.ID != id {
		return netip.Addr{}, false
	}
	for _, answer := range m.Answers {
		if a, ok := answer.Body.(*dnsmessage.AResource); ok && strings.EqualFold(answer.Header.Name.String(), name.String()) {
			return netip.AddrFrom4(a.A), true
		}
	}
	return netip.Addr{}, false
}
