package trust

import (
	"net/netip"
	"slices"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// judgeSource takes only the packet's source address and its interface as given.
func (b *Boundary) judgeSource(p *engine.Packet, m *message) Reason {
	downstream := m.kind == rsvp.Path || m.kind == rsvp.PathTear // which bear the sender's address
	switch route, _ := b.Network.Route(p.Src); {
	case b.Host && route.Local:
		return admitted // another program here
	case m.hop != m.firstHop, !downstream && m.hop.IsValid() && m.hop != p.Src:
		return ForgedHop
	case !b.behind(p.Interface, p.Neighbour()):
		return WrongSide
	}
	switch m.kind {
	case rsvp.Path, rsvp.PathTear:
		return b.judgeSender(p, m)
	case rsvp.Resv, rsvp.ResvTear, rsvp.PathErr:
		return b.judgeReceiver(p, m)
	case rsvp.ResvConf:
		return b.judgeConfirmation(p, m)
	case rsvp.Ack: // with a session, it asks for that one's Paths
		if receiver := m.session.Dst.Addr(); receiver.IsValid() && !b.speaksFor(p, receiver) {
			return NoStanding
		}
	}
	return admitted // the engine takes a ResvErr, an Ack or a summary only from the hop that it concerns
}

// behind reports whether an address is reached by an interface. The node's own lie behind its loopback.
func (b *Boundary) behind(iface int, addr netip.Addr) bool {
	route, routed := b.Network.Route(addr)
	if b.Host || routed && !route.Local && route.Interface == iface {
		return true
	}
	if route.Local {
		loopback, _ := b.Network.Route(netip.AddrFrom4([4]byte{127, 0, 0, 1}))
		return loopback.Local && loopback.Interface == iface
	}
	return slices.ContainsFunc(b.State.RoutesTo(addr), func(r engine.Route) bool { return r.Interface == iface })
}

// speaksFor reports whether a packet's source is a host itself, or the next router towards it.
// From the core it is neither: any host of any edge can have forged it.
func (b *Boundary) speaksFor(p *engine.Packet, host netip.Addr) bool {
	if slices.Contains(b.Core, p.Interface) {
		return false
	}
	if p.Src == host {
		return true
	}
	route, _ := b.Network.Route(host)
	return route.Via == p.Src || route.Local && p.Src.IsLoopback() ||
		slices.ContainsFunc(b.State.RoutesTo(host), func(r engine.Route) bool { return r.Via == p.Src })
}

// judgeSender is for a Path or a PathTear.
func (b *Boundary) judgeSender(p *engine.Packet, m *message) Reason {
	sender := m.sender.Addr()
	back, _ := b.Network.Route(sender)
	holder, held := b.State.PrevHop(m.session.From(m.sender))
	switch {
	case !b.Host && (back.Local != p.Src.IsLoopback() || slices.Contains(b.Core, back.Interface)):
		return WrongSide
	// Routes may be asymmetric, but a sender that turns up on another side displaces nobody.
	case held && holder != m.hop && !b.behind(p.Interface, sender):
		return WrongSide
	case b.speaksFor(p, sender), held && holder == p.Src:
	case !b.Host || held:
		return NoStanding
	}
	// Only a router that has sent the message on is known to be the hop that it names.
	// Anybody else could otherwise number, refresh and acknowledge in that hop's name.
	if to, routed := b.Network.Route(p.Dst); m.hop != p.Src && !b.Host && (back.Via != m.hop || !routed || to.Local) {
		p.Message.Flags &^= rsvp.ReducesRefresh
		p.Message.Objects = slices.DeleteFunc(p.Message.Objects, isReduction)
	}
	return admitted
}

// judgeReceiver is for the messages that travel towards a sender. A receiver may answer from another
// of its addresses, or lie behind RSVP routers. So a stranger is heard too, unless it would come between.
func (b *Boundary) judgeReceiver(p *engine.Packet, m *message) Reason {
	receiver := m.session.Dst.Addr()
	if !b.behind(p.Interface, receiver) {
		return WrongSide
	}
	if b.speaksFor(p, receiver) || m.kind == rsvp.ResvTear { // a tear ends only its source's own request
		return admitted
	}
	holders := b.State.NextHops(m.session)
	alone := !slices.ContainsFunc(holders, func(holder netip.Addr) bool { return holder != p.Src })
	switch {
	case m.kind == rsvp.Resv && (alone || slices.Contains(holders, p.Src)):
	case m.kind == rsvp.PathErr && alone && len(holders) > 0:
	// A router further on may refuse a Path. But an ingress drops the packets of a flow that it hears is terminated.
	case m.kind == rsvp.PathErr && alone && m.fault.Code != rsvp.CodePreempted && !slices.Contains(b.Core, p.Interface):
	default:
		return NoStanding
	}
	return admitted
}

// judgeConfirmation lets one through from the previous hop of the flows that it is about.
func (b *Boundary) judgeConfirmation(p *engine.Packet, m *message) Reason {
	holds := func(sender netip.AddrPort) bool {
		holder, held := b.State.PrevHop(m.session.From(sender))
		return held && (holder == p.Src || b.speaksFor(p, sender.Addr()) && b.behind(p.Interface, holder))
	}
	var named []netip.AddrPort
	for _, o := range p.Message.Objects {
		if filter, ok := o.(rsvp.FilterSpec); ok {
			named = append(named, filter.Src)
		}
	}
	toReceiver, _ := b.Network.Route(m.session.Dst.Addr())
	switch {
	case m.confirm != m.session.Dst.Addr() && !b.behind(toReceiver.Interface, m.confirm):
		return WrongSide
	case len(named) > engine.MaxExplicit:
		return TooLarge
	case len(named) == 0 && slices.ContainsFunc(b.State.Senders(m.session), holds), len(named) > 0 && !slices.ContainsFunc(named, func(s netip.AddrPort) bool { return !holds(s) }):
		return admitted
	}
	return NoStanding
}
