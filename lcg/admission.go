package lcg

import (
	"errors"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// ingress is the Gateway as its engine's Admission.
type ingress struct{ *Gateway }

func (g ingress) Admit(now time.Duration, r engine.Request) error {
	if !g.isCore(r.Want.Interface) {
		return nil // edge links are taken to be ample
	}
	err := g.admit(now, r)
	switch {
	case err == nil:
		g.counters.Admitted++
	case errors.Is(err, engine.ErrWait):
	case errors.Is(err, rsvp.ErrBandwidth), errors.Is(err, rsvp.ErrBurst):
		g.counters.RefusedLoad++
	case errors.Is(err, rsvp.ErrNoLoadReport):
		g.counters.RefusedStale++
	case errors.Is(err, rsvp.ErrSurge):
		g.counters.RefusedSurge++
	default:
		g.counters.RefusedFull++
	}
	return err
}

func (g *Gateway) admit(now time.Duration, r engine.Request) error {
	// A gateway's Resv has made it a peer. Nobody else's may fill the table with peers that never report.
	if g.peers[r.Want.NextHop] == nil && g.config.Admission != AdmitAll && len(g.peers) < MaxPeers {
		g.boundary.Refuse(&engine.Packet{Src: r.Want.NextHop, Interface: r.Want.Interface, Message: &rsvp.Message{Type: rsvp.Resv}}, trust.NotAPeer)
		return rsvp.ErrNoLoadReport
	}
	p, err := g.peer(now, r.Want.NextHop)
	if err != nil {
		return err
	}
	flow, had := r.Want.Flows[0], g.bookingOf(r.Have)
	w := g.wayOf(p, flow)
	if w == nil {
		return rsvp.ErrTableFull
	}
	p.lastAsked = w
	g.timeRoundTrip(w, flow, r.Since)
	if g.gauges(p) && !w.timer.Running() {
		g.hurry(now, w)
	}
	more, grows := growth(r)
	tested := grows && !g.takeover.covers(r.Want)
	if tested && g.config.Admission != AdmitAll {
		if err := g.test(now, w, flow, more, r.Since); err != nil {
			return err
		}
	}
	if err := g.datapath.Police(now, r.Want.Flows, p.addr, g.policedBy(r.Want)); err != nil {
		return err
	}
	if had != nil {
		g.datapath.Unpolice(r.Dropped())
	}
	switch {
	case had == nil:
		g.book(now, w, flow, r.Want.Bucket)
	case grows:
		g.unbook(now, had)
		g.book(now, w, flow, r.Want.Bucket)
	default:
		g.rebook(now, had, flow, r.Want.Bucket)
	}
	g.claimInherited(r.Want.Flows)
	if tested && g.config.guarded() {
		w.surge.add(now, 1, more.Rate)
	}
	return nil
}

// bookingOf returns nil for no reservation, or for one that does not lead into the domain.
func (g *Gateway) bookingOf(r *engine.Reservation) *booking {
	if r == nil {
		return nil
	}
	return g.bookings.Find(r.Flows[0])
}

// growth returns what r adds on the path to its peer, and whether it asks for
// more at all. A reduction is never refused (RFC 2211 §5).
func growth(r engine.Request) (more gauge.Claim, grows bool) {
	want := r.Want.Bucket
	more = gauge.Claim{Rate: want.Rate(), Burst: burstOf(want)}
	if r.Have == nil || r.Have.NextHop != r.Want.NextHop {
		return more, true
	}
	have := r.Have.Bucket
	more.Rate = max(more.Rate-have.Rate(), 0)
	if more.Burst <= burstOf(have) {
		more.Burst = 0
	}
	return more, want.R > have.R || want.B > have.B
}

// test goes by the gauge where links fill it in, and by marks where they do not.
func (g *Gateway) test(now time.Duration, w *way, flow rsvp.Flow, more gauge.Claim, since time.Duration) error {
	if !g.gauges(w.peer) {
		return g.testByMarks(now, w, more.Rate, since)
	}
	h, err := w.hostsOf(now, flow), engine.ErrWait
	switch {
	case w.read():
		err = g.testHidden(now, w, more.Rate)
		if err == nil {
			err = g.testByGauge(now, w, h, more, since)
		}
	case len(w.lanes) > 0 || w.unanswered(now):
		return g.testByMarks(now, w, more.Rate, since)
	}
	switch {
	case !errors.Is(err, engine.ErrWait):
		return err
	case now-since < max(g.config.SurgeWait, 2*unansweredAfter):
		w.waiting = true
		g.hurry(now, w)
		return err
	case w.silentFrom != 0 && now-w.silentFrom > w.patience():
		return rsvp.ErrNoLoadReport
	}
	return rsvp.ErrSurge
}

// unanswered reports whether gauges go out and none comes back.
func (w *way) unanswered(now time.Duration) bool {
	return len(w.lanes) == 0 && w.silentFrom != 0 && now-w.silentFrom >= unansweredAfter
}

// testHidden applies what a reading does not cover: a link that only marks, and Eq. 1.
func (g *Gateway) testHidden(now time.Duration, w *way, more units.Rate) error {
	c, hidden := &g.config, now < w.hiddenUntil
	switch {
	case hidden && c.estimate(w.hiddenMarks()) > c.Threshold, c.Overbooking > 0 && g.adapted(now, w) > c.Threshold:
		return rsvp.ErrBandwidth
	case hidden && c.SurgeGuard && !c.hasRoom(w, w.hiddenMarks(), more):
		return engine.ErrWait
	}
	return nil
}

func (g *Gateway) testByMarks(now time.Duration, w *way, more units.Rate, since time.Duration) error {
	switch c := &g.config; {
	case w.report.Packets == 0 && now-since < 2*c.ReportEvery:
		return engine.ErrWait // after a restart, a Resv can come before the peer has heard from here
	case g.needsSample(now, w, since):
		return engine.ErrWait
	case g.marksAreStale(now, w):
		return rsvp.ErrNoLoadReport
	case g.adapted(now, w) > c.Limit():
		return rsvp.ErrBandwidth
	case !c.SurgeGuard || c.hasRoom(w, w.report, more):
		return nil
	case now-since < c.SurgeWait:
		return engine.ErrWait
	}
	return rsvp.ErrSurge
}

func (g ingress) Release(now time.Duration, r engine.Reservation) {
	b := g.bookingOf(&r)
	if b == nil {
		return
	}
	g.datapath.Unpolice(r.Flows)
	if w := b.way; g.config.guarded() && !g.marksAreStale(now, w) {
		// A booking that was not used frees nothing.
		used := min(float64(w.report.Rate())/max(float64(w.booked)-w.surge.unseenRate, 1), 1)
		w.surge.add(now, -1, -units.Rate(float64(r.Bucket.Rate())*used))
	}
	g.unbook(now, b)
}

// policedBy takes packets as large as the sender has announced. A receiver asks for less where the
// path's MTU is smaller, and they then go on as fragments, which are protected.
func (g *Gateway) policedBy(r engine.Reservation) atbr.Spec {
	b := r.Bucket
	for i := 0; i < len(r.Flows) && b.MaxPacket > 0; i++ {
		b.MaxPacket = max(b.MaxPacket, g.engine.TspecOf(r.Flows[i]).MaxPacket)
	}
	return atbr.Spec{Rate: b.Rate(), Depth: b.Depth(), MinUnit: units.Size(b.MinUnit), MaxPacket: units.Size(b.MaxPacket)}
}
