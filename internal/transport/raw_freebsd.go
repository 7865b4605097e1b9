package transport

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/sockets"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

const kernelFragments = true

// rawSockets has one for each version of IP. IPv6 takes no whole packets, so its gauges need their own.
// Nor does it hand over Paths in transit: a rule of the gateway's data path does.
type rawSockets struct {
	sources     []source
	v4          *socket4
	v6, gauges6 *net.IPConn // nil if the machine has no IPv6
	lost        uint64
}

type option struct{ level, name int }

func openRaw(transit bool) (*rawSockets, error) {
	// The kernel discards RSVP unless a socket has IP_RSVP_ON, which also stops all that is in transit.
	if !transit && forwards() {
		return nil, fmt.Errorf("RSVP over raw IP on a machine that forwards: %w", errors.ErrUnsupported)
	}
	conn, err := listenRaw("ip4:46", option{unix.IPPROTO_IP, unix.IP_HDRINCL}, option{unix.IPPROTO_IP, unix.IP_RECVIF})
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("open an RSVP socket: %w; run as root", os.ErrPermission)
	}
	if err != nil {
		return nil, fmt.Errorf("open an RSVP socket: %w", err)
	}
	r := &rawSockets{v4: &socket4{IPConn: conn, packet: make([]byte, 1<<16), control: make([]byte, 256)}}
	r.sources = []source{r.v4}
	switch err := turnOn(conn, option{unix.IPPROTO_IP, unix.IP_RSVP_ON}); {
	case err != nil && transit:
		return r, fmt.Errorf("take the RSVP of this machine (only one program may route it): %w", err)
	case err != nil:
		go inheritRSVP(conn)
	}
	r.openIPv6(transit)
	return r, nil
}

// inheritRSVP is for all but the first program on a host. All hear RSVP while any has the option, so one
// must take it when that one ends.
func inheritRSVP(conn *net.IPConn) {
	for errors.Is(turnOn(conn, option{unix.IPPROTO_IP, unix.IP_RSVP_ON}), unix.EADDRINUSE) {
		time.Sleep(100 * time.Millisecond)
	}
}

func (r *rawSockets) openIPv6(transit bool) {
	on := func(name int) option { return option{unix.IPPROTO_IPV6, name} }
	conn, err := listenRaw("ip6:46", on(unix.IPV6_BINDANY), on(unix.IPV6_RECVPKTINFO), on(unix.IPV6_RECVHOPLIMIT), on(unix.IPV6_RECVTCLASS))
	if err != nil {
		return
	}
	r.v6, r.sources = conn, append(r.sources, &socket6{IPConn: conn, message: make([]byte, 1<<16), control: make([]byte, 256)})
	if transit {
		r.gauges6, _ = listenRaw("ip6:17", on(unix.IPV6_BINDANY)) // without it, they count as unsent
	}
}

func listenRaw(network string, options ...option) (*net.IPConn, error) {
	conn, err := net.ListenIP(network, nil)
	if err != nil {
		return nil, err
	}
	if err := turnOn(conn, options...); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	sockets.GrowBuffers(conn, socketBuffer)
	return conn, nil
}

func turnOn(conn *net.IPConn, options ...option) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		for _, o := range options {
			err = errors.Join(err, unix.SetsockoptInt(int(fd), o.level, o.name, 1))
		}
	})
	return errors.Join(err, controlErr)
}

func (r *rawSockets) closeSenders() {
	if r.gauges6 != nil {
		_ = r.gauges6.Close()
	}
}

type socket4 struct {
	*net.IPConn
	packet, control []byte
}

func (s *socket4) read() ([]datagram, error) {
	n, controlSize, _, _, err := s.ReadMsgIP(s.packet, s.control)
	if err != nil {
		return nil, err
	}
	var details ipv4.ControlMessage
	_ = details.Parse(s.control[:controlSize]) // with no interface, the message is only relayed
	d := fromIP(s.packet[:n], details.IfIndex)
	d.seized = s.packet[:n]
	return []datagram{d}, nil
}

type socket6 struct {
	*net.IPConn
	message, control []byte
}

func (s *socket6) read() ([]datagram, error) {
	n, controlSize, _, from, err := s.ReadMsgIP(s.message, s.control)
	if err != nil {
		return nil, err
	}
	var details ipv6.ControlMessage
	_ = details.Parse(s.control[:controlSize])
	return []datagram{{Packet: engine.Packet{
		Src: addrOf(from.IP), Dst: addrOf(details.Dst), TTL: uint8(details.HopLimit), DSCP: uint8(details.TrafficClass >> 2), ECN: ecn.Codepoint(details.TrafficClass & 0b11),
		Interface: details.IfIndex, Size: units.Size(40 + n), Raw: s.message[:n],
	}}}, nil
}

func (r *rawSockets) write(packet []byte, dst netip.Addr, by exit, _ bool) {
	var err error
	if to := (&net.IPAddr{IP: dst.AsSlice(), Zone: zoned(dst, by.iface).Zone()}); dst.Is4() {
		_, err = r.v4.WriteToIP(packet, to)
	} else {
		err = r.write6(packet, to)
	}
	if err != nil {
		r.lost++
	}
}

// write6 takes the packet's headers apart again.
func (r *rawSockets) write6(packet []byte, to *net.IPAddr) error {
	h, _ := iphdr.Parse(packet)
	conn := r.v6
	if h.Protocol == iphdr.UDP {
		conn = r.gauges6
	}
	if conn == nil {
		return errors.ErrUnsupported
	}
	control := (&ipv6.ControlMessage{Src: h.Src.Addr().AsSlice(), HopLimit: int(h.TTL), TrafficClass: int(h.DSCP<<2 | uint8(h.ECN))}).Marshal()
	if options := packet[40 : len(packet)-len(h.Payload)]; len(options) > 0 {
		control = slices.Concat(control, sockets.Control(unix.IPPROTO_IPV6, unix.IPV6_HOPOPTS, options))
	}
	_, _, err := conn.WriteMsgIP(h.Payload, control, to)
	return err
}

func (r *rawSockets) flush() (lost uint64) { return r.lost }
