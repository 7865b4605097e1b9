package mmsg

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

type header struct {
	unix.Msghdr
	length uint32
}

// Batch holds the datagrams of the last Read.
type Batch struct {
	headers       []header
	data, control [][]byte
	from          []address
}

// NewBatch returns room for n datagrams, each with its control messages.
func NewBatch(n, size, controlSize int) *Batch {
	b := &Batch{headers: make([]header, n), data: make([][]byte, n), control: make([][]byte, n), from: make([]address, n)}
	for i := range n {
		b.data[i], b.control[i] = make([]byte, size), make([]byte, controlSize)
		vector := &unix.Iovec{Base: &b.data[i][0]}
		vector.SetLen(size)
		b.headers[i].Iov, b.headers[i].Control = vector, unsafe.SliceData(b.control[i])
		b.headers[i].Name = (*byte)(unsafe.Pointer(&b.from[i]))
		b.headers[i].SetIovlen(1)
	}
	return b
}

// Len returns how many datagrams fit.
func (b *Batch) Len() int { return len(b.headers) }

// Read takes what is waiting on a socket, and never blocks.
func (b *Batch) Read(fd uintptr) (n int, errno unix.Errno) {
	for i := range b.headers {
		b.headers[i].Namelen = unix.SizeofSockaddrInet6
		b.headers[i].SetControllen(len(b.control[i]))
	}
	count, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd,
		uintptr(unsafe.Pointer(&b.headers[0])), uintptr(len(b.headers)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(count), 0
}

// Data returns datagram i.
func (b *Batch) Data(i int) []byte { return b.data[i][:b.headers[i].length] }

// From returns the sender of datagram i of an IP socket.
func (b *Batch) From(i int) netip.AddrPort { return b.from[i].get() }

// Control returns the control messages of datagram i.
func (b *Batch) Control(i int) []byte { return b.control[i][:b.headers[i].Controllen] }

// GrowReadBuffer asks for a large receive buffer. Only root may exceed the
// system's limit; others get what it allows.
func GrowReadBuffer(fd int, size int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size)
	}
}

// GrowWriteBuffer does the same for the send buffer.
func GrowWriteBuffer(fd int, size int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, size)
	}
}
