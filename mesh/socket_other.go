//go:build !linux

package mesh

import "net"

func delayAcks(*net.TCPConn) {}
