// Package stream sends and receives the numbered, time-stamped UDP packets with
// which loadgate measures loss and delay.
package stream

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/iphdr"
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

const socketBuffer = 4 << 20

var be = binary.BigEndian

func headers(addr netip.Addr) units.Size {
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
	return rsvp.NewTokenBucket(rate, depth, min(packet, MinPacket), MaxPacket)
}

// Sender is one flow's socket.
type Sender struct {
	conn    *net.UDPConn
	dst     netip.AddrPort
	payload [MaxPacket]byte
	seq     uint32
}

// Dial opens a socket at src, whose port may be 0. Packets carry the given
// DSCP and ECN bits.
func Dial(src, dst netip.AddrPort, dscp uint8, c ecn.Codepoint) (*Sender, error) {
	// Unconnected, so that an ICMP error does not cost the next packet.
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(src))
	if err != nil {
		return nil, fmt.Errorf("open a socket for data: %w", err)
	}
	class := int(dscp)<<2 | int(c)
	if dst.Addr().Is6() {
		err = ipv6.NewConn(conn).SetTrafficClass(class)
	} else {
		err = ipv4.NewConn(conn).SetTOS(class)
	}
	if err := errors.Join(err, conn.SetWriteBuffer(socketBuffer)); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("set up the socket for data: %w", err)
	}
	s := &Sender{conn: conn, dst: dst}
	copy(s.payload[:], magic)
	return s, nil
}

// Flow returns the flow that the packets belong to.
func (s *Sender) Flow() rsvp.Flow {
	local, _ := s.conn.LocalAddr().(*net.UDPAddr)
	src := local.AddrPort()
	return rsvp.Flow{Src: netip.AddrPortFrom(src.Addr().Unmap(), src.Port()), Dst: s.dst, Protocol: iphdr.UDP}
}

// Send sends a packet of the given IP size, stamped with a time.
func (s *Sender) Send(size units.Size, stamp time.Time) error {
	be.PutUint32(s.payload[4:], s.seq)
	be.PutUint64(s.payload[8:], uint64(stamp.UnixNano()))
	s.seq++
	_, err := s.conn.WriteToUDPAddrPort(s.payload[:max(size-headers(s.dst.Addr()), stampSize)], s.dst)
	return err
}

// Close closes the socket.
func (s *Sender) Close() error { return s.conn.Close() }

// Packet is a packet received.
type Packet struct {
	Src           netip.AddrPort
	Seq           uint32
	Size          units.Size
	ECN           ecn.Codepoint
	Sent, Arrived time.Time
}

// Receiver takes the packets of any number of flows.
type Receiver struct {
	conn             *net.UDPConn
	payload, control []byte
}

// Listen opens a socket at addr. The unspecified address takes IPv4 and IPv6.
func Listen(addr netip.AddrPort) (*Receiver, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return nil, fmt.Errorf("open a socket for data: %w", err)
	}
	if err := askForDetails(conn); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("set up the socket for data: %w", err)
	}
	return &Receiver{conn: conn, payload: make([]byte, 1<<16), control: make([]byte, 128)}, nil
}

// Read returns the next packet that a Sender sent.
func (r *Receiver) Read() (Packet, error) {
	for {
		n, controlSize, _, src, err := r.conn.ReadMsgUDPAddrPort(r.payload, r.control)
		if err != nil {
			return Packet{}, err
		}
		if p, ok := parse(netip.AddrPortFrom(src.Addr().Unmap(), src.Port()), r.payload[:n]); ok {
			p.Arrived = time.Now()
			readDetails(r.control[:controlSize], &p)
			return p, nil
		}
	}
}

func parse(src netip.AddrPort, payload []byte) (p Packet, ok bool) {
	if len(payload) < stampSize || string(payload[:len(magic)]) != magic {
		return p, false
	}
	return Packet{
		Src: src, Size: headers(src.Addr()) + units.Size(len(payload)),
		Seq: be.Uint32(payload[4:]), Sent: time.Unix(0, int64(be.Uint64(payload[8:]))),
	}, true
}

// Close closes the socket, and ends any Read.
func (r *Receiver) Close() error { return r.conn.Close() }
