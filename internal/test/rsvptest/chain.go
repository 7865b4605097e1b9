// Package rsvptest joins RSVP nodes by pretend links on a fake clock.
package rsvptest

import (
	"net/netip"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// Node is anything driven like an engine.
type Node interface {
	Receive(now time.Duration, p engine.Packet)
	Advance(now time.Duration)
	Deadline() time.Duration
}

// The interfaces of every node.
const (
	Left  = 1
	Right = 2
)

// Delay is the time that a packet takes from one node to the next.
const Delay = time.Millisecond

// Chain is a row of nodes. A nil node forwards IP but does not speak RSVP.
// Every message is encoded and parsed on its way.
type Chain struct {
	Nodes []Node
	Now   time.Duration
	// Sent lists every packet as it left its origin.
	Sent []Sent
	// Tamper, if set, sees each packet arrive at each node, and may change it.
	// If it returns false the packet is lost.
	Tamper func(at int, p *engine.Packet) bool

	// Echoes, if set, gives the extra delay of each copy of a packet that is sent.
	Echoes func() []time.Duration
	// Detour, if set, may change the routes that nodes are told.
	Detour func(at int, r *engine.Route)

	t        testing.TB
	inFlight []flight
}

// Sent is a packet with its origin.
type Sent struct {
	engine.Packet
	From int
	At   time.Duration
}

type flight struct {
	packet engine.Packet
	to     int
	due    time.Duration
}

// NewChain returns a chain of n nil nodes.
func NewChain(t testing.TB, n int) *Chain { return &Chain{Nodes: make([]Node, n), t: t} }

// Addr returns the address of node i.
func Addr(i int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, 0, byte(i + 1)}) }

// Flow returns a UDP flow between two nodes.
func Flow(from, to int, port uint16) rsvp.Flow {
	return rsvp.Flow{Src: netip.AddrPortFrom(Addr(from), port), Dst: netip.AddrPortFrom(Addr(to), 5004), Protocol: 17}
}

// Bucket returns a token bucket for a rate.
func Bucket(rate units.Rate) rsvp.TokenBucket { return rsvp.NewTokenBucket(rate, 1000, 64, 1500) }

// Network returns node i's view of the chain.
func (c *Chain) Network(i int) engine.Network { return network{c, i} }

type network struct {
	*Chain
	self int
}

func (n network) Route(dst netip.Addr) (engine.Route, bool) {
	route := engine.Route{Interface: Right, Source: Addr(n.self)}
	switch dst.Compare(route.Source) {
	case 0:
		route.Interface, route.Local = 0, true
	case -1:
		route.Interface = Left
	}
	if n.Detour != nil {
		n.Detour(n.self, &route)
	}
	return route, !dst.Less(Addr(0)) && dst.Less(Addr(len(n.Nodes)))
}

func (n network) Send(_ time.Duration, p engine.Packet) { n.Inject(n.self, p) }

// Inject sends a packet from node i.
func (c *Chain) Inject(i int, p engine.Packet) {
	c.t.Helper()
	p.Message = new(*p.Message)
	p.Message.Objects = slices.Clone(p.Message.Objects)
	c.Sent = append(c.Sent, Sent{p, i, c.Now})
	data, err := p.Message.MarshalBinary()
	if err == nil {
		p.Message, err = rsvp.Parse(data)
	}
	if err != nil {
		c.t.Fatalf("node %d sent a bad message: %v", i, err)
	}
	p.Size, p.Relayed = units.Size(20+len(data)), false
	if c.Echoes == nil {
		c.forward(i, p, 0)
		return
	}
	for _, late := range c.Echoes() {
		p.Message, _ = rsvp.Parse(data)
		c.forward(i, p, late)
	}
}

func (c *Chain) forward(from int, p engine.Packet, late time.Duration) {
	step := p.Dst.Compare(Addr(from))
	p.Interface = map[int]int{+1: Left, -1: Right}[step]
	if to := from + step; to >= 0 && to < len(c.Nodes) {
		f := flight{p, to, c.Now + Delay + late}
		c.inFlight = slices.Insert(c.inFlight, sort.Search(len(c.inFlight), func(i int) bool { return c.inFlight[i].due > f.due }), f)
	}
}

// Run lets time pass.
func (c *Chain) Run(d time.Duration) {
	c.t.Helper()
	end := c.Now + d
	for steps := 0; ; steps++ {
		next := c.deadline()
		if next > end {
			c.Now = end
			return
		}
		if steps > 1e6 {
			c.t.Fatal("the nodes never come to rest")
		}
		c.Now = max(c.Now, next)
		for len(c.inFlight) > 0 && c.inFlight[0].due <= c.Now {
			f := c.inFlight[0]
			c.inFlight = c.inFlight[1:]
			c.arrive(f.to, f.packet)
		}
		for _, n := range c.Nodes {
			if n != nil && n.Deadline() <= c.Now {
				n.Advance(c.Now)
			}
		}
	}
}

func (c *Chain) deadline() time.Duration {
	next := engine.Never
	if len(c.inFlight) > 0 {
		next = c.inFlight[0].due
	}
	for _, n := range c.Nodes {
		if n != nil {
			next = min(next, n.Deadline())
		}
	}
	return next
}

func (c *Chain) arrive(at int, p engine.Packet) {
	switch mine := p.Dst == Addr(at); {
	case c.Tamper != nil && !c.Tamper(at, &p):
	case c.Nodes[at] != nil && (mine || p.Message.Type.RouterAlert()):
		c.Nodes[at].Receive(c.Now, p)
	case !mine && p.TTL > 1:
		p.TTL--
		c.forward(at, p, 0)
	}
}

// SentBy returns the messages of one type that node i has sent.
func (c *Chain) SentBy(i int, t rsvp.Type) []Sent {
	return slices.DeleteFunc(slices.Clone(c.Sent), func(s Sent) bool { return s.From != i || s.Message.Type != t })
}
