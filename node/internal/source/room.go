package source

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// New readings come first. So before old ones go into the open stream, each holder says how many
// bytes of them it has room for: a share of what it can spare without ever refusing new ones.

// RoomLasts is how long a holder's word holds, and the longest between two questions to one that has no room.
const RoomLasts = time.Minute

// NoRoomToHeal begins the problem of a hub whose holders cannot take what it has to put again.
const NoRoomToHeal = "there is no room to protect this hub's older readings afresh"

// A grant is the room that a peer has given.
type grant struct {
	limited bool // an earlier release does not say
	bytes   uint64
	given   time.Time
	wanted  bool // more of it
}

func (s *Source) hasRoom(h holder, size int) bool {
	return !h.room.limited || h.room.bytes >= s.shareOf(h, uint64(size)) && s.Out.Now.Sub(h.room.given) < RoomLasts
}

// askForRoom has the holders asked again that have given none for a frame of that size.
func (s *Source) askForRoom(size int) {
	for _, h := range s.open.holders {
		h.room.wanted = h.room.wanted || !s.hasRoom(h, size)
	}
}

// takeRoom counts a frame against the open stream's holders, or else asks them for more.
func (s *Source) takeRoom(size int) (taken bool) {
	if slices.ContainsFunc(s.open.holders, func(h holder) bool { return !s.hasRoom(h, size) }) {
		s.askForRoom(size)
		s.noteStall()
		return false
	}
	for _, h := range s.open.holders {
		h.room.bytes, h.asks = h.room.bytes-min(h.room.bytes, s.shareOf(h, uint64(size))), 0
	}
	s.stalled = time.Time{}
	return true
}

// shareOf is what a holder would get of the open stream's next bytes.
func (s *Source) shareOf(h holder, bytes uint64) uint64 {
	return h.Size(s.open.Length+bytes) - h.Size(s.open.Length)
}

// noteStall notes that old readings wait for room.
func (s *Source) noteStall() {
	if s.stalled.IsZero() {
		s.stalled = s.Out.Now
	}
	s.Out.WakeAt(s.stalled.Add(s.patience()))
}

// patience is how long that may last before it is a problem: old parity may be about to go.
func (s *Source) patience() time.Duration { return max(30*s.Pause, 5*time.Second) }

// A shortage is the bytes that a holder would have to take, and has given no room for.
type shortage struct {
	*peer
	bytes uint64
}

func (s *Source) shortages() (all []shortage) {
	if s.open == nil || s.backlog == 0 && len(s.again) == 0 {
		return nil
	}
	left := s.backlog + s.weigh(s.again)
	for _, h := range s.open.holders {
		if need := s.shareOf(h, left); h.room.limited && need > h.room.bytes {
			all = append(all, shortage{h.peer, need - h.room.bytes})
		}
	}
	return all
}

// roomProblem says which hubs need how much, once old readings have waited for a while.
func (s *Source) roomProblem() string {
	if s.stalled.IsZero() || s.Out.Now.Sub(s.stalled) < s.patience() {
		return ""
	}
	var needs []string
	for _, short := range s.shortages() {
		needs = append(needs, fmt.Sprintf("%s needs about %s more", s.around.View.Label(short.id), humanize.Bytes(short.bytes)))
	}
	if len(needs) == 0 {
		return ""
	}
	return NoRoomToHeal + ": " + strings.Join(needs, ", ")
}
