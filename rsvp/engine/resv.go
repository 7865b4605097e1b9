package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

func (e *Engine) onResv(now time.Duration, m *message) {
	s := e.sessions.Find(m.session)
	switch {
	case m.rejected():
	case s == nil:
		m.fault = rsvp.Fault{Code: rsvp.CodeNoPath}
	case m.style != rsvp.FixedFilter && m.style != rsvp.WildcardFilter && m.style != rsvp.SharedExplicit:
		m.fault = rsvp.Fault{Code: rsvp.CodeUnknownStyle}
	}
	if m.style != rsvp.FixedFilter || len(m.descriptors) == 0 {
		if r, err := e.onShared(now, m, s); err != nil {
			e.refuseResv(now, m, err, m.objectsOf(rsvp.ClassScope, rsvp.ClassStyle, rsvp.ClassFlowspec, rsvp.ClassFilterSpec))
		} else if r != nil {
			m.index(&r.incoming)
		}
		return
	}
	// Each fixed filter stands alone (RFC 2205 §3.1.8).
	made := make(several, 0, 1)
	for _, d := range m.descriptors {
		if r, err := e.onFixed(now, m, s, d); err != nil {
			e.refuseResv(now, m, err, slices.DeleteFunc([]rsvp.Object{m.style, d.flowspec, rsvp.FilterSpec{Src: d.sender}}, func(o rsvp.Object) bool { return o == nil }))
		} else if r != nil {
			made = append(made, &r.incoming)
		}
	}
	switch {
	case len(made) < len(m.descriptors): // the whole message must come again, for the rest to be tried again
	case len(made) == 1:
		m.index(made[0])
	case !slices.ContainsFunc(made, func(in *incoming) bool { return !in.expiry.Running() }):
		m.index(slices.Clone(made))
	}
}

// onFixed and onShared return the request if it stands or waits. If they return
// no error either, the next hop has been told all that it needs.
func (e *Engine) onFixed(now time.Duration, m *message, s *session, d descriptor) (*request, error) {
	p := s.sender(d.sender)
	switch {
	case m.rejected():
		return nil, m.fault
	case p == nil || !m.reaches(p):
		return nil, rsvp.Fault{Code: rsvp.CodeNoSender}
	case p.barred != rsvp.Fault{}:
		return nil, p.barred
	}
	return e.take(now, m, s, p, d.flowspec, details{carried: appendUnknown(nil, m.carried)})
}

func (e *Engine) onShared(now time.Duration, m *message, s *session) (*request, error) {
	if m.rejected() {
		return nil, m.fault
	}
	d, matched := details{carried: appendUnknown(nil, m.carried)}, false
	if m.style == rsvp.WildcardFilter {
		d.scope, matched = m.scope, m.reaches(s.first)
	}
	for i := 0; m.style == rsvp.SharedExplicit && i < len(m.descriptors); i++ {
		p := s.sender(m.descriptors[i].sender) // the others may yet appear
		d.senders, matched = append(d.senders, m.descriptors[i].sender), matched || p != nil && m.reaches(p) && m.reaches(s.first)
	}
	switch {
	case !matched:
		return nil, rsvp.Fault{Code: rsvp.CodeNoSender}
	case len(d.senders) > MaxExplicit:
		return nil, rsvp.ErrTableFull
	}
	return e.take(now, m, s, nil, m.flowspec, d)
}

// reaches reports whether the message is about the link that p leaves by. The
// LIH says so, not the interface that the message came in by (§3.3).
func (m *message) reaches(p *path) bool { return p.goesOn() && m.hop.LIH == p.way.self().LIH }

func (e *Engine) take(now time.Duration, m *message, s *session, p *path, flowspec rsvp.Object, d details) (*request, error) {
	f, err := e.readFlowspec(flowspec)
	if errors.Is(err, rsvp.ErrServiceUnsupported) {
		e.counters.Unsupported++
	}
	if err != nil {
		return nil, err
	}
	d.rspec = f.Rspec
	r, err := s.request(m.style, p, m.from.neighbour)
	if err != nil || e.overtaken(m, &r.incoming, r.nextHop) {
		return nil, err
	}
	if m.style == rsvp.SharedExplicit {
		d.senders, err = e.addSenders(r, d.senders)
		if err != nil {
			return nil, err
		}
	}
	confirm := m.confirm
	if m.identified() && m.id == r.id {
		confirm = noConfirm // this is a repeat
	}
	if r.atReceiver() { // so it is new
		e.learnNext(now, r.booking.way(), m)
		if p != nil && p.number == 0 && p.tries < maxTries {
			e.stopRetransmitting(now, &p.outgoing) // the Path has arrived
		}
	}
	e.accept(now, m, &r.incoming, &r.nextHop)
	if !e.ask(now, r, newTerms(f.TokenBucket, d), confirm) {
		return nil, nil
	}
	return r, nil
}

func (e *Engine) readFlowspec(object rsvp.Object) (rsvp.Flowspec, error) {
	f, ok := object.(rsvp.Flowspec)
	guaranteed := f.Service == rsvp.Guaranteed && e.config.Guaranteed
	switch {
	case ok && f.Service != rsvp.ControlledLoad && !guaranteed:
		return f, rsvp.ErrServiceUnsupported
	case !usable(f.TokenBucket), guaranteed && !usable(rsvp.TokenBucket{R: f.Rspec.R, B: 1}):
		return f, rsvp.ErrBadFlowspec
	}
	return f, nil
}

func usable(t rsvp.TokenBucket) bool { return t.Sane() && t.R >= 1 && t.B >= 1 }

// bookings yields those that a message about reservations names, each with its flowspec.
func (e *Engine) bookings(m *message, yield func(*booking, rsvp.Object)) {
	s := e.sessions.Find(m.session)
	if s == nil || s.style != m.style {
		e.counters.Unmatched++
		return
	}
	if m.style != rsvp.FixedFilter {
		yield(s.shared, m.flowspec)
		return
	}
	for _, d := range m.descriptors {
		if p := s.sender(d.sender); p != nil && p.booking != nil {
			yield(p.booking, d.flowspec)
		} else {
			e.counters.Unmatched++
		}
	}
}

func (m *message) names(src netip.AddrPort) bool {
	return slices.ContainsFunc(m.descriptors, func(d descriptor) bool { return d.sender == src })
}

func (e *Engine) onResvTear(now time.Duration, m *message) {
	e.bookings(m, func(b *booking, _ rsvp.Object) {
		r := b.requestFrom(m.from.neighbour)
		if r == nil || r.nextHop != m.from {
			e.counters.Unmatched++
			return
		}
		if e.overtaken(m, &r.incoming, r.nextHop) {
			return
		}
		e.tearing = appendUnknown(nil, m.carried)
		e.removeSenders(now, r, m.names) // §3.1.6
		e.tearing = nil
	})
}
