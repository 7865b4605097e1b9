// Package engine is the RSVP state machine for unicast sessions (RFC 2205,
// 2209 and 2961), for hosts and routers alike.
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
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/internal/base/index"
	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/rsvp"
)

// Config sets up an Engine. Network and Rand are required.
type Config struct {
	Network Network
	// Rand spreads the refreshes.
	Rand *rand.Rand
	// Admission decides on reservations. If it is nil, all are accepted.
	Admission Admission
	// Notify, if set, hears of changes.
	Notify func(now time.Duration, e Event)
	// Links describes the interfaces, by index, for the ADSPEC.
	Links map[int]Link
	// Listens, if set, makes this one of several programs on a host. It takes only
	// the Paths of the sessions that it listens to, and is silent about the rest.
	Listens func(rsvp.Session) bool
	// Refresh is the mean time between refreshes; DefaultRefresh if zero.
	Refresh time.Duration
	// NoReduction turns off RFC 2961, which is otherwise used with every
	// neighbour that offers it.
	NoReduction bool
	// MaxFlows, if set, is the most senders that there is path state for.
	MaxFlows int
	// Guaranteed takes a request for that service as one for controlled load at its rate R.
	// The ADSPEC still says that this node does not offer it.
	Guaranteed bool
	// Instance, if set, goes into the handles in this node's Paths. By a new one, the next
	// hop knows that a sender has started anew, and sends its Resv at once (RFC 2205 §3.6).
	Instance uint8
}

const (
	// DefaultRefresh is the period that RFC 2205 §3.7 suggests.
	DefaultRefresh = 30 * time.Second
	// Never is the Deadline of an Engine that holds no state.
	Never = timers.Never
	// InitialTTL is the TTL of the messages that a node originates.
	InitialTTL = 64
)

// Limits on one reservation.
const (
	MaxNextHops = 8
	// MaxExplicit senders fit into a message of 1500 bytes, also with IPv6.
	MaxExplicit = 50
	// MaxWildcard senders are covered, the oldest first.
	MaxWildcard = 1000
)

// Engine is one RSVP node.
type Engine struct {
	config       Config
	sessions     *index.Index[rsvp.Session, *session]
	destinations map[netip.Addr]*destination
	neighbours   map[netip.Addr]*neighbour
	flows        int
	timers       timers.Queue[task]
	repair       repair
	waiting      list.List // of *request, oldest first
	counters     Counters

	lastID rsvp.ID
	sent   map[uint32]*outgoing // by the number of its message

	// tearing is what the ResvTear in hand carries, for those that it causes.
	tearing []rsvp.Object

	// Every message uses these again, which spares the garbage collector.
	received message
	sending  rsvp.Message
	objects  [16]rsvp.Object
}

// Counters tell what an Engine has done since it started.
type Counters struct {
	Received uint64 `json:"received"`
	Sent     uint64 `json:"sent"`
	// Invalid messages lacked an object or broke a rule, and were dropped.
	Invalid uint64 `json:"invalid"`
	// Unmatched messages were about state that this node does not have.
	Unmatched uint64 `json:"unmatched"`
	// OutOfOrder messages had been overtaken by a newer one.
	OutOfOrder uint64 `json:"out_of_order"`
	// Unsupported requests were for a service that this node does not take.
	Unsupported uint64 `json:"unsupported"`
	// Relayed messages were for other nodes, and were sent on as they came.
	Relayed       uint64 `json:"relayed"`
	Retransmitted uint64 `json:"retransmitted"`
	TimedOut      uint64 `json:"timed_out"`
	// Flows is how many senders have path state now.
	Flows int `json:"flows"`
}

// New returns an Engine with no state.
func New(config Config) *Engine {
	config.Refresh, config.MaxFlows = cmp.Or(config.Refresh, DefaultRefresh), cmp.Or(config.MaxFlows, math.MaxInt)
	if config.Admission == nil {
		config.Admission = admitAll{}
	}
	if config.Notify == nil {
		config.Notify = func(time.Duration, Event) {}
	}
	e := &Engine{
		config: config, sessions: index.New[rsvp.Session, *session](), destinations: map[netip.Addr]*destination{},
		neighbours: map[netip.Addr]*neighbour{}, sent: map[uint32]*outgoing{},
		lastID: rsvp.ID{Epoch: 1 + config.Rand.Uint32N(1<<24-1)},
	}
	e.repair.start.Value, e.repair.step.Value = repairStart{}, repairStep{}
	return e
}

// Counters returns the counts so far.
func (e *Engine) Counters() Counters {
	c := e.counters
	c.Flows = e.flows
	return c
}

// Receive handles a packet from the network.
func (e *Engine) Receive(now time.Duration, p Packet) {
	e.counters.Received++
	if p.Message.Type != rsvp.Bundle {
		e.receive(now, p)
		return
	}
	for _, part := range p.Message.Parts {
		inner := *part
		inner.SendTTL = p.Message.SendTTL // RFC 2961 §3.4
		single := p
		single.Message, single.Raw = &inner, nil
		e.receive(now, single)
	}
}

func (e *Engine) receive(now time.Duration, p Packet) {
	m := &e.received
	*m = message{Packet: p, descriptors: m.descriptors[:0]}
	m.sort(e.config.NoReduction)
	switch {
	case m.foreign():
		e.Relay(now, p)
	case m.solicits():
		e.onSolicitation(now, m)
	case !m.complete():
		e.counters.Invalid++
	case e.forAnotherProgram(m):
	default:
		e.noteNeighbour(now, m)
		e.dispatch(now, m)
	}
}

func (e *Engine) dispatch(now time.Duration, m *message) {
	switch m.Message.Type {
	case rsvp.Path:
		e.onPath(now, m)
	case rsvp.PathTear:
		e.onPathTear(now, m)
	case rsvp.PathErr:
		e.onPathErr(now, m)
	case rsvp.Resv:
		e.onResv(now, m)
	case rsvp.ResvTear:
		e.onResvTear(now, m)
	case rsvp.ResvErr:
		e.onResvErr(now, m)
	case rsvp.ResvConf:
		e.onResvConf(now, m)
	case rsvp.Srefresh:
		e.onSrefresh(now, m)
	}
}
