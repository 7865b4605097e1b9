package mmsg

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

const sendBatch = 64

// Sender collects datagrams for a socket that does not block, and sends them in one call.
type Sender struct {
	// Lost counts those that the kernel has refused.
	Lost    uint64
	fd      int
	count   int
	headers [sendBatch]header
	vectors [sendBatch]unix.Iovec
	data    [sendBatch][]byte
	to      [sendBatch]unix.RawSockaddrInet6
}

// NewSender returns a Sender with nothing to send.
func NewSender(fd int) *Sender { return &Sender{fd: fd} }

// Add copies a datagram, which is not empty, for an address with no port.
func (s *Sender) Add(data []byte, to netip.Addr) {
	i, h := s.count, &s.headers[s.count]
	s.data[i] = append(s.data[i][:0], data...)
	s.vectors[i].Base = &s.data[i][0]
	s.vectors[i].SetLen(len(data))
	h.Name, h.Iov = (*byte)(unsafe.Pointer(&s.to[i])), &s.vectors[i]
	h.SetIovlen(1)
	if to.Is4() {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&s.to[i])), h.Namelen = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.As4()}, unix.SizeofSockaddrInet4
	} else {
		s.to[i], h.Namelen = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: to.As16()}, unix.SizeofSockaddrInet6
	}
	if s.count++; s.count == sendBatch {
		s.Flush()
	}
}

// Flush sends what has been added.
func (s *Sender) Flush() {
	for i := 0; i < s.count; {
		sent, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.headers[i])), uintptr(s.count-i), 0, 0, 0)
		if errno != 0 { // it is about the first alone
			sent = 1
			s.Lost++
		}
		i += int(sent)
	}
	s.count = 0
}
