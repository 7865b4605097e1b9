package engine

import (
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// destination is what all sessions to one address have in common.
type destination struct {
	addr netip.Addr
	// There are several ways if routes go by more than the destination, or are changing.
	ways     []*way
	sessions int
	// withPorts counts the sessions of each protocol that have a port.
	withPorts map[uint8]int
}

// session holds the senders to one port of a destination.
type session struct {
	to       *destination
	port     uint16
	protocol uint8
	senders  int32
	// The senders form a list, oldest first. Only a long one has an index.
	first, last *path
	index       map[netip.AddrPort]*path

	style    rsvp.Style // of the requests, while there are any
	requests int32
	shared   *booking // unless the style is fixed-filter

	solicitedUntil time.Duration
}

func (s *session) Key() rsvp.Session {
	return rsvp.Session{Dst: netip.AddrPortFrom(s.to.addr, s.port), Protocol: s.protocol}
}

const indexFrom = 8

// path is the state of one sender: RFC 2209's PSB.
type path struct {
	session       *session
	before, after *path // in its session
	older, newer  *path // in the engine
	way           *way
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

func (p *path) flow() rsvp.Flow { return p.session.Key().From(p.src) }
func (p *path) atSender() bool  { return p.prevHop.neighbour == nil }

// goesOn reports whether there is a next hop to tell. A sender's receiver may
// be another program on the same host.
func (p *path) goesOn() bool { return p.atSender() || !p.way.route.Local }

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

func (e *Engine) pathOf(flow rsvp.Flow) *path {
	return e.sessions.Find(flow.Session()).sender(flow.Src)
}

// conflict applies RFC 2205 §3.2: a port of zero does not mix with others.
func (e *Engine) conflict(flow rsvp.Flow) error {
	s, portless := e.sessions.Find(flow.Session()), netip.AddrPortFrom(flow.Src.Addr(), 0)
	if to := e.destinations[flow.Dst.Addr()]; s == nil && to != nil {
		ported := to.withPorts[flow.Protocol]
		if flow.Dst.Port() == 0 && ported > 0 ||
			ported == 0 && e.sessions.Find(rsvp.Session{Dst: netip.AddrPortFrom(flow.Dst.Addr(), 0), Protocol: flow.Protocol}) != nil {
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
	s := e.sessions.Find(flow.Session())
	if s == nil {
		s = e.addSession(flow.Session())
	}
	p := &path{session: s, src: flow.Src, before: s.last}
	p.expiry.Value, p.refresh.Value = (*pathExpiry)(p), (*pathRefresh)(p)
	if s.last == nil {
		s.first = p
	} else {
		s.last.after = p
	}
	s.last = p
	e.setWay(now, p, e.wayBy(now, s, route))
	e.repair.add(p)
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

func (e *Engine) addSession(key rsvp.Session) *session {
	to := e.destinations[key.Dst.Addr()]
	if to == nil {
		to = &destination{addr: key.Dst.Addr(), withPorts: map[uint8]int{}}
		e.destinations[key.Dst.Addr()] = to
	}
	to.count(key, +1)
	s := &session{to: to, port: key.Dst.Port(), protocol: key.Protocol}
	e.sessions.Add(s)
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
	e.setWay(now, p, nil)
	e.repair.remove(p)
	if s.senders > 0 {
		return
	}
	e.sessions.Remove(s)
	s.to.count(s.Key(), -1)
	if s.to.sessions == 0 {
		delete(e.destinations, s.to.addr)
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
