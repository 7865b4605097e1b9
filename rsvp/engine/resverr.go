package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// onResvErr passes an error towards the receivers. The reservations on the way
// stay, and their refreshes try again (RFC 2205 §2.5).
func (e *Engine) onResvErr(now time.Duration, m *message) {
	e.bookings(m, func(b *booking, flowspec rsvp.Object) {
		i := slices.IndexFunc(b.upstreams, func(u *upstream) bool { return u.prevHop.neighbour == m.from.neighbour })
		if i < 0 {
			e.counters.Unmatched++
			return
		}
		u := b.upstreams[i]
		if e.rejectsIDs(m, &u.outgoing) {
			e.sendResv(now, u)
			return
		}
		if m.aboutIDs() {
			e.counters.Unmatched++
			return
		}
		f, err := e.readFlowspec(flowspec)
		failed := f.TokenBucket
		if err != nil {
			failed = u.bucket
		}
		blockading := m.errorSpec.Fault.Code == rsvp.CodeAdmission && !m.errorSpec.Fault.Informational()
		if blockading {
			u.blockade = &blockade{failed, now + blockadePeriods*e.config.Refresh}
		}
		for _, r := range b.requests {
			// With a reservation still in place, only the guilty need to hear (§3.5).
			if r.admitted() && (!blockading || m.errorSpec.Flags&rsvp.InPlace == 0 || u.blockade.blocks(now, r.granted.bucket)) {
				d := r.granted.detail()
				d.carried = appendUnknown(nil, m.carried)
				if m.style == rsvp.WildcardFilter {
					d.scope = m.scope // §3.4
				}
				e.passResvErr(now, r, m.errorSpec, newTerms(failed, d))
			}
		}
		e.update(now, u, noConfirm)
	})
}

func (e *Engine) passResvErr(now time.Duration, r *request, spec rsvp.ErrorSpec, t terms) {
	b := r.booking
	if r.atReceiver() {
		event := b.event(ResvFailed, t.bucket)
		event.Error = spec
		e.config.Notify(now, event)
		return
	}
	to := e.envelopeTo(rsvp.ResvErr, r.nextHop.address)
	if !spec.Node.IsValid() { // no other node has found the error
		spec.Node = to.src
	}
	e.notify(now, r.nextHop.neighbour, to, b.appendTerms(appendError([]rsvp.Object{b.session.Key(), b.way().self()}, spec), t))
}

// refuseResv answers a Resv that has made no state.
func (e *Engine) refuseResv(now time.Duration, m *message, why error, tail []rsvp.Object) {
	to := e.envelopeTo(rsvp.ResvErr, m.hop.Addr)
	head := []rsvp.Object{m.session, rsvp.Hop{Addr: to.src, LIH: m.hop.LIH}, rsvp.ErrorSpec{Node: to.src, Fault: faultOf(why)}}
	e.send(now, to, append(head, tail...))
}

func (e *Engine) onResvConf(now time.Duration, m *message) {
	var sender netip.AddrPort
	if len(m.descriptors) > 0 {
		sender = m.descriptors[0].sender
	}
	if w := e.wayToReceiver(m.session.From(sender), m.confirm); w != nil && !w.route.Local {
		e.send(now, w.envelope(rsvp.ResvConf, w.route.Source, m.confirm, max(m.TTL, 1)-1), slices.Concat(
			appendUnknown(m.objectsOf(rsvp.ClassSession, rsvp.ClassErrorSpec, rsvp.ClassResvConfirm), m.carried),
			m.objectsOf(rsvp.ClassStyle, rsvp.ClassFlowspec, rsvp.ClassFilterSpec)))
		return
	}
	e.bookings(m, func(b *booking, flowspec rsvp.Object) {
		if confirmed, _ := flowspec.(rsvp.Flowspec); b.requestFrom(nil) != nil {
			e.config.Notify(now, b.event(Confirmed, confirmed.TokenBucket))
		}
	})
}

// wayToReceiver returns that of the data, if the receiver has asked under the session's address. With no route it is nil.
func (e *Engine) wayToReceiver(flow rsvp.Flow, receiver netip.Addr) *way {
	if s := e.sessions.Find(flow.Session()); s != nil && receiver == flow.Dst.Addr() {
		return cmp.Or(s.sender(flow.Src), s.first).way
	}
	if route, routed := e.config.Network.Route(receiver); routed {
		return &way{route: route}
	}
	return nil
}

func (e *Engine) sendResvConf(now time.Duration, r *request, receiver netip.Addr) {
	b := r.booking
	if r.atReceiver() {
		return // its request has reached no sender
	}
	w := e.wayToReceiver(cmp.Or(b.path, b.session.first).flow(), receiver)
	if w == nil {
		return
	}
	to := w.envelope(rsvp.ResvConf, w.route.Source, receiver, InitialTTL)
	head := []rsvp.Object{b.session.Key(), rsvp.ErrorSpec{Node: to.src}, rsvp.ResvConfirm{Receiver: receiver}}
	e.send(now, to, b.appendTerms(head, newTerms(r.granted.bucket, details{senders: r.granted.detail().senders, rspec: r.granted.detail().rspec})))
}
