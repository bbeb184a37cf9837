//go:build !linux

package tcp

import "net"

// DelayAcks does nothing here.
func DelayAcks(*net.TCPConn) {}

// RetryPromptly does nothing here.
func RetryPromptly(*net.TCPConn) {}

// Read returns Stats that are not Known.
func Read(*net.TCPConn) Stats { return Stats{} }
