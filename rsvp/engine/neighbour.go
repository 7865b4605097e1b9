package engine

import (
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/rsvp"
)

// neighbour is an RSVP node next to this one. It is kept while state refers to
// it, or something waits to be sent to it.
type neighbour struct {
	address netip.Addr
	users   int
	// reduces says that it takes RFC 2961, and refuses that it has said so falsely.
	reduces, refuses bool
	// adjacent says that no other router lies between.
	adjacent bool
	heard    time.Duration

	// made finds the state that each of its messages has made.
	made map[rsvp.ID]refresher
	// What is to be sent to it, together, when flush expires.
	acks    []rsvp.Object
	summary []uint32
	flush   timer
	flushAt time.Duration
}

// hop is an rsvp.Hop. The zero value is this node itself.
type hop struct {
	*neighbour
	lih uint32
}

func (h hop) addr() netip.Addr {
	if h.neighbour == nil {
		return netip.Addr{}
	}
	return h.address
}

// neighbourAt finds or adds a neighbour. One that nothing uses goes at its next flush.
func (e *Engine) neighbourAt(now time.Duration, addr netip.Addr) *neighbour {
	n := e.neighbours[addr]
	if n == nil {
		n = &neighbour{address: addr, made: map[rsvp.ID]refresher{}}
		n.flush.Value = (*neighbourFlush)(n)
		e.neighbours[addr] = n
		e.flushBy(n, now+ackDelay)
	}
	return n
}

// use changes which neighbour some state refers to. Either may be nil.
func (e *Engine) use(now time.Duration, reference **neighbour, n *neighbour) {
	if n != nil {
		n.users++
	}
	if old := *reference; old != nil {
		old.users--
		if old.users == 0 {
			e.flushBy(old, now+firstRetry<<(maxTries-1)) // after the last try of a tear
		}
	}
	*reference = n
}

func (e *Engine) setHop(now time.Duration, h *hop, to hop) {
	e.use(now, &h.neighbour, to.neighbour)
	h.lih = to.lih
}

func (e *Engine) flushBy(n *neighbour, at time.Duration) {
	if !n.flush.Running() || at < n.flushAt {
		n.flushAt = at
		e.timers.Set(&n.flush, at)
	}
}

func (e *Engine) flush(now time.Duration, n *neighbour) {
	if len(n.acks) > 0 {
		e.sendAcks(now, n)
	}
	if len(n.summary) > 0 {
		e.sendSummary(now, n)
	}
	if n.users == 0 {
		delete(e.neighbours, n.address)
	}
}
