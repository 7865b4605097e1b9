// Package engine is the RSVP state machine for unicast sessions (RFC 2205,
// RFC 2209), for hosts and routers alike.
//
// An Engine opens no socket, starts no goroutine and reads no clock. Its owner
// passes each packet to Receive, calls Advance once the time given by Deadline
// has come, and asks for the Deadline again after every call. Times are
// offsets on any one clock that never runs backwards. An Engine is not safe
// for concurrent use, and no callback may call into it.
package engine

import (
	"cmp"
	"container/list"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/timers"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Packet is an RSVP message in its IP envelope.
type Packet struct {
	Src, Dst netip.Addr
	TTL      uint8
	DSCP     uint8
	ECN      ecn.Codepoint
	// Interface is the index of the interface that it came in by or goes out by.
	Interface int
	// Size is the IP length of a received packet.
	Size units.Size
	// Relayed says that a packet being sent is another node's.
	Relayed bool
	Message *rsvp.Message
}

// Route is the way to an address.
type Route struct {
	Interface int
	Source    netip.Addr // this node's address on that way
	Local     bool       // the address is this node's own
}

// Network is how an Engine reaches other nodes.
type Network interface {
	Route(dst netip.Addr) (Route, bool)
	// Send may lose the packet, and may keep or change it.
	Send(now time.Duration, p Packet)
}

// Config sets up an Engine. Network and Rand are required.
type Config struct {
	Network Network
	// Rand spreads the refreshes.
	Rand *rand.Rand
	// Admission decides on reservations. If it is nil, all are accepted.
	Admission Admission
	// Notify, if set, hears of changes.
	Notify func(now time.Duration, e Event)
	// Refresh is the mean time between refreshes; DefaultRefresh if zero.
	Refresh time.Duration
}

const (
	// DefaultRefresh is the period that RFC 2205 §3.7 suggests.
	DefaultRefresh = 30 * time.Second
	// Never is the Deadline of an Engine that holds no state.
	Never = timers.Never
	// InitialTTL is the TTL of the messages that a node originates.
	InitialTTL = 64
)

// Engine is one RSVP node.
type Engine struct {
	config   Config
	sessions map[rsvp.Session]*session
	paths    map[rsvp.Flow]*path
	timers   timers.Queue[task]
	waiting  list.List // of *request, oldest first
	counters Counters
}

// Counters tell what an Engine has done since it started.
type Counters struct {
	Received uint64 `json:"received"`
	Sent     uint64 `json:"sent"`
	// Invalid messages lacked an object or broke a rule, and were dropped.
	Invalid uint64 `json:"invalid"`
	// Unmatched messages were about state that this node does not have.
	Unmatched uint64 `json:"unmatched"`
	// Relayed messages were for other nodes, and were sent on as they came.
	Relayed  uint64 `json:"relayed"`
	TimedOut uint64 `json:"timed_out"`
}

// New returns an Engine with no state.
func New(config Config) *Engine {
	config.Refresh = cmp.Or(config.Refresh, DefaultRefresh)
	if config.Admission == nil {
		config.Admission = admitAll{}
	}
	if config.Notify == nil {
		config.Notify = func(time.Duration, Event) {}
	}
	return &Engine{config: config, sessions: map[rsvp.Session]*session{}, paths: map[rsvp.Flow]*path{}}
}

// Counters returns the counts so far.
func (e *Engine) Counters() Counters { return e.counters }

// Receive handles a packet from the network.
func (e *Engine) Receive(now time.Duration, p Packet) {
	e.counters.Received++
	m := sortObjects(p)
	if m.foreign() {
		e.Relay(now, p)
		return
	}
	if !m.complete() {
		e.counters.Invalid++
		return
	}
	switch p.Message.Type {
	case rsvp.Path:
		e.onPath(now, &m)
	case rsvp.PathTear:
		e.onPathTear(now, &m)
	case rsvp.PathErr:
		e.onPathErr(now, &m)
	case rsvp.Resv:
		e.onResv(now, &m)
	case rsvp.ResvTear:
		e.onResvTear(now, &m)
	case rsvp.ResvErr:
		e.onResvErr(now, &m)
	case rsvp.ResvConf:
		e.onResvConf(now, &m)
	}
}

// Relay sends on a packet that was taken off its way to another node, without
// acting on it.
func (e *Engine) Relay(now time.Duration, p Packet) {
	route, ok := e.config.Network.Route(p.Dst)
	if !ok || route.Local || p.TTL <= 1 {
		e.counters.Unmatched++
		return
	}
	e.counters.Relayed++
	p.TTL--
	p.Interface, p.Relayed = route.Interface, true
	e.config.Network.Send(now, p)
}

// send sends objects from src to dst by route.
func (e *Engine) send(now time.Duration, t rsvp.Type, src, dst netip.Addr, route Route, ttl uint8, objects []rsvp.Object) {
	e.counters.Sent++
	e.config.Network.Send(now, Packet{
		Src: src, Dst: dst, TTL: ttl, Interface: route.Interface,
		Message: &rsvp.Message{Type: t, SendTTL: ttl, Objects: objects},
	})
}

// sendTo sends a message of this node's own. The objects may depend on the
// address that it is sent from.
func (e *Engine) sendTo(now time.Duration, t rsvp.Type, dst netip.Addr, objects func(self netip.Addr) []rsvp.Object) {
	if route, ok := e.config.Network.Route(dst); ok {
		e.send(now, t, route.Source, dst, route, InitialTTL, objects(route.Source))
	}
}
