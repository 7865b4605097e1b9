package engine

import (
	"net/netip"

	"github.com/loadgate/loadgate/rsvp"
)

// EventKind says what happened to a flow.
type EventKind uint8

// Every node hears of path state. The other events go to the end concerned.
const (
	PathChanged EventKind = iota + 1 // a sender has appeared, or has changed
	PathRemoved                      // it has left, or timed out

	Reserved   // to the sender: a reservation has reached it, or has changed
	Released   // to the sender: that reservation has ended
	PathFailed // to the sender: a PathErr

	Confirmed  // to the receiver: a ResvConf
	ResvFailed // to the receiver: a ResvErr
)

// Event is news about a flow.
type Event struct {
	Kind EventKind
	Flow rsvp.Flow
	// Bucket is the sender's Tspec, or for Reserved the reservation.
	Bucket rsvp.TokenBucket
	// PrevHop and Interface tell where the Path came from.
	PrevHop   netip.Addr
	Interface int
	// Error is set for PathFailed and ResvFailed.
	Error rsvp.ErrorSpec
}

func (p *path) event(kind EventKind) Event {
	return Event{Kind: kind, Flow: p.flow, Bucket: p.tspec, PrevHop: p.prevHop.Addr, Interface: p.in}
}

func (p *path) failure(kind EventKind, spec rsvp.ErrorSpec) Event {
	event := p.event(kind)
	event.Error = spec
	return event
}
