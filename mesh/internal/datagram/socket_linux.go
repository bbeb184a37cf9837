package datagram

import (
	"net"
	"syscall"
)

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

// msgProbe makes sendmsg go through its motions without sending.
const msgProbe = 0x10

// confirm tells Linux that the neighbour answers, as TCP does. Otherwise its
// questions by ARP would cost an idle link as much as its pings.
func confirm(conn net.Conn) {
	if socket, ok := conn.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { _ = syscall.Sendmsg(int(fd), nil, nil, nil, syscall.MSG_CONFIRM|msgProbe) })
		}
	}
}
