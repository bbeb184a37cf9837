package p1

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

	"go.bug.st/serial"
)

// A port is an open Source. Its reads fail once the context that opened it ends.
type port struct {
	io.ReadCloser
	baud   int // of a serial device
	isFile bool
}

func (p port) attrs(meter string) []any {
	if p.baud == 0 {
		return []any{"meter", meter}
	}
	return []any{"meter", meter, "baud", p.baud}
}

func (f *follower) open(ctx context.Context) (port, error) {
	if addr, ok := strings.CutPrefix(f.Address, "tcp://"); ok {
		conn, err := (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, "tcp", addr)
		if err == nil {
			context.AfterFunc(ctx, func() { conn.Close() })
		}
		return port{ReadCloser: conn}, err
	}
	info, err := os.Stat(f.Address)
	switch {
	case err != nil:
		return port{}, err
	case info.Mode()&fs.ModeCharDevice != 0:
		return openSerial(ctx, f.Address, f.speeds[0])
	case info.Mode()&fs.ModeNamedPipe != 0:
		// Being a writer too, it neither waits for one nor ends when one leaves.
		pipe, err := os.OpenFile(f.Address, os.O_RDWR, 0)
		if err == nil {
			context.AfterFunc(ctx, func() { pipe.Close() })
		}
		return port{ReadCloser: pipe}, err
	case !info.Mode().IsRegular():
		return port{}, errors.New("it is not a serial device, a pipe or a file")
	}
	return openTail(ctx, f.Address)
}

// openSerial always asks for 8 bits and no parity. That is as long on the wire
// as the 7 bits and even parity of DSMR 2 and 3, which stripParity recovers.
func openSerial(ctx context.Context, path string, baud int) (port, error) {
	device, err := serial.Open(path, &serial.Mode{BaudRate: baud, DataBits: 8})
	var failure *serial.PortError
	if errors.As(err, &failure) && failure.Code() == serial.PermissionDenied {
		err = fmt.Errorf("%w; the hub's user must be in the device's group, usually dialout", err)
	}
	return port{ReadCloser: serialPort{device, ctx.Done()}, baud: baud}, err
}

// pollEvery is how often a file is looked at, and how soon a serial read gives up.
const pollEvery = 250 * time.Millisecond

// A serialPort is not closed to end a read: the library would free the
// descriptor first, and the read could then take another file's bytes.
type serialPort struct {
	serial.Port
	done <-chan struct{}
}

func (s serialPort) Read(b []byte) (n int, err error) {
	for err = s.SetReadTimeout(pollEvery); n == 0 && err == nil; n, err = s.Port.Read(b) {
		select {
		case <-s.done:
			return 0, os.ErrClosed
		default:
		}
	}
	if failure, ok := errors.AsType[*serial.PortError](err); ok && failure.Code() == serial.PortClosed {
		err = errors.New("it was unplugged")
	}
	return n, err
}

// A tail reads a file from its start, and then whatever is added to it.
type tail struct {
	*os.File
	done   <-chan struct{}
	offset int64
}

func openTail(ctx context.Context, path string) (port, error) {
	file, err := os.Open(path)
	context.AfterFunc(ctx, func() { file.Close() })
	return port{ReadCloser: &tail{File: file, done: ctx.Done()}, isFile: true}, err
}

func (t *tail) Read(b []byte) (int, error) {
	for {
		n, err := t.File.Read(b)
		if t.offset += int64(n); !errors.Is(err, io.EOF) {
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
