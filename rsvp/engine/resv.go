package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

func (e *Engine) onResv(now time.Duration, m *message) {
	s := e.sessions[m.session]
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
	bucket, err := controlledLoad(flowspec)
	if err != nil {
		return nil, err
	}
	r, err := s.request(m.style, p, m.from.neighbour)
	if err != nil || e.overtaken(m, &r.incoming, r.nextHop) {
		return nil, err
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
	if !e.ask(now, r, newTerms(bucket, d), confirm) {
		return nil, nil
	}
	return r, nil
}

func controlledLoad(object rsvp.Object) (rsvp.TokenBucket, error) {
	f, ok := object.(rsvp.Flowspec)
	switch {
	case ok && f.Service != rsvp.ControlledLoad:
		return f.TokenBucket, rsvp.ErrServiceUnsupported
	case !f.Sane() || f.R < 1 || f.B < 1:
		return f.TokenBucket, rsvp.ErrBadFlowspec
	}
	return f.TokenBucket, nil
}

// bookings yields those that a message about reservations names, each with its flowspec.
func (e *Engine) bookings(m *message, yield func(*booking, rsvp.Object)) {
	s := e.sessions[m.session]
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
		// A shared-explicit tear removes only the senders that it lists (§3.1.6).
		rest := r.granted.detail()
		rest.senders = slices.DeleteFunc(slices.Clone(rest.senders), m.names)
		if len(rest.senders) == 0 {
			e.withdraw(now, r)
			return
		}
		r.nextHop.unindex(&r.incoming)
		e.ask(now, r, newTerms(r.granted.bucket, rest), noConfirm)
	})
}
