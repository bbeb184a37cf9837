// Package archive opens zip and gzip files, and refuses those that would unpack
// to far more than any export does.
package archive

import (
	"archive/zip"
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding/charmap"
)

// Limits on an archive. Exports shrink 5 to 50 times, and deflate's best is 1,000.
const (
	freeBytes    = 32 << 20
	maxExpansion = 200
	maxMembers   = 1000
	maxIndex     = 2 << 20 // bytes
)

var errExpansion = fmt.Errorf("it unpacks to more than the limit of %d times its size; unpack it yourself if you trust it", maxExpansion)

// A Budget is how much a file may still unpack to, with all the archives inside it.
type Budget struct{ left int64 }

// NewBudget is for a file of the given size.
func NewBudget(size int64) *Budget { return &Budget{freeBytes + maxExpansion*size} }

// A Member is a file in an archive.
type Member struct {
	Name string
	Size int64
	open func() (io.Reader, error)
}

// Gzip returns the one file in r, which it has read through and checked.
func Gzip(r *io.SectionReader, b *Budget) (Member, error) {
	m := Member{open: func() (io.Reader, error) {
		return gzip.NewReader(bufio.NewReaderSize(io.NewSectionReader(r, 0, r.Size()), 32<<10))
	}}
	packed := io.NewSectionReader(r, 0, r.Size())
	z, err := gzip.NewReader(packed)
	for err == nil {
		var n int64
		n, err = io.CopyN(io.Discard, z, 1<<20)
		m.Size, b.left = m.Size+n, b.left-n
		// By what has been read so far, or a large bomb would take long to refuse.
		if at, _ := packed.Seek(0, io.SeekCurrent); b.left < 0 || m.Size > NewBudget(at).left {
			return m, errExpansion
		}
	}
	if !errors.Is(err, io.EOF) || z == nil {
		return m, fmt.Errorf("the gzip file is damaged or cut short: %w", err)
	}
	m.Name = z.Name
	return m, nil
}

// Zip lists the files in r. Reading one to its end checks it.
func Zip(r *io.SectionReader, b *Budget) ([]Member, error) {
	index := &Rationed{ReaderAt: r, Left: maxIndex}
	z, err := zip.NewReader(index, r.Size())
	if index.Left < 0 || err == nil && len(z.File) > maxMembers {
		return nil, fmt.Errorf("the zip file has more than the limit of %d files", maxMembers)
	}
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) { // names are never used as paths
		return nil, fmt.Errorf("the zip file is damaged or cut short: %w", err)
	}
	index.Lift()
	var members []Member
	for _, f := range z.File {
		name := strings.ReplaceAll(f.Name, `\`, "/")
		if strings.ToValidUTF8(name, "") != name {
			name, _ = charmap.CodePage437.NewDecoder().String(name)
		}
		switch {
		case f.FileInfo().IsDir():
			continue
		case f.Flags&1 != 0:
			return nil, fmt.Errorf("%q has a password; unpack it first", name)
		case f.UncompressedSize64 > uint64(b.left): // the zip package holds each file to its stated size
			return nil, errExpansion
		}
		b.left -= int64(f.UncompressedSize64)
		members = append(members, Member{name, int64(f.UncompressedSize64), func() (io.Reader, error) { return f.Open() }})
	}
	return members, nil
}

// Rationed fails once more than Left bytes have been read. It bounds what a
// library that loads a whole index can be made to hold.
type Rationed struct {
	io.ReaderAt
	Left   int64
	lifted bool
}

// Lift ends the rationing.
func (r *Rationed) Lift() { r.lifted = true }

func (r *Rationed) ReadAt(p []byte, at int64) (int, error) {
	if !r.lifted {
		r.Left -= int64(len(p))
		if r.Left < 0 {
			return 0, errors.New("the index is too large")
		}
	}
	return r.ReaderAt.ReadAt(p, at)
}

// Open returns the member's content. It seeks only to its start, by unpacking it again.
func (m Member) Open() io.ReadSeeker { return &content{open: m.open} }

type content struct {
	open func() (io.Reader, error)
	r    io.Reader
	at   int64
}

func (c *content) Read(p []byte) (n int, err error) {
	if c.r == nil {
		r, err := c.open()
		if err != nil {
			return 0, fmt.Errorf("it cannot be unpacked: %w", err)
		}
		c.r = r
	}
	n, err = c.r.Read(p)
	c.at += int64(n)
	if err != nil && !errors.Is(err, io.EOF) {
		// Not wrapped: a cut archive must not pass for the end of a short file.
		err = errors.New("it is damaged or cut short: " + err.Error())
	}
	return n, err
}

func (c *content) Seek(offset int64, whence int) (int64, error) {
	switch {
	case offset != 0 || whence == io.SeekEnd:
		return 0, errors.ErrUnsupported
	case whence == io.SeekStart:
		c.r, c.at = nil, 0
	}
	return c.at, nil
}
