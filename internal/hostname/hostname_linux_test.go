package hostname

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"meshnode/internal/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// isolated reports whether this is the test's run in a network of its own, which no
// question can leave. If not, it has made that run.
func isolated(t *testing.T) bool {
	const inside = "MESHNODE_TEST_INSIDE"
	if os.Getenv(inside) != "" {
		avahiSocket = filepath.Join(t.TempDir(), "avahi")
		for _, args := range []string{"link set lo up multicast on", "addr add 192.0.2.7/24 dev lo"} {
			must(t, exec.Command("ip", strings.Fields(args)...).Run())
		}
		return true
	}
	t.Parallel()
	testenv.Program(t, "ip")
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), inside+"=1", "GODEBUG=netdns=go"), &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	out, err := cmd.CombinedOutput()
	if _, ran := errors.AsType[*exec.ExitError](err); ran {
		t.Fatalf("%s", out)
	} else if err != nil {
		testenv.Lacks(t, "user and network namespaces")
	}
	return false
}

// respond plays a host that misses the first question, and is slower than one of another name.
func respond(t *testing.T) {
	lo, err := net.InterfaceByName("lo")
	must(t, err)
	conn, err := net.ListenMulticastUDP("udp4", lo, group)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	answer := func(query dnsmessage.Message, to net.Addr, name string, last byte) {
		query.Response, query.Answers = true, []dnsmessage.Resource{{
			Header: dnsmessage.ResourceHeader{Name: dnsmessage.MustNewName(name), Class: dnsmessage.ClassINET},
			Body:   &dnsmessage.AResource{A: [4]byte{192, 0, 2, last}},
		}}
		packet, _ := query.Pack()
		_, _ = conn.WriteTo(packet, to)
	}
	go func() {
		for heard, buffer := 0, make([]byte, 512); ; heard++ {
			n, from, err := conn.ReadFrom(buffer)
			var query dnsmessage.Message
			if err != nil || query.Unpack(buffer[:n]) != nil {
				return
			}
			if heard > 0 {
				_, _ = conn.WriteTo([]byte("noise"), from)
				answer(query, from, "printer.local.", 9)
				answer(query, from, "homeassistant.local.", 7)
			}
		}
	}()
}

func expectToReach(t *testing.T, host string) {
	t.Helper()
	l, err := net.Listen("tcp", "192.0.2.7:1883")
	must(t, err)
	defer l.Close()
	conn, err := Dial(t.Context(), new(net.Dialer), "tcp", host+":1883")
	must(t, err)
	conn.Close()
}

func expectUnknown(t *testing.T, host string) {
	t.Helper()
	_, err := Dial(t.Context(), new(net.Dialer), "tcp", host+":1883")
	if !errors.Is(err, errNoAnswer) || !strings.Contains(err.Error(), host) {
		t.Errorf("%s gave %v", host, err)
	}
}

func TestALocalNameIsAskedForByMulticast(t *testing.T) {
	if !isolated(t) {
		return
	}
	respond(t)
	if addrs, err := net.LookupHost("homeassistant.local"); err == nil {
		t.Fatalf("Go itself finds %v", addrs)
	}
	for _, host := range []string{"homeassistant.local", "HomeAssistant.LOCAL.", "192.0.2.7"} {
		expectToReach(t, host)
	}
	expectUnknown(t, "nobody.local")
}

func TestALocalNameIsLeftToADaemonOnAvahisSocket(t *testing.T) {
	if !isolated(t) {
		return
	}
	l, err := net.Listen("unix", avahiSocket)
	must(t, err)
	defer l.Close()
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			if line, _ := bufio.NewReader(conn).ReadString('\n'); line == "RESOLVE-HOSTNAME-IPV4 homeassistant.local\n" {
				fmt.Fprintln(conn, "+ 2 0 homeassistant.local 192.0.2.7")
			} else {
				fmt.Fprintln(conn, "-15 Timeout reached")
			}
			conn.Close()
		}
	}()
	expectToReach(t, "homeassistant.local")
	expectUnknown(t, "nobody.local")
}
