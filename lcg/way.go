package lcg

import (
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// maxWays bounds the addresses by which one peer can know this gateway.
const maxWays = 16

// way is the path to a peer from one of this gateway's addresses. The peer takes
// each address for a gateway of its own, and reports to each what came from it. So a
// report counts only for the flows whose Paths leave with the address that it came to.
type way struct {
	peer  *peer
	local netip.Addr

	report   rsvp.LoadReport // the last with any packets in it
	reported time.Duration
	// roundTrip is that of signalling, from a Path to its Resv.
	roundTrip time.Duration
	// sampleUntil is how long a request still waits for more packets in the report.
	sampleUntil time.Duration

	bookings bookings
	round    round
	booked   units.Rate
	surge    surge

	gauging
}

// way finds or adds the way from an address. It returns nil if there are too many.
func (p *peer) way(local netip.Addr) *way {
	if i := slices.IndexFunc(p.ways, func(w *way) bool { return w.local == local }); i >= 0 {
		return p.ways[i]
	}
	if len(p.ways) == maxWays {
		unused := slices.IndexFunc(p.ways, func(w *way) bool { return w.bookings.count == 0 && !w.timer.Running() })
		if unused < 0 {
			return nil
		}
		p.ways = slices.Delete(p.ways, unused, unused+1)
	}
	w := &way{peer: p, local: local}
	w.timer.Value = w
	p.ways = append(p.ways, w)
	return w
}

// wayOf returns the way that a flow takes to a peer, or nil.
func (g *Gateway) wayOf(p *peer, flow rsvp.Flow) *way {
	route, _ := g.engine.RouteOf(flow)
	return p.way(route.Source)
}

// mainWay returns the way that stands for the peer: the fullest that has flows, or
// else the one that was last asked for, or else the first.
func (g *Gateway) mainWay(now time.Duration, p *peer) *way {
	main := p.lastAsked
	if main == nil && len(p.ways) > 0 {
		main = p.ways[0]
	}
	if main == nil {
		return &way{peer: p}
	}
	for _, w := range p.ways {
		if w != main && w.bookings.count > 0 && (main.bookings.count == 0 || g.level(now, w) > g.level(now, main)) {
			main = w
		}
	}
	return main
}

// accept takes a report. An empty one says that not even signalling gets
// through, which is no reason to think the path idle.
func (w *way) accept(now time.Duration, r rsvp.LoadReport) {
	if r.Packets > 0 {
		w.report, w.reported = r, now
	}
}

func (g *Gateway) marksAreStale(now time.Duration, w *way) bool {
	return w.report.Packets == 0 || now-w.reported >= g.config.StaleAfter
}

// stale reports whether nothing recent is known of the way. An idle one that
// takes gauges is measured again when it is needed, so a sign of life is enough.
func (g *Gateway) stale(now time.Duration, w *way) bool {
	if p := w.peer; g.gauges(p) && now-p.offered < max(g.config.StaleAfter, 3*g.loadPeriod(p)) {
		return false
	}
	return g.marksAreStale(now, w)
}

// timing is a Path that is being timed, one at a time for each destination.
type timing struct {
	flow rsvp.Flow
	sent time.Duration
}

// timePath takes a change in path state.
func (g *Gateway) timePath(now time.Duration, e engine.Event) {
	dst := e.Flow.Dst.Addr()
	switch t, timed := g.timings[dst]; {
	case e.Kind == engine.PathRemoved && t.flow == e.Flow:
		delete(g.timings, dst)
	case e.Kind == engine.PathChanged && (!timed || now-t.sent > time.Second):
		g.timings[dst] = timing{e.Flow, now}
	}
}

// timeRoundTrip takes the first Resv of a flow.
func (g *Gateway) timeRoundTrip(w *way, flow rsvp.Flow, arrived time.Duration) {
	t, timed := g.timings[flow.Dst.Addr()]
	if !timed || t.flow != flow {
		return
	}
	delete(g.timings, flow.Dst.Addr())
	// A receiver may answer late, but never early.
	sample := min(arrived-t.sent, time.Second)
	if w.roundTrip == 0 {
		w.roundTrip = sample
	}
	w.roundTrip = min(sample, w.roundTrip+w.roundTrip/4)
}
