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
	"github.com/loadgate/loadgate/internal/daemon/doctor"
	"github.com/loadgate/loadgate/lcg"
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
			switch changed, whole := d.lookAtInterfaces(); {
			case changed:
				return errReplaced
			case whole && d.queues != nil:
				d.repair()
			}
			d.checkForwarding()
			d.audit()
			now := d.status(control.Request{Peers: true})
			d.logChanges(last, now)
			last = now
		}
	}
}

// lookAtInterfaces reports whether all are there, and if so whether one is not the same.
// Addresses and routes need no such care, since they are looked up as they change.
func (d *daemon) lookAtInterfaces() (changed, whole bool) {
	all, err := net.Interfaces()
	if err != nil {
		return false, false
	}
	for _, was := range d.used {
		i := slices.IndexFunc(all, func(iface net.Interface) bool { return iface.Name == was.Name })
		if i < 0 {
			d.log.Warn("waiting for an interface that has gone", "interface", was.Name)
			return false, false
		}
		if all[i].Index != was.Index || all[i].MTU != was.MTU || d.hasNewSpeed(was.Name) {
			d.log.Info("starting again on an interface that has changed", "interface", was.Name)
			changed = true
		}
	}
	return changed, true
}

func (d *daemon) repair() {
	restored, err := d.queues.Repair()
	for _, what := range restored {
		d.log.Warn("put back what had been removed or changed", "what", what)
	}
	if err != nil {
		d.log.Error("flows are not protected, since a part cannot be put back", "cause", err)
	}
}

func (d *daemon) checkForwarding() {
	if d.driver == nil {
		return
	}
	if off, found := doctor.Forwarding(d.signalled); found {
		d.log.Error(off.Problem, "fix", off.Cure)
	}
}

func (d *daemon) audit() {
	var raised []lcg.Doubt
	if d.gateway != nil {
		d.driver.Do(func(now time.Duration) { raised = d.gateway.Audit(now) })
	}
	for _, doubt := range raised {
		d.log.Warn(doubt.Cause.Error(), "flow", doubt.Flow.String())
	}
}

func (d *daemon) logChanges(before, now control.Status) {
	if now.Lost > before.Lost {
		d.log.Warn("the data path has not kept up", "lost", now.Lost-before.Lost)
	}
	if now.Gateway != nil && before.Gateway != nil && now.Gateway.GaveWay > before.Gateway.GaveWay {
		d.log.Warn("a link was overloaded, so the newest flows have been ended", "flows", now.Gateway.GaveWay-before.Gateway.GaveWay)
	}
	if more := now.RSVP().Unsupported - before.RSVP().Unsupported; more > 0 {
		d.log.Warn("requests for another service than controlled load have been refused", "requests", more, "fix", `for guaranteed service, set guaranteed = "controlled-load"`)
	}
	known := map[netip.Addr]control.Peer{}
	for _, p := range before.Peers {
		known[p.Addr] = p
	}
	for _, p := range now.Peers {
		was, wasKnown := known[p.Addr]
		d.logPeer(p, wasKnown && !was.Stale, was.GaugesUnanswered)
	}
}

func (d *daemon) logPeer(p control.Peer, wasFresh, wasUnanswered bool) {
	switch {
	case p.Stale && wasFresh:
		d.log.Warn("a peer's reports have stopped; it gets no new flows", "peer", p.Addr)
	case !p.Stale && !wasFresh:
		d.log.Info("a peer is reporting", "peer", p.Addr)
	}
	if p.GaugesUnanswered && !p.Stale && !wasUnanswered {
		d.log.Warn("no gauge comes back from a peer, so requests are judged by marks and not by their size", "peer", p.Addr, "fix", doctor.GaugeCure)
	}
}
