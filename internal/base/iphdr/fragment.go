package iphdr

const fragmentHeader = 44

// Fragment is a part of a datagram.
type Fragment struct {
	ID       uint32
	Protocol uint8
	First    bool
	Data     []byte
	// Headers is the size of the IP headers of the whole datagram.
	Headers int
}

// IsFragment reports whether the packet is one.
func (h *Header) IsFragment() bool {
	return h.Payload == nil || h.Protocol == fragmentHeader && h.Src.Addr().Is6()
}

// ParseFragment reads a packet whose header IsFragment. One that is cut off has no protocol.
func ParseFragment(packet []byte, h *Header) (f Fragment) {
	if h.Payload == nil {
		headers := int(packet[0]&0x0f) * 4
		return Fragment{ID: uint32(be.Uint16(packet[4:])), Protocol: h.Protocol, First: be.Uint16(packet[6:])&0x1fff == 0, Data: packet[headers:], Headers: headers}
	}
	if b := h.Payload; len(b) >= 8 { // RFC 8200 §4.5
		f = Fragment{ID: be.Uint32(b[4:]), Protocol: b[0], First: be.Uint16(b[2:])>>3 == 0, Data: b[8:], Headers: len(packet) - len(b)}
	}
	return f
}
