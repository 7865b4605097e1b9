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
	to      [sendBatch]address
}

// NewSender returns a Sender with nothing to send.
func NewSender(fd int) *Sender { return &Sender{fd: fd} }

// Add copies a datagram, which is not empty, for an address with no port. It keeps the control messages, if there are any.
func (s *Sender) Add(data []byte, to netip.Addr, control []byte) {
	i, h := s.count, &s.headers[s.count]
	s.data[i] = append(s.data[i][:0], data...)
	s.vectors[i].Base = &s.data[i][0]
	s.vectors[i].SetLen(len(data))
	h.Name, h.Iov = (*byte)(unsafe.Pointer(&s.to[i])), &s.vectors[i]
	h.SetIovlen(1)
	h.Control = unsafe.SliceData(control)
	h.SetControllen(len(control))
	h.Namelen = s.to[i].set(netip.AddrPortFrom(to, 0))
	s.count++
	if s.count == sendBatch {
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

// SendTo sends one datagram, and never blocks.
func SendTo(fd uintptr, data []byte, to netip.AddrPort) unix.Errno {
	var name address
	size := name.set(to)
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(unsafe.SliceData(data))), uintptr(len(data)),
		unix.MSG_DONTWAIT, uintptr(unsafe.Pointer(&name)), uintptr(size))
	return errno
}
