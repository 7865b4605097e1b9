package transport

import (
	"cmp"
	"net"
	"net/netip"
	"slices"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

const maxCached = 1 << 16

// routeCache spares the kernel a question for every message. The Driver empties
// it when the kernel's tables change.
type routeCache struct {
	kernel  *routeTable
	answers map[netip.Addr]answer
	equal   map[netip.Addr][]exit
	// ruled says that policy rules go by more than the destination. It is nil until that is known.
	ruled      *bool
	interfaces map[int]net.Interface
	addresses  map[int][]net.Addr
	served     []net.Interface
}

type answer struct {
	route engine.Route
	found bool
}

// exit is where a packet is sent to in place of its destination's route. Either part may be zero.
type exit struct {
	iface int
	via   netip.Addr
}

func newRouteCache(served []net.Interface) (*routeCache, error) {
	kernel, err := openRouteTable()
	return &routeCache{
		kernel: kernel, served: served,
		answers: map[netip.Addr]answer{}, equal: map[netip.Addr][]exit{}, interfaces: map[int]net.Interface{}, addresses: map[int][]net.Addr{},
	}, err
}

func (c *routeCache) empty() {
	clear(c.answers)
	clear(c.equal)
	clear(c.interfaces)
	clear(c.addresses)
	c.ruled = nil
}

func (c *routeCache) get(dst netip.Addr) (engine.Route, bool) {
	a, known := c.answers[dst]
	if !known && dst.IsValid() {
		if len(c.answers) >= maxCached {
			c.empty()
		}
		a.route, a.found = c.kernel.lookUp(dst)
		a.found = a.found && !c.madeAnew(a.route.Interface)
		a.route.MTU = cmp.Or(a.route.MTU, units.Size(c.iface(a.route.Interface).MTU))
		c.answers[dst] = a
	}
	return a.route, a.found
}

// byFlow reports whether flows to an address can take other ways than its route. Those
// are looked up one by one, and are too many to keep.
func (c *routeCache) byFlow(dst netip.Addr) bool {
	if c.ruled == nil {
		c.ruled = new(c.kernel.hasRules())
	}
	return *c.ruled || len(c.nextHops(dst)) > 1
}

// getFlow is given 0 for a flow that begins here.
func (c *routeCache) getFlow(flow rsvp.Flow, in int) (engine.Route, bool) {
	plain, found := c.get(flow.Dst.Addr())
	if plain.Local || !flow.Src.IsValid() || !c.byFlow(flow.Dst.Addr()) {
		return plain, found
	}
	if sender, _ := c.get(flow.Src.Addr()); sender.Local {
		in = 0
	}
	way, routed := c.kernel.lookUpFlow(flow, in)
	if !routed || c.madeAnew(way.iface) {
		return engine.Route{}, false
	}
	if way == (exit{plain.Interface, plain.Via}) {
		return plain, found
	}
	source := cmp.Or(c.addressOn(way, flow.Dst.Addr()), plain.Source)
	return engine.Route{Interface: way.iface, Via: way.via, Source: source, MTU: units.Size(c.iface(way.iface).MTU)}, source.IsValid()
}

// addressOn returns this node's global address on a way out, if it has one there.
func (c *routeCache) addressOn(way exit, dst netip.Addr) netip.Addr {
	next, _ := c.get(cmp.Or(way.via, dst))
	if next.Interface == way.iface && next.Source.IsGlobalUnicast() && next.Source.Is4() == dst.Is4() {
		return next.Source
	}
	addrs, known := c.addresses[way.iface]
	if !known {
		addrs, _ = (&net.Interface{Index: way.iface}).Addrs()
		c.addresses[way.iface] = addrs
	}
	for _, a := range addrs {
		if own, ok := a.(*net.IPNet); ok && own.IP.IsGlobalUnicast() && addrOf(own.IP).Is4() == dst.Is4() {
			return addrOf(own.IP)
		}
	}
	return netip.Addr{}
}

// nextHops returns those towards an address, if there are several of equal cost.
func (c *routeCache) nextHops(dst netip.Addr) []exit {
	hops, known := c.equal[dst]
	if !known {
		if len(c.equal) >= maxCached {
			c.empty()
		}
		hops = c.kernel.nextHops(dst)
		c.equal[dst] = hops
	}
	return hops
}

func (c *routeCache) madeAnew(index int) bool {
	return slices.ContainsFunc(c.served, func(was net.Interface) bool { return was.Index != index && was.Name == c.name(index) })
}

// name returns that of an interface, or "".
func (c *routeCache) name(index int) string { return c.iface(index).Name }

// iface is zero for one that is not there.
func (c *routeCache) iface(index int) net.Interface {
	iface, known := c.interfaces[index]
	if !known {
		if found, err := net.InterfaceByIndex(index); err == nil {
			iface = *found
		}
		c.interfaces[index] = iface
	}
	return iface
}

func (c *routeCache) close() error { return c.kernel.close() }

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}
