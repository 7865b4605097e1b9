//go:build freebsd || darwin

package mmsg

import "golang.org/x/sys/unix"

// GrowReadBuffer asks for a large receive buffer, and takes what the system allows.
func GrowReadBuffer(fd int, size int) {
	for size > 0 && unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size) != nil {
		size /= 2
	}
}
