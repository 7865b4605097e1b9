package stream

import (
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/mmsg"
	"github.com/loadgate/loadgate/internal/base/poll"
)

func newReadFunc(conn *net.UDPConn) (readFunc, error) {
	batch, next, count := mmsg.NewBatch(16, maxDatagram, maxControl), 0, 0
	reader, err := poll.NewReader(conn, coalesce(batch.Read))
	return func() (payload, control []byte, src netip.AddrPort, err error) {
		next++
		if next >= count {
			next = 0
			count, err = reader.Read()
			if err != nil {
				return nil, nil, src, err
			}
		}
		return batch.Data(next), batch.Control(next), batch.From(next), nil
	}, err
}

// coalesce lets a dense stream gather before each read, since waking for every
// packet would slow down a sender on the same machine. The kernel stamps the arrivals.
func coalesce(read func(fd uintptr) (int, unix.Errno)) func(uintptr) (int, unix.Errno) {
	const short, enough, gather = 100 * time.Microsecond, 8, 250 * time.Microsecond
	var emptied time.Time
	shortWaits := 0
	return func(fd uintptr) (int, unix.Errno) {
		switch {
		case emptied.IsZero():
		case time.Since(emptied) > short:
			shortWaits = 0
		case shortWaits < enough:
			shortWaits++
		default:
			poll.Pause(gather, -1)
		}
		n, errno := read(fd)
		emptied = (time.Time{})
		if errno == unix.EAGAIN {
			emptied = time.Now()
		}
		return n, errno
	}
}

func write(conn *net.UDPConn, payload []byte, to netip.AddrPort) error {
	sent := false
	if raw, err := conn.SyscallConn(); err == nil && to.Addr().Zone() == "" {
		_ = raw.Control(func(fd uintptr) { sent = mmsg.SendTo(fd, payload, to) == 0 })
	}
	if sent {
		return nil
	}
	// This waits for room, or says what is wrong.
	_, err := conn.WriteToUDPAddrPort(payload, to)
	return err
}
