package transport

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// SendGauge sends a gauge with the addresses that it bears, which are not this node's.
// It takes its flow's route. If this node itself has several equal-cost next hops, the gauge's port chooses one.
func (c *Conn) SendGauge(_ time.Duration, p lcg.GaugePacket) {
	envelope := engine.Packet{Src: p.Src.Addr(), Dst: p.Dst.Addr(), TTL: engine.InitialTTL, DSCP: p.DSCP, ECN: p.ECN}
	c.out = appendUDP(appendIPHeader(c.out[:0], &envelope, iphdr.UDP, false), p.Src, p.Dst, p.Payload)
	var by exit
	if c.routes.byFlow(envelope.Dst) {
		by = exit{p.Route.Interface, p.Route.Via}
	}
	if hops := c.routes.nextHops(envelope.Dst); slices.Contains(hops, by) {
		by = hops[int(p.Src.Port())%len(hops)]
	}
	c.raw.write(finishIPHeader(c.out), envelope.Dst, by, true)
}

func appendUDP(b []byte, src, dst netip.AddrPort, payload []byte) []byte {
	be, start, length := binary.BigEndian, len(b), uint16(8+len(payload))
	b = be.AppendUint16(be.AppendUint16(be.AppendUint16(b, src.Port()), dst.Port()), length)
	b = append(append(b, 0, 0), payload...)
	pseudoHeader := be.AppendUint16(slices.Concat(src.Addr().AsSlice(), dst.Addr().AsSlice(), []byte{0, iphdr.UDP}), length)
	be.PutUint16(b[start+6:], cmp.Or(iphdr.Checksum(append(pseudoHeader, b[start:]...)), 0xffff)) // RFC 768
	return b
}
