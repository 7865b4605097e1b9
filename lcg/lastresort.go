package lcg

import (
	"math"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
)

// shedding is the state of the last resort on one way.
type shedding struct {
	// sheddings counts the times that flows have had to give way in this overload, the last at shedAt.
	sheddings int
	shedAt    time.Duration
}

// grace is how long an overload must have lasted before a flow of some age gives way.
// It grows with the age, so that the newest flows of all ingresses go first.
func grace(age time.Duration) time.Duration {
	const least, step, most = time.Second, 500 * time.Millisecond, 4 * time.Second
	return min(least+time.Duration(float64(step)*math.Log2(1+max(age, 0).Seconds()/2)), most)
}

// shed ends the newest flows if a link gets more reserved traffic than it can carry.
func (g *Gateway) shed(now time.Duration, w *way) {
	i := slices.IndexFunc(w.lanes, func(l *lane) bool { return l.overloaded != 0 })
	if c := &g.config; i < 0 || !c.LastResort || c.Admission == AdmitAll || c.Termination != pcn.None {
		w.sheddings = 0
		return
	}
	if w.roundAt < w.shedAt+gauge.Window { // the meters do not show the last time's effect yet
		return
	}
	l := w.lanes[i]
	candidates, used := w.mayGiveWay(now, l)
	if len(candidates) == 0 {
		return
	}
	// Other ingresses may act too, so this one begins with its share, and doubles that each time.
	load := float64(l.reading.Load)
	share := min(used/float64(len(w.lanes))/load*math.Exp2(float64(w.sheddings)), 1)
	excess := share * (load - gauge.Ceiling(g.config.Threshold)*float64(l.reading.Rate))
	w.sheddings, w.shedAt = w.sheddings+1, now
	for _, b := range candidates {
		// A flow that is larger than what is owed goes by lot, or every ingress would end one.
		if excess <= 0 || excess < b.used && g.rand.Float64() >= max(excess/b.used, share) {
			return
		}
		excess -= b.used
		g.endBooking(now, b)
	}
}

// mayGiveWay lists the bookings on an overloaded lane whose grace is over, newest
// first. It also returns the rate of all the way's flows.
func (w *way) mayGiveWay(now time.Duration, l *lane) (candidates []*booking, used float64) {
	for b := range w.newestFirst {
		used += b.used
		age := l.overloaded - max(b.since, w.moved) // flows that a route has brought are new here
		elsewhere := b.hosts != nil && b.hosts != l.header.hosts && b.hosts.route != l.reading.Route
		if b.used > 0 && !elsewhere && now-l.overloaded >= grace(age) {
			candidates = append(candidates, b)
		}
	}
	return candidates, used
}

func (g *Gateway) endBooking(now time.Duration, b *booking) {
	state, _ := g.engine.Flow(b.flow)
	if state.Reservation == nil {
		return
	}
	for _, flow := range state.Reservation.Flows {
		g.counters.GaveWay++
		g.engine.Preempt(now, flow, rsvp.ErrTerminated)
	}
}
