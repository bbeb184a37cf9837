package lines

import (
	"io"
	"os"

	"meshnode/internal/scratch"
)

// spoolMemory is how much of a spool is kept in memory before a file takes over.
const spoolMemory = 2 << 20

// A Spool keeps what is written to it, to be read at any place.
type Spool struct {
	Dir    string // for the temporary file
	memory []byte
	file   *os.File // follows memory
	size   int64
}

// Size is how much has been written.
func (s *Spool) Size() int64 { return s.size }

func (s *Spool) Write(p []byte) (_ int, err error) {
	if s.file == nil && len(s.memory)+len(p) <= spoolMemory {
		s.memory = append(s.memory, p...)
	} else {
		if s.file == nil {
			if s.file, err = scratch.File(s.Dir); err != nil {
				return 0, err
			}
		}
		if _, err = s.file.Write(p); err != nil {
			return 0, err
		}
	}
	s.size += int64(len(p))
	return len(p), nil
}

// ReadAt implements io.ReaderAt.
func (s *Spool) ReadAt(p []byte, at int64) (n int, err error) {
	inMemory := int64(len(s.memory))
	if at < inMemory {
		n = copy(p, s.memory[at:])
	}
	switch {
	case n == len(p):
		return n, nil
	case s.file == nil:
		return n, io.EOF
	}
	more, err := s.file.ReadAt(p[n:], at+int64(n)-inMemory)
	return n + more, err
}

// Close frees the file.
func (s *Spool) Close() error {
	if s == nil || s.file == nil {
		return nil
	}
	return s.file.Close()
}
