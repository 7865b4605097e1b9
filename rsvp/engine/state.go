package engine

import (
	"container/list"
	"iter"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// session is what the senders to one destination have in common.
type session struct {
	senders int
}

// path is the state of one sender: RFC 2209's PSB, with the reservation on it.
type path struct {
	flow    rsvp.Flow
	tspec   rsvp.TokenBucket
	carried []rsvp.Object // passed on as they came
	prevHop rsvp.Hop      // zero at the sender
	in      int
	out     Route
	ttl     uint8 // to send on with

	// A unicast flow has one next hop, or two for a while after a route change.
	requests  []*request   // oldest first
	installed *Reservation // what the Admission has granted
	forwarded rsvp.TokenBucket

	pathRefresh, resvRefresh, expiry timer
}

func (p *path) atSender() bool { return !p.prevHop.Addr.IsValid() }

// request is what one next hop has asked for: RFC 2209's RSB.
type request struct {
	path    *path
	nextHop rsvp.Hop         // zero at the receiver
	granted rsvp.TokenBucket // zero until it is admitted
	wish    *wish            // a change that is not decided yet
	expiry  timer
}

func (r *request) atReceiver() bool { return !r.nextHop.Addr.IsValid() }
func (r *request) admitted() bool   { return r.granted != rsvp.TokenBucket{} }

type wish struct {
	bucket  rsvp.TokenBucket
	confirm netip.Addr
	since   time.Duration
	waiting *list.Element
}

func (e *Engine) addPath(flow rsvp.Flow) *path {
	s := e.sessions[flow.Session()]
	if s == nil {
		s = &session{}
		e.sessions[flow.Session()] = s
	}
	s.senders++
	p := &path{flow: flow}
	p.pathRefresh.Value, p.resvRefresh.Value, p.expiry.Value = (*pathRefresh)(p), (*resvRefresh)(p), (*pathExpiry)(p)
	e.paths[flow] = p
	return p
}

// removePath forgets a sender and the reservations for it. Those go without a
// message of their own (RFC 2205 §3.1.5).
func (e *Engine) removePath(now time.Duration, p *path) {
	for len(p.requests) > 0 {
		e.removeRequest(p.requests[0])
	}
	e.uninstall(now, p)
	for _, t := range []*timer{&p.pathRefresh, &p.resvRefresh, &p.expiry} {
		e.timers.Stop(t)
	}
	delete(e.paths, p.flow)
	s := e.sessions[p.flow.Session()]
	if s.senders--; s.senders == 0 {
		delete(e.sessions, p.flow.Session())
	}
	e.sendPathTear(now, p)
	e.config.Notify(now, p.event(PathRemoved))
}

// FlowState is what a node knows of one flow.
type FlowState struct {
	Flow  rsvp.Flow
	Tspec rsvp.TokenBucket
	// PrevHop is invalid at the sender.
	PrevHop netip.Addr
	// Reservation is the one in effect on this node's way out, or nil.
	Reservation *Reservation
	// Waiting says that a request has not been decided yet.
	Waiting bool
}

// Flows yields every flow that has path state, in no particular order.
func (e *Engine) Flows() iter.Seq[FlowState] {
	return func(yield func(FlowState) bool) {
		for _, p := range e.paths {
			state := FlowState{Flow: p.flow, Tspec: p.tspec, PrevHop: p.prevHop.Addr, Reservation: p.installed}
			for _, r := range p.requests {
				state.Waiting = state.Waiting || r.wish != nil
			}
			if !yield(state) {
				return
			}
		}
	}
}
