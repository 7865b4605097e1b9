package bpf

import (
	"encoding/binary"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/rsvp"
)

var (
	be          = binary.BigEndian
	ethernet    = net.Interface{Index: 2, MTU: 1500, HardwareAddr: make(net.HardwareAddr, 6)}
	kernelTypes = btf.NewCache()
)

// boot is the time of the first packet. The kernel's clock is never near 0.
const boot = time.Hour

func testLoader(t testing.TB, dscp *uint8) loader {
	t.Helper()
	testenv.Root(t)
	return loader{underTest: true, exact: true, dscp: dscp, kernelTypes: kernelTypes}
}

// shape describes an IP packet.
type shape struct {
	flow       rsvp.Flow
	size       int // at least what the headers take
	dscp, ttl  uint8
	ecn        ecn.Codepoint
	extensions int // of 8 bytes: IPv4 options, or IPv6 headers
	fragment   bool
	// A fragment is the first unless it is later. Its datagram has an id, and a length in its UDP header.
	later      bool
	id, length uint16
}

func (s shape) bytes() []byte {
	transport := be.AppendUint16(be.AppendUint16(nil, s.flow.Src.Port()), s.flow.Dst.Port())
	transport = append(be.AppendUint16(transport, s.length), 0, 0, 0, 0, 0, 0, 5<<4, 0, 0, 0, 0, 0, 0, 0) // as TCP, no options
	addresses, class := slices.Concat(s.flow.Src.Addr().AsSlice(), s.flow.Dst.Addr().AsSlice()), s.dscp<<2|uint8(s.ecn)
	offset := map[bool]uint16{true: 185}[s.later]
	pad := func(b []byte) []byte { return append(b, make([]byte, max(s.size-len(b), 0))...) }
	if s.flow.Src.Addr().Is4() {
		head := []byte{byte(0x45 + 2*s.extensions), class, 0, 0, 0, 0, 0, 0, s.ttl, s.flow.Protocol, 0, 0}
		b := pad(slices.Concat(head, addresses, slices.Repeat([]byte{1}, 8*s.extensions), transport))
		be.PutUint16(b[2:], uint16(len(b)))
		if s.fragment {
			be.PutUint32(b[4:], uint32(s.id)<<16|0x2000|uint32(offset))
		}
		be.PutUint16(b[10:], iphdr.Checksum(b[:20+8*s.extensions]))
		return b
	}
	next := s.flow.Protocol
	wrap := func(kind uint8) { transport, next = slices.Concat([]byte{next, 0, 0, 0, 0, 0, 0, 0}, transport), kind }
	if s.fragment {
		wrap(44)
		be.PutUint16(transport[2:], offset<<3|1)
		be.PutUint16(transport[6:], s.id)
	}
	for i := range s.extensions {
		wrap([]uint8{60, 43, 0}[i%3])
	}
	b := pad(slices.Concat([]byte{0x60 | class>>4, class<<4 | 0xa, 0xbc, 0xde, 0, 0, next, s.ttl}, addresses, transport))
	be.PutUint16(b[4:], uint16(len(b)-40))
	return b
}

// envelope is how a packet reaches a program.
type envelope struct {
	in      int // the interface that it came by
	tags    int
	gsoSize int
	padding int
	gatewayConditions
}

// run returns the IP packet as the program leaves it, or nil if it is dropped.
func run(t testing.TB, loaded *ebpf.Collection, program string, packet []byte, e envelope) []byte {
	t.Helper()
	frame := slices.Concat(make([]byte, 12), slices.Repeat([]byte{0x81, 0, 0, 7}, e.tags), []byte{0x08, 0})
	if packet[0]>>4 == 6 {
		be.PutUint16(frame[len(frame)-2:], 0x86dd)
	}
	var skb [48]uint32 // struct __sk_buff
	skb[9], skb[44] = uint32(e.in), uint32(e.gsoSize)
	options := ebpf.RunOptions{Data: slices.Concat(frame, packet, make([]byte, e.padding)), Context: skb[:]}
	options.DataOut = make([]byte, len(options.Data))
	if err := loaded.Variables["given"].Set(&e.gatewayConditions); err != nil {
		t.Fatal(err)
	}
	switch result, err := loaded.Programs[program].Run(&options); {
	case err != nil:
		t.Fatalf("%s on %x: %v", program, packet, err)
	case result == 2:
		return nil
	case int32(result) != -1:
		t.Fatalf("%s returned %d, which would hide the packet from other filters", program, result)
	}
	return options.DataOut[len(frame):][:len(packet)]
}

func at(now time.Duration) envelope {
	return envelope{in: 1, gatewayConditions: gatewayConditions{Now: uint64(now)}}
}

// ecnOf returns "dropped", or the name of the codepoint.
func ecnOf(packet []byte) string {
	if packet == nil {
		return "dropped"
	}
	h, _ := iphdr.Parse(packet)
	return h.ECN.String()
}

func skipIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short is for the race detector, under which this takes minutes in one goroutine")
	}
}
