// Package endpoint is a lab host's side of a reservation: it places calls as a
// sender, and answers them as a receiver. It is driven like an engine.Engine.
package endpoint

import (
	"errors"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// ErrReleased ends a call whose reservation was torn down or has timed out.
var ErrReleased = errors.New("the reservation was released")

// Caller hears how a call goes. It may call back into the Endpoint.
type Caller interface {
	Admitted(now time.Duration)
	// Failed says that the call was refused or, if admitted, is over. The
	// Endpoint has already hung up.
	Failed(now time.Duration, reason error)
}

// Endpoint is a host's RSVP.
type Endpoint struct {
	*engine.Engine
	// SenderGone, if set, hears of each flow to this host that has ended.
	SenderGone func(rsvp.Flow)

	calls     map[rsvp.Flow]*call
	listening map[rsvp.Session]bool
	events    []engine.Event
}

type call struct {
	Caller
	admitted bool
}

// New returns an Endpoint. It sets the config's Notify and Listens.
func New(config engine.Config) *Endpoint {
	e := &Endpoint{calls: map[rsvp.Flow]*call{}, listening: map[rsvp.Session]bool{}}
	config.Notify = func(_ time.Duration, event engine.Event) { e.events = append(e.events, event) }
	config.Listens = func(s rsvp.Session) bool { return e.listening[s] }
	e.Engine = engine.New(config)
	return e
}

// Call announces a flow, for its receiver to reserve.
func (e *Endpoint) Call(now time.Duration, flow rsvp.Flow, tspec rsvp.TokenBucket, caller Caller, extra ...rsvp.Object) error {
	if err := e.Announce(now, flow, tspec, extra...); err != nil {
		return err
	}
	e.calls[flow] = &call{Caller: caller}
	return nil
}

// HangUp ends a call.
func (e *Endpoint) HangUp(now time.Duration, flow rsvp.Flow) {
	delete(e.calls, flow)
	queued := len(e.events)
	e.Withdraw(now, flow)
	e.events = e.events[:queued] // its own doing is no news
}

// Listen reserves for every sender to a session what that sender announces.
func (e *Endpoint) Listen(session rsvp.Session) { e.listening[session] = true }

// Receive handles a packet from the network.
func (e *Endpoint) Receive(now time.Duration, p engine.Packet) {
	e.Engine.Receive(now, p)
	e.dispatch(now)
}

// Advance does what is due.
func (e *Endpoint) Advance(now time.Duration) {
	e.Engine.Advance(now)
	e.dispatch(now)
}

// dispatch acts on the events once the engine has returned.
func (e *Endpoint) dispatch(now time.Duration) {
	for i := 0; i < len(e.events); i++ {
		event := e.events[i]
		if c := e.calls[event.Flow]; c != nil {
			e.asSender(now, c, event)
		} else {
			e.asReceiver(now, event)
		}
	}
	e.events = e.events[:0]
}

func (e *Endpoint) asSender(now time.Duration, c *call, event engine.Event) {
	switch {
	case event.Kind == engine.Reserved && !c.admitted:
		c.admitted = true
		c.Admitted(now)
	case event.Kind == engine.Released:
		e.HangUp(now, event.Flow)
		c.Failed(now, ErrReleased)
	case event.Kind == engine.PathFailed && !event.Error.Fault.Informational():
		e.HangUp(now, event.Flow)
		c.Failed(now, event.Error)
	}
}

func (e *Endpoint) asReceiver(now time.Duration, event engine.Event) {
	switch {
	case event.Kind == engine.PathChanged:
		if err := e.Reserve(now, event.Flow, event.Bucket, true); errors.Is(err, rsvp.ErrBadFlowspec) {
			e.TellSender(now, event.Flow, rsvp.ErrorSpec{Node: event.Flow.Dst.Addr(), Fault: rsvp.ErrBadTspec})
		}
	case event.Kind == engine.ResvFailed && event.Error.Flags&rsvp.InPlace == 0 && !event.Error.Passing() && !event.Error.Fault.Informational():
		e.Refuse(now, event.Flow, event.Error)
	case event.Kind == engine.PathRemoved && e.SenderGone != nil:
		e.SenderGone(event.Flow)
	}
}

// Refuse tells a sender of an error, and releases its reservation. Otherwise a
// refresh could be admitted with nobody left to use it.
func (e *Endpoint) Refuse(now time.Duration, flow rsvp.Flow, spec rsvp.ErrorSpec) {
	e.TellSender(now, flow, spec)
	e.Release(now, flow)
}
