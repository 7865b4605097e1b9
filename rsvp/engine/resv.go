package engine

import (
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

var noConfirm netip.Addr

func (e *Engine) onResv(now time.Duration, m *message) {
	switch {
	case m.rejected():
	case e.sessions[m.session] == nil:
		m.fault = rsvp.Fault{Code: rsvp.CodeNoPath}
	case m.style != rsvp.FixedFilter:
		m.fault = rsvp.Fault{Code: rsvp.CodeUnknownStyle}
	default:
		for _, d := range m.descriptors {
			e.onFixedFilter(now, m, d)
		}
		return
	}
	spec := rsvp.ErrorSpec{Fault: m.fault}
	if m.style != rsvp.FixedFilter || len(m.descriptors) == 0 {
		e.sendResvErr(now, m.session, m.hop, spec, m.objectsOf(rsvp.ClassStyle, rsvp.ClassFlowspec, rsvp.ClassFilterSpec))
		return
	}
	for _, d := range m.descriptors {
		e.sendResvErr(now, m.session, m.hop, spec, d.objects())
	}
}

// onFixedFilter handles one flow descriptor; each stands alone (RFC 2205 §3.1.8).
func (e *Engine) onFixedFilter(now time.Duration, m *message, d descriptor) {
	p := e.requestedPath(m, d)
	bucket, err := controlledLoad(d.flowspec)
	if p == nil {
		err = rsvp.Fault{Code: rsvp.CodeNoSender}
	}
	if err != nil {
		e.sendResvErr(now, m.session, m.hop, rsvp.ErrorSpec{Fault: faultOf(err)}, d.objects())
		return
	}
	r := p.requestFrom(m.hop.Addr)
	if r == nil {
		r = p.addRequest()
	}
	r.nextHop = m.hop
	e.timers.Set(&r.expiry, now+lifetime(m.refresh))
	e.ask(now, r, bucket, m.confirm)
}

// requestedPath returns the sender that d is for. The LIH, not the interface
// that the message came in by, says which link it is about (§3.3).
func (e *Engine) requestedPath(m *message, d descriptor) *path {
	p := e.paths[m.session.From(d.sender)]
	if p == nil || !p.goesOn() || m.hop.LIH != p.self().LIH {
		return nil
	}
	return p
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

func (e *Engine) onResvTear(now time.Duration, m *message) {
	for _, d := range m.descriptors {
		var r *request
		if p := e.requestedPath(m, d); p != nil && m.style == rsvp.FixedFilter {
			r = p.requestFrom(m.hop.Addr)
		}
		if r == nil {
			e.counters.Unmatched++
			continue
		}
		e.withdraw(now, r)
	}
}

// onResvErr passes an error towards the receivers. The reservations on the way
// stay, and their refreshes try again (§2.5).
func (e *Engine) onResvErr(now time.Duration, m *message) {
	for _, d := range m.descriptors {
		p := e.paths[m.session.From(d.sender)]
		if p == nil || p.prevHop.Addr != m.hop.Addr {
			e.counters.Unmatched++
			continue
		}
		for _, r := range p.requests {
			e.passResvErr(now, r, m.errorSpec, r.granted)
		}
	}
}

func (e *Engine) passResvErr(now time.Duration, r *request, spec rsvp.ErrorSpec, bucket rsvp.TokenBucket) {
	if r.atReceiver() {
		e.config.Notify(now, r.path.failure(ResvFailed, spec))
		return
	}
	e.sendResvErr(now, r.path.flow.Session(), r.nextHop, spec, r.path.descriptor(bucket).objects())
}

// sendResvErr names this node in spec unless another node found the error.
func (e *Engine) sendResvErr(now time.Duration, s rsvp.Session, to rsvp.Hop, spec rsvp.ErrorSpec, tail []rsvp.Object) {
	e.sendTo(now, rsvp.ResvErr, to.Addr, func(self netip.Addr) []rsvp.Object {
		if !spec.Node.IsValid() {
			spec.Node = self
		}
		return append([]rsvp.Object{s, rsvp.Hop{Addr: self, LIH: to.LIH}, spec}, tail...)
	})
}

func (e *Engine) onResvConf(now time.Duration, m *message) {
	if route, ok := e.config.Network.Route(m.confirm); ok && !route.Local && m.TTL > 1 {
		e.send(now, rsvp.ResvConf, route.Source, m.confirm, route, m.TTL-1, m.objectsOf(
			rsvp.ClassSession, rsvp.ClassErrorSpec, rsvp.ClassResvConfirm, rsvp.ClassStyle, rsvp.ClassFlowspec, rsvp.ClassFilterSpec))
		return
	}
	for _, d := range m.descriptors {
		p := e.paths[m.session.From(d.sender)]
		if p == nil || p.requestFrom(netip.Addr{}) == nil {
			e.counters.Unmatched++
			continue
		}
		e.config.Notify(now, p.event(Confirmed))
	}
}

func (e *Engine) sendResvConf(now time.Duration, p *path, bucket rsvp.TokenBucket, receiver netip.Addr) {
	e.sendTo(now, rsvp.ResvConf, receiver, func(self netip.Addr) []rsvp.Object {
		head := []rsvp.Object{p.flow.Session(), rsvp.ErrorSpec{Node: self}, rsvp.ResvConfirm{Receiver: receiver}}
		return append(head, p.descriptor(bucket).objects()...)
	})
}

// sendResv asks the previous hop for what has been granted here, if anything.
// Each sender gets a message of its own, so that a change costs the same
// however many senders the session has.
func (e *Engine) sendResv(now time.Duration, p *path, confirm netip.Addr) {
	if p.atSender() || p.forwarded == (rsvp.TokenBucket{}) {
		return
	}
	e.scheduleRefresh(now, &p.resvRefresh)
	e.sendTo(now, rsvp.Resv, p.prevHop.Addr, func(self netip.Addr) []rsvp.Object {
		objects := []rsvp.Object{p.flow.Session(), rsvp.Hop{Addr: self, LIH: p.prevHop.LIH}, rsvp.TimeValues{Refresh: e.config.Refresh}}
		if confirm.IsValid() {
			objects = append(objects, rsvp.ResvConfirm{Receiver: confirm})
		}
		return append(objects, p.descriptor(p.forwarded).objects()...)
	})
}

func (e *Engine) sendResvTear(now time.Duration, p *path) {
	e.timers.Stop(&p.resvRefresh)
	e.sendTo(now, rsvp.ResvTear, p.prevHop.Addr, func(self netip.Addr) []rsvp.Object {
		head := []rsvp.Object{p.flow.Session(), rsvp.Hop{Addr: self, LIH: p.prevHop.LIH}}
		return append(head, descriptor{sender: p.flow.Src}.objects()...)
	})
}

func (p *path) descriptor(bucket rsvp.TokenBucket) descriptor {
	return descriptor{rsvp.Flowspec{Service: rsvp.ControlledLoad, TokenBucket: bucket}, p.flow.Src}
}

// objects returns the end of a fixed-filter message.
func (d descriptor) objects() []rsvp.Object {
	if d.flowspec == nil {
		return []rsvp.Object{rsvp.FixedFilter, rsvp.FilterSpec{Src: d.sender}}
	}
	return []rsvp.Object{rsvp.FixedFilter, d.flowspec, rsvp.FilterSpec{Src: d.sender}}
}
