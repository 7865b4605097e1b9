package transport

import (
	"net"
	"net/netip"

	"github.com/loadgate/loadgate/rsvp/engine"
)

const maxCached = 1 << 16

// routeCache spares the kernel a question for every message. The Driver empties
// it when the kernel's tables change.
type routeCache struct {
	kernel  *routeTable
	answers map[netip.Addr]answer
	names   map[int]string
}

type answer struct {
	route engine.Route
	found bool
}

func newRouteCache() (*routeCache, error) {
	kernel, err := openRouteTable()
	return &routeCache{kernel: kernel, answers: map[netip.Addr]answer{}, names: map[int]string{}}, err
}

func (c *routeCache) empty() {
	clear(c.answers)
	clear(c.names)
}

func (c *routeCache) get(dst netip.Addr) (engine.Route, bool) {
	a, known := c.answers[dst]
	if !known && dst.IsValid() {
		if len(c.answers) >= maxCached {
			c.empty()
		}
		a.route, a.found = c.kernel.lookUp(dst)
		c.answers[dst] = a
	}
	return a.route, a.found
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
