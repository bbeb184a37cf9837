package tcp

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

func control(conn *net.TCPConn, do func(fd int)) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { do(int(fd)) })
	}
}

// DelayAcks lets the next request's acknowledgement ride on its answer, which
// saves one packet in four. Linux forgets the setting whenever a delayed
// acknowledgement goes out alone, so it is made again after each exchange.
func DelayAcks(conn *net.TCPConn) {
	control(conn, func(fd int) { _ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_QUICKACK, 0) })
}

// RetryPromptly keeps the first few repeats of a lone segment from slowing
// down: on a radio its loss says little of congestion.
func RetryPromptly(conn *net.TCPConn) {
	control(conn, func(fd int) { _ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_THIN_LINEAR_TIMEOUTS, 1) })
}

// Read returns a connection's Stats. Those of loopback are not Known: it takes
// no airtime, and may end at a tunnel that hides the real path.
func Read(conn *net.TCPConn) (s Stats) {
	if conn.RemoteAddr().(*net.TCPAddr).IP.IsLoopback() {
		return s
	}
	control(conn, func(fd int) {
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil || info.Data_segs_out == 0 { // an emulator may fill in only the first fields
			return
		}
		unacked, err := unix.IoctlGetInt(fd, unix.SIOCOUTQ)
		if err != nil {
			return
		}
		rtt := time.Duration(info.Rtt) * time.Microsecond
		s = Stats{
			Known: true, Acked: int64(info.Bytes_acked), Unacked: int64(unacked),
			Sent: info.Data_segs_out, Resent: info.Total_retrans, Retries: uint32(info.Retransmits),
			RTT: rtt, MinRTT: min(rtt, time.Duration(info.Min_rtt)*time.Microsecond),
		}
	})
	return s
}
