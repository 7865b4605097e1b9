package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// Reservation is a share of an outgoing interface.
type Reservation struct {
	// Flows share the one Bucket. In the fixed-filter style there is one.
	Flows     []rsvp.Flow
	Bucket    rsvp.TokenBucket
	Interface int
	NextHop   netip.Addr
}

// Request asks for a new reservation, or for a change to one.
type Request struct {
	Want Reservation
	// Have is the reservation that Want would replace, or nil.
	Have *Reservation
	// Since is when the request arrived.
	Since time.Duration
}

// Admission grants reservations and puts them into effect. A refresh that
// changes nothing never reaches it.
type Admission interface {
	// Admit returns nil once r.Want is in effect. After any error r.Have must
	// still be. A request for no more than r.Have, on the same way, should not be
	// refused. An rsvp.Fault is reported to the receiver as it is, and so is the
	// Room of an rsvp.ErrorSpec.
	Admit(now time.Duration, r Request) error
	// Release ends a reservation.
	Release(now time.Duration, r Reservation)
}

// ErrWait is the answer of an Admission that cannot decide yet. The request is
// put to it again at each call of Reconsider.
var ErrWait = errors.New("the request must wait")

// Reconsider puts the waiting requests to the Admission again, oldest first.
func (e *Engine) Reconsider(now time.Duration) {
	var waiting []*request // deciding on one may remove others
	for item := e.waiting.Front(); item != nil; item = item.Next() {
		r, _ := item.Value.(*request)
		waiting = append(waiting, r)
	}
	for _, r := range waiting {
		if r.pending != nil {
			e.decide(now, r, *r.pending)
		}
	}
}

type admitAll struct{}

func (admitAll) Admit(time.Duration, Request) error { return nil }
func (admitAll) Release(time.Duration, Reservation) {}

func faultOf(err error) rsvp.Fault {
	if fault, ok := errors.AsType[rsvp.Fault](err); ok {
		return fault
	}
	return rsvp.Fault{Code: rsvp.CodeTrafficControlSystem}
}

// Dropped returns the flows that r.Have has and r.Want has not.
func (r Request) Dropped() []rsvp.Flow {
	if r.Have == nil {
		return nil
	}
	return without(r.Have.Flows, r.Want.Flows)
}

// Reduces reports whether r asks for nothing that it does not have (RFC 2211 §5).
func (r Request) Reduces() bool {
	return r.Have != nil && r.Want.NextHop == r.Have.NextHop && r.Want.Bucket.R <= r.Have.Bucket.R && r.Want.Bucket.B <= r.Have.Bucket.B &&
		len(without(r.Want.Flows, r.Have.Flows)) == 0
}

func without(flows, others []rsvp.Flow) []rsvp.Flow {
	excluded := make(map[rsvp.Flow]bool, len(others))
	for _, f := range others {
		excluded[f] = true
	}
	return slices.DeleteFunc(slices.Clone(flows), func(f rsvp.Flow) bool { return excluded[f] })
}
