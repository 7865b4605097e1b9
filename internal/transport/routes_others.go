//go:build !linux && !freebsd

package transport

import (
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// routeTable knows only what a socket can tell: the address that it would send from.
type routeTable struct {
	interrupted chan struct{}
	once        sync.Once
}

func openRouteTable() (*routeTable, error) { return &routeTable{interrupted: make(chan struct{})}, nil }

// awaitChange cannot tell, and so says every few seconds that there may have been one.
func (t *routeTable) awaitChange() error {
	select {
	case <-t.interrupted:
		return os.ErrDeadlineExceeded
	case <-time.After(5 * time.Second):
		return nil
	}
}

func (t *routeTable) interrupt() error {
	t.once.Do(func() { close(t.interrupted) })
	return nil
}

func (*routeTable) lookUp(dst netip.Addr) (engine.Route, bool) {
	source := sourceTowards(dst)
	return engine.Route{Source: source, Local: source == dst}, source.IsValid()
}

func (*routeTable) hasRules() bool                         { return false }
func (*routeTable) lookUpFlow(rsvp.Flow, int) (exit, bool) { return exit{}, false }
func (*routeTable) nextHops(netip.Addr) []exit             { return nil }
func (*routeTable) routers() []exit                        { return nil }
func (*routeTable) close() error                           { return nil }

func forwards() bool { return false }
