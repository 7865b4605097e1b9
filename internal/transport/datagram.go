package transport

import (
	"encoding/binary"
	"net/netip"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// datagram is a packet before its Raw message has been parsed.
type datagram struct {
	engine.Packet
	// udpFrom is set if it came by UDP.
	udpFrom netip.AddrPort
	// partial says that Raw is a fragment of IPv6, with that header.
	partial bool
	// seized is the IPv4 packet, on a system that hands over all RSVP in transit,
	// and not only that with Router Alert.
	seized []byte
}

// passing returns a packet that was seized only by accident, ready to go on. It
// has nothing left to send if its time to live is over.
func (d *datagram) passing(route func(netip.Addr) (engine.Route, bool)) (packet []byte, passes bool) {
	const plainHeader, ttlAt = 0x45, 8
	if len(d.seized) < 20 || d.seized[0] != plainHeader {
		return nil, false
	}
	if r, found := route(d.Dst); !found || r.Local {
		return nil, false
	}
	if d.TTL <= 1 {
		return nil, true
	}
	d.seized[ttlAt]--
	return d.seized, true
}

// fromIP reads a packet with its IP header.
func fromIP(packet []byte, iface int) (d datagram) {
	h, _ := iphdr.Parse(packet) // a broken one has no payload, and so is counted as malformed
	d.Packet = engine.Packet{
		Src: h.Src.Addr(), Dst: h.Dst.Addr(), TTL: h.TTL, DSCP: h.DSCP, ECN: h.ECN,
		Interface: iface, Size: units.Size(len(packet)), Raw: h.Payload,
	}
	d.partial = h.Protocol == fragmentHeader && h.Src.Addr().Is6()
	return d
}

// Router Alert, as an option of IPv4 (RFC 2113 §2.1) and as a hop-by-hop header
// of IPv6 (RFC 2711 §2.1).
var (
	alert4 = []byte{0x94, 4, 0, 0}
	alert6 = []byte{iphdr.RSVP, 0, 5, 2, 0, 1, 1, 0}
)

func appendIPHeader(b []byte, p *engine.Packet, protocol uint8, alert bool) []byte {
	class, src, dst := p.DSCP<<2|uint8(p.ECN), p.Src.As16(), p.Dst.As16()
	if p.Dst.Is4() {
		b = append(append(append(b, 0x45, class, 0, 0, 0, 0, 0, 0, p.TTL, protocol, 0, 0), src[12:]...), dst[12:]...)
		if alert {
			b = append(b, alert4...)
			b[0] = 0x46
		}
		return b
	}
	b = append(append(append(b, 0x60|class>>4, class<<4, 0, 0, 0, 0, protocol, p.TTL), src[:]...), dst[:]...)
	if alert {
		b = append(b, alert6...)
		b[6] = 0
	}
	return b
}

// finishIPHeader fills in the length. The kernel does the checksum.
func finishIPHeader(packet []byte) []byte {
	if packet[0]>>4 == 4 {
		binary.BigEndian.PutUint16(packet[2:], uint16(len(packet)))
	} else {
		binary.BigEndian.PutUint16(packet[4:], uint16(len(packet)-40))
	}
	return packet
}
