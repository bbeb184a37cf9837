package port

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"strings"
	"time"

	"meshnode/internal/hostname"
)

// A port is an open Source.
type port struct {
	io.ReadCloser
	ask    io.Writer   // nil if nothing could answer
	serial *serialPort // nil if it has no speed
	isFile bool
}

// open returns a port whose reads fail once ctx ends.
func open(ctx context.Context, address string) (port, error) {
	p, err := openKind(ctx, address)
	if err == nil {
		context.AfterFunc(ctx, func() { p.Close() })
	}
	return p, err
}

func openKind(ctx context.Context, address string) (port, error) {
	if addr, ok := strings.CutPrefix(address, "tcp://"); ok {
		conn, err := hostname.Dial(ctx, &net.Dialer{Timeout: 10 * time.Second}, "tcp", addr)
		return port{ReadCloser: conn, ask: conn}, err
	}
	info, err := os.Stat(address)
	switch {
	case err != nil:
		return port{}, err
	case info.Mode()&fs.ModeCharDevice != 0:
		device, err := openSerial(address)
		if errors.Is(err, fs.ErrPermission) {
			err = fmt.Errorf("%w; the hub's user must be in the device's group, usually dialout", err)
		}
		return port{ReadCloser: device, ask: device, serial: device}, err
	case info.Mode()&fs.ModeNamedPipe != 0:
		// Being a writer too, it neither waits for one nor ends when one leaves.
		pipe, err := os.OpenFile(address, os.O_RDWR, 0)
		return port{ReadCloser: pipe}, err
	case !info.Mode().IsRegular():
		return port{}, errors.New("it is not a serial device, a pipe or a file")
	}
	file, err := os.Open(address)
	return port{ReadCloser: &tail{File: file, done: ctx.Done()}, isFile: true}, err
}

// pollEvery is how often a file is looked at.
const pollEvery = 250 * time.Millisecond

// A tail reads a file from its start, and then whatever is added to it.
type tail struct {
	*os.File
	done   <-chan struct{}
	offset int64
}

func (t *tail) Read(b []byte) (int, error) {
	for {
		n, err := t.File.Read(b)
		t.offset += int64(n)
		if !errors.Is(err, io.EOF) {
			return n, err
		}
		opened, err := t.Stat()
		if err != nil {
			return 0, err
		}
		// While the name is missing, a writer may still be adding to the old file.
		named, err := os.Stat(t.Name())
		if opened.Size() < t.offset || err == nil && opened.Size() == t.offset && !os.SameFile(opened, named) {
			return 0, errors.New("the file was replaced or emptied")
		}
		select {
		case <-time.After(pollEvery):
		case <-t.done:
			return 0, os.ErrClosed
		}
	}
}
