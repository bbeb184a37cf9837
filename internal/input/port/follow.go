package port

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"time"

	"meshnode/internal/input/batch"
	"meshnode/internal/input/frame"
	"meshnode/internal/input/meter"
	"meshnode/node/reading"
)

// defaultSilence is six times the ten seconds between most meters' frames.
const defaultSilence = time.Minute

// A follower holds what outlasts each opening of a Source.
type follower struct {
	Source
	add      func([]reading.Reading)
	counters *batch.Counters
	log      *slog.Logger
	bad      batch.Throttle
	decoder  *meter.Decoder
	modes    []mode // the one to try first
	// What the meter has shown of itself.
	pushes, answers, heat bool
	lastFrame             time.Time
	warnedOfName          bool
	warnedOfCRC           bool
	clockWarnings         batch.Throttle
	isFile                bool // its frames may be old ones
}

// Follow gives add each frame's readings until ctx ends. It reopens the source
// after any failure, so its only errors are those of Check.
func Follow(ctx context.Context, s Source, add func([]reading.Reading), c *batch.Counters, log *slog.Logger) error {
	if err := s.Check(); err != nil {
		return err
	}
	s.Silence = cmp.Or(s.Silence, defaultSilence)
	f := &follower{Source: s, add: add, counters: c, log: log, modes: s.modes()}
	s.Live = func() bool { return !f.isFile }
	f.decoder = meter.NewDecoder(s.Options)
	c.Persist(ctx, log, func(up func(...any)) error { return f.serve(ctx, up) })
	return nil
}

var (
	errSilent  = errors.New("no telegram has come for a while")
	errGarbled = errors.New("bytes come but no telegram; the speed or the family may be wrong, or the signal inverted")
)

// A session is one opening of a Source.
type session struct {
	*follower
	port     port
	mode     mode
	up       func(...any)
	chunks   chan []byte // closed when reading fails
	failure  error       // why it did
	stopping <-chan struct{}
	heard    bool  // any byte
	proved   bool  // a frame has shown that the mode is right
	keyFault error // of the last frame
	history  int64 // bytes that the file had at its opening, and that are yet to be read
}

// serve opens the source and reads it until it fails.
func (f *follower) serve(ctx context.Context, up func(...any)) error {
	opened, stop := context.WithCancel(ctx)
	defer stop()
	p, err := open(opened, f.Address)
	if err != nil {
		return err
	}
	f.isFile = p.isFile
	s := &session{follower: f, port: p, up: up, chunks: make(chan []byte), stopping: ctx.Done()}
	if err := s.setMode(f.modes[0]); err != nil {
		return err
	}
	if file, ok := p.ReadCloser.(*tail); ok && f.Replay != nil {
		if info, err := file.Stat(); err == nil {
			s.history = info.Size()
		}
		f.Replay(s.history > 0)
	}
	go s.pump()
	if f.Family == meter.IEC && p.ask != nil || f.answers {
		err = s.poll()
	} else {
		err = s.listen()
	}
	stop()
	for chunk := range s.chunks {
		s.take(chunk)
	}
	s.report(f.decoder.End())
	return err
}

func (s *session) pump() {
	defer close(s.chunks)
	defer s.port.Close()
	for buffer := make([]byte, 4<<10); s.failure == nil; {
		var n int
		if n, s.failure = s.port.Read(buffer); n > 0 {
			s.chunks <- append([]byte(nil), buffer[:n]...)
		}
	}
	if errors.Is(s.failure, io.EOF) && s.port.serial != nil {
		s.failure = errors.New("it was unplugged")
	} else if errors.Is(s.failure, io.EOF) {
		s.failure = errors.New("the other end closed it")
	}
}

func (s *session) setMode(m mode) error {
	s.mode = m
	if s.port.serial == nil {
		return nil
	}
	return s.port.serial.setMode(m)
}

// listen reads a meter that sends unasked. It tries each mode in turn while
// bytes make no sense, and asks once if there are none.
func (s *session) listen() error {
	watchdog := time.NewTimer(s.Silence)
	if s.port.isFile {
		watchdog.Stop()
	}
	var askAt, trialEnds <-chan time.Time
	if s.Family == "" && s.port.ask != nil && !s.pushes {
		askAt = time.After(s.Silence * 11 / 60)
	}
	var trial sample
	for {
		retune := false
		select {
		case chunk, open := <-s.chunks:
			if !open {
				return s.failure
			}
			if s.take(chunk).sound > 0 && !s.port.isFile {
				watchdog.Reset(s.allowedSilence())
			}
			if s.proved {
				s.pushes, askAt, trialEnds = true, nil, nil
			} else if s.port.serial != nil && len(s.modes) > 1 {
				if trial.bytes == 0 { // the next whole frame may be two periods away
					trialEnds = time.After(s.Silence * 22 / 60)
				}
				trial.add(chunk)
				retune = trial.garbled()
			}
		case <-trialEnds:
			retune = true
		case <-askAt:
			if err := s.probe(trial); err != nil {
				return err
			}
		case <-watchdog.C:
			return s.whySilent()
		}
		if retune {
			s.modes, trial, trialEnds, askAt = append(s.modes[1:], s.modes[0]), sample{}, nil, nil
			if err := s.setMode(s.modes[0]); err != nil {
				return err
			}
		}
	}
}

// allowedSilence is called at a sound frame. It grows for a meter that sends only each quarter or hour.
func (f *follower) allowedSilence() time.Duration {
	const longest = 150 * time.Minute
	var gap time.Duration
	if !f.lastFrame.IsZero() {
		gap = time.Since(f.lastFrame)
	}
	f.lastFrame = time.Now()
	return max(f.Silence, min(gap*5/2, longest))
}

func (s *session) whySilent() error {
	switch {
	case s.keyFault != nil:
		return s.keyFault
	case s.heard && !s.proved && s.port.serial != nil:
		return fmt.Errorf("at %v: %w", s.mode, errGarbled)
	case s.heard && !s.proved:
		return errGarbled
	}
	return errSilent
}

// A tally counts frames.
type tally struct{ sound, bad int }

func (s *session) take(chunk []byte) tally {
	s.heard = true
	frames := s.decoder.Feed(chunk)
	if s.Copy != nil {
		s.Copy(s.withoutParity(chunk))
	}
	t := s.report(frames)
	if s.history > 0 {
		if s.history -= int64(len(chunk)); s.history <= 0 {
			s.Replay(false)
		}
	}
	return t
}

// withoutParity gives the bytes that a port set to 7E1 would.
func (s *session) withoutParity(chunk []byte) []byte {
	family := cmp.Or(s.decoder.Family(), s.Family)
	if s.port.serial != nil && s.mode.baud <= 9600 && (family == meter.P1 || family == meter.TIC) {
		for i := range chunk {
			chunk[i] &= 0x7f
		}
	}
	return chunk
}

func (s *session) report(frames []frame.Frame) (t tally) {
	for _, f := range frames {
		s.proved = s.proved || meter.Proves(f)
		if f.Err != nil {
			t.bad++
			s.skip(f.Err)
			continue
		}
		t.sound, s.keyFault = t.sound+1, nil
		if !s.counters.Up.Load() {
			s.announce(f.Readings[0])
		}
		s.warnOfGuesses(f.Readings[0].Meter)
		s.counters.Readings.Add(int64(len(f.Readings)))
		s.add(f.Readings)
	}
	return t
}

func (f *follower) warnOfGuesses(name string) {
	g := f.decoder.Guesses()
	if news := f.counters.Doubt(g.Clock); news && g.Clock != "" && f.clockWarnings.Allow() {
		f.log.Warn(g.Clock, "meter", name)
	}
	if g.Unchecked && !f.warnedOfCRC {
		f.warnedOfCRC = true
		f.log.Warn(frame.UncheckedNotice, "meter", name)
	}
}

func (s *session) skip(fault error) {
	select {
	case <-s.stopping: // a frame that the hub itself cut short
		return
	default:
	}
	// Noise before it must not hide a fault that only the user can mend.
	firstOfKey := meter.IsKeyError(fault) && s.keyFault == nil
	if firstOfKey {
		s.keyFault = fault
		s.counters.Explain(fault)
	}
	if n := s.counters.Bad.Add(1); s.bad.Allow() || firstOfKey && n <= 100 {
		s.log.Warn("skipped a bad telegram", "error", fault, "skipped", n)
	}
}

func (s *session) announce(first reading.Reading) {
	family := s.decoder.Family()
	if s.answers {
		family = meter.IEC
	}
	attrs := []any{"meter", first.Meter, "family", family}
	if s.port.serial != nil {
		attrs = append(attrs, "baud", s.mode.baud, "framing", s.mode.framing)
	}
	s.up(attrs...)
	for _, v := range first.Values {
		s.heat = s.heat || strings.HasPrefix(v.Name, "heat_")
	}
	if name := s.decoder.Guesses().Nameless; name != "" && !s.warnedOfName {
		s.warnedOfName = true
		s.log.Warn("the meter sends no serial number; --meter tells it from others of its model", "meter", name)
	}
}
