// Package transport carries RSVP over raw IP and UDP, and drives a state machine
// with real packets and real time.
package transport

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/transport/integrity"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// socketBuffer holds a burst of some thousand messages.
const socketBuffer = 8 << 20

// Options say what a Conn hears and how it speaks.
type Options struct {
	// Transit makes it a router's. It also gets the packets in transit with Router
	// Alert, which then go no further.
	Transit bool
	// Served are its interfaces. A route by one that has been made anew counts as none:
	// flows would give up their reservations to follow it to what looks like another link.
	Served []net.Interface
	// UDPOn lists the interfaces on which a router also takes UDP. It answers so
	// to the hosts that have used it, and to those in UDPHosts.
	UDPOn    []int
	UDPHosts []netip.Prefix
	// OverUDP makes it a host's that uses UDP alone, which needs no privilege.
	// Router is its first hop; if that is not set, the routing table's is taken.
	// A loopback address names the router on this machine, for both versions of IP.
	OverUDP bool
	Router  netip.Addr

	// Core lists a gateway's interfaces into the domain.
	Core []int
	// Trusted lists the interfaces on which a router takes a neighbour to be the hop that it names.
	Trusted []int
	// Keys may be nil.
	Keys *integrity.File
	// MaxRate, if set, is the most messages a second taken from one source.
	MaxRate int
	// Dropped, if set, hears of each message that was its sender's fault, by the name of its counter.
	Dropped func(reason string, source netip.Addr, iface int)
}

// Conn is a node's RSVP sockets. It implements engine.Network, for use inside a Driver's Do.
type Conn struct {
	options Options
	raw     *rawSockets // nil over UDP
	udp     *udpSockets // nil if there is no UDP
	routes  *routeCache
	screen
	reassembler
	out      []byte
	counters Counters
}

// Counters tell of packets that never reached the state machine, or the wire.
type Counters struct {
	Malformed uint64 `json:"malformed"`
	// TooFast messages were beyond their source's rate.
	TooFast uint64 `json:"too_fast"`
	// These failed the integrity check.
	Unsigned uint64 `json:"unsigned"`
	WrongKey uint64 `json:"wrong_key"`
	Replayed uint64 `json:"replayed"`
	// Handshake messages were part of one, or had to wait for one.
	Handshake uint64 `json:"handshake"`
	Unsent    uint64 `json:"unsent"`
}

// Open opens the sockets. Without the privilege for raw ones, the error wraps os.ErrPermission.
func Open(options Options) (c *Conn, err error) {
	c = &Conn{options: options, screen: newScreen(options.Keys)}
	c.routes, err = newRouteCache(options.Served)
	if err != nil {
		return nil, fmt.Errorf("open the routing table: %w", err)
	}
	if !options.OverUDP {
		c.raw, err = openRaw(options.Transit)
	}
	if err == nil && (options.OverUDP || len(options.UDPOn) > 0) {
		c.udp, err = openUDP(options.OverUDP)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// source is a socket that is read.
type source interface {
	// read waits for datagrams, which are valid until the next call.
	read() ([]datagram, error)
	SetReadDeadline(time.Time) error
	Close() error
}

func (c *Conn) sources() (all []source) {
	if c.raw != nil {
		all = append(all, c.raw.sources...)
	}
	if c.udp != nil {
		all = append(all, c.udp.sources()...)
	}
	return all
}

// Close closes the sockets.
func (c *Conn) Close() error {
	if c.raw != nil {
		c.raw.closeSenders()
	}
	err := c.routes.close()
	for _, s := range c.sources() {
		err = errors.Join(err, s.Close())
	}
	return err
}

// Counters returns the counts so far.
func (c *Conn) Counters() Counters {
	counters := c.counters
	counters.Unsent += c.flush()
	return counters
}

func (c *Conn) flush() (lost uint64) {
	if c.raw == nil {
		return 0
	}
	return c.raw.flush()
}

// InterfaceName returns "" for an interface that is not there.
func (c *Conn) InterfaceName(index int) string { return c.routes.name(index) }

// Route implements engine.Network.
func (c *Conn) Route(dst netip.Addr) (engine.Route, bool) { return c.routes.get(dst) }

// RouteFlow implements engine.FlowRouter. At a router, a flow that ends on this machine goes on to its programs.
func (c *Conn) RouteFlow(flow rsvp.Flow, in int) (engine.Route, bool) {
	route, found := c.routes.getFlow(flow, in)
	if route.Local && c.options.Transit && c.udp != nil {
		programs := loopbackLike(flow.Dst.Addr())
		return engine.Route{Interface: route.Interface, Source: programs, Via: programs}, true
	}
	return route, found
}

// Send implements engine.Network. A failure is a loss, which soft state repairs.
func (c *Conn) Send(now time.Duration, p engine.Packet) {
	var err error
	alert := p.Message.Type.RouterAlert() || p.Relayed
	c.out = appendIPHeader(c.out[:0], &p, iphdr.RSVP, alert)
	start := len(c.out)
	if c.options.OverUDP && alert {
		c.speakAsSender(&p)
	}
	switch {
	case p.Relayed && p.Raw != nil:
		c.out = append(c.out, p.Raw...)
	case p.Relayed || c.keyring.Empty():
		c.out, err = p.Message.AppendBinary(c.out)
	default:
		c.remember(now, &p)
		c.out, err = c.keyring.Append(c.out, time.Now(), c.routes.name(p.Interface), p.Message)
	}
	if p.Via.IsLoopback() {
		p.Dst = p.Via
	}
	// A router would hear its own packet to a program beside it.
	echoes := c.options.Transit && p.Dst.IsLoopback()
	if err == nil && c.raw != nil && !echoes {
		c.sendRaw(&p, alert, start)
	}
	if err == nil && c.udp != nil && !p.Relayed {
		err = c.sendUDP(now, &p, alert, c.out[start:])
	}
	if err != nil {
		c.counters.Unsent++
	}
}

// sendRaw sends the packet in c.out, whose headers have a size.
func (c *Conn) sendRaw(p *engine.Packet, alert bool, headers int) {
	var by exit
	if alert && c.routes.byFlow(p.Dst) || p.Dst.IsLinkLocalUnicast() {
		by = exit{p.Interface, p.Via}
	}
	toCore, largest := slices.Contains(c.options.Core, p.Interface), leastMTU6
	if p.Dst.Is4() && len(c.out) > leastMTU4 {
		route, _ := c.Route(p.Dst)
		largest = max(min(c.routes.iface(p.Interface).MTU, cmp.Or(int(route.MTU), math.MaxUint16)), leastMTU4)
	}
	if len(c.out) <= largest || kernelFragments {
		c.raw.write(finishIPHeader(c.out), p.Dst, by, toCore)
		return
	}
	for _, part := range fragment(c.out[:headers], c.out[headers:], largest, rand.Uint32()) {
		c.raw.write(finishIPHeader(part), p.Dst, by, toCore)
	}
}
