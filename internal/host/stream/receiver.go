package stream

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/sockets"
	"github.com/loadgate/loadgate/units"
)

// Datagram is any that has been received. Its Payload is valid until the next is read.
type Datagram struct {
	Src     netip.AddrPort
	Payload []byte
	Size    units.Size
	ECN     ecn.Codepoint
	Arrived time.Time
	to      netip.Addr // if the system tells
}

// Packet is a datagram that a Sender's Send has sent.
type Packet struct {
	Datagram
	Seq  uint32
	Sent time.Time
}

// Receiver takes the packets of any number of flows.
type Receiver struct {
	conn *net.UDPConn
	read readFunc
}

// A readFunc waits for the next datagram.
type readFunc func() (payload, control []byte, src netip.AddrPort, err error)

const maxDatagram, maxControl = 1 << 16, 256

// Listen opens a socket at addr. The unspecified address takes IPv4 and IPv6.
func Listen(addr netip.AddrPort) (*Receiver, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return nil, fmt.Errorf("open a socket for data: %w", err)
	}
	read, err := newReadFunc(conn)
	if err := errors.Join(err, askForDetails(conn, addr.Addr().IsUnspecified())); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("set up the socket for data: %w", err)
	}
	return &Receiver{conn, read}, nil
}

// Addr returns where it listens.
func (r *Receiver) Addr() netip.AddrPort { return localAddr(r.conn) }

// ReadDatagram returns the next one.
func (r *Receiver) ReadDatagram() (Datagram, error) {
	payload, control, src, err := r.read()
	if err != nil {
		return Datagram{}, err
	}
	src = unmap(src)
	d := Datagram{Src: src, Payload: payload, Size: Headers(src.Addr()) + units.Size(len(payload)), Arrived: time.Now()}
	d.readDetails(control)
	return d, nil
}

// Answer sends a payload back, from the address that d was sent to.
func (r *Receiver) Answer(d Datagram, payload []byte) error {
	var control []byte
	if d.to.IsValid() {
		control = sockets.From(d.to)
	}
	_, _, err := r.conn.WriteMsgUDPAddrPort(payload, control, d.Src)
	return err
}

// Read returns the next Packet, and skips other datagrams.
func (r *Receiver) Read() (Packet, error) {
	for {
		d, err := r.ReadDatagram()
		if p, ok := d.Packet(); ok || err != nil {
			return p, err
		}
	}
}

// Packet reports whether the datagram is one.
func (d Datagram) Packet() (p Packet, ok bool) {
	if len(d.Payload) < stampSize || string(d.Payload[:len(magic)]) != magic {
		return p, false
	}
	return Packet{d, be.Uint32(d.Payload[4:]), time.Unix(0, int64(be.Uint64(d.Payload[8:])))}, true
}

// Close closes the socket, and ends any Read.
func (r *Receiver) Close() error { return r.conn.Close() }
