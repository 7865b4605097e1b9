package divert

import (
	"encoding/binary"

	"github.com/loadgate/loadgate/internal/base/iphdr"
)

// mustFit reports whether a router may not fragment a packet, which is larger than some links take.
func mustFit(packet []byte) bool {
	const dontFragment = 0x40
	return len(packet) > 576 && (packet[0]>>4 == 6 || packet[6]&dontFragment != 0)
}

// tooBig returns the ICMP message about such a packet (RFC 1191 §4, RFC 4443 §3.2). The kernel does IPv6's checksum.
func tooBig(packet []byte, mtu int) []byte {
	if packet[0]>>4 == 6 {
		const quoted = 1280 - 48
		return append(binary.BigEndian.AppendUint32([]byte{2, 0, 0, 0}, uint32(mtu)), packet[:min(len(packet), quoted)]...)
	}
	const quoted = 576 - 28
	message := append(binary.BigEndian.AppendUint32([]byte{3, 4, 0, 0}, uint32(mtu)), packet[:quoted]...)
	binary.BigEndian.PutUint16(message[2:], iphdr.Checksum(message))
	return message
}
