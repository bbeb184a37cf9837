package beacon

import "syscall"

var errUnsupported error

// bindTo keeps a socket to one interface. Since Linux 5.7 that needs no privilege.
func bindTo(name string) func(network, address string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) (err error) {
		if failure := raw.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), name) }); failure != nil {
			return failure
		}
		return err
	}
}
