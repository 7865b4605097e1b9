package transport

import (
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/internal/clock"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// routeCache spares the kernel a question for every message.
type routeCache struct {
	kernel  *routeTable
	answers map[netip.Addr]answer
	emptied time.Duration
}

type answer struct {
	route engine.Route
	found bool
}

func newRouteCache() (*routeCache, error) {
	kernel, err := openRouteTable()
	return &routeCache{kernel: kernel, answers: map[netip.Addr]answer{}}, err
}

func (c *routeCache) get(dst netip.Addr) (engine.Route, bool) {
	if now := clock.Now(); now-c.emptied > time.Second {
		clear(c.answers)
		c.emptied = now
	}
	a, known := c.answers[dst]
	if !known && dst.Is4() {
		a.route, a.found = c.kernel.lookUp(dst)
		c.answers[dst] = a
	}
	return a.route, a.found
}

func (c *routeCache) close() error { return c.kernel.close() }
