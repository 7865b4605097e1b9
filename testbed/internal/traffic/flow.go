package traffic

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// patience is how long a request waits for its answer, beyond the time that a
// gateway may hold it back.
const patience = 5 * time.Second

// flow is one flow at its sender, from its request to its end.
type flow struct {
	host   *Host
	class  *scenario.Traffic
	number int // within its class
	id     rsvp.Flow
	rng    *rand.Rand
	timer  timers.Timer[task]
	asked  time.Duration
	prober *probe.Prober // while it probes
	outlet Outlet

	// Once it is admitted:
	sender sender
	end    time.Duration
	record Record
}

// sender is what a flow does while it lasts.
type sender interface {
	// wake is called at the time last given to the flow's sleepUntil.
	wake(now, due time.Duration)
	stop(now time.Duration)
}

func (h *Host) startFlow(now time.Duration, class *scenario.Traffic, number int, rng *rand.Rand) error {
	port, err := h.ports.take()
	if err != nil {
		return err
	}
	f := &flow{host: h, class: class, number: number, rng: rng, asked: now}
	f.id = rsvp.Flow{Src: netip.AddrPortFrom(class.Src(), port), Dst: class.Dst(), Protocol: class.Protocol()}
	f.timer.Value = f
	switch class.Admit {
	case scenario.Unasked, scenario.ByProxy:
		f.Admitted(now)
		return nil
	case scenario.ByProbe:
		return f.startProbing(now)
	}
	var policy []rsvp.Object
	if class.Priority > 0 {
		policy = append(policy, rsvp.Priority(class.Priority))
	}
	h.timers.Set(&f.timer, now+h.scenario.Control.SurgeWait+patience)
	return h.rsvp.Call(now, f.id, stream.Tspec(class.Reserve, class.Burst, class.Packet), f, policy...)
}

// Admitted implements endpoint.Caller.
func (f *flow) Admitted(now time.Duration) {
	h := f.host
	tally := h.tally(f.class, f.asked)
	tally.Admitted++
	tally.Setup.Add(now - f.asked)
	h.gauges[f.class.Index].Flows++

	hold := cmp.Or(f.class.Hold, longest)
	switch f.class.Holding {
	case scenario.Exponential:
		hold = scale(hold, f.rng.ExpFloat64())
	case scenario.Lognormal:
		hold = scale(hold, lognormal(f.class.HoldCV, f.rng))
	}
	f.record, f.end, h.running[f] = Record{Port: f.id.Src.Port(), Start: now}, now+hold, true
	if f.class.IsTCP() {
		f.sender = newConnections(now, f)
		return
	}
	if f.outlet == nil {
		outlet, err := h.network.Open(f.class, f.id, nil)
		h.fail(f.class, err)
		if err != nil {
			return
		}
		f.outlet = outlet
	}
	d := &datagrams{flow: f, source: newSource(f.class, f.number, f.rng)}
	f.sender = d
	d.schedule()
}

// Failed implements endpoint.Caller.
func (f *flow) Failed(now time.Duration, _ error) {
	f.record.Terminated = true
	f.close(now)
	if f.sender != nil {
		f.host.tally(f.class, now).Terminated++
		return
	}
	f.host.tally(f.class, f.asked).Blocked++
	if f.class.Retry > 0 {
		f.timer.Value = (*retry)(f)
		f.host.timers.Set(&f.timer, now+scale(f.class.Retry, f.rng.ExpFloat64()))
	}
}

// retry is a refused flow that will ask again.
type retry flow

func (r *retry) run(now, _ time.Duration) {
	r.host.timers.Stop(&r.timer)
	r.host.fail(r.class, r.host.startFlow(now, r.class, r.number, r.rng))
}

func (f *flow) sleepUntil(at time.Duration) { f.host.timers.Set(&f.timer, min(at, f.end)) }

func (f *flow) run(now, due time.Duration) {
	switch {
	case f.prober != nil:
		f.probe(now, due)
	case f.sender == nil:
		f.host.tally(f.class, f.asked).Unanswered++
		f.Failed(now, nil)
	case due == f.end:
		f.close(now)
	default:
		f.sender.wake(now, due)
	}
}

func (f *flow) close(now time.Duration) {
	h := f.host
	h.timers.Stop(&f.timer)
	h.rsvp.HangUp(now, f.id)
	h.ports.release(f.id.Src.Port())
	if f.outlet != nil {
		f.outlet.Close()
	}
	if f.sender != nil {
		f.sender.stop(now)
		h.file(now, f)
		h.gauges[f.class.Index].Flows--
	}
}

// datagrams sends a source's packets over UDP.
type datagrams struct {
	*flow
	source source
	size   units.Size // of the next packet
}

func (d *datagrams) schedule() {
	var at time.Duration
	at, d.size = d.source()
	d.sleepUntil(d.record.Start + at)
}

func (d *datagrams) wake(_, due time.Duration) {
	sent := d.outlet.Send(due, d.size)
	d.host.tally(d.class, sent).Sent++
	if sent >= d.host.scenario.Warmup {
		d.record.Sent++
	}
	d.schedule()
}

func (*datagrams) stop(time.Duration) {}
