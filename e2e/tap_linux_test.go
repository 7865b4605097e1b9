package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/ecn"
)

// packet is an IP packet as gopacket reads it, and so not as loadgate does.
type packet struct {
	src, dst netip.Addr
	protocol layers.IPProtocol
	port     uint16 // the destination's, for UDP and TCP
	ecn      ecn.Codepoint
	dscp     uint8
	size     int
	// payload follows the IP header and any hop-by-hop options.
	payload []byte
}

// tap keeps the packets that cross a cable in one direction.
type tap struct {
	t       testing.TB
	mu      sync.Mutex
	packets []packet
}

// tap watches what one node sends to its neighbour, from now on, as it arrives there.
func (n *network) tap(from, to string) *tap {
	n.t.Helper()
	var socket *os.File
	n.in(to, func() {
		iface, err := net.InterfaceByName("to-" + from)
		must(n.t, err)
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		everything := binary.NativeEndian.Uint16(be.AppendUint16(nil, unix.ETH_P_ALL))
		must(n.t, err, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everything, Ifindex: iface.Index}))
		socket = os.NewFile(uintptr(fd), "tap")
	})
	n.t.Cleanup(func() { _ = socket.Close() })
	c := &tap{t: n.t}
	go func() {
		frame := make([]byte, 1<<17)
		for size, err := socket.Read(frame); err == nil; size, err = socket.Read(frame) {
			c.add(gopacket.NewPacket(frame[:size], layers.LayerTypeEthernet, gopacket.Default))
		}
	}()
	return c
}

func (c *tap) add(frame gopacket.Packet) {
	var p packet
	switch ip := frame.NetworkLayer().(type) {
	case *layers.IPv4:
		p = packet{protocol: ip.Protocol, ecn: ecn.Codepoint(ip.TOS & 3), dscp: ip.TOS >> 2, size: int(ip.Length), payload: ip.Payload}
	case *layers.IPv6:
		p = packet{protocol: ip.NextHeader, ecn: ecn.Codepoint(ip.TrafficClass & 3), dscp: ip.TrafficClass >> 2, size: 40 + int(ip.Length), payload: ip.Payload}
		if ip.HopByHop != nil {
			p.protocol = ip.HopByHop.NextHeader
		}
	default:
		return
	}
	src, dst := frame.NetworkLayer().NetworkFlow().Endpoints()
	p.src, _ = netip.AddrFromSlice(src.Raw())
	p.dst, _ = netip.AddrFromSlice(dst.Raw())
	if transport := frame.TransportLayer(); transport != nil && len(transport.LayerContents()) >= 4 {
		p.port = be.Uint16(transport.LayerContents()[2:])
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.packets = append(c.packets, p)
}

// seen returns the packets so far that are wanted.
func (c *tap) seen(wanted func(packet) bool) []packet {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.packets), func(p packet) bool { return !wanted(p) })
}

// await returns the wanted packets once there are so many.
func (c *tap) await(count int, what string, wanted func(packet) bool) (packets []packet) {
	c.t.Helper()
	eventually(c.t, func() error {
		packets = c.seen(wanted)
		if len(packets) < count {
			return fmt.Errorf("%d packets are %s; want %d", len(packets), what, count)
		}
		return nil
	})
	return packets
}

// toPort is for await and seen.
func toPort(port uint16) func(packet) bool { return func(p packet) bool { return p.port == port } }

// wantECN waits for some packets to a port, and checks that all or none are ECN-capable.
func (c *tap) wantECN(port uint16, capable bool) {
	c.t.Helper()
	for _, p := range c.await(20, fmt.Sprint("to port ", port), toPort(port)) {
		if p.ecn.Capable() != capable {
			c.t.Fatalf("a packet from %v to port %d has %v", p.src, port, p.ecn)
		}
	}
}
