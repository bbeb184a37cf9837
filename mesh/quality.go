package mesh

import (
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/mesh/internal/tcp"
)

// Beacons only say which hubs are worth dialling. A radio repeats a unicast
// until it arrives and a broadcast never, so a discovered link is judged by the
// share of its TCP segments that have to be sent again.
const (
	// Where beacons leave doubt, a byte goes to and fro this often before the link
	// counts, and each end may need at most trialRepeats.
	trialRounds  = 16
	trialRepeats = 5

	// A link is dropped if, of lossWindow segments or more, over worstLoss were repeats.
	lossWindow = 64
	worstLoss  = 0.4

	// A link that fails either way is left alone for a time that doubles.
	firstShun   = 2 * time.Second
	longestShun = 30 * time.Minute
	// forgiveAfter is the time without a failure after which that starts afresh.
	forgiveAfter = 2 * longestShun
)

const errLossy = refusal("the link loses too many packets")

// try runs the trial, and keeps this end's finding for its verdict.
func (s *session) try() error {
	before := s.socket.stats()
	var b [1]byte
	for turn := range 2 * trialRounds {
		var err error
		if s.dialled == (turn%2 == 0) {
			_, err = s.control.Write(b[:])
		} else {
			_, err = io.ReadFull(s.control, b[:])
		}
		if err != nil {
			return err
		}
	}
	s.unfit = s.socket.stats().Resent-before.Resent > trialRepeats
	return nil
}

// delivery counts datagrams as segments that went well. Otherwise a link whose
// TCP is used only when a datagram is lost would be judged by its worst moments.
func (s *session) delivery() tcp.Stats {
	stats := s.socket.stats()
	if s.datagrams != nil {
		stats.Sent += s.datagrams.Arrived()
	}
	return stats
}

// lossMeter follows the share of repeats among a connection's segments.
type lossMeter struct {
	mu              sync.Mutex
	older, previous tcp.Stats // where the last whole window began and ended
}

// tooLossy judges a window, if one has ended.
func (l *lossMeter) tooLossy(now tcp.Stats) bool {
	sent, resent, whole := l.endWindow(now)
	return whole && float64(resent) > worstLoss*float64(sent)
}

func (l *lossMeter) endWindow(now tcp.Stats) (sent, resent uint32, whole bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	sent, resent = now.Sent-l.previous.Sent, now.Resent-l.previous.Resent
	whole = now.Known && sent >= lossWindow
	if whole {
		l.older, l.previous = l.previous, now
	}
	return sent, resent, whole
}

// lossy reports whether the link was losing packets before any present silence,
// which accounts for its time-outs and one early probe of the kernel's.
func (l *lossMeter) lossy(now tcp.Stats) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return now.Known && now.Resent-l.older.Resent > now.Retries+1
}

// shunned remembers the hubs whose links have lately proved bad.
type shunned struct {
	mu   sync.Mutex
	hubs map[peer.ID]shun
}

type shun struct {
	at      time.Time
	lasting time.Duration
}

func (s *shunned) add(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for other, one := range s.hubs {
		if time.Since(one.at) > forgiveAfter {
			delete(s.hubs, other)
		}
	}
	if len(s.hubs) < 4*maxLinks || s.hubs[id].lasting > 0 {
		s.hubs[id] = shun{time.Now(), min(max(2*s.hubs[id].lasting, firstShun), longestShun)}
	}
}

func (s *shunned) forgive(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.hubs, id)
}

// left returns how much longer a hub is not to be dialled, and whether it has failed lately at all.
func (s *shunned) left(id peer.ID) (time.Duration, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	one, failed := s.hubs[id]
	return one.lasting - time.Since(one.at), failed && time.Since(one.at) <= forgiveAfter
}

// inDoubt reports whether a discovered link with that hub needs a trial.
func (m *Mesh) inDoubt(id peer.ID) bool {
	_, failed := m.shunned.left(id)
	return failed || !m.isClear(id)
}
