package engine

import (
	"cmp"
	"iter"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// destination is what all sessions to one address have in common.
type destination struct {
	route Route
	// next is the RSVP node that has last answered from that way, if any has.
	next     *neighbour
	sessions int
	// withPorts counts the sessions of each protocol that have a port.
	withPorts map[uint8]int
}

// session holds the senders to one port of a destination.
type session struct {
	key rsvp.Session
	to  *destination
	// The senders form a list, oldest first. Only a long one has an index.
	first, last *path
	index       map[netip.AddrPort]*path
	senders     int32

	style    rsvp.Style // of the requests, while there are any
	requests int32
	shared   *booking // unless the style is fixed-filter
}

const indexFrom = 8

// path is the state of one sender: RFC 2209's PSB.
type path struct {
	session       *session
	before, after *path
	src           netip.AddrPort
	tspec         rsvp.TokenBucket
	in            int32
	prevHop       hop // zero at the sender
	ttl           uint8
	// barred is why the flow may not reserve again, once it has been preempted.
	barred  rsvp.Fault
	carried []rsvp.Object // to pass on
	booking *booking      // in the fixed-filter style

	incoming
	outgoing
}

func (p *path) flow() rsvp.Flow { return p.session.key.From(p.src) }
func (p *path) atSender() bool  { return p.prevHop.neighbour == nil }

// goesOn reports whether there is a next hop to tell. A sender's receiver may
// be another program on the same host.
func (p *path) goesOn() bool { return p.atSender() || !p.session.to.route.Local }

// all yields the senders. The one yielded may be removed.
func (s *session) all(yield func(*path) bool) {
	for p := s.first; p != nil; {
		next := p.after
		if !yield(p) {
			return
		}
		p = next
	}
}

// sender returns nil if there is none, or no session.
func (s *session) sender(src netip.AddrPort) *path {
	switch {
	case s == nil:
		return nil
	case s.index != nil:
		return s.index[src]
	}
	p := s.first
	for p != nil && p.src != src {
		p = p.after
	}
	return p
}

func (e *Engine) pathOf(flow rsvp.Flow) *path { return e.sessions[flow.Session()].sender(flow.Src) }

// conflict applies RFC 2205 §3.2: a port of zero does not mix with others.
func (e *Engine) conflict(flow rsvp.Flow) error {
	s, portless := e.sessions[flow.Session()], netip.AddrPortFrom(flow.Src.Addr(), 0)
	if to := e.destinations[flow.Dst.Addr()]; s == nil && to != nil {
		ported := to.withPorts[flow.Protocol]
		if flow.Dst.Port() == 0 && ported > 0 ||
			ported == 0 && e.sessions[rsvp.Session{Dst: netip.AddrPortFrom(flow.Dst.Addr(), 0), Protocol: flow.Protocol}] != nil {
			return rsvp.Fault{Code: rsvp.CodeDstPortConflict}
		}
	}
	clash := s.sender(portless) != nil
	if s != nil && flow.Src == portless {
		for p := range s.all {
			clash = clash || p.src.Addr() == flow.Src.Addr()
		}
	}
	if clash {
		return rsvp.Fault{Code: rsvp.CodeSrcPortConflict}
	}
	return nil
}

// addPath adds a sender that is not there yet.
func (e *Engine) addPath(now time.Duration, flow rsvp.Flow, route Route) (*path, error) {
	if e.flows >= e.config.MaxFlows {
		return nil, rsvp.ErrTableFull
	}
	if err := e.conflict(flow); err != nil {
		return nil, err
	}
	s := e.sessions[flow.Session()]
	if s == nil {
		s = e.addSession(now, flow.Session(), route)
	}
	p := &path{session: s, src: flow.Src, before: s.last}
	p.expiry.Value, p.refresh.Value = (*pathExpiry)(p), (*pathRefresh)(p)
	if s.last == nil {
		s.first = p
	} else {
		s.last.after = p
	}
	s.last = p
	e.flows++
	s.senders++
	if s.index != nil {
		s.index[p.src] = p
	} else if s.senders == indexFrom {
		s.index = map[netip.AddrPort]*path{}
		for p := range s.all {
			s.index[p.src] = p
		}
	}
	return p, nil
}

func (e *Engine) addSession(now time.Duration, key rsvp.Session, route Route) *session {
	to := e.destinations[key.Dst.Addr()]
	if to == nil {
		to = &destination{route: route, withPorts: map[uint8]int{}}
		e.destinations[key.Dst.Addr()] = to
		e.setNext(now, to, e.neighbours[cmp.Or(route.Via, key.Dst.Addr())])
	}
	to.count(key, +1)
	s := &session{key: key, to: to}
	e.sessions[key] = s
	return s
}

func (d *destination) count(key rsvp.Session, change int) {
	d.sessions += change
	if key.Dst.Port() != 0 {
		d.withPorts[key.Protocol] += change
	}
}

// removePath forgets a sender, and tells the next hop. The reservations for it
// go without a message of their own (RFC 2205 §3.1.5).
func (e *Engine) removePath(now time.Duration, p *path, carried []rsvp.Object) {
	s := p.session
	s.unlink(p)
	e.flows--
	if p.booking != nil {
		e.removeBooking(now, p.booking)
	} else if s.shared != nil {
		e.exclude(now, s.shared, p)
	}
	e.sendPathTear(now, p, carried)
	e.config.Notify(now, p.event(PathRemoved))
	e.forgetIncoming(&p.incoming, p.prevHop)
	e.forgetOutgoing(&p.outgoing)
	e.setHop(now, &p.prevHop, hop{})
	if s.senders > 0 {
		return
	}
	delete(e.sessions, s.key)
	s.to.count(s.key, -1)
	if s.to.sessions == 0 {
		e.setNext(now, s.to, nil)
		delete(e.destinations, s.key.Dst.Addr())
	}
}

func (s *session) unlink(p *path) {
	if p.before == nil {
		s.first = p.after
	} else {
		p.before.after = p.after
	}
	if p.after == nil {
		s.last = p.before
	} else {
		p.after.before = p.before
	}
	s.senders--
	delete(s.index, p.src)
}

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
		for _, s := range e.sessions {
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
	s := e.sessions[session]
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
