package stream

import (
	"encoding/binary"
	"errors"
	"net"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/mmsg"
)

// askForDetails turns on the ECN bits and the kernel's time of arrival, which
// leaves this program's own lateness out of the delay.
func askForDetails(conn *net.UDPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		mmsg.GrowReadBuffer(int(fd), socketBuffer)
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, 1) // unless it is only for IPv4
		err = errors.Join(
			unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_RECVTOS, 1),
		)
	})
	return errors.Join(err, controlErr)
}

func readDetails(control []byte, p *Packet) {
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		switch {
		case err != nil || len(data) == 0:
			return
		case header.Level == unix.SOL_SOCKET && header.Type == unix.SCM_TIMESTAMPNS:
			p.Arrived = time.Unix((*unix.Timespec)(unsafe.Pointer(&data[0])).Unix())
		case header.Level == unix.IPPROTO_IP && header.Type == unix.IP_TOS:
			p.ECN = ecn.Codepoint(data[0] & 0b11)
		case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_TCLASS:
			p.ECN = ecn.Codepoint(binary.NativeEndian.Uint32(data) & 0b11)
		}
		control = rest
	}
}
