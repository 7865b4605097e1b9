package datapath_test

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/bpf"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/datapath/nfqueue"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/rsvp"
)

var (
	datapaths = map[string]func(datapath.Plan) (datapath.Path, error){"bpf": bpf.Open, "nfqueue": nfqueue.Open}
	peer      = netip.MustParseAddr("198.18.1.2")
)

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// router is a namespace that forwards:  source ── in, out ── sink.
// Frames are written to source, and end at sink since they are not addressed to it.
type router struct {
	t                     testing.TB
	source, in, out, sink net.Interface
}

func newRouter(t testing.TB) *router {
	testenv.Namespace(t)
	must(t, netdev.SetSysctl("ipv4/ip_forward", "1"), netdev.SetSysctl("ipv6/conf/all/forwarding", "1"),
		netdev.SetSysctl("ipv4/conf/all/rp_filter", "0"), netdev.SetSysctl("ipv4/conf/default/rp_filter", "0"),
		netdev.SetSysctl("ipv6/conf/default/addr_gen_mode", "1"))
	testenv.Batch(t, "ip", `link add name source up type veth peer name in
link add name out up type veth peer name sink
link set dev in up
link set dev sink up
address add 198.18.1.1/24 dev out
address add 2001:db8:1::1/64 dev out nodad
neighbour add 198.18.1.2 lladdr 02:00:00:00:00:99 dev out
neighbour add 2001:db8:1::2 lladdr 02:00:00:00:00:99 dev out
route add 198.19.0.0/16 via 198.18.1.2
route add 2001:db8:2::/64 via 2001:db8:1::2
`)
	r := &router{t: t}
	for name, iface := range map[string]*net.Interface{"source": &r.source, "in": &r.in, "out": &r.out, "sink": &r.sink} {
		found, err := net.InterfaceByName(name)
		must(t, err)
		*iface = *found
	}
	return r
}

// start installs a data path, and returns it with the function that removes it.
func (r *router) start(name string, plan datapath.Plan) (path datapath.Path, stop func()) {
	plan.Log = slog.New(slog.DiscardHandler)
	path, err := datapaths[name](plan)
	must(r.t, err)
	ctx, cancel := context.WithCancel(r.t.Context())
	done := make(chan error, 1)
	go func() { done <- path.Run(ctx) }()
	return path, func() {
		cancel()
		must(r.t, <-done, path.Close())
	}
}

// socket reads the frames of one Ethernet type on an interface, and writes any.
func (r *router) socket(iface net.Interface, ethertype layers.EthernetType) int {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	must(r.t, err)
	r.t.Cleanup(func() { _ = unix.Close(fd) })
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, uint16(ethertype)))
	must(r.t, unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: iface.Index, Protocol: protocol}),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 5}))
	return fd
}

// frame returns a UDP packet with 18 bytes of payload: 60 bytes in all over IPv4.
func (r *router) frame(f rsvp.Flow, c ecn.Codepoint) []byte {
	ethernet := &layers.Ethernet{SrcMAC: r.source.HardwareAddr, DstMAC: r.in.HardwareAddr, EthernetType: layers.EthernetTypeIPv4}
	src, dst := f.Src.Addr().AsSlice(), f.Dst.Addr().AsSlice()
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TOS: uint8(c), TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: src, DstIP: dst}
	if f.Src.Addr().Is6() {
		ethernet.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, TrafficClass: uint8(c), HopLimit: 64, NextHeader: layers.IPProtocolUDP, SrcIP: src, DstIP: dst}
	}
	udp, buffer := &layers.UDP{SrcPort: layers.UDPPort(f.Src.Port()), DstPort: layers.UDPPort(f.Dst.Port())}, gopacket.NewSerializeBuffer()
	must(r.t, udp.SetNetworkLayerForChecksum(ip),
		gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ethernet, ip, udp, gopacket.Payload(make([]byte, 18))))
	return slices.Clone(buffer.Bytes())
}

func nthFlow(n int) rsvp.Flow {
	src := netip.AddrFrom4([4]byte{198, 18, 2, byte(1 + n/50_000)})
	return rsvp.Flow{Src: netip.AddrPortFrom(src, uint16(1024+n%50_000)), Dst: netip.MustParseAddrPort("198.19.0.1:5004"), Protocol: 17}
}
