package engine

import (
	"errors"
	"net/netip"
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
	// still be. An rsvp.Fault is reported to the receiver as it is.
	Admit(now time.Duration, r Request) error
	// Release ends a reservation.
	Release(now time.Duration, r Reservation)
}

// ErrWait is the answer of an Admission that cannot decide yet. The request is
// put to it again at each call of Reconsider.
var ErrWait = errors.New("the request must wait")

// Reconsider puts the waiting requests to the Admission again, oldest first.
func (e *Engine) Reconsider(now time.Duration) {
	for item := e.waiting.Front(); item != nil; {
		r, _ := item.Value.(*request)
		item = item.Next() // deciding may remove r
		e.decide(now, r)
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
