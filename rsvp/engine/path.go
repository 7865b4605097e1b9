package engine

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

func (e *Engine) onPath(now time.Duration, m *message) {
	if !m.rejected() && !m.tspec.Sane() {
		m.fault = rsvp.ErrBadTspec
	}
	if m.rejected() {
		e.sendTo(now, rsvp.PathErr, m.hop.Addr, func(self netip.Addr) []rsvp.Object {
			head := []rsvp.Object{m.session, rsvp.ErrorSpec{Node: self, Fault: m.fault}}
			return append(head, m.objectsOf(rsvp.ClassSenderTemplate, rsvp.ClassSenderTspec)...)
		})
		return
	}
	flow := m.flow()
	if !wellFormed(flow) {
		e.counters.Invalid++
		return
	}
	p := e.paths[flow]
	route, routed := e.config.Network.Route(flow.Dst.Addr())
	if !routed || p != nil && p.atSender() {
		e.counters.Unmatched++
		return
	}
	if p == nil {
		p = e.addPath(flow)
	}
	e.timers.Set(&p.expiry, now+lifetime(m.refresh))
	p.ttl = max(m.TTL, 1) - 1

	newHop := p.prevHop != m.hop || p.in != m.Interface
	newContent := !p.prevHop.Addr.IsValid() || p.tspec != m.tspec || !sameObjects(p.carried, m.carried)
	p.prevHop, p.in, p.tspec, p.carried = m.hop, m.Interface, m.tspec, m.carried
	// Changes go on at once; a refresh waits for this node's own timer (§2.3).
	if e.reroute(now, p, route) || newContent {
		e.sendPath(now, p)
	}
	if newHop || newContent {
		e.config.Notify(now, p.event(PathChanged))
	}
	if newContent {
		e.reinstall(now, p)
	}
	if newHop {
		e.sendResv(now, p, noConfirm) // §3.6
	}
}

// wellFormed applies RFC 2205 §3.2: a session without a port has senders without one.
func wellFormed(f rsvp.Flow) bool {
	return unicast(f.Src.Addr()) && f.Src.Addr().Is4() == f.Dst.Addr().Is4() && (f.Dst.Port() != 0 || f.Src.Port() == 0)
}

func sameObjects(a, b []rsvp.Object) bool {
	return slices.EqualFunc(a, b, func(x, y rsvp.Object) bool { return reflect.DeepEqual(x, y) })
}

// reroute reports whether the way out has changed. Reservations on the old way
// are of no use then; the next hop on the new one will send its own.
func (e *Engine) reroute(now time.Duration, p *path, route Route) bool {
	if p.out == route {
		return false
	}
	if p.out.Interface != route.Interface {
		for len(p.requests) > 0 {
			e.removeRequest(p.requests[0])
		}
		e.uninstall(now, p)
		// Upstream nodes keep theirs until it times out or is asked for again.
		e.timers.Stop(&p.resvRefresh)
		p.forwarded = rsvp.TokenBucket{}
	}
	p.out = route
	return true
}

func (e *Engine) refreshPath(now time.Duration, p *path) {
	if route, ok := e.config.Network.Route(p.flow.Dst.Addr()); ok {
		e.reroute(now, p, route)
	}
	e.sendPath(now, p)
}

// goesOn reports whether there is a next hop to tell. A sender's receiver may
// be another program on the same host.
func (p *path) goesOn() bool { return p.atSender() || !p.out.Local }

func (p *path) self() rsvp.Hop { return rsvp.Hop{Addr: p.out.Source, LIH: uint32(p.out.Interface)} }

func (e *Engine) sendPath(now time.Duration, p *path) {
	if !p.goesOn() {
		return
	}
	e.scheduleRefresh(now, &p.pathRefresh)
	objects := []rsvp.Object{p.flow.Session(), p.self(), rsvp.TimeValues{Refresh: e.config.Refresh}}
	sender := []rsvp.Object{rsvp.SenderTemplate{Src: p.flow.Src}, rsvp.SenderTspec{TokenBucket: p.tspec}}
	for _, o := range p.carried {
		if o.Kind().Class == rsvp.ClassAdspec {
			sender = append(sender, o)
		} else {
			objects = append(objects, o)
		}
	}
	e.sendDownstream(now, rsvp.Path, p, append(objects, sender...))
}

func (e *Engine) sendPathTear(now time.Duration, p *path) {
	if p.goesOn() {
		e.sendDownstream(now, rsvp.PathTear, p, []rsvp.Object{
			p.flow.Session(), p.self(), rsvp.SenderTemplate{Src: p.flow.Src}, rsvp.SenderTspec{TokenBucket: p.tspec},
		})
	}
}

// sendDownstream addresses a message like the data, so that it takes the same
// way (§3.1.3).
func (e *Engine) sendDownstream(now time.Duration, t rsvp.Type, p *path, objects []rsvp.Object) {
	if p.ttl > 0 {
		e.send(now, t, p.flow.Src.Addr(), p.flow.Dst.Addr(), p.out, p.ttl, objects)
	}
}

func (e *Engine) onPathTear(now time.Duration, m *message) {
	p := e.paths[m.flow()]
	if p == nil || p.prevHop.Addr != m.hop.Addr {
		e.counters.Unmatched++
		return
	}
	e.removePath(now, p)
}

func (e *Engine) onPathErr(now time.Duration, m *message) {
	p := e.paths[m.flow()]
	if p == nil {
		e.counters.Unmatched++
		return
	}
	e.passPathErr(now, p, m.errorSpec)
}

// passPathErr takes an error one step towards the sender. It changes no state (§3.1.7).
func (e *Engine) passPathErr(now time.Duration, p *path, spec rsvp.ErrorSpec) {
	if p.atSender() {
		e.config.Notify(now, p.failure(PathFailed, spec))
		return
	}
	e.sendTo(now, rsvp.PathErr, p.prevHop.Addr, func(netip.Addr) []rsvp.Object {
		return []rsvp.Object{p.flow.Session(), spec, rsvp.SenderTemplate{Src: p.flow.Src}, rsvp.SenderTspec{TokenBucket: p.tspec}}
	})
}
