//go:build !linux

package port

import (
	"fmt"
	"os"
	"sync"

	"go.bug.st/serial"
)

// A serialPort on a system that hubs are tried on, but not deployed on.
type serialPort struct {
	serial.Port
	// reading is held to close: the library would free the descriptor first,
	// and a read could then take another file's bytes.
	reading sync.Mutex
	closed  bool
}

func openSerial(path string) (*serialPort, error) {
	device, err := serial.Open(path, &serial.Mode{})
	if err != nil {
		return nil, err
	}
	return &serialPort{Port: device}, device.SetReadTimeout(pollEvery)
}

// Read returns nothing after a while, so that Close gets its turn.
func (p *serialPort) Read(b []byte) (n int, err error) {
	p.reading.Lock()
	defer p.reading.Unlock()
	if p.closed {
		return 0, os.ErrClosed
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the serial library failed, as it does with over 1,023 files open: %v", cause)
		}
	}()
	return p.Port.Read(b)
}

func (p *serialPort) Close() error {
	p.reading.Lock()
	defer p.reading.Unlock()
	p.closed = true
	return p.Port.Close()
}

func (p *serialPort) setMode(m mode) error {
	return p.SetMode(&serial.Mode{BaudRate: m.baud, DataBits: int(m.framing[0] - '0'),
		Parity:   map[byte]serial.Parity{'E': serial.EvenParity, 'O': serial.OddParity}[m.framing[1]],
		StopBits: map[byte]serial.StopBits{'2': serial.TwoStopBits}[m.framing[2]]})
}
