// Package daemon runs a gateway, an internal node or a router on this machine.
package daemon

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/daemon/doctor"
	"github.com/loadgate/loadgate/internal/daemon/metrics"
	"github.com/loadgate/loadgate/internal/daemon/policy"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/lcg"
)

type daemon struct {
	role     string
	common   config.Daemon
	log      *slog.Logger
	listener *control.Listener
	scrapes  net.Listener
	// used lists the interfaces that the file names, as they were at the start.
	used      []net.Interface
	inherited *lcg.Legacy
	closers   []io.Closer // in the order that they were opened

	mu       sync.Mutex // for stopped and links, once it serves
	stopped  bool
	links    []link
	queues   datapath.Queues
	path     datapath.Path // the same, but for a router
	pathName string

	// A daemon that speaks RSVP has these, and either a gateway or a router.
	signalled []net.Interface
	conn      *transport.Conn
	driver    *transport.Driver
	policy    *policy.Gate
	budget    trust.Budget
	refused   map[trust.Reason]uint64
	gateway   *lcg.Gateway
	marks     chan datapath.Mark
	gauges    chan lcg.GaugePacket
	proxy     *proxy.Proxy // if the file asks for one
	taps      []tap
	router    *intserv.Router
}

// Source is where a daemon's settings come from, and where its log goes.
type Source[C config.File] struct {
	// Load is called at the start, and for each of Reloads.
	Load    func() (C, error)
	Reloads <-chan os.Signal
	Log     slog.Handler
	// Ready is called once the daemon has installed all its parts.
	Ready func() error
}

// role is what sets the kinds of daemon apart.
type role[C config.File] struct {
	name string
	// start installs the daemon's parts.
	start func(d *daemon, c C) error
	// change brings a new file into effect, or else changes nothing.
	change func(d *daemon, from, to C) error
}

// run serves until ctx ends. If an interface is made anew, so is the daemon, which
// keeps its reservations.
func (r role[C]) run(ctx context.Context, source Source[C]) error {
	c, err := source.Load()
	if err != nil {
		return err
	}
	log := slog.New(newLimiter(source.Log))
	awaitInterfaces(ctx, log, c.Interfaces(), c.Common().Patience())
	var inherited *lcg.Legacy
	for {
		d := &daemon{role: r.name, common: c.Common(), log: log, inherited: inherited}
		reload := func() error {
			next, err := source.Load()
			if err == nil {
				err = r.change(d, c, next)
			}
			if err == nil {
				c = next
			}
			return err
		}
		err := d.open(func() error { return r.start(d, c) })
		if err == nil {
			go logFindings(log, c) // which takes too long for packets to wait
			if err := source.Ready(); err != nil {
				log.Warn("the service manager has not heard that the daemon is ready", "cause", err)
			}
			err = d.serve(ctx, source.Reloads, reload)
		}
		again := errors.Is(err, errReplaced)
		if again {
			err = nil
			if d.gateway != nil {
				inherited = d.gateway.Legacy()
			}
		}
		err = errors.Join(err, d.close())
		if err != nil || !again {
			return err
		}
	}
}

func logFindings(log *slog.Logger, file config.File) {
	for _, f := range doctor.Machine(file) {
		log.Warn(f.Problem, "fix", f.Cure)
	}
}

func (d *daemon) open(start func() error) (err error) {
	d.listener, err = control.Listen(d.common.Socket)
	if err != nil {
		return err
	}
	lock, err := control.ClaimNamespace()
	if err != nil {
		return err
	}
	d.closers = append(d.closers, lock)
	if d.common.Metrics != "" {
		d.scrapes, err = net.Listen("tcp", d.common.Metrics)
		// Any user can take a port, and must not keep the daemon from running by that.
		if errors.Is(err, syscall.EADDRINUSE) {
			d.log.Error("no metrics until their address is free", "cause", err)
		} else if err != nil {
			return setting.Errorf("metrics", "%v; choose another address", err)
		}
	}
	return start()
}

func (d *daemon) close() (err error) {
	for _, closer := range slices.Backward(d.closers) {
		err = errors.Join(err, closer.Close())
	}
	// Serving has closed these, unless the start failed.
	for _, t := range d.taps {
		_ = t.Close()
	}
	if d.scrapes != nil {
		_ = d.scrapes.Close()
	}
	if d.listener != nil {
		d.listener.Close()
	}
	return err
}

func (d *daemon) serve(ctx context.Context, reloads <-chan os.Signal, reload func() error) error {
	d.log.Info("running", "role", d.role, "datapath", d.pathName)
	defer d.log.Info("stopping")
	group, ctx := errgroup.WithContext(ctx)
	if d.queues != nil {
		group.Go(func() error { return d.queues.Run(ctx) })
	}
	if d.driver != nil {
		group.Go(func() error { return d.driver.Run(ctx) })
	}
	if d.gateway != nil {
		group.Go(func() error { d.relayNews(ctx); return nil })
	}
	for _, t := range d.taps {
		group.Go(func() error { return d.relaySightings(ctx, t) })
	}
	if d.common.Metrics != "" {
		group.Go(func() error { return d.serveMetrics(ctx) })
	}
	group.Go(func() error { return d.watch(ctx, reloads, reload) })
	d.listener.Serve(ctx, d.status)
	err := group.Wait()
	// Answers that are under way must not find the data path gone.
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stopped = true
	return err
}

func (d *daemon) serveMetrics(ctx context.Context) error {
	for d.scrapes == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(time.Second):
			d.scrapes, _ = net.Listen("tcp", d.common.Metrics)
		}
	}
	return metrics.Serve(ctx, d.scrapes, d.status)
}

// relayNews brings the gateway what its data path has taken from the packets.
func (d *daemon) relayNews(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case m := <-d.marks:
			d.driver.Do(func(now time.Duration) { d.gateway.Marked(now, m.Flow, m.Size) })
		case g := <-d.gauges:
			d.driver.Do(func(now time.Duration) { d.gateway.ReceiveGauge(now, g) })
		}
	}
}
