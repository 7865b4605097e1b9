// Package endpoint is the host's side of a reservation: it places calls as a
// sender, and answers them as a receiver. It is driven like an engine.Engine.
package endpoint

import (
	"errors"
	"math/rand/v2"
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

// Listener hears of the flows to a session.
type Listener func(now time.Duration, e engine.Event)

// Endpoint is one program's RSVP. Others may share its host, so it ignores
// messages about flows that are not its own.
type Endpoint struct {
	*engine.Engine
	calls     map[rsvp.Flow]*call
	listeners map[rsvp.Session]Listener
	events    []engine.Event
}

type call struct {
	Caller
	admitted bool
}

// New returns an Endpoint. A refresh of zero means the default.
func New(network engine.Network, rng *rand.Rand, refresh time.Duration) *Endpoint {
	e := &Endpoint{calls: map[rsvp.Flow]*call{}, listeners: map[rsvp.Session]Listener{}}
	e.Engine = engine.New(engine.Config{
		Network: network, Rand: rng, Refresh: refresh,
		Notify: func(_ time.Duration, event engine.Event) { e.events = append(e.events, event) },
	})
	return e
}

// Call announces a flow, for its receiver to reserve.
func (e *Endpoint) Call(now time.Duration, flow rsvp.Flow, tspec rsvp.TokenBucket, caller Caller) error {
	if err := e.Announce(now, flow, tspec); err != nil {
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
// The listener may be nil.
func (e *Endpoint) Listen(session rsvp.Session, listener Listener) { e.listeners[session] = listener }

// ReleaseAll tears down the reservations made for the senders.
func (e *Endpoint) ReleaseAll(now time.Duration) {
	for f := range e.Flows() {
		e.Release(now, f.Flow)
	}
}

// Receive handles a packet from the network.
func (e *Endpoint) Receive(now time.Duration, p engine.Packet) {
	if e.owns(p.Message) {
		e.Engine.Receive(now, p)
		e.dispatch(now)
	}
}

// Advance does what is due.
func (e *Endpoint) Advance(now time.Duration) {
	e.Engine.Advance(now)
	e.dispatch(now)
}

func (e *Endpoint) owns(m *rsvp.Message) bool {
	session, _ := rsvp.Find[rsvp.Session](m)
	session.Flags = 0
	switch m.Type {
	case rsvp.Path, rsvp.PathTear, rsvp.ResvErr, rsvp.ResvConf:
		_, listening := e.listeners[session]
		return listening
	}
	for _, o := range m.Objects {
		switch o := o.(type) {
		case rsvp.FilterSpec:
			if e.calls[session.From(o.Src)] != nil {
				return true
			}
		case rsvp.SenderTemplate:
			return e.calls[session.From(o.Src)] != nil
		}
	}
	return false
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
	case event.Kind == engine.PathFailed:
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
	case event.Kind == engine.ResvFailed && final(event.Error):
		e.TellSender(now, event.Flow, event.Error)
		// Otherwise a refresh could be admitted with nobody left to use it.
		e.Release(now, event.Flow)
	}
	if listener := e.listeners[event.Flow.Session()]; listener != nil {
		listener(now, event)
	}
}

// final reports whether an error leaves the flow with no reservation and no
// hope of one. Missing path state comes back with the next refresh.
func final(spec rsvp.ErrorSpec) bool {
	return spec.Flags&rsvp.InPlace == 0 && spec.Fault.Code != rsvp.CodeNoPath && spec.Fault.Code != rsvp.CodeNoSender
}
