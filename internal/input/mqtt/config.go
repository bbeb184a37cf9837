// Package mqtt takes readings from an MQTT 5 or 3.1.1 broker. It acknowledges a
// message only when its reading is stored, and its session outlives the
// connection, so the broker keeps what the hub has not. It can also send.
package mqtt

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshnode/node/reading"
)

// Config names a broker and what to take from it.
type Config struct {
	// URL is mqtt://[USER@]HOST[:PORT], or mqtts:// for TLS.
	URL    string
	Topics []string // filters, with + and #
	// ClientID names the session. It must be this hub's alone, and the same after a restart.
	ClientID           string
	Username, Password string // those in URL are the default
	// ReadPassword, if set, gives one in place of Password. It is asked at each connection.
	ReadPassword func() (string, error)
	// CAFile holds the authorities to trust in place of the system's.
	// CertFile and KeyFile are for a broker that asks clients for a certificate.
	CAFile, CertFile, KeyFile string
	Zone                      *time.Location // of times without one; nil is UTC
	// MemoryFile, if set, keeps what the hub knows of the session across restarts.
	MemoryFile string
	// Ignore, if set, picks topics whose messages are no readings, whatever the filters say.
	Ignore func(topic string) bool
	// Taken, if set, is shown each reading as it arrives. It must not keep it, or wait.
	Taken func([]reading.Reading)
}

// A broker is a Config made ready to dial.
type broker struct {
	addr               string
	tls                *tls.Config // nil for plain TCP
	username, password string
}

// A FileError is about a password or a certificate. Those are read at each
// connection, so it may pass without a restart.
type FileError struct{ error }

// Check says what is wrong with c, without connecting. A FileError means that all else is right.
func (c Config) Check() error {
	if _, err := c.address(); err != nil {
		return err
	}
	if len(c.Topics) == 0 {
		return errors.New("no topic is given, such as tele/+/SENSOR")
	}
	if i := slices.IndexFunc(c.Topics, func(t string) bool { return !validFilter(t) }); i >= 0 {
		return fmt.Errorf("topic %.80q is not a filter: + stands for a whole level, and # for all the last ones", c.Topics[i])
	}
	_, err := c.broker()
	return err
}

// CheckBroker is Check for a Config that is only to Dial. It reads no file.
func (c Config) CheckBroker() error {
	_, err := c.address()
	return err
}

// Beside returns the Config for the broker at an address. It has c's
// certificates and login only if c names that same broker, or none.
func (c Config) Beside(address string) Config {
	other := Config{URL: address}
	mine, _ := c.address()
	theirs, _ := other.address()
	if c.URL != "" && (mine.addr != theirs.addr || (mine.tls == nil) != (theirs.tls == nil)) {
		return other
	}
	other.CAFile, other.CertFile, other.KeyFile = c.CAFile, c.CertFile, c.KeyFile
	if user := cmp.Or(mine.username, c.Username); theirs.password == "" && (theirs.username == "" || user == "" || theirs.username == user) {
		other.Username, other.Password, other.ReadPassword = user, cmp.Or(mine.password, c.Password), c.ReadPassword
	}
	return other
}

// Source names the broker without any password, for logs and metrics.
func (c Config) Source() string {
	u, err := c.parseURL()
	if err != nil {
		return "mqtt"
	}
	return u.Scheme + "://" + u.Host
}

var ports = map[string]string{"mqtt": "1883", "tcp": "1883", "mqtts": "8883", "ssl": "8883", "tls": "8883"}

// parseURL does not quote the address in its error, since it may hold a password.
func (c Config) parseURL() (*url.URL, error) {
	text := c.URL
	if !strings.Contains(text, "://") {
		text = "mqtt://" + text
	}
	u, err := url.Parse(text)
	if err == nil && ports[u.Scheme] != "" && u.Hostname() != "" && len(u.Path) <= 1 && u.RawQuery+u.Fragment == "" {
		if port, err := strconv.ParseUint(cmp.Or(u.Port(), ports[u.Scheme]), 10, 16); err == nil && port != 0 {
			return u, nil
		}
	}
	return nil, errors.New("the broker's address is not mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")
}

// address is the broker without what its files hold.
func (c Config) address() (b broker, err error) {
	u, err := c.parseURL()
	if err != nil {
		return b, err
	}
	password, _ := u.User.Password()
	b = broker{addr: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), ports[u.Scheme])),
		username: cmp.Or(c.Username, u.User.Username()), password: cmp.Or(c.Password, password)}
	if ports[u.Scheme] == ports["mqtts"] {
		b.tls = &tls.Config{ServerName: u.Hostname(), MinVersion: tls.VersionTLS12}
	} else if c.CAFile+c.CertFile+c.KeyFile != "" {
		err = errors.New("a certificate is given, but the broker's address does not start with mqtts://")
	}
	return b, err
}

func (c Config) broker() (broker, error) {
	b, err := c.address()
	if err != nil {
		return b, err
	}
	if c.ReadPassword != nil {
		password, err := c.ReadPassword()
		if err != nil {
			return b, FileError{err}
		}
		b.password = cmp.Or(password, b.password)
	}
	if err := c.readCertificates(b.tls); err != nil {
		return b, FileError{err}
	}
	return b, nil
}

func (c Config) readCertificates(config *tls.Config) error {
	if c.CAFile != "" {
		text, err := os.ReadFile(c.CAFile)
		if err != nil {
			return err
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(text) {
			return fmt.Errorf("%s holds no PEM certificate", c.CAFile)
		}
	}
	if c.CertFile+c.KeyFile != "" {
		pair, err := tls.LoadX509KeyPair(c.CertFile, cmp.Or(c.KeyFile, c.CertFile))
		if err != nil {
			return fmt.Errorf("the client's certificate: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return nil
}
