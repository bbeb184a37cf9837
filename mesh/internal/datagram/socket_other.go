//go:build !linux

package datagram

import (
	"errors"
	"net"
	"syscall"
)

func sharePort(string, string, syscall.RawConn) error { return errors.ErrUnsupported }

func confirm(net.Conn) {}
