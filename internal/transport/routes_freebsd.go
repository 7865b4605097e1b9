package transport

import (
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/rtsock"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// routeTable asks on one routing socket, and listens on another.
type routeTable struct{ conn, news *rtsock.Socket }

func openRouteTable() (t *routeTable, err error) {
	t = &routeTable{}
	t.conn, err = rtsock.Open()
	if err != nil {
		return nil, err
	}
	t.news, err = rtsock.Open()
	if err != nil {
		return nil, errors.Join(err, t.conn.Close())
	}
	return t, nil
}

func (t *routeTable) awaitChange() error { return t.news.AwaitChange() }
func (t *routeTable) interrupt() error   { return t.news.SetReadDeadline(time.Now()) }

func (t *routeTable) lookUp(dst netip.Addr) (engine.Route, bool) {
	r, found := t.conn.Get(dst)
	source := sourceTowards(dst)
	return engine.Route{Interface: r.Interface, Source: source, Via: r.Via, Local: source == dst, MTU: units.Size(r.MTU)}, found && source.IsValid()
}

// routers lists the next hops of all routes.
func (*routeTable) routers() (all []exit) {
	for _, r := range rtsock.Routes() {
		all = append(all, exit{r.Interface, r.Via})
	}
	return all
}

func (*routeTable) hasRules() bool                         { return false }
func (*routeTable) lookUpFlow(rsvp.Flow, int) (exit, bool) { return exit{}, false }
func (*routeTable) nextHops(netip.Addr) []exit             { return nil }
func (t *routeTable) close() error                         { return errors.Join(t.conn.Close(), t.news.Close()) }

func forwards() bool {
	on, _ := unix.SysctlUint32("net.inet.ip.forwarding")
	return on != 0
}
