package daemon

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
)

var errReplaced = errors.New("an interface has been made anew")

// watch reloads when asked to, and each second looks for trouble to log.
func (d *daemon) watch(ctx context.Context, reloads <-chan os.Signal, reload func() error) error {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	last := d.status(control.Request{Peers: true})
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-reloads:
			if err := reload(); err != nil {
				d.log.Error("not reloaded; the old settings stay", "cause", err)
			} else {
				d.log.Info("reloaded")
			}
		case <-ticker.C:
			if d.replaced() {
				return errReplaced
			}
			now := d.status(control.Request{Peers: true})
			d.logChanges(last, now)
			last = now
		}
	}
}

// replaced reports whether all the interfaces are there, but one is not the same.
// Addresses and routes need no such care, since they are looked up as they change.
func (d *daemon) replaced() (found bool) {
	all, err := net.Interfaces()
	if err != nil {
		return false
	}
	for _, was := range d.used {
		i := slices.IndexFunc(all, func(iface net.Interface) bool { return iface.Name == was.Name })
		if i < 0 {
			d.log.Warn("waiting for an interface that has gone", "interface", was.Name)
			return false
		}
		if all[i].Index != was.Index || all[i].MTU != was.MTU {
			d.log.Info("starting again on an interface that has changed", "interface", was.Name)
			found = true
		}
	}
	return found
}

func (d *daemon) logChanges(before, now control.Status) {
	if now.Lost > before.Lost {
		d.log.Warn("the data path has not kept up", "lost", now.Lost-before.Lost)
	}
	if now.Transport != nil && before.Transport != nil {
		if dropped := now.Transport.Rejected() - before.Transport.Rejected(); dropped > 0 {
			d.log.Warn("dropped RSVP that was malformed, too fast or not authentic", "messages", dropped)
		}
	}
	fresh := map[netip.Addr]bool{}
	for _, p := range before.Peers {
		fresh[p.Addr] = !p.Stale
	}
	for _, p := range now.Peers {
		if p.Stale && fresh[p.Addr] {
			d.log.Warn("a peer's reports have stopped; it gets no new flows", "peer", p.Addr)
		} else if !p.Stale && !fresh[p.Addr] {
			d.log.Info("a peer is reporting", "peer", p.Addr)
		}
	}
}
