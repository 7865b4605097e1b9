package engine

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

const (
	// repairWait lets routing settle (RFC 2205 §3.6).
	repairWait = 2 * time.Second
	// A repair goes in steps, between which other messages get their turn. To look a route up takes longest.
	lookUpsAtOnce, movesAtOnce = 250, 2000
	repairPause                = 2 * time.Millisecond
)

// repair is what is left to do after routes have changed. All goes in order, so that a simulation can be repeated.
type repair struct {
	start, step timer
	unchecked   []netip.Addr
	// moved has the destinations whose route has changed. Their sessions are listed once all are checked.
	moved  map[netip.Addr][]rsvp.Session
	moving []netip.Addr
}

// RoutesChanged has the sessions whose way has changed follow it, after two seconds.
func (e *Engine) RoutesChanged(now time.Duration) {
	if !e.repair.start.Running() && len(e.sessions) > 0 {
		e.timers.Set(&e.repair.start, now+repairWait)
	}
}

// checkRoute notices a change that nobody has told of.
func (e *Engine) checkRoute(now time.Duration, s *session) {
	if route, ok := e.config.Network.Route(s.key.Dst.Addr()); ok && route != s.to.route {
		e.RoutesChanged(now)
	}
}

func (e *Engine) startRepair(now time.Duration) {
	e.repair.unchecked = slices.SortedFunc(maps.Keys(e.destinations), netip.Addr.Compare)
	e.continueRepair(now)
}

func (e *Engine) continueRepair(now time.Duration) {
	r := &e.repair
	if len(r.unchecked) > 0 {
		e.checkSomeRoutes(now)
	}
	if len(r.unchecked) == 0 {
		e.moveSomeSessions(now)
	}
	if len(r.unchecked)+len(r.moving) > 0 {
		e.timers.Set(&r.step, now+repairPause)
	} else {
		e.timers.Stop(&r.step)
	}
}

func (e *Engine) checkSomeRoutes(now time.Duration) {
	r := &e.repair
	turn := r.unchecked[:min(len(r.unchecked), lookUpsAtOnce)]
	r.unchecked = r.unchecked[len(turn):]
	for _, addr := range turn {
		d := e.destinations[addr]
		if route, ok := e.config.Network.Route(addr); ok && d != nil && route != d.route {
			d.route, r.moved[addr] = route, nil
			e.setNext(now, d, nil)
		}
	}
	if len(r.unchecked) > 0 || len(r.moved) == 0 {
		return
	}
	r.moving = slices.SortedFunc(maps.Keys(r.moved), netip.Addr.Compare)
	for _, addr := range r.moving {
		r.moved[addr] = nil // an earlier repair may not have finished
	}
	for key := range e.sessions {
		if others, moved := r.moved[key.Dst.Addr()]; moved {
			r.moved[key.Dst.Addr()] = append(others, key)
		}
	}
}

func (e *Engine) moveSomeSessions(now time.Duration) {
	r := &e.repair
	for done := 0; len(r.moving) > 0 && done < movesAtOnce; {
		keys := r.moved[r.moving[0]]
		slices.SortFunc(keys, func(a, b rsvp.Session) int { return a.From(a.Dst).Compare(b.From(b.Dst)) })
		turn := keys[:min(len(keys), movesAtOnce-done)]
		for _, key := range turn {
			if s := e.sessions[key]; s != nil {
				e.move(now, s)
			}
		}
		done += len(turn)
		r.moved[r.moving[0]] = keys[len(turn):]
		if len(turn) == len(keys) {
			delete(r.moved, r.moving[0])
			r.moving = r.moving[1:]
		}
	}
}

func (e *Engine) move(now time.Duration, s *session) {
	for p := range s.all {
		e.change(&p.outgoing)
		e.sendPath(now, p)
		e.reroute(now, p.booking)
	}
	e.reroute(now, s.shared)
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
