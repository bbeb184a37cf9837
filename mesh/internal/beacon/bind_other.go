//go:build !linux

package beacon

import (
	"errors"
	"syscall"
)

var errUnsupported = errors.New("discovery works only on Linux: name the neighbours with --peer")

func bindTo(string) func(network, address string, raw syscall.RawConn) error {
	return func(string, string, syscall.RawConn) error { return errUnsupported }
}
