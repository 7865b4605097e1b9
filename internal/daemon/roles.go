package daemon

import (
	"cmp"
	"context"
	cryptorand "crypto/rand"
	"errors"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/daemon/doctor"
	"github.com/loadgate/loadgate/internal/daemon/policy"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// RunNode runs an internal node until ctx ends.
func RunNode(ctx context.Context, source Source[*config.Node]) error {
	return role[*config.Node]{"node", (*daemon).startNode, (*daemon).changeNode}.run(ctx, source)
}

// RunGateway runs a gateway until ctx ends.
func RunGateway(ctx context.Context, source Source[*config.Gateway]) error {
	return role[*config.Gateway]{"gateway", (*daemon).startGateway, (*daemon).changeGateway}.run(ctx, source)
}

// RunRouter runs an IntServ router until ctx ends.
func RunRouter(ctx context.Context, source Source[*config.Router]) error {
	return role[*config.Router]{"router", (*daemon).startRouter, (*daemon).changeRouter}.run(ctx, source)
}

func (d *daemon) startNode(c *config.Node) error {
	return d.openDatapath(c.Links, datapath.Plan{DSCP: c.DSCP})
}

func (d *daemon) startGateway(c *config.Gateway) (err error) {
	edge, edgeErr := d.routedInterfaces("edge", c.Edge)
	core, coreErr := d.routedInterfaces("core", c.Core)
	if err := cmp.Or(edgeErr, coreErr); err != nil {
		return err
	}
	rules := d.rules(c.RSVP, edge)
	// UDP from the core could bring load reports from anywhere.
	if err := d.openRSVP(c.RSVP, edge, core, rules.Trusted); err != nil {
		return err
	}
	if c.Control.Termination.ByMarks() {
		d.marks = make(chan datapath.Mark, 1<<14)
	}
	d.gauges = make(chan lcg.GaugePacket, 1<<10)
	if d.inherited == nil {
		d.inherited, err = findInherited()
		if err != nil {
			d.log.Warn("the last gateway's flows must be admitted again", "cause", err)
		}
	}
	if err := d.openDatapath(c.Links, datapath.Plan{Edge: edge, Core: core, Control: c.Control, Inherited: d.inherited, DSCP: c.Control.DSCP, Marks: d.marks, Gauges: d.gauges}); err != nil {
		return err
	}
	network, err := d.openProxy(c.Config, proxy.Site{Core: indexes(core), Block: d.path.Gateway().Block, MaxFlows: c.Control.MaxFlows, Refresh: c.Control.Refresh}, edge)
	if err != nil {
		return err
	}
	site := lcg.Site{
		Edge: indexes(edge), Core: indexes(core), Links: map[int]engine.Link{}, Network: network, Datapath: d.path.Gateway(), Rand: newRand(),
		Rules: rules, Policy: d.policyBefore, SendGauge: d.conn.SendGauge,
	}
	for _, iface := range slices.Concat(edge, core) {
		site.Links[iface.Index] = engine.Link{MTU: units.Size(iface.MTU), Rate: d.rateOf(iface)}
	}
	d.gateway, err = lcg.New(c.Control, site)
	if err != nil {
		return err
	}
	if d.inherited != nil {
		d.log.Info("taking over", "reserved", len(d.inherited.Booked), "watched", len(d.inherited.Watched))
		d.policy.Inherit(d.inherited, clock.Now()+engine.Lifetime(c.Control.Refresh))
		d.gateway.Inherit(clock.Now(), d.inherited)
	}
	return d.drive(d.gateway, c.Policy)
}

func (d *daemon) startRouter(c *config.Router) error {
	all, err := d.routedInterfaces("link", slices.Sorted(maps.Keys(c.Links)))
	if err != nil {
		return err
	}
	rules := d.rules(c.RSVP, all)
	if err := d.openRSVP(c.RSVP, all, nil, rules.Trusted); err != nil {
		return err
	}
	links := map[int]*intserv.Link{}
	for _, iface := range all {
		l := c.Links[iface.Name]
		links[iface.Index] = &intserv.Link{
			Link: engine.Link{Rate: l.Rate, MTU: units.Size(iface.MTU)}, Reservable: units.Rate(c.Reservable * float64(l.Rate)),
		}
		if l.Rate > 0 && c.Scheduler == config.HTB {
			d.links = append(d.links, link{Link: datapath.Link{Interface: iface, Link: l.Shape(), Replace: c.ReplaceQdisc}, scheme: string(config.HTB)})
		}
	}
	d.pathName = string(c.Scheduler)
	if len(d.links) > 0 {
		queues, schedulers, err := openHTB(d.planned(), c.AnySourcePort)
		if err != nil {
			return err
		}
		d.queues, d.closers = queues, append(d.closers, queues)
		for i, l := range d.links {
			links[l.Interface.Index].Scheduler = schedulers[i]
		}
	}
	network, err := d.openProxy(c.Config, proxy.Site{Block: blockOnLinks(links), MaxFlows: c.MaxFlows, Refresh: c.Refresh}, all)
	if err != nil {
		return err
	}
	d.router = intserv.New(intserv.Config{
		Network: network, Rand: newRand(), Links: links, Refresh: c.Refresh, NoReduction: !c.RefreshReduction, MaxFlows: c.MaxFlows,
		Rules: rules, Policy: d.policyBefore, Guaranteed: c.Guaranteed == config.AsControlledLoad,
	})
	return d.drive(d.router, c.Policy)
}

// newRand returns numbers that nobody can predict, as a gauge's must be.
func newRand() *rand.Rand {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // it never fails
	return rand.New(rand.NewChaCha8(seed))
}

func (d *daemon) planned() (links []datapath.Link) {
	for _, l := range d.links {
		links = append(links, l.Link)
	}
	return links
}

func (d *daemon) openDatapath(links config.Links, plan datapath.Plan) error {
	found, err := d.interfaces("link", slices.Sorted(maps.Keys(links)))
	if err != nil {
		return err
	}
	for _, iface := range found {
		l, err := d.newLink(iface, links[iface.Name])
		if err != nil {
			return setting.Within("link."+iface.Name, err)
		}
		d.links = append(d.links, l)
		if l.Unshaped {
			d.log.Warn("a link is not shaped, so only its own qdisc can keep other traffic from crowding out reserved packets", "interface", iface.Name, "rate", l.Rate)
		}
	}
	plan.Links, plan.Log = d.planned(), d.log
	path, chosen, err := openDatapath(d.common.Datapath, plan)
	if err == nil {
		d.queues, d.path, d.pathName, d.closers = path, path, string(chosen), append(d.closers, path)
	}
	return err
}

func (d *daemon) openRSVP(c config.RSVP, facingHosts, core []net.Interface, trusted []int) (err error) {
	all := slices.Concat(facingHosts, core)
	d.signalled = all
	options := transport.Options{
		Transit: true, Served: all, Core: indexes(core), Trusted: slices.Concat(trusted, indexes(core)), UDPHosts: c.UDPHosts, MaxRate: c.MaxMessageRate,
		Dropped: func(reason string, source netip.Addr, iface int) { d.logDrop(reason, source, iface) },
	}
	if c.UDP {
		options.UDPOn = indexes(facingHosts)
	}
	options.Keys, err = c.Keys()
	if err != nil {
		return err
	}
	if off, found := doctor.Forwarding(all); found {
		return off
	}
	d.conn, err = transport.Open(options)
	// Any user can take a port, and must not keep the daemon from running by that.
	if errors.Is(err, syscall.EADDRINUSE) && options.UDPOn != nil {
		d.log.Error("hosts without privilege are not served", "cause", err, "fix", "end the program that has the port, and restart the daemon")
		options.UDPOn = nil
		d.conn, err = transport.Open(options)
	}
	if err == nil {
		d.closers = append(d.closers, d.conn)
	}
	return err
}

// gcPercent suits a heap that is nearly all sessions, which live long.
const gcPercent = 20

func (d *daemon) drive(machine proxy.Node, rules policy.Rules) (err error) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	d.policy.SetRules(rules)
	if d.proxy != nil {
		d.proxy.Node, machine = machine, d.proxy
	}
	d.driver, err = transport.NewDriver(d.conn, machine, 0)
	d.driver.Rest = time.Millisecond // waking for each refresh would cost more than sending it
	return err
}
