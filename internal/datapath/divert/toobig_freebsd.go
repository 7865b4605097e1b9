package divert

import (
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/rtsock"
)

const forgetMTUsAfter, maxMTUs = 5 * time.Second, 1 << 16

// bouncer does a router's part of path MTU discovery.
type bouncer struct {
	routes      *rtsock.Socket
	icmp, icmp6 *net.IPConn // the last is nil if the machine has no IPv6
	mtus        map[netip.Addr]int
	forgotAt    time.Duration
	allowance   atbr.Bucket // a message counts as a byte
}

func openBouncer() (b *bouncer, err error) {
	const perSecond = 200 // as the kernel's own limit
	b = &bouncer{mtus: map[netip.Addr]int{}, allowance: atbr.NewBucket(clock.Now(), atbr.Spec{Rate: 8 * perSecond, Depth: perSecond})}
	b.routes, err = rtsock.Open()
	if err != nil {
		return nil, err
	}
	b.icmp, err = net.ListenIP("ip4:1", nil)
	if err != nil {
		return nil, errors.Join(err, b.routes.Close())
	}
	b.icmp6, _ = net.ListenIP("ip6:58", nil)
	return b, nil
}

func (b *bouncer) close() error {
	if b.icmp6 != nil {
		_ = b.icmp6.Close()
	}
	return errors.Join(b.icmp.Close(), b.routes.Close())
}

func (b *bouncer) Bounce(packet []byte) bool {
	h, ok := iphdr.Parse(packet)
	if !ok || !mustFit(packet) {
		return false
	}
	now, conn := clock.Now(), b.icmp
	mtu := b.mtuTo(now, h.Dst.Addr())
	if mtu == 0 || len(packet) <= mtu {
		return false
	}
	if h.Src.Addr().Is6() {
		conn = b.icmp6
	}
	if conn != nil && b.allowance.Conforms(now, 1, 1) {
		_, _ = conn.WriteToIP(tooBig(packet, mtu), &net.IPAddr{IP: h.Src.Addr().AsSlice()}) // the source will try again
	}
	return true
}

// mtuTo returns 0 if there is no route.
func (b *bouncer) mtuTo(now time.Duration, dst netip.Addr) int {
	if now-b.forgotAt >= forgetMTUsAfter || len(b.mtus) >= maxMTUs {
		clear(b.mtus)
		b.forgotAt = now
	}
	mtu, known := b.mtus[dst]
	if !known {
		route, _ := b.routes.Get(dst)
		mtu = route.MTU
		b.mtus[dst] = mtu
	}
	return mtu
}
