package engine

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// repairWait lets routing settle (RFC 2205 §3.6).
const repairWait = 2 * time.Second

// RoutesChanged has the sessions whose way has changed follow it, after two seconds.
func (e *Engine) RoutesChanged(now time.Duration) {
	if !e.repair.Running() && len(e.sessions) > 0 {
		e.timers.Set(&e.repair, now+repairWait)
	}
}

// checkRoute notices a change that nobody has told of.
func (e *Engine) checkRoute(now time.Duration, s *session) {
	if route, ok := e.config.Network.Route(s.key.Dst.Addr()); ok && route != s.to.route {
		e.RoutesChanged(now)
	}
}

func (e *Engine) followRoutes(now time.Duration) {
	moved := map[netip.Addr]bool{}
	for addr, d := range e.destinations {
		if route, ok := e.config.Network.Route(addr); ok && route != d.route {
			d.route, moved[addr] = route, true
			e.setNext(now, d, nil)
		}
	}
	if len(moved) == 0 {
		return
	}
	// In order, so that a simulation can be repeated.
	keys := slices.DeleteFunc(slices.Collect(maps.Keys(e.sessions)), func(key rsvp.Session) bool { return !moved[key.Dst.Addr()] })
	slices.SortFunc(keys, func(a, b rsvp.Session) int { return a.From(a.Dst).Compare(b.From(b.Dst)) })
	for _, key := range keys {
		s := e.sessions[key]
		for p := range s.all {
			e.change(&p.outgoing)
			e.sendPath(now, p)
			e.reroute(now, p.booking)
		}
		e.reroute(now, s.shared)
	}
}

// reroute ends a reservation on the old way. Its requests still hold the path up
// to here until they time out, by when the new next hop will have sent its own.
func (e *Engine) reroute(now time.Duration, b *booking) {
	if b == nil {
		return
	}
	for _, r := range b.requests {
		r.nextHop.unindex(&r.incoming)
	}
	if b.installed.out != b.session.to.route.Interface {
		e.uninstall(now, b)
	}
	e.reinstall(now, b)
}
