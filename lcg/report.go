package lcg

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// notePeer notes a packet from the core, and returns the peer that sent it, if any.
func (g *Gateway) notePeer(now time.Duration, packet engine.Packet, reported bool) *peer {
	m := packet.Message
	addr := packet.Neighbour()
	_, classic := rsvp.Find[rsvp.Session](m)
	path := m.Type == rsvp.Path && classic
	p := g.peers[addr]
	if p == nil && (path || reported || classic && m.Type == rsvp.Resv) && addr.IsGlobalUnicast() {
		p, _ = g.peer(now, addr) // without room for it, its requests are refused
	}
	if p == nil {
		return nil
	}
	p.lastHeard = now
	// A Path takes the way of the data; other messages probably do (§4.1).
	if (path || p.watched == 0 || p.hops == 0) && m.SendTTL >= packet.TTL {
		p.hops = m.SendTTL - packet.TTL
	}
	if packet.ECN.Capable() && g.config.Controls(packet.DSCP) {
		p.proven, p.token = true, cmp.Or(g.tokenIn(m), p.token)
		g.observe(now, p, packet.Size, packet.ECN)
	}
	return p
}

// observe counts a packet of signalling. One stands for all that are read at the same instant.
func (g *Gateway) observe(now time.Duration, p *peer, size units.Size, c ecn.Codepoint) {
	if now >= p.observeFrom {
		p.observeFrom = now + 1
		g.datapath.Observe(now, p.addr, size, c)
	}
}

// acceptReports takes those in a message from a peer, which may be nil.
func (g *Gateway) acceptReports(now time.Duration, from *peer, packet engine.Packet, report rsvp.LoadReport) {
	precongestion, hasPCN := rsvp.Find[rsvp.PCNReport](packet.Message)
	var w *way
	if from != nil && report.Sane() && precongestion.Sane() && (hasPCN || !g.config.UsesPCN()) {
		w = from.way(packet.Dst)
	}
	if w == nil {
		g.counters.ReportsIgnored++
		return
	}
	g.counters.Reports++
	w.accept(now, report)
	if hasPCN && w == g.mainWay(now, from) {
		g.acceptPCN(now, from, precongestion)
	}
	g.acceptGauge(now, from, packet.Message)
	if w.read() {
		w.compareMarks(now, report)
	}
}

// followPath keeps the data path told which peer each flow comes from.
func (g *Gateway) followPath(now time.Duration, e engine.Event) {
	if e.Kind != engine.PathChanged && e.Kind != engine.PathRemoved {
		return
	}
	g.timePath(now, e)
	delete(g.takeover.Watched, e.Flow)
	if p := g.peers[g.datapath.Unwatch(e.Flow)]; p != nil {
		p.watched--
		if e.Kind == engine.PathRemoved || e.PrevHop != p.addr {
			p.terminator.Forget(e.Flow)
		}
	}
	if e.Kind == engine.PathRemoved && g.blocked[e.Flow] {
		delete(g.blocked, e.Flow)
		_ = g.datapath.Block(e.Flow, false) // only blocking takes room
	}
	if e.Kind == engine.PathRemoved || !g.isCore(e.Interface) {
		return
	}
	p := g.peers[e.PrevHop]
	if p == nil || g.datapath.Watch(e.Flow, p.addr) != nil {
		g.counters.Unwatched++
		return
	}
	p.watched++
}

func (g *Gateway) sample(now time.Duration, p *peer) Sample {
	if now >= p.sampleFrom {
		p.sample, p.sampleFrom = g.datapath.Sample(now, p.addr), now+1
	}
	return p.sample
}

func (g *Gateway) observed(now time.Duration, p *peer) rsvp.LoadReport {
	s := g.sample(now, p)
	return rsvp.LoadReport{
		Enterprise: g.config.Enterprise, Hops: p.hops,
		Packets: uint32(s.Packets), Marks: uint32(s.Marks), Bytes: s.Bytes, Interval: s.Interval,
	}
}

func (g *Gateway) sendLoad(now time.Duration, p *peer, reading ...rsvp.Object) {
	p.lastSent = now
	route, ok := g.network.Route(p.addr)
	if !ok {
		return
	}
	egress{g}.Send(now, engine.Packet{
		Src: route.Source, Dst: p.addr, TTL: engine.InitialTTL, Interface: route.Interface,
		Message: &rsvp.Message{Type: rsvp.Load, SendTTL: engine.InitialTTL, Objects: append([]rsvp.Object{rsvp.Hop{Addr: route.Source}}, reading...)},
	})
}

// egress is the Gateway as its engine's Network. It adds the reports.
type egress struct{ *Gateway }

func (g egress) Route(dst netip.Addr) (engine.Route, bool) { return g.network.Route(dst) }

func (g egress) RouteFlow(flow rsvp.Flow, in int) (engine.Route, bool) {
	if router, ok := g.network.(engine.FlowRouter); ok {
		return router.RouteFlow(flow, in)
	}
	return g.network.Route(flow.Dst.Addr())
}

func (g egress) Send(now time.Duration, packet engine.Packet) {
	m := packet.Message
	switch {
	case packet.Relayed:
		if g.config.Controls(packet.DSCP) {
			packet.ECN = ecn.NotECT
		}
	case g.isCore(packet.Interface):
		g.prepareForCore(now, &packet)
	case m.Type == rsvp.Load:
		return // a report never leaves the domain
	}
	g.network.Send(now, packet)
}

func (g *Gateway) prepareForCore(now time.Duration, packet *engine.Packet) {
	m := packet.Message
	if g.config.DSCP != nil {
		packet.DSCP = *g.config.DSCP
	}
	switch {
	case m.Type == rsvp.PathTear && g.config.Termination != pcn.None:
		return // the tears of terminated flows would count as more overload, and end yet more flows
	case !g.boundary.Protects(now, packet):
		g.counters.Demoted++
		g.vouch(now, packet)
		return
	}
	packet.ECN = ecn.ECT0
	p := g.peers[packet.Dst]
	if p == nil || m.Type != rsvp.Resv && m.Type != rsvp.Load {
		return
	}
	p.lastSent = now
	if g.usesGauges() && !slices.ContainsFunc(m.Objects, isReport) {
		m.Objects = insertBeforeStyle(m.Objects, gauge.Report{Enterprise: g.config.Enterprise}.Object())
	}
	m.Objects = insertBeforeStyle(m.Objects, g.observed(now, p))
	if g.config.UsesPCN() {
		m.Objects = insertBeforeStyle(m.Objects, g.pcnReport(now, p))
	}
	if now < p.announceUntil {
		m.Objects = insertBeforeStyle(m.Objects, g.tokenObject())
	}
}

func isReport(o rsvp.Object) bool { return o.Kind().Class == rsvp.ClassLoadReport }

// insertBeforeStyle keeps STYLE and the flow descriptors last (RFC 2205 §3.1.4).
func insertBeforeStyle(objects []rsvp.Object, o rsvp.Object) []rsvp.Object {
	at := slices.IndexFunc(objects, func(o rsvp.Object) bool { return o.Kind().Class == rsvp.ClassStyle })
	if at < 0 {
		at = len(objects)
	}
	return slices.Insert(objects, at, o)
}
