package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/loadgate/loadgate/internal/datapath/sniff"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// tap is one of an interface's.
type tap struct {
	sniff.Tap
	in int
}

// openProxy returns the network that the gateway or router is to use. It fills in the rest of the site.
func (d *daemon) openProxy(c proxy.Config, site proxy.Site, facingHosts []net.Interface) (engine.Network, error) {
	if !c.InUse() {
		return d.conn, nil
	}
	site.Network, site.Budget, site.Rand = d.conn, &d.budget, newRand()
	site.Tell = func(rule string, flow rsvp.Flow, why error) {
		d.log.Warn("a proxy's flow is not reserved", "proxy", rule, "flow", flow.String(), "cause", why)
	}
	d.proxy = proxy.New(c, site)
	if len(c.Rules) == 0 {
		return d.proxy, nil
	}
	for _, iface := range facingHosts {
		taps, err := sniff.Open(iface, sniff.Ports(c.Ports()))
		for _, t := range taps {
			d.taps = append(d.taps, tap{t, iface.Index})
		}
		if err != nil {
			return nil, err
		}
	}
	return d.proxy, nil
}

// relaySightings brings the proxy the flows that a tap sees.
func (d *daemon) relaySightings(ctx context.Context, t tap) (err error) {
	defer context.AfterFunc(ctx, func() { _ = t.Close() })()
	for flows := []rsvp.Flow(nil); err == nil; {
		flows, err = t.Read(flows[:0])
		d.driver.Do(func(now time.Duration) {
			for _, flow := range flows {
				d.proxy.Sight(now, flow, t.in)
			}
		})
	}
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("watch for flows: %w", err)
}

// blocker is a scheduler that can drop a flow.
type blocker interface {
	Block(flow rsvp.Flow, blocked bool) error
}

// blockOnLinks drops a flow on all of a router's links that have a rate, since its route may change.
func blockOnLinks(links map[int]*intserv.Link) func(rsvp.Flow, bool) error {
	return func(flow rsvp.Flow, blocked bool) error {
		var errs []error
		for _, link := range links {
			if scheduler, ok := link.Scheduler.(blocker); ok {
				errs = append(errs, scheduler.Block(flow, blocked))
			}
		}
		if errs == nil {
			return errors.New("no link has a rate")
		}
		return errors.Join(errs...)
	}
}
