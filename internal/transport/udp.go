package transport

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/loadgate/loadgate/internal/base/sockets"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// RFC 2205 Appendix C. Only one program on a host can have HostPort, so a router
// also answers to whichever other ports it has heard from.
const (
	RouterPort = 1698
	HostPort   = 1699

	// HelloEvery is how often a host that only listens should say so.
	HelloEvery        = 10 * time.Second
	forgetUDPAfter    = 3 * time.Minute
	maxUDPHosts       = 1 << 14
	maxProgramsOnHost = 64
)

type udpSockets struct {
	v4, v6 *udpSocket // nil if the machine lacks that family
	// heard says when each port of each host last spoke.
	heard map[netip.Addr]map[uint16]time.Duration
}

type udpSocket struct {
	*net.UDPConn
	buffer, control []byte
	one             [1]datagram
}

func openUDP(host bool) (u *udpSockets, err error) {
	u = &udpSockets{heard: map[netip.Addr]map[uint16]time.Duration{}}
	u.v4, err = listenUDP("udp4", host)
	if err != nil {
		return nil, fmt.Errorf("open a socket for RSVP over UDP: %w", err)
	}
	u.v6, _ = listenUDP("udp6", host)
	return u, nil
}

func listenUDP(network string, host bool) (*udpSocket, error) {
	port := RouterPort
	if host {
		port = HostPort
	}
	conn, err := net.ListenUDP(network, &net.UDPAddr{Port: port})
	if err != nil && host {
		conn, err = net.ListenUDP(network, nil)
	}
	if err != nil {
		return nil, err
	}
	// Where this is not to be had, the interface is 0, which a router takes no UDP on.
	if network == "udp4" {
		_ = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagInterface, true)
	} else {
		_ = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagInterface, true)
	}
	sockets.GrowBuffers(conn, socketBuffer)
	return &udpSocket{UDPConn: conn, buffer: make([]byte, 1<<16), control: make([]byte, 128)}, nil
}

func (u *udpSockets) sources() []source {
	if u.v6 == nil {
		return []source{u.v4}
	}
	return []source{u.v4, u.v6}
}

func (s *udpSocket) read() ([]datagram, error) {
	n, controlSize, _, from, err := s.ReadMsgUDPAddrPort(s.buffer, s.control)
	if err != nil {
		return nil, err
	}
	var control4 ipv4.ControlMessage
	var control6 ipv6.ControlMessage
	if from.Addr().Is4() {
		_ = control4.Parse(s.control[:controlSize])
	} else {
		_ = control6.Parse(s.control[:controlSize])
	}
	s.one[0] = datagram{udpFrom: from, Packet: engine.Packet{
		Src: from.Addr(), Interface: cmp.Or(control4.IfIndex, control6.IfIndex), Size: units.Size(n), Raw: s.buffer[:n],
	}}
	return s.one[:], nil
}

// unwrap fills in what UDP does not tell, and reports whether UDP is allowed here.
func (c *Conn) unwrap(d *datagram) bool {
	d.TTL = d.Message.SendTTL
	return c.options.OverUDP || d.Src.IsLoopback() || slices.Contains(c.options.UDPOn, d.Interface)
}

func (u *udpSockets) note(now time.Duration, from netip.AddrPort) {
	ports := u.heard[from.Addr()]
	if ports == nil {
		if len(u.heard) >= maxUDPHosts {
			clear(u.heard) // those that are still there will speak again
		}
		ports = map[uint16]time.Duration{}
		u.heard[from.Addr()] = ports
	}
	port := from.Port()
	if port == RouterPort {
		port = HostPort
	}
	ports[port] = now
	if len(ports) > maxProgramsOnHost {
		delete(ports, slices.MinFunc(slices.Collect(maps.Keys(ports)), func(a, b uint16) int { return cmp.Compare(ports[a], ports[b]) }))
	}
}

// write lets the kernel choose the source, unless from is valid. Only a host names one, and may then wait.
func (u *udpSockets) write(message []byte, from netip.Addr, to netip.AddrPort) error {
	socket := u.v4
	if to.Addr().Is6() {
		socket = u.v6
	}
	if socket == nil {
		return errors.ErrUnsupported
	}
	if !from.IsValid() {
		return sendNow(socket.UDPConn, message, to)
	}
	_, _, err := socket.WriteMsgUDPAddrPort(message, sockets.From(from), to)
	return err
}

// speakAsSender makes the sender's own address its hop. A router hears a Path only from the
// sender, and answers UDP only to an address that it has had UDP from.
func (c *Conn) speakAsSender(p *engine.Packet) {
	if c.options.Router.IsLoopback() {
		p.Src = loopbackLike(p.Dst)
	}
	for i, o := range p.Message.Objects {
		if hop, ok := o.(rsvp.Hop); ok {
			p.Message.Objects[i] = rsvp.Hop{Addr: p.Src, LIH: hop.LIH}
		}
	}
}

func (c *Conn) sendUDP(now time.Duration, p *engine.Packet, alert bool, message []byte) (err error) {
	dst := p.Dst
	if c.options.OverUDP {
		if alert {
			dst = c.firstHop(p)
		}
		return c.udp.write(message, p.Src, netip.AddrPortFrom(zoned(dst, p.Interface), RouterPort))
	}
	ports := c.udp.heard[dst]
	for port, heard := range ports {
		if now-heard > forgetUDPAfter {
			delete(ports, port)
		} else if port != HostPort {
			err = errors.Join(err, c.udp.write(message, netip.Addr{}, netip.AddrPortFrom(dst, port)))
		}
	}
	if len(ports) > 0 || slices.ContainsFunc(c.options.UDPHosts, func(p netip.Prefix) bool { return p.Contains(dst) }) {
		err = errors.Join(err, c.udp.write(message, netip.Addr{}, netip.AddrPortFrom(dst, HostPort)))
	}
	return err
}

func (c *Conn) firstHop(p *engine.Packet) netip.Addr {
	switch router := c.options.Router; {
	case router.IsLoopback():
		return loopbackLike(p.Dst)
	case router.IsValid() && router.Is4() == p.Dst.Is4():
		return router
	}
	return cmp.Or(p.Via, p.Dst)
}

// zoned gives a link-local address of IPv6 its interface, unless it has one.
func zoned(addr netip.Addr, iface int) netip.Addr {
	if addr.Is6() && addr.IsLinkLocalUnicast() && addr.Zone() == "" {
		return addr.WithZone(strconv.Itoa(iface))
	}
	return addr
}
