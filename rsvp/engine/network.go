package engine

import (
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Packet is an RSVP message in its IP envelope.
type Packet struct {
	Src, Dst netip.Addr
	TTL      uint8
	DSCP     uint8
	ECN      ecn.Codepoint
	// Relayed says that a packet being sent is another node's.
	Relayed bool
	// Untrusted says that a received packet may be any host's. It then acknowledges only what
	// was sent to its source, and makes that the next hop only if the route says so too.
	Untrusted bool
	// Interface is the index of the interface that it came in by or goes out by.
	Interface int
	// Via is the next IP router of a packet that is to take the way of a flow's data, if there is one.
	Via netip.Addr
	// Size is the IP length of a received packet.
	Size units.Size
	// Message and Raw are only lent: they are valid until Receive or Send returns.
	Message *rsvp.Message
	// Raw, if set, is the message as it arrived, which a relayed packet goes on as.
	Raw []byte
}

// Neighbour returns the RSVP node that a received packet is from (RFC 2961 §4.5).
func (p *Packet) Neighbour() netip.Addr {
	if hop, ok := rsvp.Find[rsvp.Hop](p.Message); ok {
		return hop.Addr
	}
	return p.Src
}

// Route is the way to an address.
type Route struct {
	Interface int
	Source    netip.Addr // this node's address on that way
	// Via is the next IP router, if there is one and it is known.
	Via   netip.Addr
	Local bool       // the address is this node's own
	MTU   units.Size // or 0, if it is not known
}

// Network is how an Engine reaches other nodes.
type Network interface {
	Route(dst netip.Addr) (Route, bool)
	// Send may lose the packet, and may change its list of objects.
	Send(now time.Duration, p Packet)
}

// FlowRouter is a Network whose routes can go by more than the destination, as with
// policy rules or several next hops. It sends a packet by its Interface and Via.
type FlowRouter interface {
	// RouteFlow returns the way of a flow that comes in by an interface, or with 0 begins here.
	RouteFlow(flow rsvp.Flow, in int) (Route, bool)
}

func routeFlow(n Network, flow rsvp.Flow, in int) (Route, bool) {
	if router, ok := n.(FlowRouter); ok {
		return router.RouteFlow(flow, in)
	}
	return n.Route(flow.Dst.Addr())
}

// Onward returns the route by which a received packet is relayed. A Path goes the way of its data.
func (p *Packet) Onward(n Network) (Route, bool) {
	flow := rsvp.Flow{Src: netip.AddrPortFrom(p.Src, 0), Dst: netip.AddrPortFrom(p.Dst, 0)}
	session, _ := rsvp.Find[rsvp.Session](p.Message)
	if sender, _ := rsvp.Find[rsvp.SenderTemplate](p.Message); session.Dst.Addr() == p.Dst && sender.Src.Addr() == p.Src {
		flow = session.From(sender.Src)
	}
	if route, routed := n.Route(p.Dst); route.Local {
		return route, routed
	}
	return routeFlow(n, flow, p.Interface)
}

// Relay sends on a packet that was taken off its way to another node, without
// acting on it.
func (e *Engine) Relay(now time.Duration, p Packet) {
	route, ok := p.Onward(e.config.Network)
	if !ok || route.Local || p.TTL <= 1 {
		e.counters.Unmatched++
		return
	}
	e.counters.Relayed++
	p.TTL--
	p.Interface, p.Via, p.Relayed = route.Interface, route.Via, true
	e.config.Network.Send(now, p)
}

// envelope is a message of this node's own, before it has its objects.
type envelope struct {
	kind     rsvp.Type
	src, dst netip.Addr
	out      int
	via      netip.Addr
	ttl      uint8
}

// envelopeTo addresses a message to a node. Without a route it will not be sent.
func (e *Engine) envelopeTo(kind rsvp.Type, dst netip.Addr) envelope {
	route, ok := e.config.Network.Route(dst)
	if !ok {
		return envelope{}
	}
	return envelope{kind: kind, src: route.Source, dst: dst, out: route.Interface, ttl: InitialTTL}
}

func (e *Engine) send(now time.Duration, to envelope, objects []rsvp.Object) {
	if to.ttl == 0 {
		return
	}
	m := &e.sending
	*m = rsvp.Message{Type: to.kind, SendTTL: to.ttl, Objects: objects}
	if !e.config.NoReduction {
		m.Flags = rsvp.ReducesRefresh
	}
	e.counters.Sent++
	e.config.Network.Send(now, Packet{Src: to.src, Dst: to.dst, TTL: to.ttl, Interface: to.out, Via: to.via, Message: m})
}
