package transport

import (
	"net/netip"
	"testing"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/rsvp/engine"
)

func TestSeizedPacketsWithoutRouterAlertGoOn(t *testing.T) {
	own, far := netip.MustParseAddr("198.18.0.2"), netip.MustParseAddr("198.18.3.2")
	route := func(dst netip.Addr) (engine.Route, bool) { return engine.Route{Local: dst == own}, true }
	for name, c := range map[string]struct {
		dst           netip.Addr
		alert, passes bool
		ttl, ttlAfter uint8
	}{
		"for this node": {own, false, false, 9, 0}, "with the alert": {far, true, false, 9, 0},
		"passing": {far, false, true, 9, 8}, "at its end": {far, false, true, 1, 0},
	} {
		packet := finishIPHeader(appendIPHeader(nil, &engine.Packet{Src: own, Dst: c.dst, TTL: c.ttl}, iphdr.RSVP, c.alert))
		d := fromIP(packet, 1)
		d.seized = packet
		next, passes := d.passing(route)
		if passes != c.passes || fromIP(next, 1).TTL != c.ttlAfter {
			t.Errorf("%s: %v, %x", name, passes, next)
		}
	}
}
