// Package stream sends and receives the numbered, time-stamped UDP packets with
// which loadgate measures loss and delay.
package stream

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// A payload is magic, a sequence number (4 bytes) and the time of sending
// (8 bytes, nanoseconds of Unix time), then zeros.
const (
	magic     = "LGD1"
	stampSize = 16
)

// The IP sizes of a packet that fits any Ethernet.
const (
	MinPacket units.Size = 20 + 8 + stampSize
	MaxPacket units.Size = 1500
)

// MaxJumbo is the largest packet of an Ethernet with jumbo frames.
const MaxJumbo units.Size = 9216

const socketBuffer = 4 << 20

var be = binary.BigEndian

// Headers returns the size of the IP and UDP headers.
func Headers(addr netip.Addr) units.Size {
	if addr.Is6() {
		return 40 + 8
	}
	return 20 + 8
}

// Tspec describes a stream of packets of one size. Its bucket is deep enough
// for a sender that is woken up to 100 ms late.
func Tspec(rate units.Rate, depth, packet units.Size) rsvp.TokenBucket {
	if depth == 0 {
		depth = max(rate.SizeIn(100*time.Millisecond), 2*packet)
	}
	return rsvp.NewTokenBucket(rate, depth, min(packet, MinPacket), max(packet, MaxPacket))
}

// Sender is one flow's socket.
type Sender struct {
	conn    *net.UDPConn
	dst     netip.AddrPort
	payload []byte // all zeros between packets
	seq     uint32
}

// Dial opens a socket at src, whose port may be 0, or all of it. Packets carry the given
// DSCP and ECN bits.
func Dial(src, dst netip.AddrPort, dscp uint8, c ecn.Codepoint) (*Sender, error) {
	// Unconnected, so that an ICMP error does not cost the next packet.
	conn, err := net.ListenUDP(map[bool]string{true: "udp6", false: "udp4"}[dst.Addr().Is6()], net.UDPAddrFromAddrPort(src))
	if err != nil {
		return nil, fmt.Errorf("open a socket for data: %w", err)
	}
	class := int(dscp)<<2 | int(c)
	if dst.Addr().Is6() {
		err = ipv6.NewConn(conn).SetTrafficClass(class)
	} else {
		err = ipv4.NewConn(conn).SetTOS(class)
	}
	_ = conn.SetWriteBuffer(socketBuffer)
	if err != nil { // a smaller buffer will do
		_ = conn.Close()
		return nil, fmt.Errorf("set up the socket for data: %w", err)
	}
	return &Sender{conn: conn, dst: dst}, nil
}

// Flow returns the flow that the packets belong to.
func (s *Sender) Flow() rsvp.Flow {
	return rsvp.Flow{Src: localAddr(s.conn), Dst: s.dst, Protocol: iphdr.UDP}
}

// Send sends a packet of the given IP size, stamped with a time.
func (s *Sender) Send(size units.Size, stamp time.Time) error {
	var head [stampSize]byte
	s.seq++
	return s.SendPayload(be.AppendUint64(be.AppendUint32(append(head[:0], magic...), s.seq-1), uint64(stamp.UnixNano())), size)
}

// SendPayload sends any payload, padded with zeros to an IP size.
func (s *Sender) SendPayload(payload []byte, size units.Size) error {
	length := max(int(size-Headers(s.dst.Addr())), len(payload))
	if length > len(s.payload) {
		s.payload = make([]byte, length)
	}
	n := copy(s.payload, payload)
	err := write(s.conn, s.payload[:length], s.dst)
	clear(s.payload[:n])
	return err
}

// ReadAnswer waits for a datagram from the receiver, until the deadline if that is not zero.
func (s *Sender) ReadAnswer(b []byte, deadline time.Time) (int, error) {
	err := s.conn.SetReadDeadline(deadline)
	for err == nil {
		var n int
		var from netip.AddrPort
		n, from, err = s.conn.ReadFromUDPAddrPort(b)
		if err == nil && unmap(from) == s.dst {
			return n, nil
		}
	}
	return 0, err
}

// Close closes the socket.
func (s *Sender) Close() error { return s.conn.Close() }

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

func localAddr(conn *net.UDPConn) netip.AddrPort {
	local, _ := conn.LocalAddr().(*net.UDPAddr)
	return unmap(local.AddrPort())
}
