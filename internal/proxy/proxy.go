// Package proxy reserves for hosts that speak no RSVP (RFC 5945 and 5946). It stands between a gateway or a
// router and its network, and gives that node the messages that those hosts would send. So the trust boundary,
// policy and budgets apply as to any host. It is driven like an engine.Engine.
package proxy

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Node is a gateway or a router.
type Node interface {
	Receive(now time.Duration, p engine.Packet)
	Advance(now time.Duration)
	Deadline() time.Duration
	RoutesChanged(now time.Duration)
	// TspecOf returns zero for a flow with no path state.
	TspecOf(rsvp.Flow) rsvp.TokenBucket
}

// Site is where a Proxy runs.
type Site struct {
	Network engine.Network
	// Core lists a gateway's interfaces into the domain, behind which no host is answered for.
	Core []int
	// Block has a flow's packets dropped, or ends that.
	Block func(flow rsvp.Flow, blocked bool) error
	// Budget and MaxFlows bound the flows that are kept track of, refused ones too. Budget may be nil.
	Budget   *trust.Budget
	MaxFlows int
	Refresh  time.Duration
	Rand     *rand.Rand
	// Tell, if set, hears why a flow of a rule is not reserved.
	Tell func(rule string, flow rsvp.Flow, why error)
}

// Proxy is the Network of its Node, and is driven in that one's place.
type Proxy struct {
	Node
	site      Site
	receivers []netip.Prefix
	rules     []*rule
	calls     map[rsvp.Flow]*call
	bySender  map[netip.Addr]int
	timers    timers.Queue[*call]
	// later is what must wait until the node has returned.
	later []func(now time.Duration)
}

// New returns a Proxy for a valid config. Its Node must be set before it is driven.
func New(config Config, site Site) *Proxy {
	p := &Proxy{site: site, receivers: config.Receivers, calls: map[rsvp.Flow]*call{}, bySender: map[netip.Addr]int{}}
	for _, name := range config.names() {
		p.rules = append(p.rules, &rule{Rule: *config.Rules[name], name: name})
	}
	return p
}

// Receive handles a packet from the network.
func (p *Proxy) Receive(now time.Duration, packet engine.Packet) {
	p.giveWay(&packet)
	p.Node.Receive(now, packet)
	p.catchUp(now)
}

// Deadline returns when Advance is next due.
func (p *Proxy) Deadline() time.Duration {
	if len(p.later) > 0 {
		return 0
	}
	return min(p.Node.Deadline(), p.timers.Deadline())
}

// Advance does what is due.
func (p *Proxy) Advance(now time.Duration) {
	p.Node.Advance(now)
	p.catchUp(now)
	for t := p.timers.Expired(now); t != nil; t = p.timers.Expired(now) {
		p.review(now, t.Value)
		p.catchUp(now)
	}
}

func (p *Proxy) catchUp(now time.Duration) {
	for i := 0; i < len(p.later); i++ {
		p.later[i](now)
	}
	p.later = nil
}

// say gives the node a message as from a host.
func (p *Proxy) say(kind rsvp.Type, from, to netip.Addr, iface int, objects ...rsvp.Object) {
	m := &rsvp.Message{Type: kind, SendTTL: engine.InitialTTL, Objects: objects}
	p.later = append(p.later, func(now time.Duration) {
		p.Node.Receive(now, engine.Packet{Src: from, Dst: to, TTL: m.SendTTL, Interface: iface, Message: m})
	})
}

// Route implements engine.Network.
func (p *Proxy) Route(dst netip.Addr) (engine.Route, bool) { return p.site.Network.Route(dst) }

// RouteFlow implements engine.FlowRouter.
func (p *Proxy) RouteFlow(flow rsvp.Flow, in int) (engine.Route, bool) {
	if router, ok := p.site.Network.(engine.FlowRouter); ok {
		return router.RouteFlow(flow, in)
	}
	return p.Route(flow.Dst.Addr())
}

// Send implements engine.Network. It keeps back what is for the hosts that it stands for.
func (p *Proxy) Send(now time.Duration, packet engine.Packet) {
	own := !packet.Relayed && !slices.Contains(p.site.Core, packet.Interface)
	if !own || !p.hearAsSender(now, &packet) && !p.hearAsReceiver(&packet) {
		p.site.Network.Send(now, packet)
	}
}

// flowOf returns the one that a message is about, or the first.
func flowOf(m *rsvp.Message) rsvp.Flow {
	session, _ := rsvp.Find[rsvp.Session](m)
	if sender, named := rsvp.Find[rsvp.SenderTemplate](m); named {
		return session.From(sender.Src)
	}
	filter, _ := rsvp.Find[rsvp.FilterSpec](m)
	return session.From(filter.Src)
}
