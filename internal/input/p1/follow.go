package p1

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshnode/internal/input/batch"
	"meshnode/node/reading"
)

// DefaultSilence is several times the ten seconds between the slowest meters' telegrams.
const DefaultSilence = time.Minute

// A Source is where telegrams come from.
type Source struct {
	// Address is a serial device, tcp://HOST:PORT, a named pipe, or a file, which may grow.
	Address string
	// Baud is a serial device's speed. Zero tries 115200 and 9600 in turn.
	// Parity is always detected.
	Baud int
	// Silence is how long to wait for a telegram before reopening; zero is DefaultSilence.
	Silence time.Duration
	Options
}

// Counters tell how a Source is doing.
type Counters = batch.Counters

// Check says what is wrong with s itself. A device need not be plugged in yet.
func (s Source) Check() error {
	scheme, rest, remote := strings.Cut(s.Address, "://")
	host, port, _ := net.SplitHostPort(rest)
	number, err := strconv.ParseUint(port, 10, 16)
	switch {
	case s.Address == "", remote && (scheme != "tcp" || host == "" || err != nil || number == 0):
		return fmt.Errorf("%q is not a device, a file or tcp://HOST:PORT", s.Address)
	case !slices.Contains([]int{0, 300, 1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200}, s.Baud):
		return fmt.Errorf("%d baud is not a serial port's speed; meters use 115200 or 9600", s.Baud)
	case s.Meter != "":
		trial := reading.Reading{Meter: s.Meter, Time: time.Unix(0, 0), Values: []reading.Value{{Name: "x", Kind: reading.Null}}}
		return trial.Validate()
	}
	return nil
}

// A follower holds what outlasts each opening of a Source.
type follower struct {
	Source
	add      func([]reading.Reading)
	counters *Counters
	log      *slog.Logger
	bad      batch.Throttle
	decoder  *Decoder
	speeds   []int // the next to try first
}

// Follow gives add each telegram's readings until ctx ends. It reopens the
// source after any failure, so its only errors are those of Check.
func Follow(ctx context.Context, s Source, add func([]reading.Reading), c *Counters, log *slog.Logger) error {
	if err := s.Check(); err != nil {
		return err
	}
	s.Silence = cmp.Or(s.Silence, DefaultSilence)
	f := &follower{Source: s, add: add, counters: c, log: log.With("p1", s.Address),
		decoder: NewDecoder(nil, s.Options), speeds: []int{115200, 9600}}
	if s.Baud != 0 {
		f.speeds = []int{s.Baud}
	}
	c.Persist(ctx, f.log, func(up func(...any)) error { return f.read(ctx, up) })
	return nil
}

var (
	errSilent  = errors.New("no telegram has come for a while")
	errGarbled = errors.New("bytes come but no telegram; the speed may be wrong, the signal inverted or the port encrypted")
)

// read opens the source and reads it until it fails.
func (f *follower) read(ctx context.Context, up func(...any)) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	port, err := f.open(ctx)
	if err != nil {
		return err
	}
	defer port.Close()
	watchdog := time.AfterFunc(f.Silence, func() { cancel(errSilent) })
	defer watchdog.Stop()
	if port.isFile {
		watchdog.Stop()
	}

	in := &patience{r: port}
	if port.baud != 0 && len(f.speeds) > 1 {
		in.noise = garbledAfter
	}
	f.decoder.frames = newFramer(in)
	for heard := false; ; {
		readings, err := f.decoder.Next()
		var bad *BadTelegram
		switch {
		case err == nil:
			if !port.isFile {
				watchdog.Reset(f.Silence)
			}
			if !heard {
				up(port.attrs(readings[0].Meter)...)
			}
			heard, in.noise = true, 0
			f.counters.Readings.Add(int64(len(readings)))
			f.add(readings)
		case !errors.As(err, &bad):
			if !heard && in.heard && port.baud != 0 {
				f.speeds = append(f.speeds[1:], f.speeds[0])
				return fmt.Errorf("at %d baud: %w", port.baud, errGarbled)
			}
			if errors.Is(err, io.EOF) {
				err = errors.New("the other end closed it")
			}
			return cmp.Or(context.Cause(ctx), err)
		case ctx.Err() == nil:
			if n := f.counters.Bad.Add(1); f.bad.Allow() {
				f.log.Warn("skipped a bad telegram", "error", bad.Err, "skipped", n)
			}
		}
	}
}

// garbledAfter is how many bytes that no telegram holds show that the speed is
// wrong. Plugging a cable in makes a few.
const garbledAfter = 64

// patience ends a stream that is plainly not text, so that a wrong speed is
// given up before the silence runs out.
type patience struct {
	r     io.Reader
	noise int // bytes that are not text still to bear; zero bears all
	heard bool
	last  [3]byte
}

func (p *patience) Read(b []byte) (int, error) {
	n, err := p.r.Read(b)
	p.heard = p.heard || n > 0
	for _, c := range b[:n] {
		c &= 0x7f
		// A line's end proves the speed, and some meters pad their message with 0xFF.
		if p.last = [3]byte{p.last[1], p.last[2], c}; string(p.last[:]) == ")\r\n" {
			p.noise = 0
		}
		if p.noise > 0 && (c < ' ' && c != '\r' && c != '\n' || c > 'z') {
			if p.noise--; p.noise == 0 {
				return n, errGarbled
			}
		}
	}
	return n, err
}
