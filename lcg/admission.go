package lcg

import (
	"errors"
	"time"

	"github.com/loadgate/loadgate/atbr"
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
	case errors.Is(err, rsvp.ErrBandwidth):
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
	p, err := g.peer(now, r.Want.NextHop)
	if err != nil {
		return err
	}
	more, grows := growth(r)
	grows = grows && !g.takeover.covers(r.Want)
	if grows && g.config.Admission != AdmitAll {
		if err := g.test(now, p, more, r.Since); err != nil {
			return err
		}
	}
	if err := g.datapath.Police(now, r.Want.Flows, p.addr, specOf(r.Want.Bucket)); err != nil {
		return err
	}
	if r.Have != nil {
		g.datapath.Unpolice(r.Dropped())
		g.peers[r.Have.NextHop].book(r.Have.Bucket.Rate(), -1)
	}
	p.book(r.Want.Bucket.Rate(), +1)
	g.claim(r.Want.Flows)
	if grows && g.config.guarded() {
		p.surge.add(now, 1, more)
	}
	return nil
}

// growth returns the rate that r adds on the path to its peer, and whether it
// asks for more at all. A reduction is never refused (RFC 2211 §5).
func growth(r engine.Request) (more units.Rate, grows bool) {
	want := r.Want.Bucket
	if r.Have == nil || r.Have.NextHop != r.Want.NextHop {
		return want.Rate(), true
	}
	have := r.Have.Bucket
	return max(want.Rate()-have.Rate(), 0), want.R > have.R || want.B > have.B
}

func (g *Gateway) test(now time.Duration, p *peer, more units.Rate, since time.Duration) error {
	switch c := &g.config; {
	case p.report.Packets == 0 && now-since < 2*c.ReportEvery:
		return engine.ErrWait // after a restart, a Resv can come before the peer has heard from here
	case g.stale(now, p):
		return rsvp.ErrNoLoadReport
	case c.adapted(p) > c.Limit():
		return rsvp.ErrBandwidth
	case !c.SurgeGuard || c.hasRoom(p, more):
		return nil
	case now-since < c.SurgeWait:
		return engine.ErrWait
	}
	return rsvp.ErrSurge
}

func (g ingress) Release(now time.Duration, r engine.Reservation) {
	if !g.isCore(r.Interface) {
		return
	}
	g.datapath.Unpolice(r.Flows)
	p := g.peers[r.NextHop]
	if g.config.guarded() && !g.stale(now, p) {
		// A booking that was not used frees nothing.
		used := min(float64(p.report.Rate())/max(float64(p.booked)-p.surge.unseenRate, 1), 1)
		p.surge.add(now, -1, -units.Rate(float64(r.Bucket.Rate())*used))
	}
	p.book(r.Bucket.Rate(), -1)
}

func (p *peer) book(rate units.Rate, sign int) {
	p.reservations += sign
	p.booked += units.Rate(sign) * rate
}

func specOf(b rsvp.TokenBucket) atbr.Spec {
	return atbr.Spec{Rate: b.Rate(), Depth: b.Depth(), MinUnit: units.Size(b.MinUnit), MaxPacket: units.Size(b.MaxPacket)}
}
