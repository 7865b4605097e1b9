package engine

import (
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

func (e *Engine) onPath(now time.Duration, m *message) {
	flow := m.flow()
	if !m.rejected() && !m.tspec.Sane() {
		m.fault = rsvp.ErrBadTspec
	}
	if m.rejected() {
		e.refusePath(now, m, m.fault)
		return
	}
	if !wellFormed(flow) {
		e.counters.Invalid++
		return
	}
	switch p := e.pathOf(flow); {
	case p == nil:
		e.onFirstPath(now, m)
	case p.atSender():
		e.counters.Unmatched++
	case !e.overtaken(m, &p.incoming, p.prevHop):
		e.updatePath(now, p, m)
	}
}

func (e *Engine) onFirstPath(now time.Duration, m *message) {
	route, routed := routeFlow(e.config.Network, m.flow(), m.Interface)
	if !routed {
		e.counters.Unmatched++
		return
	}
	p, err := e.addPath(now, m.flow(), route)
	if err != nil {
		e.refusePath(now, m, faultOf(err))
		return
	}
	e.updatePath(now, p, m)
}

func (e *Engine) refusePath(now time.Duration, m *message, fault rsvp.Fault) {
	to := e.envelopeTo(rsvp.PathErr, m.hop.Addr)
	head := []rsvp.Object{m.session, rsvp.ErrorSpec{Node: to.src, Fault: fault}}
	e.send(now, to, append(head, m.objectsOf(rsvp.ClassSenderTemplate, rsvp.ClassSenderTspec)...))
}

func (e *Engine) updatePath(now time.Duration, p *path, m *message) {
	if m.TTL != m.Message.SendTTL && !e.config.Links[m.Interface].Managed {
		markBreak(m.carried) // a router on the way does not speak RSVP (RFC 2205 §3.8)
	}
	newHop := p.prevHop != m.from || int(p.in) != m.Interface
	added := p.atSender() // it has no previous hop yet
	newContent := added || p.tspec != m.tspec || !sameObjects(p.carried, m.carried)
	// A neighbour that has started anew has lost the reservation too.
	restarted := p.id != rsvp.ID{} && m.id.Epoch != p.id.Epoch
	e.accept(now, m, &p.incoming, &p.prevHop)
	m.index(&p.incoming)
	p.in, p.tspec, p.carried, p.ttl = int32(m.Interface), m.tspec, m.carried, max(m.TTL, 1)-1
	// Changes go on at once; a refresh waits for this node's own timer (§2.3).
	if newContent {
		e.change(&p.outgoing)
		e.sendPath(now, p)
	}
	if newHop || newContent {
		event := p.event(PathChanged)
		event.Added = added
		e.config.Notify(now, event)
		e.reinstall(now, p.bookingFor()) // which also tells a new previous hop (§3.6)
	} else if u := p.bookingFor().upstreamTo(p.prevHop); restarted && u != nil {
		e.change(&u.outgoing)
		e.sendResv(now, u)
	}
}

// wellFormed applies RFC 2205 §3.2: a session without a port has senders without one.
func wellFormed(f rsvp.Flow) bool {
	return unicast(f.Src.Addr()) && f.Src.Addr().Is4() == f.Dst.Addr().Is4() && (f.Dst.Port() != 0 || f.Src.Port() == 0)
}

// solicitEvery bounds the work that a receiver can cause.
const solicitEvery = 200 * time.Millisecond

// onSolicitation sends a session's Paths again, which its receiver would otherwise wait a refresh period for.
func (e *Engine) onSolicitation(now time.Duration, m *message) {
	s := e.sessions.Find(m.session)
	if s == nil || now < s.solicitedUntil {
		return
	}
	s.solicitedUntil = now + solicitEvery
	for p := range s.all {
		e.change(&p.outgoing)
		e.sendPath(now, p)
	}
}

func (e *Engine) refreshPath(now time.Duration, p *path) {
	if !p.retransmitting() {
		e.checkRoute(now, p)
	}
	// Beyond other routers the next hop can change unseen, and only a whole Path finds the new one.
	if next := p.way.next; next == nil || !next.adjacent || !e.summarise(now, &p.outgoing, next) {
		e.sendPath(now, p)
	}
}

func (p *path) downstream(kind rsvp.Type) envelope {
	return p.way.envelope(kind, p.src.Addr(), p.session.to.addr, p.ttl)
}

func (p *path) appendSender(objects []rsvp.Object) []rsvp.Object {
	objects = append(objects, rsvp.SenderTemplate{Src: p.src})
	if i := slices.IndexFunc(p.carried, isTspec); i >= 0 {
		return append(objects, p.carried[i])
	}
	return append(objects, rsvp.SenderTspec{TokenBucket: p.tspec})
}

func isTspec(o rsvp.Object) bool {
	return o.Kind().Class == rsvp.ClassSenderTspec
}

func (e *Engine) sendPath(now time.Duration, p *path) {
	if !p.goesOn() {
		return
	}
	objects := append(e.identify(now, &p.outgoing, p.way.next), p.session.Key(), p.way.self(), rsvp.TimeValues{Refresh: e.config.Refresh})
	objects = p.appendSender(appendUnknown(objects, p.carried))
	if adspec := p.adspec(); adspec != nil {
		link := e.config.Links[p.way.route.Interface]
		link.MTU = smallest(link.MTU, p.way.route.MTU, e.config.Links[int(p.in)].MTU) // the last link may begin at a router that speaks no RSVP
		objects = append(objects, advertise(adspec, link))
	}
	e.send(now, p.downstream(rsvp.Path), objects)
}

func (p *path) adspec() rsvp.Adspec {
	for _, o := range p.carried {
		if adspec, ok := o.(rsvp.Adspec); ok {
			return adspec
		}
	}
	return nil
}

// appendUnknown appends the objects that are passed on without being understood.
func appendUnknown(objects, carried []rsvp.Object) []rsvp.Object {
	for _, o := range carried {
		if o.Kind().Class != rsvp.ClassAdspec && !isTspec(o) {
			objects = append(objects, o)
		}
	}
	return objects
}

func (e *Engine) sendPathTear(now time.Duration, p *path, carried []rsvp.Object) {
	if p.goesOn() {
		e.notify(now, p.way.next, p.downstream(rsvp.PathTear), p.appendSender(appendUnknown([]rsvp.Object{p.session.Key(), p.way.self()}, carried)))
	}
}

func (e *Engine) onPathTear(now time.Duration, m *message) {
	switch p := e.pathOf(m.flow()); {
	case p == nil || p.prevHop.neighbour != m.from.neighbour:
		e.counters.Unmatched++
	case !e.overtaken(m, &p.incoming, p.prevHop):
		e.removePath(now, p, m.carried)
	}
}

func (e *Engine) onPathErr(now time.Duration, m *message) {
	switch p := e.pathOf(m.flow()); {
	case p == nil || !p.goesOn():
		e.counters.Unmatched++
	case e.rejectsIDs(m, &p.outgoing):
		e.learnNext(now, p.way, m)
		e.sendPath(now, p)
	case m.aboutIDs():
		e.counters.Unmatched++
	default:
		e.stopRetransmitting(now, &p.outgoing) // it shows that the Path has arrived (RFC 2961 §4.5)
		e.passPathErr(now, p, m.errorSpec, m.carried)
	}
}

// passPathErr takes an error one step towards the sender. It changes no state (§3.1.7).
func (e *Engine) passPathErr(now time.Duration, p *path, spec rsvp.ErrorSpec, carried []rsvp.Object) {
	if p.atSender() {
		e.config.Notify(now, p.failure(PathFailed, spec))
		return
	}
	objects := p.appendSender(appendUnknown(appendError([]rsvp.Object{p.session.Key()}, spec), carried))
	e.notify(now, p.prevHop.neighbour, e.envelopeTo(rsvp.PathErr, p.prevHop.address), objects)
}
