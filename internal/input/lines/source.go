package lines

import (
	"errors"
	"fmt"
	"io"
	"os"
)

// What a pipe may return besides data. Unlike io.EOF, neither ends a line.
var (
	// ErrIdle says that the writer is slow. The next read waits for it.
	ErrIdle = errors.New("the input has paused")
	// ErrStopped says that nothing more will be read.
	ErrStopped = errors.New("reading was stopped")
)

// SlowBytes is how much must come without a pause for a pipe to count as fast.
const SlowBytes = 64 << 10

// Ended reports whether err says only that there is no more to look at for now.
func Ended(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, ErrIdle) || errors.Is(err, ErrStopped)
}

// A Source is input that can be read a second time: by seeking if it is a
// file, and otherwise from a spool of what has been read so far.
type Source struct {
	r      io.Reader
	seeker io.Seeker // nil for a pipe
	start  int64

	spool   Spool
	at      int64
	keeping bool
	waiting bool  // no pause is told
	err     error // from r; a terminal would not give its end twice
	paused  bool  // every pass ends with ErrIdle, at the same place
	slowFor int   // bytes
}

// NewSource starts at r's present position.
func NewSource(r io.Reader, tempDir string) *Source {
	s := &Source{r: r, spool: Spool{Dir: tempDir}, keeping: true}
	if f, ok := r.(*os.File); ok {
		if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
			return s
		}
	}
	if seeker, ok := r.(io.Seeker); ok {
		if start, err := seeker.Seek(0, io.SeekCurrent); err == nil {
			s.seeker, s.start = seeker, start
		}
	}
	return s
}

// Live reports whether a read may have to wait for a writer.
func (s *Source) Live() bool { return s.seeker == nil }

// Slow reports whether the writer has lately kept the reader waiting.
func (s *Source) Slow() bool { return s.slowFor > 0 }

// Resume goes back to the start and lets reads pass a pause, if there was one.
func (s *Source) Resume() bool {
	if !s.paused {
		return false
	}
	s.at, s.paused = 0, false
	return true
}

// Rewind goes back to the start. After the last rewind nothing more is spooled,
// and reads wait through pauses.
func (s *Source) Rewind(last bool) error {
	s.at, s.keeping, s.paused = 0, !last, s.paused && !last
	if s.seeker == nil {
		return nil
	}
	_, err := s.seeker.Seek(s.start, io.SeekStart)
	return err
}

func (s *Source) Read(p []byte) (n int, err error) {
	switch size := s.spool.Size(); {
	case s.seeker != nil:
		return s.r.Read(p)
	case s.at < size:
		n, err = s.spool.ReadAt(p[:min(int64(len(p)), size-s.at)], s.at)
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
	case s.err != nil:
		return 0, s.err
	default:
		if n, err = s.pull(p); s.paused {
			return 0, ErrIdle
		}
		s.err = err
		if !s.keeping {
			return n, s.err
		}
		if _, err = s.spool.Write(p[:n]); err != nil {
			s.err = fmt.Errorf("keeping the input to read it again: %w", err)
			return 0, s.err
		}
	}
	s.at += int64(n)
	return n, err
}

func (s *Source) pull(p []byte) (n int, err error) {
	for !s.paused {
		if n, err = s.r.Read(p); !errors.Is(err, ErrIdle) {
			s.slowFor = max(0, s.slowFor-n)
			break
		}
		s.paused, s.slowFor = s.keeping && !s.waiting, SlowBytes
	}
	return n, err
}

// Wait makes reads wait through pauses, for a format that is of no use before its end.
func (s *Source) Wait() { s.waiting, s.paused = true, false }

// Whole returns all the input, to be read at any place. Of a pipe it keeps at most limit bytes.
func (s *Source) Whole(limit int64) (*io.SectionReader, error) {
	if file, ok := s.r.(io.ReaderAt); ok && s.seeker != nil {
		end, err := s.seeker.Seek(0, io.SeekEnd)
		return io.NewSectionReader(file, s.start, end-s.start), err
	}
	s.Wait()
	if err := s.Rewind(false); err != nil {
		return nil, err
	}
	s.seeker = nil
	n, err := io.Copy(io.Discard, io.LimitReader(s, limit+1))
	if err == nil && n > limit {
		err = fmt.Errorf("it is larger than the limit of %d MiB for a pipe; give it as a file", limit>>20)
	}
	return io.NewSectionReader(&s.spool, 0, n), err
}

// Close frees the spool. It does not close the reader underneath.
func (s *Source) Close() error { return s.spool.Close() }
