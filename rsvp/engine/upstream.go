package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// upstream is what a booking asks of one previous hop. Each fixed filter has a
// message of its own, so that a change costs the same however many senders the
// session has.
type upstream struct {
	booking *booking
	prevHop hop // zero for the senders on this node
	terms
	// confirm goes with the message until that has arrived, and not with refreshes.
	confirm  *netip.Addr
	blockade *blockade
	outgoing
}

// blockade remembers a request that has failed upstream, so that it does not
// take smaller ones down with it (RFC 2205 §3.5).
type blockade struct {
	bucket rsvp.TokenBucket
	until  time.Duration
}

// blockadePeriods is Kb, for which the RFC gives no value.
const blockadePeriods = 10

func (b *blockade) blocks(now time.Duration, request rsvp.TokenBucket) bool {
	return b != nil && now < b.until && (b.bucket.R <= request.R || b.bucket.B <= request.B)
}

// upstreamTo returns nil if there is none, or no booking.
func (b *booking) upstreamTo(h hop) *upstream {
	for i := 0; b != nil && i < len(b.upstreams); i++ {
		if b.upstreams[i].prevHop == h {
			return b.upstreams[i]
		}
	}
	return nil
}

func (e *Engine) removeUpstream(now time.Duration, u *upstream) {
	e.forgetOutgoing(&u.outgoing)
	e.setHop(now, &u.prevHop, hop{})
	u.booking.upstreams = slices.DeleteFunc(u.booking.upstreams, func(other *upstream) bool { return other == u })
}

// forward tells each previous hop whose share of the requests has changed, and
// reports whether a message went to any.
func (e *Engine) forward(now time.Duration, b *booking, confirm netip.Addr) (travelled bool) {
	for p := range b.candidates {
		if b.upstreamTo(p.prevHop) == nil && slices.ContainsFunc(b.requests, func(r *request) bool { return r.covers(p) }) {
			u := &upstream{booking: b}
			u.refresh.Value = (*resvRefresh)(u)
			e.setHop(now, &u.prevHop, p.prevHop)
			b.upstreams = append(b.upstreams, u)
		}
	}
	for i := len(b.upstreams) - 1; i >= 0; i-- { // updating may remove one
		travelled = e.update(now, b.upstreams[i], confirm) || travelled
	}
	return travelled
}

// update reports whether it has sent a Resv.
func (e *Engine) update(now time.Duration, u *upstream, confirm netip.Addr) bool {
	before := u.terms
	after, anyBehind := u.merged(now)
	// With nothing to merge it into, only the sender can confirm a request.
	if after.equal(before) && (!confirm.IsValid() || len(u.booking.requests) > 1) {
		return false
	}
	local, gone := u.prevHop.neighbour == nil, after.bucket == rsvp.TokenBucket{}
	switch {
	case local:
		e.tellSenders(now, u.booking, before, after)
	case gone && anyBehind: // otherwise the path has gone or moved, and that hop needs no word
		e.sendResvTear(now, u, before)
	}
	u.terms = after
	if gone {
		e.removeUpstream(now, u)
	}
	if local || gone {
		return false
	}
	u.confirm = nil
	if confirm.IsValid() {
		u.confirm = new(confirm)
	}
	e.change(&u.outgoing)
	e.sendResv(now, u)
	e.tearOmitted(now, u, before)
	return true
}

// merged returns what to ask of the hop: the least upper bound of the requests
// that are not blockaded or, if all are, their greatest lower bound (§3.5). It
// also reports whether any sender lies behind the hop.
func (u *upstream) merged(now time.Duration) (_ terms, anyBehind bool) {
	b, s := u.booking, u.booking.session
	var upper, lower rsvp.TokenBucket
	var d details
	for _, r := range b.requests {
		counts := false
		for p := range b.candidates {
			if p.prevHop == u.prevHop && r.covers(p) {
				counts = true
				if b.path == nil {
					d.senders = append(d.senders, p.src)
				}
			}
		}
		if !counts {
			continue
		}
		lower = meet(lower, r.granted.bucket)
		if !u.blockade.blocks(now, r.granted.bucket) {
			upper = merge(upper, r.granted.bucket)
		}
		d.carried, d.rspec = addObjects(d.carried, r.granted.detail().carried), mergeRspecs(d.rspec, r.granted.detail().rspec)
	}
	if upper == (rsvp.TokenBucket{}) {
		upper = lower
	}
	if b.path != nil {
		return newTerms(upper, d), b.path.prevHop == u.prevHop
	}
	slices.SortFunc(d.senders, netip.AddrPort.Compare)
	d.senders = slices.Compact(d.senders)
	// A scope keeps a wildcard from senders that it is not meant for, and from looping (§3.4).
	if s.style == rsvp.WildcardFilter && len(d.senders) < int(s.senders) {
		for _, src := range d.senders {
			d.scope = append(d.scope, src.Addr())
		}
		d.scope = slices.Compact(d.scope)
		if len(d.scope) > MaxExplicit {
			d.scope = nil
		}
	}
	for p := s.first; p != nil && !anyBehind; p = p.after {
		anyBehind = p.prevHop == u.prevHop
	}
	return newTerms(upper, d), anyBehind
}

// addObjects returns a union with no duplicates (RFC 2205 §3.10).
func addObjects(objects, more []rsvp.Object) []rsvp.Object {
	for _, o := range more {
		if !slices.ContainsFunc(objects, func(other rsvp.Object) bool { return sameObject(o, other) }) {
			objects = append(objects, o)
		}
	}
	return objects
}

// mergeRspecs takes the higher rate and the smaller slack (RFC 2212). Either may be none.
func mergeRspecs(a, b rsvp.Rspec) rsvp.Rspec {
	if a.R == 0 || b.R == 0 {
		return cmp.Or(a, b)
	}
	return rsvp.Rspec{R: max(a.R, b.R), Slack: min(a.Slack, b.Slack)}
}

// meet is the greatest lower bound of two buckets, of which the first may be none.
func meet(sofar, next rsvp.TokenBucket) rsvp.TokenBucket {
	if sofar == (rsvp.TokenBucket{}) {
		return next
	}
	return rsvp.TokenBucket{
		R: min(sofar.R, next.R), B: min(sofar.B, next.B), P: min(sofar.P, next.P),
		MinUnit: max(sofar.MinUnit, next.MinUnit), MaxPacket: max(sofar.MaxPacket, next.MaxPacket),
	}
}

// sendersIn lists the senders that terms of this booking name.
func (b *booking) sendersIn(t terms) []netip.AddrPort {
	if b.path != nil && t.bucket != (rsvp.TokenBucket{}) {
		return []netip.AddrPort{b.path.src}
	}
	return t.detail().senders
}

func (e *Engine) tellSenders(now time.Duration, b *booking, before, after terms) {
	had, have := b.sendersIn(before), b.sendersIn(after)
	for _, src := range had {
		if p := b.session.sender(src); p != nil && !slices.Contains(have, src) {
			e.config.Notify(now, p.event(Released))
		}
	}
	for _, src := range have {
		if before.bucket != after.bucket || !slices.Contains(had, src) {
			e.config.Notify(now, Event{Kind: Reserved, Flow: b.session.Key().From(src), Bucket: after.bucket})
		}
	}
}

func (e *Engine) refreshResv(now time.Duration, u *upstream) {
	if u.tries == maxTries {
		u.confirm = nil
	}
	if u.blockade != nil && now >= u.blockade.until {
		u.blockade = nil
		if e.update(now, u, noConfirm) {
			return
		}
	}
	if !e.summarise(now, &u.outgoing, u.prevHop.neighbour) {
		e.sendResv(now, u)
	}
}

func (e *Engine) sendResv(now time.Duration, u *upstream) {
	to := e.envelopeTo(rsvp.Resv, u.prevHop.address)
	objects := append(e.identify(now, &u.outgoing, u.prevHop.neighbour),
		u.booking.session.Key(), rsvp.Hop{Addr: to.src, LIH: u.prevHop.lih}, rsvp.TimeValues{Refresh: e.config.Refresh})
	if u.confirm != nil {
		objects = append(objects, rsvp.ResvConfirm{Receiver: *u.confirm})
	}
	e.send(now, to, u.booking.appendTerms(objects, u.terms))
}

func (e *Engine) sendResvTear(now time.Duration, u *upstream, t terms) {
	d := t.detail()
	d.carried = addObjects(slices.Clone(d.carried), e.tearing)
	to := e.envelopeTo(rsvp.ResvTear, u.prevHop.address)
	objects := u.booking.appendTerms([]rsvp.Object{u.booking.session.Key(), rsvp.Hop{Addr: to.src, LIH: u.prevHop.lih}}, newTerms(t.bucket, d))
	e.notify(now, u.prevHop.neighbour, to, objects)
}

// appendTerms appends what a message about a reservation ends with.
func (b *booking) appendTerms(objects []rsvp.Object, t terms) []rsvp.Object {
	d := t.detail()
	if len(d.scope) > 0 {
		objects = append(objects, d.scope)
	}
	flowspec := rsvp.Flowspec{Service: rsvp.ControlledLoad, TokenBucket: t.bucket, Rspec: d.rspec}
	if d.rspec.R > 0 {
		flowspec.Service = rsvp.Guaranteed
	}
	objects = append(append(objects, d.carried...), b.session.style, flowspec)
	if b.path != nil {
		return append(objects, rsvp.FilterSpec{Src: b.path.src})
	}
	for i := 0; b.session.style == rsvp.SharedExplicit && i < len(d.senders); i++ {
		objects = append(objects, rsvp.FilterSpec{Src: d.senders[i]})
	}
	return objects
}
