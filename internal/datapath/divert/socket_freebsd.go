package divert

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// From sys/socket.h of FreeBSD 14, and netinet/in.h before it.
const familyDivert, protocolDivert = 44, 258

type socket struct {
	*os.File
	raw syscall.RawConn
}

// Bind opens loadgate's divert socket.
func Bind() (Socket, error) {
	const kind = unix.SOCK_RAW | unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC
	fd, err := unix.Socket(familyDivert, kind, 0)
	if err != nil {
		fd, err = unix.Socket(unix.AF_INET, kind, protocolDivert)
	}
	if err != nil {
		return nil, fmt.Errorf("open a divert socket: %w; run as root, after \"kldload ipfw ipdivert dummynet\"", err)
	}
	s := &socket{File: os.NewFile(uintptr(fd), "divert")}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 1<<20) // the default does, for slow links
	err = unix.Bind(fd, &unix.SockaddrInet4{Port: port})
	if err == nil {
		s.raw, err = s.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("bind divert port %d (is another daemon running?): %w", port, err), s.Close())
	}
	return s, nil
}

// swap converts between a rule's number, which the port field holds in the host's
// order, and the port that package unix takes that field for.
func swap(n uint16) uint16 { return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n)) }

func (s *socket) Read(buffer []byte) (n int, rule uint16, err error) {
	var from unix.Sockaddr
	waitErr := s.raw.Read(func(fd uintptr) bool {
		n, from, err = unix.Recvfrom(int(fd), buffer, 0)
		return !errors.Is(err, unix.EAGAIN)
	})
	if addr, ok := from.(*unix.SockaddrInet4); ok {
		rule = swap(uint16(addr.Port))
	}
	return n, rule, errors.Join(waitErr, err)
}

// Write gives no address, which makes the packet an outgoing one.
func (s *socket) Write(packet []byte, after uint16) (err error) {
	waitErr := s.raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), packet, 0, &unix.SockaddrInet4{Port: int(swap(after))}) })
	return errors.Join(waitErr, err)
}
