package port

import (
	"cmp"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"
)

// The dialogue of IEC 62056-21, in its modes A, B and C.
const (
	request = "/?!\r\n"
	// wakeUpBytes of zeros rouse a meter that runs on a battery.
	wakeUpBytes = 40
	// reaction is the least that a meter may need between sending and listening.
	reaction = 200 * time.Millisecond
)

// How often a meter is asked. Each readout shortens a heat meter's battery life.
const (
	defaultEvery = time.Minute
	heatEvery    = 6 * time.Hour
)

// identification has the maker, and a character that offers a speed.
var identification = regexp.MustCompile(`/[A-Za-z]{3}(.)[^\r\n]*\r\n`)

var (
	errNoAnswer  = errors.New("the meter does not answer; check how the optical head sits")
	errNoReadout = errors.New("the meter answers, but gives no sound readout")
)

// probe asks a port that has said next to nothing. It returns nil to go on listening.
func (s *session) probe(heard sample) error {
	const stray = 16 // bytes, from plugging in
	if heard.bytes > stray {
		return nil
	}
	listening := s.mode
	switch err := s.ask(); {
	case err == nil, errors.Is(err, errNoReadout):
		return s.askAgain()
	case !errors.Is(err, errNoAnswer):
		return err
	}
	s.heard = s.proved // the rest was the head's echo
	return s.setMode(listening)
}

// poll reads a meter that must be asked.
func (s *session) poll() error {
	if err := s.ask(); err != nil && !errors.Is(err, errNoReadout) {
		// The next opening finds out anew what is there.
		s.answers = false
		return err
	}
	return s.askAgain()
}

// askAgain keeps the port open between readouts. It asks sooner after a bad
// one, but less and less so, since a battery pays for those too.
func (s *session) askAgain() error {
	for retry := s.Silence / 12; ; {
		every := cmp.Or(s.Every, defaultEvery)
		if s.heat {
			every = cmp.Or(s.Every, heatEvery)
		}
		if s.counters.Up.Load() {
			retry = s.Silence / 12
		} else {
			every = min(every, retry)
			retry = 2 * every
		}
		if unasked, err := s.pause(every); err != nil {
			return err
		} else if unasked.sound > 0 && s.Family == "" {
			// What passed for an answer was the start of a telegram.
			s.answers, s.pushes = false, true
			if err := s.setMode(s.modes[0]); err != nil {
				return err
			}
			return s.listen()
		}
		switch err := s.ask(); {
		case errors.Is(err, errNoReadout):
			s.counters.Up.Store(false)
			s.counters.Explain(err)
		case err != nil:
			s.answers = false
			return err
		}
	}
}

// pause goes on reading while it waits, and ends early if a sound frame comes.
func (s *session) pause(d time.Duration) (heard tally, err error) {
	for due := time.After(d); heard.sound == 0; {
		select {
		case chunk, open := <-s.chunks:
			if !open {
				return heard, s.failure
			}
			heard = s.take(chunk)
		case <-due:
			return heard, nil
		}
	}
	return heard, nil
}

// askingMode has the second stop bit that some heat meters want, which does others no harm.
func (s Source) askingMode() mode { return mode{cmp.Or(s.Baud, 300), cmp.Or(s.Framing, "7E2")} }

// ask has one dialogue with the meter, and sets s.answers if it takes part.
func (s *session) ask() error {
	if err := s.setMode(s.askingMode()); err != nil {
		return err
	}
	offer, done, err := s.greet(request)
	if errors.Is(err, errNoAnswer) {
		offer, done, err = s.greet(strings.Repeat("\x00", wakeUpBytes) + request)
	}
	if err != nil {
		return err
	}
	s.answers = true
	if done == (tally{}) {
		if err := s.agreeSpeed(offer); err != nil {
			return err
		}
		if done, err = s.awaitReadout(); err != nil {
			return err
		}
	}
	if done.sound == 0 {
		return errNoReadout
	}
	return nil
}

// patience is how long a meter may keep quiet in a dialogue, twice the standard's 1.5 s.
func (s *session) patience() time.Duration { return s.Silence / 20 }

// onWire is how long text takes to send.
func (s *session) onWire(text string) time.Duration {
	const bitsEach = 11
	if s.port.serial == nil {
		return 0
	}
	return time.Duration(len(text)*bitsEach) * time.Second / time.Duration(s.mode.baud)
}

// greet sends a request, and returns the speed character of the answer. The
// readout is done already if it came in one piece with that.
func (s *session) greet(text string) (offer byte, done tally, err error) {
	if _, err := io.WriteString(s.port.ask, text); err != nil {
		return 0, done, err
	}
	var answer []byte
	for due := time.After(s.onWire(text) + s.patience()); len(answer) < 1<<10; {
		select {
		case chunk, open := <-s.chunks:
			if !open {
				return 0, done, s.failure
			}
			for _, c := range chunk {
				answer = append(answer, c&0x7f)
			}
			done = s.take(chunk)
			if found := identification.FindSubmatch(answer); found != nil {
				return found[1][0], done, nil
			}
		case <-due:
			return 0, done, errNoAnswer
		}
	}
	return 0, done, errNoAnswer
}

// agreeSpeed follows the meter to the speed that it offers: at once in mode B,
// which has letters, and after an acknowledgement in mode C, which has digits.
func (s *session) agreeSpeed(offer byte) error {
	const fastest = 6 // 19200 baud
	next := s.mode
	switch {
	case 'A' <= offer && offer < 'A'+fastest:
		next.baud = speeds[offer-'A'+1]
	case '0' <= offer && offer <= '0'+fastest:
		// A bridge cannot follow, and a speed that the user gave is kept.
		if s.port.serial != nil && s.Baud == 0 {
			next.baud = speeds[offer-'0']
		}
		acknowledgement := "\x060" + string(rune('0'+min(slices.Index(speeds, next.baud), fastest))) + "0\r\n"
		time.Sleep(reaction)
		if _, err := io.WriteString(s.port.ask, acknowledgement); err != nil {
			return err
		}
		// USB adapters do not say truly when they have sent everything.
		time.Sleep(s.onWire(acknowledgement + " "))
	}
	return s.setMode(next)
}

// awaitReadout returns once a frame has ended, or the meter has stopped.
func (s *session) awaitReadout() (done tally, err error) {
	const maxBytes = 64 << 10
	for heard := 0; done == (tally{}) && heard < maxBytes; {
		select {
		case chunk, open := <-s.chunks:
			if !open {
				return done, s.failure
			}
			heard, done = heard+len(chunk), s.take(chunk)
		case <-time.After(s.patience()):
			return s.report(s.decoder.End()), nil
		}
	}
	return done, nil
}
