// Package daemon runs a gateway or an internal node on this machine.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/internal/config"
	"github.com/loadgate/loadgate/internal/control"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/setting"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/lcg"
)

type daemon struct {
	role     string
	config   config.Daemon
	plan     datapath.Plan
	path     datapath.Path
	pathName config.Datapath

	// A gateway also has these.
	conn    *transport.Conn
	gateway *lcg.Gateway
	driver  *transport.Driver
}

// RunNode runs an internal node until ctx ends.
func RunNode(ctx context.Context, c *config.Node, log *slog.Logger) error {
	d := &daemon{role: "node", config: c.Daemon, plan: datapath.Plan{DSCP: c.DSCP, Log: log}}
	return d.run(ctx, func() error { return nil })
}

// RunGateway runs a gateway until ctx ends.
func RunGateway(ctx context.Context, c *config.Gateway, log *slog.Logger) error {
	edge, err := interfaces("edge", c.Edge)
	if err != nil {
		return err
	}
	core, err := interfaces("core", c.Core)
	if err != nil {
		return err
	}
	if err := checkForwarding(slices.Concat(edge, core)); err != nil {
		return err
	}
	d := &daemon{role: "gateway", config: c.Daemon, plan: datapath.Plan{Core: core, Control: c.Control, DSCP: c.Control.DSCP, Log: log}}
	if d.conn, err = transport.Open(transport.Router); err != nil {
		return err
	}
	defer d.conn.Close()
	return d.run(ctx, func() (err error) {
		d.gateway, err = lcg.New(c.Control, lcg.Site{
			Edge: indexes(edge), Core: indexes(core), Network: d.conn, Datapath: d.path.Gateway(),
			Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
		})
		if err == nil {
			d.driver, err = transport.NewDriver(d.conn, d.gateway, 0)
		}
		return err
	})
}

// run installs the data path, calls prepare, and serves until ctx ends.
func (d *daemon) run(ctx context.Context, prepare func() error) (err error) {
	if err := d.planLinks(); err != nil {
		return err
	}
	listener, err := control.Listen(d.config.Socket)
	if err != nil {
		return err
	}
	defer listener.Close()
	lock, err := claimNamespace()
	if err != nil {
		return err
	}
	defer lock.Close()
	if d.path, d.pathName, err = openDatapath(d.config.Datapath, d.plan); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.path.Close()) }()
	if err := prepare(); err != nil {
		return err
	}

	d.plan.Log.Info("running", "role", d.role, "datapath", d.pathName)
	defer d.plan.Log.Info("stopping")
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.path.Run(ctx) })
	if d.driver != nil {
		group.Go(func() error { return d.driver.Run(ctx) })
	}
	listener.Serve(ctx, d.status)
	return group.Wait()
}

func (d *daemon) planLinks() error {
	names := slices.Sorted(maps.Keys(d.config.Links))
	found, err := interfaces("link", names)
	if err != nil {
		return err
	}
	for _, iface := range found {
		link := d.config.Links[iface.Name]
		marker, err := link.NewMarker()
		if err != nil {
			return err
		}
		d.plan.Links = append(d.plan.Links, datapath.Link{Interface: iface, Link: link.Shape(), Marker: marker})
	}
	return nil
}

// interfaces finds the interfaces that a key of the file names.
func interfaces(key string, names []string) (found []net.Interface, err error) {
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	present := make([]string, len(all))
	for i, iface := range all {
		present[i] = iface.Name
	}
	for _, name := range names {
		i := slices.Index(present, name)
		if i < 0 {
			return nil, setting.Errorf(key, "this machine has no interface %q; it has %s", name, strings.Join(present, ", "))
		}
		found = append(found, all[i])
	}
	return found, nil
}

func indexes(interfaces []net.Interface) (all []int) {
	for _, iface := range interfaces {
		all = append(all, iface.Index)
	}
	return all
}
