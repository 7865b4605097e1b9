package engine

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// In the shared-explicit style a Resv adds the senders that it names. The others
// stay until each is torn down or times out (RFC 2209, RESV MESSAGE ARRIVES).

// omitted are the senders of a request that its last Resv has left out, with the times at which they end.
type omitted struct {
	request *request
	until   map[netip.AddrPort]time.Duration
	expiry  timer
}

// latest returns the terms that were last asked for.
func (r *request) latest() terms {
	if r.pending != nil {
		return r.pending.terms
	}
	return r.granted
}

// addSenders returns those that a request has with the ones that a Resv names. It comes before that renews the request.
func (e *Engine) addSenders(r *request, named []netip.AddrPort) ([]netip.AddrPort, error) {
	until := map[netip.AddrPort]time.Duration{}
	for _, src := range r.latest().detail().senders {
		if slices.Contains(named, src) || r.booking.session.sender(src) == nil {
			continue
		}
		until[src] = e.timers.When(&r.expiry)
		if r.omitted != nil {
			until[src] = cmp.Or(r.omitted.until[src], until[src])
		}
	}
	all := slices.AppendSeq(slices.Clone(named), maps.Keys(until))
	slices.SortFunc(all, netip.AddrPort.Compare)
	all = slices.Compact(all)
	if len(all) > MaxExplicit {
		return nil, rsvp.ErrTableFull
	}
	e.setOmitted(r, until)
	return all, nil
}

func (e *Engine) setOmitted(r *request, until map[netip.AddrPort]time.Duration) {
	if r.omitted != nil {
		e.timers.Stop(&r.omitted.expiry)
		r.omitted = nil
	}
	if len(until) > 0 {
		r.omitted = &omitted{request: r, until: until}
		r.omitted.expiry.Value = r.omitted
		e.timers.Set(&r.omitted.expiry, slices.Min(slices.Collect(maps.Values(until))))
	}
}

func (o *omitted) run(e *Engine, now time.Duration) {
	e.counters.TimedOut++
	ended := maps.Clone(o.until)
	maps.DeleteFunc(ended, func(_ netip.AddrPort, until time.Duration) bool { return until > now })
	e.removeSenders(now, o.request, func(src netip.AddrPort) bool { _, has := ended[src]; return has })
}

// removeSenders ends a request that has no others, as one in another style has not.
func (e *Engine) removeSenders(now time.Duration, r *request, gone func(netip.AddrPort) bool) {
	if o := r.omitted; o != nil {
		maps.DeleteFunc(o.until, func(src netip.AddrPort, _ time.Duration) bool { return gone(src) })
		e.setOmitted(r, o.until)
	}
	rest := r.latest().detail()
	rest.senders = slices.DeleteFunc(slices.Clone(rest.senders), gone)
	if len(rest.senders) == 0 {
		e.withdraw(now, r)
		return
	}
	r.nextHop.unindex(&r.incoming)
	e.ask(now, r, newTerms(r.latest().bucket, rest), noConfirm)
}

// tearOmitted tells a previous hop of the senders that are no longer asked for, though they are still there.
func (e *Engine) tearOmitted(now time.Duration, u *upstream, before terms) {
	s, d := u.booking.session, details{rspec: before.detail().rspec}
	for _, src := range before.detail().senders {
		if p := s.sender(src); p != nil && p.prevHop == u.prevHop && !slices.Contains(u.detail().senders, src) {
			d.senders = append(d.senders, src)
		}
	}
	if s.style == rsvp.SharedExplicit && len(d.senders) > 0 {
		e.sendResvTear(now, u, newTerms(before.bucket, d))
	}
}
