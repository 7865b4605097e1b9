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
	// Flow has no Src if the news is about a shared request.
	Flow rsvp.Flow
	// Bucket is the reservation for Reserved, Confirmed and ResvFailed, and otherwise the sender's Tspec.
	Bucket rsvp.TokenBucket
	// Adspec is what came with the Path, if anything.
	Adspec rsvp.Adspec
	// Carried is as in a FlowState, and Added says that a PathChanged is the flow's first.
	Carried []rsvp.Object
	Added   bool
	// PrevHop and Interface tell where the Path came from.
	PrevHop   netip.Addr
	Interface int
	// Error is set for PathFailed and ResvFailed.
	Error rsvp.ErrorSpec
}

func (p *path) event(kind EventKind) Event {
	return Event{Kind: kind, Flow: p.flow(), Bucket: p.tspec, Adspec: p.adspec(), Carried: p.carried, PrevHop: p.prevHop.addr(), Interface: int(p.in)}
}

func (p *path) failure(kind EventKind, spec rsvp.ErrorSpec) Event {
	event := p.event(kind)
	event.Error = spec
	return event
}

func (b *booking) event(kind EventKind, bucket rsvp.TokenBucket) Event {
	event := Event{Kind: kind, Flow: b.session.Key().From(netip.AddrPort{}), Bucket: bucket}
	if b.path != nil {
		event.Flow.Src = b.path.src
	}
	return event
}
