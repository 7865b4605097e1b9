// Package transport carries RSVP over raw IP, and drives a state machine with
// real packets and real time.
package transport

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/iphdr"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// routerAlert is the IPv4 option of RFC 2113 §2.1.
var routerAlert = []byte{0x94, 0x04, 0, 0}

// Role says which RSVP packets a Conn gets.
type Role bool

// The roles.
const (
	Host   Role = false // those addressed to this machine
	Router Role = true  // also those in transit with Router Alert, which then go no further
)

// Conn is a raw RSVP socket. It implements engine.Network, for one goroutine at
// a time, while another may Read.
type Conn struct {
	raw     *ipv4.RawConn
	routes  *routeCache
	in, out []byte
	unread  atomic.Uint64
	unsent  atomic.Uint64
}

// Counters tell of packets that never reached the state machine, or the wire.
type Counters struct {
	Malformed uint64 `json:"malformed"`
	Unsent    uint64 `json:"unsent"`
}

// Open opens the socket, which takes privilege.
func Open(role Role) (*Conn, error) {
	socket, err := net.ListenIP(fmt.Sprintf("ip4:%d", iphdr.RSVP), nil)
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("open an RSVP socket: %w; run as root, or with CAP_NET_RAW", os.ErrPermission)
	}
	if err != nil {
		return nil, fmt.Errorf("open an RSVP socket: %w", err)
	}
	c := &Conn{in: make([]byte, 1<<16)}
	if err := c.setUp(socket, role); err != nil {
		_ = socket.Close()
		return nil, fmt.Errorf("set up the RSVP socket: %w", err)
	}
	return c, nil
}

func (c *Conn) setUp(socket *net.IPConn, role Role) (err error) {
	if c.raw, err = ipv4.NewRawConn(socket); err != nil {
		return err
	}
	if err := errors.Join(c.raw.SetControlMessage(ipv4.FlagInterface, true), configure(socket, role)); err != nil {
		return err
	}
	c.routes, err = newRouteCache()
	return err
}

// Close ends the socket, and any Read.
func (c *Conn) Close() error { return errors.Join(c.raw.Close(), c.routes.close()) }

// Counters returns the counts so far.
func (c *Conn) Counters() Counters {
	return Counters{Malformed: c.unread.Load(), Unsent: c.unsent.Load()}
}

// Read returns the next well-formed message. The others are only counted, since
// RSVP does not answer them (RFC 2205 Appendix B).
func (c *Conn) Read() (engine.Packet, error) {
	for {
		header, payload, control, err := c.raw.ReadFrom(c.in)
		if _, broken := errors.AsType[*net.OpError](err); broken {
			return engine.Packet{}, err
		}
		var message *rsvp.Message
		if err == nil {
			message, err = rsvp.Parse(payload)
		}
		if err != nil || control == nil {
			c.unread.Add(1)
			continue
		}
		return engine.Packet{
			Src: addrOf(header.Src), Dst: addrOf(header.Dst), TTL: uint8(header.TTL),
			DSCP: uint8(header.TOS >> 2), ECN: ecn.Codepoint(header.TOS & 0b11),
			Interface: control.IfIndex, Size: units.Size(header.Len + len(payload)), Message: message,
		}, nil
	}
}

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

// Route implements engine.Network.
func (c *Conn) Route(dst netip.Addr) (engine.Route, bool) { return c.routes.get(dst) }

// Send implements engine.Network. A failure is a loss, which soft state repairs.
func (c *Conn) Send(_ time.Duration, p engine.Packet) {
	var err error
	if c.out, err = p.Message.AppendBinary(c.out[:0]); err != nil {
		c.unsent.Add(1)
		return
	}
	header := ipv4.Header{
		Version: ipv4.Version, TOS: int(p.DSCP)<<2 | int(p.ECN), TTL: int(p.TTL), Protocol: iphdr.RSVP,
		Src: p.Src.AsSlice(), Dst: p.Dst.AsSlice(),
	}
	if p.Message.Type.RouterAlert() || p.Relayed {
		header.Options = routerAlert
	}
	header.Len = ipv4.HeaderLen + len(header.Options)
	header.TotalLen = header.Len + len(c.out)
	if c.raw.WriteTo(&header, c.out, nil) != nil {
		c.unsent.Add(1)
	}
}
