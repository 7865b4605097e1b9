package netns

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/mmsg"
)

const maxFrame = 2048

// tap reads and writes the frames of an interface.
type tap struct {
	fd    int
	batch *mmsg.Batch
}

// openTap sees the frames that arrive, and with outgoing also those that leave.
func openTap(name string, outgoing bool) (*tap, error) {
	iface, err := net.InterfaceByName(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	mmsg.GrowReadBuffer(fd, 16<<20)
	if !outgoing {
		err = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	}
	everything := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	return &tap{fd: fd, batch: mmsg.NewBatch(64, maxFrame, unix.CmsgSpace(16))}, errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everything, Ifindex: iface.Index}),
	)
}

// drain passes on the frames that are waiting, each with the kernel's time for it.
func (t *tap) drain(take func(frame []byte, at time.Time)) {
	for n := t.batch.Len(); n == t.batch.Len(); {
		n, _ = t.batch.Read(uintptr(t.fd)) // an error, as when the link is down, reads as none
		for i := range n {
			stamp := (*unix.Timespec)(unsafe.Pointer(&t.batch.Control(i)[unix.CmsgLen(0)]))
			take(t.batch.Data(i), time.Unix(stamp.Unix()))
		}
	}
}

// dropped returns how many frames have not fitted into the socket since the last call.
func (t *tap) dropped() uint64 {
	stats, err := unix.GetsockoptTpacketStats(t.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return 0
	}
	return uint64(stats.Drops)
}
