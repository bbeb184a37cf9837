package mqtt

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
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

func startMosquitto(t *testing.T) *testBroker {
	t.Parallel()
	m := &testBroker{T: t, dir: t.TempDir()}
	m.check(exec.Command(testenv.Program(t, "mosquitto_passwd"), "-c", "-b", m.path("passwords"), "hub", "secret").Run())
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true}
	template.Subject.CommonName = "test"
	certificate := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	m.check(os.WriteFile(m.path("cert"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600))
	m.check(os.WriteFile(m.path("key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))}), 0o600))

	plain, secure := must(net.Listen("tcp", "127.0.0.1:0")), must(net.Listen("tcp", "127.0.0.1:0"))
	m.plain, m.secure = plain.Addr().String(), secure.Addr().String()
	m.check(os.WriteFile(m.path("conf"), fmt.Appendf(nil, `user %s
password_file %[2]s/passwords
persistence true
persistence_location %[2]s/
max_queued_messages 10000
set_tcp_nodelay true
listener %d 127.0.0.1
listener %d 127.0.0.1
cafile %[2]s/cert
certfile %[2]s/cert
keyfile %[2]s/key
require_certificate true
`, must(user.Current()).Username, m.dir, plain.Addr().(*net.TCPAddr).Port, secure.Addr().(*net.TCPAddr).Port), 0o600))
	plain.Close()
	secure.Close()
	m.start()
	t.Cleanup(m.stop)
	return m
}

func (m *testBroker) start() {
	m.process = exec.Command(testenv.Program(m, "mosquitto", "/usr/sbin/mosquitto"), "-c", m.path("conf"))
	m.process.Stderr = m.Output()
	m.check(m.process.Start())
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
