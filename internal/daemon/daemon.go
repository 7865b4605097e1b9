// Package daemon runs a gateway, an internal node or a router on this machine.
package daemon

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/internal/config"
	"github.com/loadgate/loadgate/internal/control"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/internal/policy"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/lcg"
)

type daemon struct {
	role    string
	log     *slog.Logger
	closers []io.Closer // in the order that they were opened

	links    []link
	queues   datapath.Queues
	path     datapath.Path // the same, but for a router
	pathName string

	// A daemon that speaks RSVP has these, and either a gateway or a router.
	conn    *transport.Conn
	driver  *transport.Driver
	policy  *policy.Gate
	gateway *lcg.Gateway
	marks   chan datapath.Mark
	router  *intserv.Router
}

// link is an interface with a rate limit.
type link struct {
	datapath.Link
	scheme string
}

// run calls start to install the daemon's parts, and serves until ctx ends.
func run(ctx context.Context, role string, c config.Daemon, log *slog.Logger, start func(*daemon) error) (err error) {
	d := &daemon{role: role, log: log}
	listener, err := control.Listen(c.Socket)
	if err != nil {
		return err
	}
	defer listener.Close()
	lock, err := claimNamespace()
	if err != nil {
		return err
	}
	d.closers = append(d.closers, lock)
	defer func() {
		for _, closer := range slices.Backward(d.closers) {
			err = errors.Join(err, closer.Close())
		}
	}()
	if err := start(d); err != nil {
		return err
	}

	log.Info("running", "role", role, "datapath", d.pathName)
	defer log.Info("stopping")
	group, ctx := errgroup.WithContext(ctx)
	if d.queues != nil {
		group.Go(func() error { return d.queues.Run(ctx) })
	}
	if d.driver != nil {
		group.Go(func() error { return d.driver.Run(ctx) })
	}
	if d.marks != nil {
		group.Go(func() error { d.relayMarks(ctx); return nil })
	}
	listener.Serve(ctx, d.status)
	return group.Wait()
}

func (d *daemon) relayMarks(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case m := <-d.marks:
			d.driver.Do(func(now time.Duration) { d.gateway.Marked(now, m.Flow, m.Size) })
		}
	}
}
