package kv

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
)

const ballastStep = 256 << 10

// space keeps Badger away from a full disk, which it meets as a fatal SIGBUS.
//
// Others can fill the disk too, so a ballast file holds the room that Badger
// needs to flush its memtable. It is given up just before opening and closing.
type space struct {
	folder Folder

	mu       sync.Mutex
	full     bool
	used     int64
	measured time.Time
	unseen   int64 // written since used was measured
	logged   int64 // written since the memtable was known to be empty
	ballast  int64
}

func newSpace(f Folder) *space { return &space{folder: f} }

func (s *space) ballastPath() string { return filepath.Join(s.folder.Path, "ballast") }

// free returns the file system's free space, and how much of it to leave alone.
func (s *space) free() (free, reserve int64) {
	var fs syscall.Statfs_t
	if err := syscall.Statfs(s.folder.Path, &fs); err != nil {
		return 0, 0
	}
	block := int64(fs.Bsize) //nolint:unconvert // 32 bits on some machines
	return int64(fs.Bavail) * block, min(max(int64(fs.Blocks)*block/3, 4<<20), 128<<20)
}

func (s *space) tooLittle(free, need int64) error {
	return fmt.Errorf("%w: %s is free under %s, and the store needs %s", ErrFull,
		humanize.IBytes(uint64(free)), s.folder.Path, humanize.IBytes(uint64(need)))
}

func (s *space) tableFiles() int64 { return allocated(files(s.folder.dir(), ".sst")) }

// require wants a margin free beside the room to write the live tables once
// more: one compaction may rewrite them all before it deletes any.
func (s *space) require(margin, tables int64) error {
	free, _ := s.free()
	if margin == 0 || free >= margin+tables {
		return nil
	}
	// A compaction that is under way has taken some of that room, and will give it back.
	taken := s.tableFiles() - tables
	free, _ = s.free()
	if taken = max(taken, s.tableFiles()-tables, 0); free+taken < margin+tables {
		return s.tooLittle(free, margin+tables)
	}
	return nil
}

// floor refuses every write, well after room has refused new data.
func (s *space) floor(tables int64) error {
	_, reserve := s.free()
	return s.require(reserve/2, tables)
}

// enoughToOpen requires room to turn the write-ahead logs into tables.
func (s *space) enoughToOpen() error {
	need := 64<<10 + min(allocated(files(s.folder.dir(), ".mem")), memTableSize)
	if free, reserve := s.free(); reserve > 0 && free < need {
		return s.tooLittle(free, need)
	}
	return nil
}

func (s *space) room(tables int64) (err error) {
	used := s.size()
	_, reserve := s.free()
	s.mu.Lock()
	defer s.mu.Unlock()
	limit := s.folder.MaxSize
	if s.full {
		// Each change of mind costs the mesh a new plan.
		limit, reserve = limit-limit/20, reserve+reserve/4
	}
	if limit > 0 && used >= limit {
		err = fmt.Errorf("%w: the store takes %s, and --max-disk is %s", ErrFull,
			humanize.IBytes(uint64(used)), humanize.IBytes(uint64(s.folder.MaxSize)))
	} else {
		err = s.require(reserve, tables)
	}
	s.full = err != nil
	return err
}

func (s *space) size() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unseen > ballastStep || time.Since(s.measured) > 5*time.Second {
		s.used = allocated(append(files(s.folder.dir(), ""), s.ballastPath()))
		s.measured, s.unseen = time.Now(), 0
	}
	return s.used + s.unseen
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

func (s *space) wrote(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unseen += int64(n)
	s.logged += int64(n)
	want := (min(s.logged, memTableSize)/ballastStep + 2) * ballastStep
	if want <= s.ballast {
		return
	}
	// Near the floor, what little is left is Badger's.
	if free, reserve := s.free(); free-(want-s.ballast) >= reserve/2 {
		s.hold(want)
	}
}

// closed keeps room for the next opening, out of whatever there is.
func (s *space) closed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	free, _ := s.free()
	s.hold(min(2*ballastStep, free))
}

func (s *space) hold(want int64) {
	// Without the ballast the store still works, so a failure is no error.
	if file, err := os.OpenFile(s.ballastPath(), os.O_WRONLY|os.O_CREATE, 0o600); err == nil {
		_ = reserveBlocks(file, want)
		_ = file.Close()
	}
	s.ballast = want
}

func (s *space) dropBallast() {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = os.Remove(s.ballastPath())
	s.ballast = 0
}

// compacted notes that the memtable is empty.
func (s *space) compacted() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.logged, s.measured = 0, time.Time{}
	if s.ballast > 2*ballastStep && os.Truncate(s.ballastPath(), 2*ballastStep) == nil {
		s.ballast = 2 * ballastStep
	}
}
