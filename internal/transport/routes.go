package transport

import (
	"net"
	"net/netip"
	"slices"

	"github.com/loadgate/loadgate/rsvp/engine"
)

const maxCached = 1 << 16

// routeCache spares the kernel a question for every message. The Driver empties
// it when the kernel's tables change.
type routeCache struct {
	kernel  *routeTable
	answers map[netip.Addr]answer
	equal   map[netip.Addr][]netip.Addr
	names   map[int]string
	served  []net.Interface
}

type answer struct {
	route engine.Route
	found bool
}

func newRouteCache(served []net.Interface) (*routeCache, error) {
	kernel, err := openRouteTable()
	return &routeCache{kernel: kernel, answers: map[netip.Addr]answer{}, equal: map[netip.Addr][]netip.Addr{}, names: map[int]string{}, served: served}, err
}

func (c *routeCache) empty() {
	clear(c.answers)
	clear(c.equal)
	clear(c.names)
}

func (c *routeCache) get(dst netip.Addr) (engine.Route, bool) {
	a, known := c.answers[dst]
	if !known && dst.IsValid() {
		if len(c.answers) >= maxCached {
			c.empty()
		}
		a.route, a.found = c.kernel.lookUp(dst)
		a.found = a.found && !c.madeAnew(a.route.Interface)
		c.answers[dst] = a
	}
	return a.route, a.found
}

// nextHops returns those towards an address, if there are several of equal cost.
func (c *routeCache) nextHops(dst netip.Addr) []netip.Addr {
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
func (c *routeCache) name(index int) string {
	name, known := c.names[index]
	if !known {
		if iface, err := net.InterfaceByIndex(index); err == nil {
			name = iface.Name
		}
		c.names[index] = name
	}
	return name
}

func (c *routeCache) close() error { return c.kernel.close() }

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}
