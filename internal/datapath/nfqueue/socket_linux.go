package nfqueue

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/mmsg"
)

const (
	batchSize   = 64
	messageSize = 1<<16 + 512
	readBuffer  = 8 << 20
)

// socket is the bound queue. Reading and writing do not allocate.
type socket struct {
	file  *os.File
	fd    int
	raw   syscall.RawConn
	batch *mmsg.Batch

	tryRead func(fd uintptr) bool
	count   int
	errno   unix.Errno
}

func bind() (*socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("open a netfilter socket: %w", err)
	}
	mmsg.GrowReadBuffer(fd, readBuffer)
	s := &socket{file: os.NewFile(uintptr(fd), "nfqueue"), fd: fd, batch: mmsg.NewBatch(batchSize, messageSize, 0)}
	s.tryRead = func(fd uintptr) bool {
		s.count, s.errno = s.batch.Read(fd)
		return s.errno != unix.EAGAIN
	}
	if err := s.configure(); err != nil {
		_ = s.file.Close()
		if errors.Is(err, unix.EPERM) {
			return nil, fmt.Errorf("bind the netfilter queue: %w; run as root or with CAP_NET_ADMIN, and only one daemon in a network namespace", err)
		}
		return nil, fmt.Errorf("bind the netfilter queue: %w", err)
	}
	return s, nil
}

func (s *socket) configure() (err error) {
	if s.raw, err = s.file.SyscallConn(); err != nil {
		return err
	}
	// An overrun is counted by its gap; as an error it would only interrupt.
	if err := unix.SetsockoptInt(s.fd, unix.SOL_NETLINK, unix.NETLINK_NO_ENOBUFS, 1); err != nil {
		return err
	}
	if err := s.write(bindMessage()); err != nil {
		return err
	}
	// A killed daemon's rules may bring packets before the answer. The first
	// verdict on a run releases them.
	for {
		n, err := s.read()
		if err != nil {
			return err
		}
		for i := range n {
			if errno, ok := errorOf(s.batch.Data(i)); ok && errno != 0 {
				return errno
			} else if ok {
				return nil
			}
		}
	}
}

// read waits for messages, and returns how many are in the batch.
func (s *socket) read() (int, error) {
	if err := s.raw.Read(s.tryRead); err != nil {
		return 0, err
	}
	if s.errno != 0 && s.errno != unix.EINTR {
		return 0, s.errno
	}
	return s.count, nil
}

// write returns once the kernel has acted on all the messages.
func (s *socket) write(messages []byte) error {
	_, err := unix.Write(s.fd, messages)
	return err
}
