package transport

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Machine is anything driven like an engine.Engine.
type Machine interface {
	Receive(now time.Duration, p engine.Packet)
	Advance(now time.Duration)
	Deadline() time.Duration
	RoutesChanged(now time.Duration)
}

// Driver gives a Machine its packets and its time, one call after another.
type Driver struct {
	// Rest, if it is set before Run, is the least time between two calls of Advance.
	Rest time.Duration

	conn    *Conn
	machine Machine
	timer   *clock.Timer
	origin  time.Duration

	mu    sync.Mutex
	armed time.Duration
	// rested is when Advance may be called again.
	rested time.Duration
}

// NewDriver returns a driver whose machine's time is 0 when clock.Now is origin.
func NewDriver(conn *Conn, machine Machine, origin time.Duration) (*Driver, error) {
	timer, err := clock.NewTimer()
	return &Driver{conn: conn, machine: machine, timer: timer, origin: origin, armed: engine.Never}, err
}

// Do runs f while nothing else uses the machine.
func (d *Driver) Do(f func(now time.Duration)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f(clock.Now() - d.origin)
	d.conn.flush()
	// A timer that fires early costs less than moving it for every packet.
	if deadline := max(d.machine.Deadline(), d.rested); deadline < d.armed {
		d.armed = deadline
		d.timer.Set(d.origin + deadline)
	}
}

// Run drives the machine until ctx ends. Do still works afterwards, for
// farewell messages; the caller closes the Conn.
func (d *Driver) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	sources := d.conn.sources()
	group.Go(func() error {
		<-ctx.Done()
		d.timer.Close()
		err := d.conn.routes.kernel.interrupt()
		for _, s := range sources {
			err = errors.Join(err, s.SetReadDeadline(time.Now()))
		}
		return err
	})
	group.Go(func() error {
		for ok := true; ok; ok = d.timer.Wait() {
			d.Do(d.advance)
		}
		return nil
	})
	repeat := func(what string, step func() error) {
		group.Go(func() (err error) {
			for err == nil && ctx.Err() == nil {
				err = step()
			}
			if ctx.Err() != nil {
				return nil
			}
			return fmt.Errorf("%s: %w", what, err)
		})
	}
	repeat("watch the routes", d.followRoutes)
	for _, s := range sources {
		repeat("receive RSVP", func() error { return d.receive(s) })
	}
	return group.Wait()
}

func (d *Driver) followRoutes() error {
	err := d.conn.routes.kernel.awaitChange()
	if err == nil {
		d.Do(func(now time.Duration) {
			d.conn.routes.empty()
			d.machine.RoutesChanged(now)
		})
	}
	return err
}

func (d *Driver) receive(s source) error {
	datagrams, err := s.read()
	d.Do(func(now time.Duration) {
		for i := range datagrams {
			if next := &datagrams[i]; d.conn.admit(now, next) {
				d.machine.Receive(now, next.Packet)
			}
		}
	})
	return err
}

func (d *Driver) advance(now time.Duration) {
	d.armed, d.rested = engine.Never, now+d.Rest
	d.machine.Advance(now)
}
