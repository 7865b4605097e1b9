// Package sniff tells of the flows that come in by some interfaces. It looks at copies of their packets'
// heads, and so works beside any data path, and never delays a packet.
package sniff

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/net/bpf"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp"
)

// head is how much of a packet is copied.
const head = 128

// Ports is the range of destination ports to look for, with both ends.
type Ports struct{ First, Last uint16 }

// Tap reads from one interface.
type Tap interface {
	// Read waits for packets, and appends their flows.
	Read(flows []rsvp.Flow) ([]rsvp.Flow, error)
	// Close ends a Read.
	Close() error
}

// filter takes UDP and TCP to the ports, and all IPv6 with other headers. IP begins at an offset.
func filter(ports Ports, ip uint32) []bpf.Instruction {
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: ip, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 6, SkipTrue: 6},

		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 4, SkipTrue: 13},
		bpf.LoadMemShift{Off: ip},
		bpf.LoadAbsolute{Off: ip + 9, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: iphdr.UDP, SkipTrue: 6},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: iphdr.TCP, SkipTrue: 5},
		bpf.RetConstant{},

		bpf.LoadConstant{Dst: bpf.RegX, Val: 40},
		bpf.LoadAbsolute{Off: ip + 6, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: iphdr.UDP, SkipTrue: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: iphdr.TCP, SkipTrue: 3},

		bpf.LoadIndirect{Off: ip + 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: uint32(ports.First), SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: uint32(ports.Last), SkipTrue: 1},
		bpf.RetConstant{Val: ip + head},
		bpf.RetConstant{},
	}
}

// appendFlow leaves out RTCP (RFC 5761 §4). It goes to the port beside its stream's, and would take a booking as large.
func appendFlow(flows []rsvp.Flow, packet []byte) []rsvp.Flow {
	h, ok := iphdr.Parse(packet)
	if !ok {
		return flows
	}
	protocol, data := h.Protocol, h.Payload
	if h.IsFragment() {
		f := iphdr.ParseFragment(packet, &h)
		if !f.First {
			return flows
		}
		protocol, data = f.Protocol, f.Data
	}
	isRTCP := protocol == iphdr.UDP && len(data) >= 10 && data[8]>>6 == 2 && data[9] >= 192 && data[9] <= 223
	if len(data) < 4 || protocol != iphdr.UDP && protocol != iphdr.TCP || isRTCP {
		return flows
	}
	be := binary.BigEndian
	return append(flows, rsvp.Flow{Src: netip.AddrPortFrom(h.Src.Addr(), be.Uint16(data)), Dst: netip.AddrPortFrom(h.Dst.Addr(), be.Uint16(data[2:])), Protocol: protocol})
}
