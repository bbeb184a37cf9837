package lines

import (
	"errors"
	"fmt"
	"io"
	"os"

	"meshnode/internal/scratch"
)

// spoolMemory is how much of a pipe is kept in memory before a file takes over.
const spoolMemory = 2 << 20

// A Source is input that can be read a second time: by seeking if it is a
// file, and otherwise from a spool of what has been read so far.
type Source struct {
	r       io.Reader
	seeker  io.Seeker // nil for a pipe
	start   int64
	tempDir string

	memory   []byte
	file     *os.File // follows memory
	size, at int64
	keeping  bool
	err      error // from r; a terminal would not give its end twice
}

// NewSource starts at r's present position.
func NewSource(r io.Reader, tempDir string) *Source {
	s := &Source{r: r, tempDir: tempDir, keeping: true}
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

// Rewind goes back to the start. After the last rewind nothing more is spooled.
func (s *Source) Rewind(last bool) error {
	s.at, s.keeping = 0, !last
	if s.seeker == nil {
		return nil
	}
	_, err := s.seeker.Seek(s.start, io.SeekStart)
	return err
}

func (s *Source) Read(p []byte) (n int, err error) {
	switch inMemory := int64(len(s.memory)); {
	case s.seeker != nil:
		return s.r.Read(p)
	case s.at < inMemory:
		n = copy(p, s.memory[s.at:])
	case s.at < s.size:
		n, err = s.file.ReadAt(p[:min(int64(len(p)), s.size-s.at)], s.at-inMemory)
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
	case s.err != nil:
		return 0, s.err
	default:
		if n, s.err = s.r.Read(p); !s.keeping {
			return n, s.err
		}
		if err = s.keep(p[:n]); err != nil {
			s.err = fmt.Errorf("keeping the input to read it again: %w", err)
			return 0, s.err
		}
	}
	s.at += int64(n)
	return n, err
}

func (s *Source) keep(p []byte) (err error) {
	if s.file == nil && len(s.memory)+len(p) <= spoolMemory {
		s.memory = append(s.memory, p...)
	} else {
		if s.file == nil {
			if s.file, err = scratch.File(s.tempDir); err != nil {
				return err
			}
		}
		if _, err = s.file.Write(p); err != nil {
			return err
		}
	}
	s.size += int64(len(p))
	return nil
}

// Close frees the spool. It does not close the reader underneath.
func (s *Source) Close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}
