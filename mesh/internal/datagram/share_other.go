//go:build !linux

package datagram

import (
	"errors"
	"syscall"
)

func sharePort(string, string, syscall.RawConn) error { return errors.ErrUnsupported }
