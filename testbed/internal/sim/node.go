package sim

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

// node is a machine. It implements traffic.Network.
type node struct {
	*world
	*scenario.Node
	ways [][]*port // by the Index of the destination

	// A host or a gateway has a machine; an internal node only forwards.
	machine transport.Machine
	host    *traffic.Host
	gateway *lcg.Gateway
	table   *lcg.Table
	timer   timer
	// A proxy, if there is one, is the machine, and has these flows dropped.
	proxy   *proxy.Proxy
	blocked map[rsvp.Flow]bool

	// These hold the packets being handled, which spares allocating each.
	incoming, outgoing packet
}

func (n *node) init() (err error) {
	site := lcg.Site{Network: n, SendGauge: n.sendGauge}
	for i, p := range n.Ports {
		if err := n.ports[p].init(n, i+1); err != nil {
			return err
		}
		if p.Core {
			site.Core = append(site.Core, i+1)
		} else {
			site.Edge = append(site.Edge, i+1)
		}
	}
	n.timer.Value = n
	if c := n.scenario.Proxy(n.Node); c.InUse() {
		site.Network = n.newProxy(c, site.Core)
	}
	switch s := n.scenario; {
	case s.IsRouter(n.Node):
		n.drive(n.newRouter(site.Network))
	case n.Role == scenario.Host:
		n.host = traffic.NewHost(s, n.Name, n)
		n.machine = n.host
		n.rearm()
	case n.Role == scenario.Gateway:
		n.table = lcg.NewTable(s.Control)
		site.Datapath, site.Rand = n.table, s.Rand("rsvp "+n.Name)
		n.gateway, err = lcg.New(s.Control, site)
		n.drive(n.gateway)
	}
	return err
}

func (n *node) newProxy(c proxy.Config, core []int) *proxy.Proxy {
	s := n.scenario
	if s.IsRouter(n.Node) {
		core = nil
	}
	n.blocked = map[rsvp.Flow]bool{}
	n.proxy = proxy.New(c, proxy.Site{
		Network: n, Core: core, MaxFlows: s.Control.MaxFlows, Refresh: s.Control.Refresh, Rand: s.Rand("proxy " + n.Name),
		Block: func(flow rsvp.Flow, blocked bool) error {
			delete(n.blocked, flow)
			if blocked {
				n.blocked[flow] = true
			}
			return nil
		},
	})
	return n.proxy
}

func (n *node) drive(machine proxy.Node) {
	n.machine = machine
	if n.proxy != nil {
		n.proxy.Node, n.machine = machine, n.proxy
	}
}

// sight shows the proxy a data packet, and reports whether that goes on.
func (n *node) sight(p *packet, in *port) bool {
	if p.receive != nil && (!in.Core || n.gateway == nil) {
		n.proxy.Sight(n.now, p.flow, in.index)
		n.rearm()
	}
	return !n.blocked[p.flow]
}

func (n *node) newRouter(network engine.Network) *intserv.Router {
	c, links := n.scenario.Control, map[int]*intserv.Link{}
	var rules trust.Rules
	for _, p := range n.Ports {
		if p.Peer.Node.Role != scenario.Host {
			rules.Trusted = append(rules.Trusted, n.ports[p].index)
		}
		link := &intserv.Link{}
		links[n.ports[p].index] = link
		if p.Link != nil {
			link.Reservable, link.Scheduler = units.Rate(c.Threshold*float64(p.Link.Rate)), n.ports[p].classes
		}
	}
	return intserv.New(intserv.Config{
		Network: network, Rand: n.scenario.Rand("rsvp " + n.Name), Links: links, Rules: rules, Refresh: c.Refresh, NoReduction: !c.RefreshReduction, MaxFlows: c.MaxFlows,
	})
}

// toward returns the way out for a channel's packets, or nil.
func (n *node) toward(c *channel) *port {
	switch ways := n.ways[c.dst.Index]; len(ways) {
	case 0:
		return nil
	case 1:
		return ways[0]
	default: // each node divides the flows differently
		return ways[(c.hash*(2*uint64(n.Index)+1)>>32)%uint64(len(ways))]
	}
}

func (n *node) fire() {
	n.machine.Advance(n.now)
	n.rearm()
}

// rearm follows every call into the machine.
func (n *node) rearm() { n.events.Set(&n.timer, max(n.machine.Deadline(), n.now)) }

func (n *node) arrive(p *packet, in *port) {
	switch {
	case p.dst == n && p.receive != nil:
		p.receive(p)
	case p.isGauge && n.gateway != nil:
		n.gateway.ReceiveGauge(n.now, lcg.GaugePacket{Src: p.flow.Src, Dst: p.flow.Dst, DSCP: p.dscp, ECN: p.ecn, Size: units.Size(p.size), Payload: p.message})
		n.rearm()
	case p.isGauge && p.dst == n: // its route has left the domain by no gateway
	case p.dst == n || p.routerAlert && n.machine != nil:
		n.receiveRSVP(p, in)
	case n.proxy != nil && !n.sight(p, in):
	case p.ttl > 1:
		p.ttl--
		if out := n.toward(p.channel); out != nil && (n.table == nil || n.crossEdge(p, in, out)) {
			out.send(p)
		}
	}
}

// crossEdge is a gateway's data path. It reports whether the packet goes on.
func (n *node) crossEdge(p *packet, in, out *port) bool {
	view := lcg.Packet{Flow: p.flow, Size: units.Size(p.size), DSCP: p.dscp ^ p.rewritten, ECN: p.ecn}
	if in.Core && n.table.Leave(n.now, &view) && n.scenario.Control.Termination.ByMarks() {
		n.gateway.Marked(n.now, view.Flow, view.Size)
		n.rearm()
	}
	forward := !out.Core || n.table.Enter(n.now, &view)
	p.ecn, p.rewritten = view.ECN, view.DSCP^p.dscp
	return forward
}

func (n *node) receiveRSVP(p *packet, in *port) {
	message, err := rsvp.Parse(p.message)
	if err != nil {
		n.err = cmp.Or(n.err, fmt.Errorf("%s received RSVP: %w", n.Name, err))
		return
	}
	n.machine.Receive(n.now, engine.Packet{
		Src: p.flow.Src.Addr(), Dst: p.flow.Dst.Addr(), TTL: p.ttl, DSCP: p.dscp, ECN: p.ecn,
		Interface: in.index, Size: units.Size(p.size), Message: message,
	})
	n.rearm()
}

func (n *node) nodeAt(addr netip.Addr) *node {
	if p := n.scenario.Network.Owner(addr); p != nil {
		return n.nodes[p.Node.Index]
	}
	return nil
}

func (n *node) Route(addr netip.Addr) (engine.Route, bool) {
	switch dst := n.nodeAt(addr); {
	case dst == n:
		return engine.Route{Source: addr, Local: true}, true
	case dst != nil && len(n.ways[dst.Index]) > 0:
		out := n.ways[dst.Index][0]
		return engine.Route{Interface: out.index, Source: out.Addr, Via: out.Peer.Addr}, true
	}
	return engine.Route{}, false
}

func (n *node) Send(_ time.Duration, p engine.Packet) {
	data, err := p.Message.MarshalBinary()
	if err != nil {
		n.err = cmp.Or(n.err, fmt.Errorf("%s sent RSVP: %w", n.Name, err))
		return
	}
	c := &channel{
		flow: rsvp.Flow{Src: netip.AddrPortFrom(p.Src, 0), Dst: netip.AddrPortFrom(p.Dst, 0), Protocol: iphdr.RSVP},
		dscp: p.DSCP, dst: n.nodeAt(p.Dst), message: data, routerAlert: p.Message.Type.RouterAlert(),
	}
	size := 20 + len(data)
	if c.routerAlert {
		size += 4
	}
	n.emit(&packet{channel: c, sent: n.now, size: int32(size), ecn: p.ECN, ttl: p.TTL})
}

func (n *node) sendGauge(_ time.Duration, p lcg.GaugePacket) {
	c := &channel{
		flow: rsvp.Flow{Src: p.Src, Dst: p.Dst, Protocol: iphdr.UDP},
		dscp: p.DSCP, dst: n.nodeAt(p.Dst.Addr()), message: bytes.Clone(p.Payload), isGauge: true,
		hash: rand.NewPCG(uint64(p.Src.Port()), uint64(n.Index)).Uint64(),
	}
	n.emit(&packet{channel: c, sent: n.now, size: int32(stream.Headers(p.Dst.Addr())) + int32(len(p.Payload)), ecn: p.ECN, ttl: dataTTL})
}

// emit sends a packet of the node's own.
func (n *node) emit(p *packet) {
	if out := n.toward(p.channel); out != nil {
		out.send(p)
	}
}

func (n *node) newChannel(class *scenario.Traffic, flow rsvp.Flow, receive func(*packet)) *channel {
	dscp, _ := class.Marking()
	return &channel{flow: flow, dscp: dscp, dst: n.nodeAt(flow.Dst.Addr()), receive: receive, hash: n.hashes.Uint64()}
}

const dataTTL = 255
