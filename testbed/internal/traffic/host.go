// Package traffic is a scenario's hosts: when flows start, how they ask, what
// they send, and what becomes of it. Every lab engine drives the same Host,
// like an engine.Engine, with times counted from the start of the run.
package traffic

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/internal/host/endpoint"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// Network is how a Host reaches others.
type Network interface {
	engine.Network
	// Open prepares to send a UDP flow of a class. If answer is set, it gets what comes back.
	Open(class *scenario.Traffic, flow rsvp.Flow, answer func(now time.Duration, payload []byte)) (Outlet, error)
	// Connect starts a TCP connection that sends size bytes, or without end if
	// size is 0. It calls done once all have arrived, unless it has been aborted.
	Connect(class *scenario.Traffic, flow rsvp.Flow, size units.Size, done func(now time.Duration)) (Connection, error)
}

// Connection is TCP's sending end.
type Connection interface {
	// State may be called after its end too.
	State() TCPState
	Abort()
}

// TCPState is a connection's counts so far, and what it makes of its path.
type TCPState struct {
	Sent, Resent uint64
	Acked        units.Size // of the payload
	// RTT is smoothed, and 0 until it is known. Window is in segments.
	RTT    time.Duration
	Window uint64
}

// Outlet sends one flow's packets.
type Outlet interface {
	// Send sends a packet that was due at the given time.
	Send(due time.Duration, size units.Size) (sent time.Duration)
	// SendPayload sends one that is for DeliverDatagram.
	SendPayload(due time.Duration, payload []byte, size units.Size)
	// Room returns how much payload to put into a packet, and Now the time to stamp it with.
	Room(size units.Size) int
	Now() time.Duration
	Close()
}

// Host is the sender and the receiver of all traffic at one node.
type Host struct {
	scenario *scenario.Scenario
	network  Network
	rsvp     *endpoint.Endpoint
	timers   timers.Queue[task]
	ports    ports
	end      time.Duration
	err      error
	running  map[*flow]bool
	sendsTCP bool

	reflector  probe.Reflector
	probe      [probe.HeaderSize]byte
	echo       []byte
	recoveries map[netip.AddrPort]*recovery // by the sender

	// These are by the Index of the class.
	gauges      []Gauge
	tallies     []Tallies
	terminators []*pcn.Terminator
}

// A task's run must move or stop its timer.
type task interface {
	run(now, due time.Duration)
}

// NewHost returns the named host at time 0.
func NewHost(s *scenario.Scenario, name string, network Network) *Host {
	h := &Host{
		scenario: s, network: network, end: s.Duration,
		rsvp:    endpoint.New(engine.Config{Network: network, Rand: s.Rand("rsvp " + name), Refresh: s.Control.Refresh, NoReduction: !s.Control.RefreshReduction}),
		running: map[*flow]bool{}, gauges: make([]Gauge, len(s.Classes)), tallies: make([]Tallies, len(s.Classes)),
		terminators: make([]*pcn.Terminator, len(s.Classes)), recoveries: map[netip.AddrPort]*recovery{},
	}
	h.rsvp.SenderGone = func(flow rsvp.Flow) {
		for _, t := range h.terminators {
			if t != nil {
				t.Forget(flow)
			}
		}
	}
	for _, class := range s.Classes {
		if class.To == name && class.Admit == scenario.ByRSVP {
			h.rsvp.Listen(rsvp.Session{Dst: class.Dst(), Protocol: class.Protocol()})
		}
		if class.To == name && class.Termination.ByMarks() {
			h.terminators[class.Index] = &pcn.Terminator{Method: class.Termination, Pace: s.Control.Pace, Rand: s.Rand("termination " + class.Name)}
		}
		if class.From == name {
			h.sendsTCP = h.sendsTCP || class.IsTCP()
			a := &arrivals{host: h, class: class, rng: s.Rand("traffic " + class.Name)}
			a.timer.Value = a
			first := class.Start
			if class.Arrivals == scenario.Poisson {
				first += a.gap()
			}
			a.schedule(first)
		}
	}
	return h
}

// Err returns the first failure to start a flow. The figures are then wrong.
func (h *Host) Err() error { return h.err }

func (h *Host) fail(class *scenario.Traffic, err error) {
	if err != nil && h.err == nil {
		h.err = fmt.Errorf("start a flow of %s: %w", class.Name, err)
	}
}

// Receive handles an RSVP packet.
func (h *Host) Receive(now time.Duration, p engine.Packet) { h.rsvp.Receive(now, p) }

// RoutesChanged has the flows follow their routes.
func (h *Host) RoutesChanged(now time.Duration) { h.rsvp.RoutesChanged(now) }

// Deadline returns when Advance is next due.
func (h *Host) Deadline() time.Duration {
	if due := h.timers.Deadline(); due < h.end {
		return min(due, h.rsvp.Deadline())
	}
	return h.rsvp.Deadline()
}

// Advance does what is due, up to a limit, so that a host that has fallen
// behind still hears RSVP and commands.
func (h *Host) Advance(now time.Duration) {
	if h.rsvp.Deadline() <= now {
		h.rsvp.Advance(now)
	}
	for range 64 {
		due := h.timers.Deadline()
		if due > now || due >= h.end {
			return
		}
		h.timers.First().Value.run(now, due)
	}
}

// Stop ends the run. Packets that are on their way still count.
func (h *Host) Stop(now time.Duration) { h.end = min(h.end, now) }

// Stopped reports whether the run is over.
func (h *Host) Stopped(now time.Duration) bool { return now >= h.end }

// Deliver counts a data packet that has reached this host. If the class has its
// receiver terminate flows, it may send RSVP.
func (h *Host) Deliver(r *Reception, sent, arrived time.Duration, size units.Size, c ecn.Codepoint) {
	class := r.class
	if sent >= h.scenario.Warmup {
		h.countReception(r, sent, arrived-sent, size)
	}
	t := h.tally(class, sent)
	t.Received++
	t.Delay.Add(arrived - sent)
	if c.Capable() {
		t.ReceivedECN++
	}
	h.countBytes(class, arrived, size)
	if c == pcn.ExcessMarked && h.terminators[class.Index] != nil {
		f := pcn.Flow{Flow: rsvp.Flow{Src: r.src, Dst: class.Dst(), Protocol: class.Protocol()}, Rate: class.Reserve, Priority: class.Priority}
		if _, end := h.terminators[class.Index].Mark(arrived, f, size); end {
			h.rsvp.Refuse(arrived, f.Flow, rsvp.ErrorSpec{Fault: rsvp.ErrTerminated})
		}
	}
}

// DeliverPayload counts bytes that TCP has handed to the receiver. Like all
// sizes they count as IP bytes: with the headers of full segments.
func (h *Host) DeliverPayload(class *scenario.Traffic, now time.Duration, payload units.Size) {
	h.countBytes(class, now, withHeaders(class, payload))
}

func withHeaders(class *scenario.Traffic, payload units.Size) units.Size {
	return (payload*class.Packet + class.Segment()/2) / class.Segment()
}

// countBytes goes by the time of arrival. By that of sending, a queue that grows
// would add to the goodput, and take it beyond the link's rate.
func (h *Host) countBytes(class *scenario.Traffic, arrived time.Duration, size units.Size) {
	if arrived < h.end {
		h.tally(class, arrived).ReceivedBytes += size
		h.gauges[class.Index].ReceivedBytes += size
	}
}

// SentSegments counts TCP segments with data that this host has sent, some of them not for the first time.
func (h *Host) SentSegments(class *scenario.Traffic, sent time.Duration, all, resent uint64) {
	t := h.tally(class, sent)
	t.Sent += all
	t.Resent += resent
}

// ReceivedSegments counts TCP segments with data that have reached this host, whether it had them already or not.
func (h *Host) ReceivedSegments(class *scenario.Traffic, sent time.Duration, n uint64, c ecn.Codepoint) {
	t := h.tally(class, sent)
	t.Received += n
	if c.Capable() {
		t.ReceivedECN += n
	}
}

func (h *Host) tally(class *scenario.Traffic, at time.Duration) *Tally {
	if at < h.scenario.Warmup {
		return &h.tallies[class.Index].Warmup
	}
	return &h.tallies[class.Index].Measured
}

// arrivals starts the flows of one class.
type arrivals struct {
	host    *Host
	class   *scenario.Traffic
	rng     *rand.Rand
	started int
	timer   timers.Timer[task]
}

func (a *arrivals) gap() time.Duration {
	if a.class.Arrivals == scenario.Poisson {
		return scale(a.class.Every, a.rng.ExpFloat64())
	}
	return a.class.Every
}

func (a *arrivals) schedule(at time.Duration) {
	if c := a.class; (c.Count == 0 || a.started < c.Count) && (c.Stop == 0 || at < c.Stop) {
		a.host.timers.Set(&a.timer, at)
	} else {
		a.host.timers.Stop(&a.timer)
	}
}

func (a *arrivals) run(now, due time.Duration) {
	// A flow has its own generator, so that its fate changes no other's draws.
	rng := rand.New(rand.NewPCG(a.rng.Uint64(), a.rng.Uint64()))
	a.host.fail(a.class, a.host.startFlow(now, a.class, a.started, rng))
	a.started++
	a.schedule(due + a.gap())
}
