package mesh

import (
	"net"
	"syscall"
)

// delayAcks lets the next request's acknowledgement ride on its answer, which
// saves one packet in four. Linux forgets the setting whenever a delayed
// acknowledgement goes out alone, so it is made again after each exchange.
func delayAcks(conn *net.TCPConn) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 0)
		})
	}
}
