package transport

import (
	"net"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// A hello is an Ack of nothing. It tells a host's first hop that a program listens over UDP, which the RFC
// leaves to be configured there. With a session it also asks for that one's Paths.

// maxHelloSources bounds the addresses that a host says it from.
const maxHelloSources = 8

func hello(objects ...rsvp.Object) *rsvp.Message {
	return &rsvp.Message{Type: rsvp.Ack, Flags: rsvp.ReducesRefresh, SendTTL: 1, Objects: objects}
}

func isBareHello(m *rsvp.Message) bool {
	_, acks := rsvp.Find[rsvp.MessageAck](m)
	_, solicits := rsvp.Find[rsvp.Session](m)
	return m.Type == rsvp.Ack && !acks && !solicits
}

// Hello goes to each first hop, and reports whether it knows of any. A session may have the
// unspecified address, for all of this host's; a zero one asks for no Paths.
func (c *Conn) Hello(now time.Duration, session rsvp.Session) (known bool) {
	for _, router := range c.firstHops() {
		known = true
		for _, own := range c.addressesTowards(router) {
			var objects []rsvp.Object
			if wanted := session.Dst.Addr(); wanted == own || wanted.IsUnspecified() {
				objects = append(objects, rsvp.Session{Dst: netip.AddrPortFrom(own, session.Dst.Port()), Protocol: session.Protocol})
			}
			if router.via.IsLoopback() {
				own = router.via
			}
			if objects != nil || c.options.OverUDP {
				c.Send(now, engine.Packet{Src: own, Dst: router.via, TTL: 1, Interface: router.iface, Message: hello(objects...)})
			}
		}
	}
	return known
}

func (c *Conn) firstHops() []exit {
	switch router := c.options.Router; {
	case !router.IsValid():
		return c.routes.kernel.routers()
	case router.IsLoopback():
		return []exit{{via: loopback4}, {via: netip.IPv6Loopback()}}
	default:
		route, _ := c.Route(router)
		return []exit{{route.Interface, router}}
	}
}

// addressesTowards returns this host's global ones on the link to a router: on any link, for a router on this machine.
func (c *Conn) addressesTowards(router exit) (own []netip.Addr) {
	addrs, _ := net.InterfaceAddrs() // with none, nothing is said
	if iface := c.routes.iface(router.iface); iface.Index != 0 {
		addrs, _ = iface.Addrs()
	}
	for _, a := range addrs {
		if prefix, ok := a.(*net.IPNet); ok && prefix.IP.IsGlobalUnicast() && addrOf(prefix.IP).Is4() == router.via.Is4() {
			own = append(own, addrOf(prefix.IP))
		}
	}
	return own[:min(len(own), maxHelloSources)]
}
