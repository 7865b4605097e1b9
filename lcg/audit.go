package lcg

import (
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

const (
	// auditAtOnce keeps an audit from delaying reports, however many flows there are.
	auditAtOnce = 2000
	// A doubt is raised once so many audits in a row have found it.
	auditsInARow = 3
)

// audit is what the last look at a booking has found.
type audit struct {
	at    time.Duration
	usage Usage
	// suspected has been found streak times in a row, and doubt is what the sender was last told.
	suspected, doubt rsvp.Fault
	streak           uint8
}

// Doubt is news that an admitted flow is not protected, or not measured.
type Doubt struct {
	Flow rsvp.Flow
	// Cause is rsvp.ErrUnseen, rsvp.ErrExcess or rsvp.ErrUncounted.
	Cause rsvp.Fault
}

// Audit compares what the reservations have carried with what they should have. It returns the new
// doubts, and tells their senders. It is meant to be called each second, and then covers 2000 flows.
func (g *Gateway) Audit(now time.Duration) (raised []Doubt) {
	if len(g.unaudited) == 0 {
		g.unaudited = slices.Collect(g.bookings.All)
	}
	turn := g.unaudited[:min(len(g.unaudited), auditAtOnce)]
	g.unaudited = g.unaudited[len(turn):]
	for _, b := range turn {
		if g.bookings.Find(b.flow) == b && g.auditOne(now, b) {
			raised = append(raised, Doubt{b.flow, b.audit.doubt})
			route, _ := g.network.Route(b.flow.Src.Addr())
			g.engine.TellSender(now, b.flow, rsvp.ErrorSpec{Node: route.Source, Flags: rsvp.InPlace, Fault: b.audit.doubt})
		}
	}
	return raised
}

// Doubt returns the standing doubt about a flow's reservation, if there is one. Flows that share one are known by the first.
func (g *Gateway) Doubt(flow rsvp.Flow) (cause rsvp.Fault, found bool) {
	if b := g.bookings.Find(flow); b != nil {
		cause = b.audit.doubt
	}
	return cause, cause != rsvp.Fault{}
}

// auditOne reports whether it has raised a doubt.
func (g *Gateway) auditOne(now time.Duration, b *booking) bool {
	a, usage := &b.audit, g.datapath.Usage(b.flow)
	conforming, excess := usage.Conforming-a.usage.Conforming, usage.Excess-a.usage.Excess
	var suspected rsvp.Fault
	switch {
	case usage == Usage{}:
		suspected = rsvp.ErrUnseen
	case excess > conforming:
		suspected = rsvp.ErrExcess
	// A report covers all flows of the way, so one flow alone cannot have sent twice as much.
	case !g.marksAreStale(now, b.way) && units.RateOf(conforming, now-max(a.at, b.since)) > 2*b.way.report.Rate():
		suspected = rsvp.ErrUncounted
	}
	if suspected != a.suspected {
		a.streak = 0
	}
	a.at, a.usage, a.suspected, a.streak = now, usage, suspected, min(a.streak+1, auditsInARow)
	if a.streak < auditsInARow || suspected == a.doubt {
		return false
	}
	g.countDoubt(a.doubt, -1)
	g.countDoubt(suspected, +1)
	a.doubt = suspected
	return suspected != rsvp.Fault{}
}

func (g *Gateway) countDoubt(cause rsvp.Fault, change int) {
	switch cause {
	case rsvp.ErrUnseen:
		g.counters.Unseen += change
	case rsvp.ErrExcess:
		g.counters.Exceeding += change
	case rsvp.ErrUncounted:
		g.counters.Uncounted += change
	}
}
