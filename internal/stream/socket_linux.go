package stream

import (
	"net"
	"net/netip"

	"github.com/loadgate/loadgate/internal/mmsg"
	"github.com/loadgate/loadgate/internal/poll"
)

func newReadFunc(conn *net.UDPConn) (readFunc, error) {
	batch, next, count := mmsg.NewBatch(16, maxDatagram, maxControl), 0, 0
	reader, err := poll.NewReader(conn, batch.Read)
	return func() (payload, control []byte, src netip.AddrPort, err error) {
		if next++; next >= count {
			next = 0
			if count, err = reader.Read(); err != nil {
				return nil, nil, src, err
			}
		}
		return batch.Data(next), batch.Control(next), batch.From(next), nil
	}, err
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
