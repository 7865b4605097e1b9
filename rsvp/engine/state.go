package engine

import (
	"iter"
	"net/netip"

	"github.com/loadgate/loadgate/rsvp"
)

// FlowState is what a node knows of one flow.
type FlowState struct {
	Flow  rsvp.Flow
	Tspec rsvp.TokenBucket
	// PrevHop is invalid at the sender.
	PrevHop netip.Addr
	// Carried lists the objects that go with its Path, such as policy data. It must not be changed.
	Carried []rsvp.Object
	// Style is that of the session's requests, or 0 if there are none.
	Style rsvp.Style
	// Reservation is the one in effect on this node's way out, or nil.
	Reservation *Reservation
	// Waiting says that a request has not been decided yet.
	Waiting bool
}

// Flows yields every flow that has path state, in no particular order.
func (e *Engine) Flows() iter.Seq[FlowState] {
	return func(yield func(FlowState) bool) {
		for s := range e.sessions.All {
			for p := range s.all {
				if !yield(p.state()) {
					return
				}
			}
		}
	}
}

// Flow returns the state of one flow, if it has path state.
func (e *Engine) Flow(flow rsvp.Flow) (FlowState, bool) {
	if p := e.pathOf(flow); p != nil {
		return p.state(), true
	}
	return FlowState{}, false
}

// PrevHop returns the node that a flow's Paths come from, if it has path state.
func (e *Engine) PrevHop(flow rsvp.Flow) (hop netip.Addr, known bool) {
	if p := e.pathOf(flow); p != nil {
		return p.prevHop.addr(), true
	}
	return netip.Addr{}, false
}

// NextHops returns the nodes that have requests for the session's oldest reservation, granted or not.
func (e *Engine) NextHops(session rsvp.Session) (hops []netip.Addr) {
	s := e.sessions.Find(session)
	if s == nil || s.requests == 0 {
		return nil
	}
	for p := s.first; p != nil && hops == nil; p = p.after {
		if b := p.bookingFor(); b != nil {
			for _, r := range b.requests {
				hops = append(hops, r.nextHop.addr())
			}
		}
	}
	return hops
}

func (p *path) state() FlowState {
	state := FlowState{Flow: p.flow(), Tspec: p.tspec, PrevHop: p.prevHop.addr(), Carried: p.carried, Style: p.session.style}
	if b := p.bookingFor(); b != nil {
		if b.serves(p) {
			state.Reservation = new(b.reservation(b.installed))
		}
		for _, r := range b.requests {
			state.Waiting = state.Waiting || r.pending != nil
		}
	}
	return state
}

// RouteOf returns the route that a flow's Paths take, if it has path state.
func (e *Engine) RouteOf(flow rsvp.Flow) (route Route, known bool) {
	if p := e.pathOf(flow); p != nil {
		return p.way.route, true
	}
	return Route{}, false
}

// TspecOf returns what a flow's sender has announced, or zero.
func (e *Engine) TspecOf(flow rsvp.Flow) (tspec rsvp.TokenBucket) {
	if p := e.pathOf(flow); p != nil {
		tspec = p.tspec
	}
	return tspec
}

// RoutesTo returns those that the Paths to an address take.
func (e *Engine) RoutesTo(dst netip.Addr) (routes []Route) {
	if to := e.destinations[dst]; to != nil {
		for _, w := range to.ways {
			routes = append(routes, w.route)
		}
	}
	return routes
}
