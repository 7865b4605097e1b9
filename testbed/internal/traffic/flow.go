package traffic

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/internal/iphdr"
	"github.com/loadgate/loadgate/internal/stream"
	"github.com/loadgate/loadgate/internal/timers"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// patience is how long a request waits for its answer, beyond the time that a
// gateway may hold it back.
const patience = 5 * time.Second

// flow is one flow at its sender, from its request to its end.
type flow struct {
	host  *Host
	class *scenario.Traffic
	id    rsvp.Flow
	rng   *rand.Rand
	timer timers.Timer[task]
	asked time.Duration

	// Once it is admitted:
	outlet     Outlet
	source     source
	start, end time.Duration
	size       units.Size // of the next packet
}

func (h *Host) startFlow(now time.Duration, class *scenario.Traffic, rng *rand.Rand) error {
	port, ok := h.ports.take()
	if !ok {
		return fmt.Errorf("start a flow of %s: %w", class.Name, errNoPort)
	}
	f := &flow{host: h, class: class, rng: rng, asked: now}
	f.id = rsvp.Flow{Src: netip.AddrPortFrom(class.Src(), port), Dst: class.Dst(), Protocol: iphdr.UDP}
	f.timer.Value = f
	if class.Admit == scenario.Unasked {
		f.Admitted(now)
		return nil
	}
	h.timers.Set(&f.timer, now+h.scenario.Control.SurgeWait+patience)
	return h.rsvp.Call(now, f.id, stream.Tspec(class.Reserve, class.Burst, class.Packet), f)
}

// Admitted implements endpoint.Caller.
func (f *flow) Admitted(now time.Duration) {
	h := f.host
	outlet, err := h.network.Open(f.class, f.id)
	if err != nil {
		h.err = cmp.Or(h.err, fmt.Errorf("start a flow of %s: %w", f.class.Name, err))
		return
	}
	tally := h.tally(f.class, f.asked)
	tally.Admitted++
	tally.Setup.Add(now - f.asked)
	h.Gauges[f.class.Index].Flows++

	hold := cmp.Or(f.class.Hold, longest)
	if f.class.Holding == scenario.Exponential {
		hold = scale(hold, f.rng.ExpFloat64())
	}
	f.outlet, f.source, f.start, f.end = outlet, newSource(f.class, f.rng), now, now+hold
	f.schedule()
}

// Failed implements endpoint.Caller.
func (f *flow) Failed(now time.Duration, _ error) {
	if f.outlet == nil {
		f.host.tally(f.class, f.asked).Blocked++
	} else {
		f.host.tally(f.class, now).Terminated++
	}
	f.close(now)
}

func (f *flow) schedule() {
	var at time.Duration
	at, f.size = f.source()
	f.host.timers.Set(&f.timer, min(f.start+at, f.end))
}

func (f *flow) run(now, due time.Duration) {
	switch {
	case f.outlet == nil:
		f.host.tally(f.class, f.asked).Unanswered++
		f.Failed(now, nil)
	case due == f.end:
		f.close(now)
	default:
		f.host.tally(f.class, f.outlet.Send(due, f.size)).Sent++
		f.schedule()
	}
}

func (f *flow) close(now time.Duration) {
	h := f.host
	h.timers.Stop(&f.timer)
	h.rsvp.HangUp(now, f.id)
	h.ports.release(f.id.Src.Port())
	if f.outlet != nil {
		f.outlet.Close()
		h.Gauges[f.class.Index].Flows--
	}
}

var errNoPort = errors.New("the host has run out of ports; spread the flows over more hosts")

// ports hands out source ports in turn, downwards from the top, where captures
// are not mistaken for other protocols. Going round keeps a new flow from
// meeting the state of an old one whose teardown was lost.
type ports struct {
	inUse [1 << 16]bool
	last  uint16
}

func (p *ports) take() (port uint16, ok bool) {
	const lowest = 10_000
	for range len(p.inUse) {
		if p.last--; p.last >= lowest && !p.inUse[p.last] && !scenario.IsClassPort(p.last) {
			p.inUse[p.last] = true
			return p.last, true
		}
	}
	return 0, false
}

func (p *ports) release(port uint16) { p.inUse[port] = false }
