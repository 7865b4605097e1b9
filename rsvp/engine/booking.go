package engine

import (
	"container/list"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// booking is one reservation at this node: for one sender in the fixed-filter
// style, otherwise for the session.
type booking struct {
	session *session
	path    *path // nil if it is shared
	// A unicast flow has one next hop, or two for a while after a route change.
	requests  []*request // oldest first
	upstreams []*upstream
	installed installed
}

// installed is what the Admission has granted. It is zero if that is nothing.
type installed struct {
	bucket  rsvp.TokenBucket
	out     int
	nextHop *neighbour
	sharers []*path
}

// request is what one next hop has asked for: RFC 2209's RSB.
type request struct {
	booking *booking
	nextHop hop             // zero at the receiver
	granted terms           // zero until it is admitted
	pending *pendingRequest // a change that is not decided yet
	omitted *omitted
	incoming
}

// terms are the content of a request.
type terms struct {
	bucket rsvp.TokenBucket
	*details
}

// details are nil for most requests, which saves their memory.
type details struct {
	senders []netip.AddrPort // if they are explicit and shared
	scope   rsvp.Scope
	carried []rsvp.Object
	rspec   rsvp.Rspec // if the request is for guaranteed service
}

type pendingRequest struct {
	terms
	confirm netip.Addr
	since   time.Duration
	waiting *list.Element
}

func newTerms(bucket rsvp.TokenBucket, d details) terms {
	if len(d.senders)+len(d.scope)+len(d.carried) == 0 && d.rspec.R == 0 {
		return terms{bucket: bucket}
	}
	return terms{bucket, new(d)}
}

func (t terms) detail() details {
	if t.details == nil {
		return details{}
	}
	return *t.details
}

func (t terms) equal(other terms) bool {
	a, b := t.detail(), other.detail()
	return t.bucket == other.bucket && a.rspec == b.rspec && slices.Equal(a.senders, b.senders) && slices.Equal(a.scope, b.scope) && sameObjects(a.carried, b.carried)
}

func (r *request) atReceiver() bool { return r.nextHop.neighbour == nil }
func (r *request) admitted() bool   { return r.granted.bucket != rsvp.TokenBucket{} }

// current reports whether the request is for the way that the data takes now.
func (r *request) current() bool {
	return !r.atReceiver() && r.nextHop.lih == r.booking.way().self().LIH
}

// covers reports whether what has been granted includes a sender of the booking.
func (r *request) covers(p *path) bool {
	switch d := r.granted.detail(); {
	case !r.admitted() || p.barred != (rsvp.Fault{}) || p.way.route.Interface != r.booking.way().route.Interface:
		return false
	case r.booking.session.style == rsvp.SharedExplicit:
		return slices.Contains(d.senders, p.src)
	default:
		return len(d.scope) == 0 || slices.Contains(d.scope, p.src.Addr())
	}
}

// bookingFor returns the booking that is or could be for p, or nil.
func (p *path) bookingFor() *booking {
	if p.booking != nil {
		return p.booking
	}
	return p.session.shared
}

// candidates yields the senders that the booking could be for.
func (b *booking) candidates(yield func(*path) bool) {
	switch s := b.session; {
	case b.path != nil:
		yield(b.path)
	case s.style == rsvp.WildcardFilter:
		for p, n := s.first, 0; p != nil && n < MaxWildcard; p, n = p.after, n+1 {
			if !yield(p) {
				return
			}
		}
	default:
		var all []netip.AddrPort
		for _, r := range b.requests {
			all = append(all, r.granted.detail().senders...)
		}
		slices.SortFunc(all, netip.AddrPort.Compare)
		for _, src := range slices.Compact(all) {
			if p := s.sender(src); p != nil && !yield(p) {
				return
			}
		}
	}
}

// serves reports whether a reservation is in effect for p.
func (b *booking) serves(p *path) bool {
	return b.installed.nextHop != nil && (b.path == p || slices.Contains(b.installed.sharers, p))
}

func (b *booking) reservation(in installed) Reservation {
	r := Reservation{Bucket: in.bucket, Interface: in.out, NextHop: in.nextHop.address}
	if b.path != nil {
		r.Flows = []rsvp.Flow{b.path.flow()}
	}
	for _, p := range in.sharers {
		r.Flows = append(r.Flows, p.flow())
	}
	return r
}

// requestFrom returns nil if there is none, or no booking. The receiver itself is nil.
func (b *booking) requestFrom(n *neighbour) *request {
	for i := 0; b != nil && i < len(b.requests); i++ {
		if b.requests[i].nextHop.neighbour == n {
			return b.requests[i]
		}
	}
	return nil
}

// request finds or adds the request of a next hop, for the sender p or, if that is nil, shared.
func (s *session) request(style rsvp.Style, p *path, from *neighbour) (*request, error) {
	if s.requests > 0 && s.style != style {
		return nil, rsvp.Fault{Code: rsvp.CodeStyleConflict, Value: uint16(s.style)}
	}
	place := &s.shared
	if p != nil {
		place = &p.booking
	}
	if *place == nil {
		*place = &booking{session: s, path: p}
	}
	b := *place
	if r := b.requestFrom(from); r != nil {
		return r, nil
	}
	if len(b.requests) == MaxNextHops {
		return nil, rsvp.ErrTableFull
	}
	r := &request{booking: b}
	r.expiry.Value = (*requestExpiry)(r)
	b.requests, s.style = append(b.requests, r), style
	s.requests++
	return r, nil
}

// removeRequest leaves it to the caller to bring the booking into line.
func (e *Engine) removeRequest(now time.Duration, r *request) {
	b := r.booking
	e.dropPending(r)
	e.setOmitted(r, nil)
	e.forgetIncoming(&r.incoming, r.nextHop)
	e.setHop(now, &r.nextHop, hop{})
	b.requests = slices.DeleteFunc(b.requests, func(other *request) bool { return other == r })
	b.session.requests--
}

func (e *Engine) dropPending(r *request) {
	if r.pending != nil && r.pending.waiting != nil {
		e.waiting.Remove(r.pending.waiting)
	}
	r.pending = nil
}

// removeBooking removes a booking without telling anybody.
func (e *Engine) removeBooking(now time.Duration, b *booking) {
	for len(b.requests) > 0 {
		e.removeRequest(now, b.requests[0])
	}
	for len(b.upstreams) > 0 {
		e.removeUpstream(now, b.upstreams[0])
	}
	e.uninstall(now, b)
	s := b.session
	if b.path != nil {
		b.path.booking = nil
	} else {
		s.shared = nil
	}
	if s.requests == 0 {
		s.style = 0
	}
}
