package port

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// A serialPort waits in Go's poller. Libraries that wait with select fail on a
// descriptor above 1,023, which a hub with a large store reaches.
type serialPort struct{ *os.File }

func openSerial(path string) (*serialPort, error) {
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	p := &serialPort{file}
	// A second reader would take bytes out of the telegrams.
	if err := p.control(func(fd int) error { return unix.IoctlSetInt(fd, unix.TIOCEXCL, 0) }); err != nil {
		file.Close()
		return nil, fmt.Errorf("%s is not a serial device: %w", path, err)
	}
	return p, nil
}

// control does not use Fd, which would take the file out of the poller.
func (p *serialPort) control(do func(fd int) error) error {
	raw, err := p.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	err = raw.Control(func(fd uintptr) { failure = do(int(fd)) })
	return errors.Join(err, failure)
}

// Close lets others open the device, even while a terminal's other end keeps it alive.
func (p *serialPort) Close() error {
	_ = p.control(func(fd int) error { return unix.IoctlSetInt(fd, unix.TIOCNXCL, 0) })
	return p.File.Close()
}

var speedFlags = map[int]uint32{300: unix.B300, 600: unix.B600, 1200: unix.B1200, 2400: unix.B2400, 4800: unix.B4800,
	9600: unix.B9600, 19200: unix.B19200, 38400: unix.B38400, 57600: unix.B57600, 115200: unix.B115200}

// setMode makes the line raw. A byte with a parity error is read as zero.
func (p *serialPort) setMode(m mode) error {
	t := unix.Termios{Cflag: unix.CREAD | unix.CLOCAL | unix.CS8 | speedFlags[m.baud]}
	t.Cc[unix.VMIN] = 1
	if m.framing[0] == '7' {
		t.Cflag = t.Cflag&^unix.CSIZE | unix.CS7
	}
	if m.framing[1] != 'N' {
		t.Cflag, t.Iflag = t.Cflag|unix.PARENB, unix.INPCK
	}
	if m.framing[1] == 'O' {
		t.Cflag |= unix.PARODD
	}
	if m.framing[2] == '2' {
		t.Cflag |= unix.CSTOPB
	}
	return p.control(func(fd int) error { return unix.IoctlSetTermios(fd, unix.TCSETS, &t) })
}
