package datagram

import "syscall"

// sharePort lets every link of a listener, and its beacons, use one port. Linux
// gives a datagram to the socket that is connected to its sender.
func sharePort(_, _ string, raw syscall.RawConn) (err error) {
	if failure := raw.Control(func(fd uintptr) {
		err = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
	}); failure != nil {
		return failure
	}
	return err
}
