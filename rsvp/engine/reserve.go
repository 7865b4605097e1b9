package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

var noConfirm netip.Addr

// ask records what a next hop wants, and reports whether it has not been
// refused. A request that is waiting keeps its place.
func (e *Engine) ask(now time.Duration, r *request, t terms, confirm netip.Addr) bool {
	w := pendingRequest{terms: t, confirm: confirm, since: now}
	if old := r.pending; old != nil {
		w.since, w.waiting = old.since, old.waiting
		if !confirm.IsValid() {
			w.confirm = old.confirm
		}
	}
	return e.decide(now, r, w)
}

// decide tries to grant a request, and tells the neighbours the outcome.
func (e *Engine) decide(now time.Duration, r *request, w pendingRequest) (standing bool) {
	b, before := r.booking, r.granted
	r.granted = w.terms
	err := e.install(now, b, w.since)
	if err != nil {
		r.granted = before
	}
	if errors.Is(err, ErrWait) {
		r.pending = new(w)
		if w.waiting == nil {
			r.pending.waiting = e.waiting.PushBack(r)
		}
		return true
	}
	e.dropPending(r)
	if err == nil {
		// The node where a request stops travelling is the one that confirms it (§2.6).
		if travelled := e.forward(now, b, w.confirm); !travelled && w.confirm.IsValid() {
			e.sendResvConf(now, r, w.confirm)
		}
		return true
	}
	said, _ := errors.AsType[rsvp.ErrorSpec](err)
	spec := rsvp.ErrorSpec{Fault: faultOf(err), Room: said.Room}
	if r.admitted() && b.installed.nextHop != nil {
		spec.Flags = rsvp.InPlace // §3.1.8
	}
	e.passResvErr(now, r, spec, w.terms)
	r.nextHop.unindex(&r.incoming) // so that each refresh tries again
	if spec.Flags == 0 {
		e.withdraw(now, r)
	}
	return false
}

// wanted merges the requests into the reservation for the way out (§2.2). The
// newest of them is the one that the data goes to after a route change.
func (b *booking) wanted() (want installed) {
	var guaranteed float32
	for _, r := range b.requests {
		if r.admitted() && r.current() {
			guaranteed = max(guaranteed, r.granted.detail().rspec.R)
			want.bucket, want.nextHop = merge(want.bucket, r.granted.bucket), r.nextHop.neighbour
		}
	}
	// Reserve no more than the senders will send, if all have said how much.
	var rate, depth float32
	stated, covered := true, 0
	for p := range b.candidates {
		if slices.ContainsFunc(b.requests, func(r *request) bool { return r.current() && r.covers(p) }) {
			rate, depth, stated = rate+p.tspec.R, depth+p.tspec.B, stated && p.tspec.R >= 1 && p.tspec.B >= 1
			covered++
			if b.path == nil {
				want.sharers = append(want.sharers, p)
			}
		}
	}
	if covered == 0 {
		return installed{}
	}
	want.out = b.way().route.Interface
	if stated {
		want.bucket.R, want.bucket.B = min(want.bucket.R, rate), min(want.bucket.B, depth)
	}
	want.bucket.R = max(want.bucket.R, guaranteed)
	return want
}

// merge is the least upper bound of two buckets, of which the first may be none.
func merge(sofar, next rsvp.TokenBucket) rsvp.TokenBucket {
	if sofar == (rsvp.TokenBucket{}) {
		return next
	}
	return sofar.Merge(next)
}

// install brings the reservation on the way out into line with the requests.
func (e *Engine) install(now time.Duration, b *booking, since time.Duration) error {
	return e.put(now, b, b.wanted(), since)
}

func (e *Engine) put(now time.Duration, b *booking, want installed, since time.Duration) error {
	have := b.installed
	switch {
	case want.nextHop == nil:
		e.uninstall(now, b)
		return nil
	case want.bucket == have.bucket && want.nextHop == have.nextHop && slices.Equal(want.sharers, have.sharers):
		return nil
	}
	r := Request{Want: b.reservation(want), Since: since}
	if have.nextHop != nil {
		r.Have = new(b.reservation(have))
	}
	if err := e.config.Admission.Admit(now, r); err != nil {
		return err
	}
	e.use(now, &b.installed.nextHop, want.nextHop)
	b.installed = want
	return nil
}

func (e *Engine) uninstall(now time.Duration, b *booking) {
	if b.installed.nextHop != nil {
		e.config.Admission.Release(now, b.reservation(b.installed))
		e.use(now, &b.installed.nextHop, nil)
		b.installed = installed{}
	}
}

// reinstall follows a change that no Resv brought: in the senders, in the route,
// or a request that has gone. It counts as a request by the newest next hop.
func (e *Engine) reinstall(now time.Duration, b *booking) {
	if b == nil {
		return
	}
	var newest *request
	for _, r := range b.requests {
		if r.admitted() && (newest == nil || r.current() || !newest.current()) {
			newest = r
		}
	}
	switch {
	case newest == nil:
		e.uninstall(now, b)
	case newest.pending == nil:
		e.ask(now, newest, newest.granted, noConfirm)
	}
	e.forward(now, b, noConfirm)
	if len(b.requests) == 0 {
		e.removeBooking(now, b)
	}
}

// withdraw ends a request that was torn down, refused, or has timed out.
func (e *Engine) withdraw(now time.Duration, r *request) {
	e.removeRequest(now, r)
	e.reinstall(now, r.booking)
}

// exclude takes a sender that has gone out of a shared booking.
func (e *Engine) exclude(now time.Duration, b *booking, p *path) {
	if b.session.senders == 0 {
		e.removeBooking(now, b)
		return
	}
	// First only that, which is a reduction. Anything more might be refused.
	if rest := b.installed; b.serves(p) {
		rest.sharers = slices.DeleteFunc(slices.Clone(rest.sharers), func(other *path) bool { return other == p })
		if len(rest.sharers) == 0 || e.put(now, b, rest, now) != nil {
			e.uninstall(now, b)
		}
	}
	e.reinstall(now, b)
}

// Preempt ends a flow's reservation, and tells both ends why. The flow cannot
// reserve again until its sender has withdrawn it.
func (e *Engine) Preempt(now time.Duration, flow rsvp.Flow, why rsvp.Fault) {
	p := e.pathOf(flow)
	if p == nil || p.bookingFor() == nil {
		return
	}
	b, spec := p.bookingFor(), rsvp.ErrorSpec{Node: p.way.self().Addr, Fault: why}
	p.barred = why
	e.passPathErr(now, p, spec, nil)
	if b.path == nil {
		e.exclude(now, b, p)
		return
	}
	for _, r := range slices.Clone(b.requests) {
		e.passResvErr(now, r, spec, r.granted)
		e.removeRequest(now, r)
	}
	e.reinstall(now, b)
}
