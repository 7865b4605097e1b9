package control

import (
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// DefaultSocket is an abstract socket. Each network namespace has its own, and
// it leaves no file behind.
const DefaultSocket = "@loadgate"

// mayAsk stands in for the file permissions that an abstract socket lacks.
func mayAsk(conn *net.UnixConn) (allowed bool) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) {
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		allowed = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
	})
	return allowed
}
