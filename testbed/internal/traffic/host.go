// Package traffic is a scenario's hosts: when flows start, how they ask, what
// they send, and what becomes of it. Every lab engine drives the same Host,
// like an engine.Engine, with times counted from the start of the run.
package traffic

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/endpoint"
	"github.com/loadgate/loadgate/internal/iphdr"
	"github.com/loadgate/loadgate/internal/timers"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// Network is how a Host reaches others.
type Network interface {
	engine.Network
	// Open prepares to send a flow of a class.
	Open(class *scenario.Traffic, flow rsvp.Flow) (Outlet, error)
}

// Outlet sends one flow's packets.
type Outlet interface {
	// Send sends a packet that was due at the given time.
	Send(due time.Duration, size units.Size) (sent time.Duration)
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

	// Gauges and Tallies are by the Index of the class.
	Gauges  []Gauge
	Tallies []Tallies
}

type task interface {
	run(now, due time.Duration)
}

// NewHost returns the named host at time 0.
func NewHost(s *scenario.Scenario, name string, network Network) *Host {
	h := &Host{
		scenario: s, network: network, rsvp: endpoint.New(network, s.Rand("rsvp "+name), s.Control.Refresh), end: s.Duration,
		Gauges: make([]Gauge, len(s.Classes)), Tallies: make([]Tallies, len(s.Classes)),
	}
	for _, class := range s.Classes {
		if class.To == name && class.Admit == scenario.ByRSVP {
			h.rsvp.Listen(rsvp.Session{Dst: class.Dst(), Protocol: iphdr.UDP}, nil)
		}
		if class.From == name {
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

// Receive handles an RSVP packet.
func (h *Host) Receive(now time.Duration, p engine.Packet) { h.rsvp.Receive(now, p) }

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
		h.timers.Expired(now).Value.run(now, due)
	}
}

// Stop ends the run. Packets that are on their way still count.
func (h *Host) Stop(now time.Duration) {
	h.end = min(h.end, now, h.timers.Deadline())
}

// Deliver counts a data packet that has reached this host.
func (h *Host) Deliver(class *scenario.Traffic, sent, arrived time.Duration, size units.Size, c ecn.Codepoint) {
	t := h.tally(class, sent)
	t.Received++
	t.ReceivedBytes += size
	t.Delay.Add(arrived - sent)
	if c.Capable() {
		t.ReceivedECN++
	}
	h.Gauges[class.Index].ReceivedBytes += size
}

func (h *Host) tally(class *scenario.Traffic, at time.Duration) *Tally {
	if at < h.scenario.Warmup {
		return &h.Tallies[class.Index].Warmup
	}
	return &h.Tallies[class.Index].Measured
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
	}
}

func (a *arrivals) run(now, due time.Duration) {
	// A flow has its own generator, so that its fate changes no other's draws.
	rng := rand.New(rand.NewPCG(a.rng.Uint64(), a.rng.Uint64()))
	a.host.err = cmp.Or(a.host.err, a.host.startFlow(now, a.class, rng))
	a.started++
	a.schedule(due + a.gap())
}
