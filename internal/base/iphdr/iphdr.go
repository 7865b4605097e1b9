// Package iphdr reads what the data path needs from an IP packet, and rewrites
// its DSCP and ECN field. It never allocates.
package iphdr

import (
	"encoding/binary"
	"net/netip"

	"github.com/loadgate/loadgate/ecn"
)

// IP protocol numbers.
const (
	TCP  = 6
	UDP  = 17
	RSVP = 46
)

// Header describes a packet. The ports are 0 for a protocol without any, and
// for every fragment.
type Header struct {
	Src, Dst netip.AddrPort
	Protocol uint8
	TTL      uint8
	DSCP     uint8
	ECN      ecn.Codepoint
	// Payload follows the IP headers. It is nil for a fragment of IPv4.
	Payload []byte
}

var be = binary.BigEndian

// Parse reads an IPv4 or IPv6 packet. It reports false if the header is cut off.
func Parse(packet []byte) (h Header, ok bool) {
	var src, dst netip.Addr
	var class uint8
	var payload []byte
	switch {
	case len(packet) >= 20 && packet[0]>>4 == 4:
		length := int(packet[0]&0x0f) * 4
		if length < 20 || length > len(packet) {
			return h, false
		}
		class, h.TTL, h.Protocol = packet[1], packet[8], packet[9]
		src, dst = netip.AddrFrom4([4]byte(packet[12:])), netip.AddrFrom4([4]byte(packet[16:]))
		if fragment := be.Uint16(packet[6:])&0x3fff != 0; !fragment {
			payload = packet[length:]
		}
	case len(packet) >= 40 && packet[0]>>4 == 6:
		class, h.TTL = uint8(be.Uint16(packet)>>4), packet[7]
		src, dst = netip.AddrFrom16([16]byte(packet[8:])), netip.AddrFrom16([16]byte(packet[24:]))
		h.Protocol, payload = skipExtensions(packet[6], packet[40:])
	default:
		return h, false
	}
	var srcPort, dstPort uint16
	if HasPorts(h.Protocol) && len(payload) >= 4 {
		srcPort, dstPort = be.Uint16(payload), be.Uint16(payload[2:])
	}
	h.Src, h.Dst = netip.AddrPortFrom(src, srcPort), netip.AddrPortFrom(dst, dstPort)
	h.DSCP, h.ECN, h.Payload = class>>2, ecn.Codepoint(class&0b11), payload
	return h, true
}

// HasPorts reports whether a protocol's header begins with two ports.
func HasPorts(protocol uint8) bool {
	const dccp, sctp, udpLite = 33, 132, 136
	return protocol == UDP || protocol == TCP || protocol == dccp || protocol == sctp || protocol == udpLite
}

// skipExtensions finds the transport header (RFC 8200 §4). It stops at a
// fragment header.
func skipExtensions(next uint8, rest []byte) (protocol uint8, payload []byte) {
	const hopByHop, routing, destination = 0, 43, 60
	for (next == hopByHop || next == routing || next == destination) && len(rest) >= 8 {
		length := (int(rest[1]) + 1) * 8
		next, rest = rest[0], rest[min(length, len(rest)):]
	}
	return next, rest
}

// SetClass rewrites the DSCP and the ECN field of a packet that Parse accepts.
func SetClass(packet []byte, dscp uint8, c ecn.Codepoint) {
	before, class := be.Uint16(packet), dscp<<2|uint8(c)
	if packet[0]>>4 == 6 {
		be.PutUint16(packet, before&0xf00f|uint16(class)<<4)
		return
	}
	packet[1] = class
	// RFC 1624, Eq. 3.
	be.PutUint16(packet[10:], ^fold(uint32(^be.Uint16(packet[10:]))+uint32(^before)+uint32(be.Uint16(packet))))
}

// Checksum returns the Internet checksum (RFC 1071) of at most 64 KiB. It is 0
// over data that holds its own correct checksum.
func Checksum(data []byte) uint16 {
	var sum uint32
	for ; len(data) >= 2; data = data[2:] {
		sum += uint32(be.Uint16(data))
	}
	if len(data) == 1 {
		sum += uint32(data[0]) << 8
	}
	return ^fold(sum)
}

func fold(sum uint32) uint16 {
	sum = sum>>16 + sum&0xffff
	return uint16(sum>>16 + sum)
}
