package mqtt

import (
	"bufio"
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"

	"meshnode/internal/testenv"
)

// A testBroker is a real broker on loopback, with a plain port and one for TLS.
// Both want the password; the second wants a client's certificate too.
type testBroker struct {
	*testing.T
	dir, plain, secure string
	front              string // where hubs connect without TLS
	process            *exec.Cmd
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (m *testBroker) check(err error) {
	if m.Helper(); err != nil {
		m.Fatal(err)
	}
}

func (m *testBroker) path(name string) string { return filepath.Join(m.dir, name) }

// spawning keeps a process from being started while a port is only reserved:
// for a moment it would inherit the listener, and answer in the broker's place.
var spawning sync.Mutex

func spawn(cmd *exec.Cmd) error {
	spawning.Lock()
	defer spawning.Unlock()
	return cmd.Start()
}

func freeAddrs() (first, second *net.TCPAddr) {
	spawning.Lock()
	defer spawning.Unlock()
	a, b := must(net.Listen("tcp", "127.0.0.1:0")), must(net.Listen("tcp", "127.0.0.1:0"))
	defer a.Close()
	defer b.Close()
	return a.Addr().(*net.TCPAddr), b.Addr().(*net.TCPAddr)
}

func startMosquitto(t *testing.T, settings ...string) *testBroker {
	t.Parallel()
	m := &testBroker{T: t, dir: t.TempDir()}
	passwd := exec.Command(testenv.Program(t, "mosquitto_passwd"), "-c", "-b", m.path("passwords"), "hub", "secret")
	m.check(spawn(passwd))
	m.check(passwd.Wait())
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true}
	template.Subject.CommonName = "test"
	certificate := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	m.check(os.WriteFile(m.path("cert"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600))
	m.check(os.WriteFile(m.path("key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))}), 0o600))

	plain, secure := freeAddrs()
	m.plain, m.secure, m.front = plain.String(), secure.String(), plain.String()
	m.check(os.WriteFile(m.path("conf"), fmt.Appendf(nil, `user %s
password_file %[2]s/passwords
persistence true
persistence_location %[2]s/
max_queued_messages 10000
set_tcp_nodelay true
listener %d 127.0.0.1
%s
listener %d 127.0.0.1
cafile %[2]s/cert
certfile %[2]s/cert
keyfile %[2]s/key
require_certificate true
`, must(user.Current()).Username, m.dir, plain.Port, strings.Join(settings, "\n"), secure.Port), 0o600))
	m.start()
	t.Cleanup(m.stop)
	return m
}

// inBothVersions runs a test against the broker, and against one that seems to speak only MQTT 3.1.1.
func inBothVersions(t *testing.T, test func(t *testing.T, m *testBroker)) {
	t.Parallel()
	t.Run("5", func(t *testing.T) { test(t, startMosquitto(t)) })
	t.Run("3.1.1", func(t *testing.T) { test(t, startMosquitto(t).aged("\x20\x02\x00\x01")) })
}

// aged puts a front before the broker that gives an MQTT 5 client that answer and hangs up.
func (m *testBroker) aged(answer string) *testBroker {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	m.Cleanup(func() { listener.Close() })
	m.front = listener.Addr().String()
	lead := func(client net.Conn) {
		defer client.Close()
		in := bufio.NewReader(client)
		if start, _ := in.Peek(9); bytes.HasSuffix(start, []byte("MQTT\x05")) {
			_, _ = io.WriteString(client, answer)
		} else if broker, err := net.Dial("tcp", m.plain); err == nil {
			defer broker.Close()
			go func() { _, _ = io.Copy(broker, in) }()
			_, _ = io.Copy(client, broker)
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go lead(client)
		}
	}()
	return m
}

func (m *testBroker) start() {
	m.process = exec.Command(testenv.Program(m, "mosquitto", "/usr/sbin/mosquitto"), "-c", m.path("conf"))
	m.process.Stderr = m.Output()
	m.check(spawn(m.process))
	testenv.Eventually(m, "Mosquitto listens", func() bool {
		conn, err := net.Dial("tcp", m.secure)
		return err == nil && conn.Close() == nil
	})
}

func (m *testBroker) stop() {
	m.check(m.process.Process.Signal(syscall.SIGTERM))
	m.check(m.process.Wait())
}

// publish returns once the broker has the messages.
func (m *testBroker) publish(like paho.Publish, payloads ...string) {
	client := paho.NewClient(paho.ClientConfig{Conn: packets.NewThreadSafeConn(must(net.Dial("tcp", m.plain)))})
	must(client.Connect(m.Context(), &paho.Connect{ClientID: "meter", CleanStart: true, KeepAlive: 60,
		Username: "hub", UsernameFlag: true, Password: []byte("secret"), PasswordFlag: true}))
	for _, payload := range payloads {
		p := like
		p.Payload = []byte(payload)
		must(client.Publish(m.Context(), &p))
	}
	m.check(client.Disconnect(&paho.Disconnect{}))
}
