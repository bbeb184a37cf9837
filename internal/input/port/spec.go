// Package port follows a meter's port, be it a serial device, a TCP bridge, a
// pipe or a file: it finds the speed, asks meters that must be asked, and
// reopens whatever fails.
package port

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshnode/internal/input/meter"
	"meshnode/node/reading"
)

// A Source is a port and what is known of it. Whatever is left out is detected.
type Source struct {
	// Address is a serial device, tcp://HOST:PORT, a named pipe, or a file, which may grow.
	Address string
	Baud    int
	Framing string // such as 8N1
	// Every is how often to ask a meter that must be asked.
	Every time.Duration
	// Silence is how long to wait for a frame before reopening; zero is a minute.
	// Shorter waits, for a first byte and for a first frame, are parts of it.
	Silence time.Duration
	// Copy, if set, is given the port's bytes as they come. It must not keep them, or wait.
	Copy func([]byte)
	// Replay, if set, is told when the readings that a file already had begin, and when they end.
	Replay func(bool)
	meter.Options
}

// Parse reads ADDRESS?NAME=VALUE&..., over the defaults in s.
func (s Source) Parse(spec string) (Source, error) {
	address, query, _ := strings.Cut(spec, "?")
	settings, err := url.ParseQuery(query)
	if err != nil {
		return s, fmt.Errorf("%q is not PORT?NAME=VALUE&NAME=VALUE", spec)
	}
	s.Address = address
	for name, values := range settings {
		switch value := values[len(values)-1]; name {
		case "family":
			s.Family = meter.Family(strings.ToLower(value))
		case "framing":
			s.Framing = strings.ToUpper(value)
		case "meter":
			s.Meter = value
		case "baud":
			if s.Baud, err = strconv.Atoi(value); err != nil {
				return s, fmt.Errorf("baud=%s is not a number", value)
			}
		case "every":
			if s.Every, err = time.ParseDuration(value); err != nil || s.Every <= 0 {
				return s, fmt.Errorf("every=%s is not a duration such as 30s or 24h", value)
			}
		default:
			return s, fmt.Errorf("%q is not family, baud, framing, every or meter", name)
		}
	}
	return s, nil
}

var speeds = []int{300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200}

// Check says what is wrong with s itself. A device need not be plugged in yet.
func (s Source) Check() error {
	scheme, rest, remote := strings.Cut(s.Address, "://")
	host, port, _ := net.SplitHostPort(rest)
	number, err := strconv.ParseUint(port, 10, 16)
	switch {
	case s.Address == "", remote && (scheme != "tcp" || host == "" || err != nil || number == 0):
		return fmt.Errorf("%q is not a device, a file or tcp://HOST:PORT", s.Address)
	case s.Baud != 0 && !slices.Contains(speeds, s.Baud):
		return fmt.Errorf("%d baud is not a serial port's speed; meters use 115200, 9600, 2400, 1200 or 300", s.Baud)
	case !slices.Contains([]string{"", "8N1", "8N2", "8E1", "8O1", "7E1", "7E2", "7O1"}, s.Framing):
		return fmt.Errorf("framing %q is not 8N1, 8N2, 8E1, 8O1, 7E1, 7E2 or 7O1", s.Framing)
	case s.Every != 0 && s.Family != "" && s.Family != meter.IEC:
		return errors.New("every is for a meter that must be asked, of family iec")
	case s.Meter != "":
		trial := reading.Reading{Meter: s.Meter, Time: time.Unix(0, 0), Values: []reading.Value{{Name: "x", Kind: reading.Null}}}
		if err := trial.Validate(); err != nil {
			return err
		}
	}
	return s.Family.Check()
}
