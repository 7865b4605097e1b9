package lcg

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// precongestion is the PCN state of the paths from and to one peer.
type precongestion struct {
	// As its egress: the last whole interval, and when and with what counts the next began.
	measured   rsvp.PCNReport
	began      time.Duration
	before     pcn.Volumes
	terminator pcn.Terminator

	// As its ingress:
	heard rsvp.PCNReport
	// sent holds each flow's count at the report that has begun a round of termination.
	sent       map[rsvp.Flow]units.Size
	sentAt     time.Duration
	quietUntil time.Duration
}

// gain is that of the moving average of the marks from the peer.
func (g *Gateway) gain(now time.Duration, p *peer) float64 {
	c := &g.config
	if c.Weight != nil || !c.UsesPCN() {
		return 1 - *cmp.Or(c.Weight, new(float64))
	}
	s := g.sample(now, p)
	return pcn.GainFor(cmp.Or(c.Memory, time.Duration(float64(c.HalfLife)/math.Ln2), DefaultMemory), s.Packets, s.Interval)
}

// endInterval closes the egress's measurement.
func (g *Gateway) endInterval(now time.Duration, p *peer) {
	total := g.sample(now, p).Volumes
	v := total.Since(p.before)
	p.measured = rsvp.PCNReport{
		Number: p.measured.Number + 1, Interval: now - p.began,
		NotMarked: v.NotMarked, ThresholdMarked: v.ThresholdMarked, ExcessMarked: v.ExcessMarked,
	}
	p.began, p.before = now, total
}

func (g *Gateway) pcnReport(now time.Duration, p *peer) rsvp.PCNReport {
	r := p.measured
	r.Enterprise, r.Level = g.config.Enterprise, float32(g.sample(now, p).Level)
	return r
}

func volumesOf(r rsvp.PCNReport) pcn.Volumes {
	return pcn.Volumes{NotMarked: r.NotMarked, ThresholdMarked: r.ThresholdMarked, ExcessMarked: r.ExcessMarked}
}

// acceptPCN takes a report, and with it a step of measured rate termination
// (RFC 6661 and 6662, §3.3.2): one report starts the ingress measuring, and the
// next says how much of that can stay.
func (g *Gateway) acceptPCN(now time.Duration, p *peer, r rsvp.PCNReport) {
	c, fresh := &g.config, r.Number != p.heard.Number
	p.heard = r
	if !fresh || c.Termination != pcn.MeasuredRate || now < p.quietUntil {
		return
	}
	overloaded, sustainable := r.ExcessMarked > 0, units.RateOf(r.NotMarked+r.ThresholdMarked, r.Interval)
	if c.Admission == SingleMarking {
		sustainable = units.Rate(c.SupportableRatio * float64(units.RateOf(r.NotMarked, r.Interval)))
		overloaded = volumesOf(r).Level() > max(c.Limit(), 1-1/c.SupportableRatio)
	}
	switch {
	case !overloaded:
		p.sent = nil
	case p.sent == nil:
		p.sent, p.sentAt = g.sentTo(p), now
	default:
		g.terminate(now, p, sustainable)
		// The next report that counts is the first that shows the effect.
		p.sent, p.quietUntil = nil, now+c.TerminationDelay+r.Interval
	}
}

func (g *Gateway) sentTo(p *peer) map[rsvp.Flow]units.Size {
	sent := map[rsvp.Flow]units.Size{}
	for f := range g.engine.Flows() {
		if r := f.Reservation; r != nil && r.NextHop == p.addr { // those that share a bucket share its count
			sent[f.Flow] = g.datapath.Usage(f.Flow).Conforming / units.Size(len(r.Flows))
		}
	}
	return sent
}

func (g *Gateway) terminate(now time.Duration, p *peer, sustainable units.Rate) {
	var flows []pcn.Flow
	sent := g.sentTo(p)
	for _, id := range slices.SortedFunc(maps.Keys(sent), rsvp.Flow.Compare) {
		f, _ := g.describe(id)
		f.Rate = units.RateOf(max(sent[id]-p.sent[id], 0), now-p.sentAt)
		flows = append(flows, f)
	}
	for _, victim := range pcn.Choose(flows, sustainable, g.config.TerminationOrder, g.rand) {
		g.cutOff(victim.Flow)
		g.engine.Preempt(now, victim.Flow, rsvp.ErrTerminated)
	}
}

func (g *Gateway) describe(flow rsvp.Flow) (pcn.Flow, engine.FlowState) {
	state, _ := g.engine.Flow(flow)
	f := pcn.Flow{Flow: flow, Rate: state.Tspec.Rate(), Priority: min(rsvp.PriorityIn(state.Carried), g.config.MaxPriority)}
	if r := state.Reservation; r != nil {
		f.Rate = r.Bucket.Rate() / units.Rate(len(r.Flows))
	}
	return f, state
}

func (g *Gateway) meanRateFrom(addr netip.Addr) units.Rate {
	var sum, flows units.Rate
	for f := range g.engine.Flows() {
		if f.PrevHop == addr {
			sum, flows = sum+f.Tspec.Rate(), flows+1
		}
	}
	return sum / max(flows, 1)
}

// Marked tells of an excess-marked packet of a watched flow. A Datapath's owner
// must call it if the method of termination is ByMarks.
func (g *Gateway) Marked(now time.Duration, flow rsvp.Flow, size units.Size) {
	f, state := g.describe(flow)
	p := g.peers[state.PrevHop]
	if p == nil {
		return
	}
	if victim, end := p.terminator.Mark(now, f, size); end {
		g.counters.Terminated++
		g.engine.Preempt(now, victim, rsvp.ErrTerminated)
	}
}

// acceptTermination cuts off a flow that its egress has terminated.
func (g *Gateway) acceptTermination(m *rsvp.Message) {
	spec, _ := rsvp.Find[rsvp.ErrorSpec](m)
	session, _ := rsvp.Find[rsvp.Session](m)
	sender, _ := rsvp.Find[rsvp.SenderTemplate](m)
	state, known := g.engine.Flow(session.From(sender.Src))
	// A receiver also passes on what the last resort has told it, and such a flow goes on as best effort.
	if known && spec.Fault == rsvp.ErrTerminated && (state.Reservation != nil || g.config.Termination != pcn.None) {
		g.cutOff(session.From(sender.Src))
	}
}

// cutOff drops the flow's packets until its sender withdraws it.
func (g *Gateway) cutOff(flow rsvp.Flow) {
	if !g.blocked[flow] && g.datapath.Block(flow, true) == nil {
		g.blocked[flow] = true
		g.counters.CutOff++
	}
}
