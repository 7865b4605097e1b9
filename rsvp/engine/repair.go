package engine

import "time"

const (
	// repairWait lets routing settle (RFC 2205 §3.6).
	repairWait = 2 * time.Second
	// A repair goes in steps, between which other messages get their turn.
	checksAtOnce = 100
	repairPause  = time.Millisecond
)

// repair goes through all paths after routes have changed, oldest first.
type repair struct {
	start, step    timer
	oldest, newest *path
	// unchecked is the next in turn, or nil.
	unchecked *path
}

func (r *repair) add(p *path) {
	p.older = r.newest
	if r.newest == nil {
		r.oldest = p
	} else {
		r.newest.newer = p
	}
	r.newest = p
}

func (r *repair) remove(p *path) {
	if r.unchecked == p {
		r.unchecked = p.newer
	}
	if p.older == nil {
		r.oldest = p.newer
	} else {
		p.older.newer = p.newer
	}
	if p.newer == nil {
		r.newest = p.older
	} else {
		p.newer.older = p.older
	}
}

// RoutesChanged has the sessions whose way has changed follow it, after two seconds.
func (e *Engine) RoutesChanged(now time.Duration) {
	if !e.repair.start.Running() && e.sessions.Len() > 0 {
		e.timers.Set(&e.repair.start, now+repairWait)
	}
}

// newRoute reports whether a flow has another route than the one that it takes. With none it keeps its way.
func (e *Engine) newRoute(p *path) (route Route, changed bool) {
	route, routed := routeFlow(e.config.Network, p.flow(), int(p.in))
	return route, routed && route != p.way.route
}

// checkRoute notices a change that nobody has told of.
func (e *Engine) checkRoute(now time.Duration, p *path) {
	if _, changed := e.newRoute(p); changed {
		e.RoutesChanged(now)
	}
}

func (e *Engine) startRepair(now time.Duration) {
	e.repair.unchecked = e.repair.oldest
	e.continueRepair(now)
}

func (e *Engine) continueRepair(now time.Duration) {
	r := &e.repair
	for i := 0; i < checksAtOnce && r.unchecked != nil; i++ {
		p := r.unchecked
		r.unchecked = p.newer
		if e.move(now, p) && p.session.shared != nil {
			for other := range p.session.all { // at once, since they share a way
				e.move(now, other)
			}
			e.reroute(now, p.session.shared)
		}
	}
	if r.unchecked != nil {
		e.timers.Set(&r.step, now+repairPause)
	} else {
		e.timers.Stop(&r.step)
	}
}

// move has a flow follow its route, and reports whether that has changed.
func (e *Engine) move(now time.Duration, p *path) bool {
	route, changed := e.newRoute(p)
	if changed {
		e.setWay(now, p, e.wayBy(now, p.session, route))
		e.change(&p.outgoing)
		e.sendPath(now, p)
		e.reroute(now, p.booking)
	}
	return changed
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
	if b.installed.out != b.way().route.Interface {
		e.uninstall(now, b)
	}
	e.reinstall(now, b)
}
