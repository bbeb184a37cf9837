package kv

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/dustin/go-humanize"
)

const (
	minBallast    = 128 << 10
	maxVolumeSize = 8 << 20
)

// space keeps Badger away from a full disk, which it meets as a fatal SIGBUS.
//
// Others can fill the disk too, so a ballast file holds the room that Badger
// needs to turn its log into a table. It is given up just before opening and closing.
type space struct {
	folder   Folder
	capacity int64 // of the file system, or 0 if it does not tell
	ballast  atomic.Int64

	mu   sync.Mutex
	full bool
}

func newSpace(f Folder) *space {
	s := &space{folder: f}
	_, s.capacity = s.measure()
	return s
}

func (s *space) measure() (free, capacity int64) {
	var fs syscall.Statfs_t
	if err := syscall.Statfs(s.folder.Path, &fs); err != nil || fs.Blocks == 0 {
		return 1 << 60, 0
	}
	block := int64(fs.Bsize) //nolint:unconvert // 32 bits on some machines
	return int64(fs.Bavail) * block, int64(fs.Blocks) * block
}

// reserve is the free space that new data leaves alone. Half of it is enough to
// move a head, and all of it to write the largest volumes afresh.
func (s *space) reserve() int64 { return min(max(s.capacity/12, 4<<20), 128<<20) }

// sizes keeps the head and each volume a small part of what the store may take.
func (s *space) sizes() (headLimit, volumeSize int64) {
	room := int64(1 << 40)
	for _, limit := range []int64{s.capacity, s.folder.MaxSize} {
		if limit > 0 {
			room = min(room, limit)
		}
	}
	return min(max(room/32, 64<<10), maxHead), min(max(room/64, 64<<10), maxVolumeSize)
}

func (s *space) beyond(need int64) (spare int64, err error) {
	free, _ := s.measure()
	if free < need {
		return 0, fmt.Errorf("%w: %s is free under %s, and the store needs %s", ErrFull,
			humanize.IBytes(uint64(free)), s.folder.Path, humanize.IBytes(uint64(need)))
	}
	return free - need, nil
}

func (s *space) require(need int64) error {
	_, err := s.beyond(need)
	return err
}

// aboveFloor refuses every write, well after room has refused new data.
func (s *space) aboveFloor() (spare int64, err error) { return s.beyond(s.reserve() / 2) }

// requireToMove matters for the large head of format 1, and so counts the
// volumes: any that it has are its copy, made just before a power cut.
func (s *space) requireToMove(head int64, a *archive) error {
	return s.require(head - a.size.Load() + minBallast)
}

// requireToOpen wants room to turn the write-ahead logs into tables.
func (s *space) requireToOpen() error {
	return s.require(minBallast/2 + min(allocated(files(s.folder.dir(), ".mem")), memTableSize))
}

func (s *space) room(used int64) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	limit, reserve := s.folder.MaxSize, s.reserve()
	if s.full {
		// Each change of mind costs the mesh a new plan.
		limit, reserve = limit-limit/20, reserve+reserve/4
	}
	if limit > 0 && used >= limit {
		err = fmt.Errorf("%w: the store takes %s, and --max-disk is %s", ErrFull,
			humanize.IBytes(uint64(used)), humanize.IBytes(uint64(s.folder.MaxSize)))
	} else {
		err = s.require(reserve)
	}
	s.full = err != nil
	return err
}

// spare leaves 15% of the limit to new data, and on the file system as much again as the reserve.
func (s *space) spare(used int64) int64 {
	free, _ := s.measure()
	spare := free - 2*s.reserve()
	if limit := s.folder.MaxSize; limit > 0 {
		spare = min(spare, limit/20*17-used)
	}
	return max(spare, 0)
}

// orFull gives the file system's want of space the name that callers know.
func orFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: %w", ErrFull, err)
	}
	return err
}

func allocated(paths []string) (n int64) {
	for _, path := range paths {
		var st syscall.Stat_t
		if syscall.Stat(path, &st) == nil {
			n += st.Blocks * 512
		}
	}
	return n
}

func (s *space) ballastPath() string { return filepath.Join(s.folder.Path, "ballast") }

// ballastFor grows the ballast with the log, out of what is spare.
func (s *space) ballastFor(logged, spare int64) {
	const step = 64 << 10
	want := minBallast + logged/step*step
	if more := want - s.ballast.Load(); more > 0 && more <= spare {
		s.hold(want)
	}
}

// keepBallastToOpen takes out of whatever there is.
func (s *space) keepBallastToOpen() {
	free, _ := s.measure()
	s.hold(min(minBallast, free))
}

func (s *space) hold(want int64) {
	// Without the ballast the store still works, so a failure is no error.
	if file, err := os.OpenFile(s.ballastPath(), os.O_WRONLY|os.O_CREATE, 0o600); err == nil {
		_ = reserveBlocks(file, want)
		_ = file.Close()
	}
	s.ballast.Store(want)
}

func (s *space) dropBallast() {
	_ = os.Remove(s.ballastPath())
	s.ballast.Store(0)
}

func (s *space) shrinkBallast() {
	if s.ballast.Load() > minBallast && os.Truncate(s.ballastPath(), minBallast) == nil {
		s.ballast.Store(minBallast)
	}
}
