//go:build linux || freebsd || darwin

package stream

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/mmsg"
)

// ReadsECN says whether a Datagram has its ECN bits on this system.
const ReadsECN = true

// askForDetails turns on the ECN bits, and the kernel's time of arrival, which
// leaves this program's own lateness out of the delay.
func askForDetails(conn *net.UDPConn, anyAddress bool) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		on := func(level, name int) error { return unix.SetsockoptInt(int(fd), level, name, 1) }
		mmsg.GrowReadBuffer(int(fd), socketBuffer)
		// A socket may be for either version of IP, or for both.
		err4, err6 := on(unix.IPPROTO_IP, unix.IP_RECVTOS), on(unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS)
		err = on(unix.SOL_SOCKET, unix.SO_TIMESTAMP)
		if err4 != nil && err6 != nil {
			err = err4
		}
		if anyAddress {
			_ = on(unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO) // without it the route chooses an answer's source
		}
	})
	return errors.Join(err, controlErr)
}

func (d *Datagram) readDetails(control []byte) {
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		switch {
		case err != nil || len(data) == 0:
			return
		case header.Level == unix.SOL_SOCKET && header.Type == unix.SCM_TIMESTAMP:
			d.Arrived = time.Unix((*unix.Timeval)(unsafe.Pointer(&data[0])).Unix())
		case header.Level == unix.IPPROTO_IP && (header.Type == unix.IP_TOS || header.Type == unix.IP_RECVTOS): // Linux, and the BSDs
			d.ECN = ecn.Codepoint(data[0] & 0b11)
		case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_TCLASS:
			d.ECN = ecn.Codepoint(binary.NativeEndian.Uint32(data) & 0b11)
		case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_PKTINFO:
			d.to = netip.AddrFrom16([16]byte(data)).Unmap()
		}
		control = rest
	}
}
