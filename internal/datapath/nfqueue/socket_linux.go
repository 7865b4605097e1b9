package nfqueue

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/mmsg"
	"github.com/loadgate/loadgate/internal/base/poll"
)

const (
	batchSize   = 64
	messageSize = 1<<16 + 512
	readBuffer  = 8 << 20
)

// socket is the bound queue. Reading and writing do not allocate.
type socket struct {
	file   *os.File
	fd     int
	reader *poll.Reader
	batch  *mmsg.Batch
}

func bind(queue uint16) (*socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("open a netfilter socket: %w", err)
	}
	mmsg.GrowReadBuffer(fd, readBuffer)
	s := &socket{file: os.NewFile(uintptr(fd), "nfqueue"), fd: fd, batch: mmsg.NewBatch(batchSize, messageSize, 0)}
	if err := s.configure(queue); err != nil {
		_ = s.file.Close()
		if errors.Is(err, unix.EPERM) {
			return nil, fmt.Errorf("bind the netfilter queue: %w; run as root or with CAP_NET_ADMIN, and only one daemon in a network namespace", err)
		}
		return nil, fmt.Errorf("bind the netfilter queue: %w", err)
	}
	return s, nil
}

func (s *socket) configure(queue uint16) (err error) {
	s.reader, err = poll.NewReader(s.file, s.batch.Read)
	if err != nil {
		return err
	}
	// An overrun is counted by its gap; as an error it would only interrupt.
	if err := unix.SetsockoptInt(s.fd, unix.SOL_NETLINK, unix.NETLINK_NO_ENOBUFS, 1); err != nil {
		return err
	}
	if err := s.write(bindMessage(queue)); err != nil {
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
	n, err := s.reader.Read()
	if errors.Is(err, unix.EINTR) {
		return 0, nil
	}
	return n, err
}

// write returns once the kernel has acted on all the messages.
func (s *socket) write(messages []byte) error {
	// It does not block, and so can bypass the scheduler as reading does.
	if _, _, errno := unix.RawSyscall(unix.SYS_WRITE, uintptr(s.fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages))); errno != 0 {
		return errno
	}
	return nil
}
