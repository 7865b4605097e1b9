package lcg

import (
	"math"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// unexploredShare of a link may be booked before the search for other lanes has ended.
const unexploredShare = 0.02

// claims is the room that a way's requests want, and get. A request is admitted
// only out of a claim that has passed every link, so nothing else has taken its room.
type claims struct {
	// wanted is what the waiting requests would take, of the room that was last read.
	// waiting says that there are any, and asked that they need a new round.
	wanted         gauge.Claim
	waiting, asked bool
	// pass is the Gateway's count of passes when wanted was begun.
	pass int

	// claimed is that of the round under way, and claiming says that requests wait for that round.
	claimed  gauge.Claim
	claiming bool
	// granted is what is left of it while the requests are decided; spent is what they have taken.
	granted, spent gauge.Claim
	deciding       bool
}

func add(a, b gauge.Claim) gauge.Claim {
	return gauge.Claim{Rate: a.Rate + b.Rate, Burst: units.Size(math.Ceil(math.Hypot(float64(a.Burst), float64(b.Burst))))}
}

func (c *claims) beginClaim() {
	c.claimed, c.claiming = c.wanted, c.asked && c.waiting
	c.wanted, c.asked = gauge.Claim{}, false
}

// reconsider puts all waiting requests to the test again.
func (g *Gateway) reconsider(now time.Duration) {
	g.passes++
	g.engine.Reconsider(now)
}

// grant ends a round.
func (g *Gateway) grant(now time.Duration, w *way) {
	w.spent, w.granted = gauge.Claim{}, gauge.Claim{}
	// A lane that was found meanwhile has not seen the claim's moment.
	if !slices.ContainsFunc(w.lanes, func(l *lane) bool { return l.readAt < w.roundAt }) {
		w.granted = w.claimed
	}
	if w.waiting {
		w.waiting, w.asked, w.wanted, w.deciding = false, false, gauge.Claim{}, true
		g.reconsider(now)
		w.deciding = false
	}
	// Room that is not needed after all goes back at once.
	w.asked = w.asked || w.spent.Rate < w.claimed.Rate
	w.granted = gauge.Claim{}
}

// room returns what is left on the way, by the last readings, once more is taken.
func (g *Gateway) room(w *way, more gauge.Claim) gauge.Reading {
	r, taken := w.worst(), add(w.spent, more)
	// Each lane is told of its share of the flows, but the newest may all be on one.
	for _, l := range w.lanes[1:] {
		taken.Rate += units.Rate(max(l.told.Mean-float64(w.claimed.Rate), 0))
	}
	r.Spare, r.Room = r.Spare-taken.Rate, r.Room-taken.Rate
	r.Depth = units.Size(math.Sqrt(max(float64(r.Depth)*float64(r.Depth)-float64(taken.Burst)*float64(taken.Burst), 0)))
	return r
}

// refusal returns nil if a request fits into the room that is left.
func (g *Gateway) refusal(left gauge.Reading, need gauge.Claim) error {
	spec := rsvp.ErrorSpec{Fault: rsvp.ErrBandwidth, Room: g.describeRoom(left)}
	switch {
	case need.Rate > left.Room || left.Spare <= 0:
	case need.Burst > left.Depth:
		spec.Fault, spec.Room.Link = rsvp.ErrBurst, left.DepthAt
		spec.Room.Rate, spec.Room.Depth = max(need.Rate, 1), left.Depth+slackOf(need.Rate)
	default:
		return nil
	}
	return spec
}

// describeRoom returns the largest request that would be admitted.
func (g *Gateway) describeRoom(left gauge.Reading) rsvp.Room {
	room := rsvp.Room{Enterprise: g.config.Enterprise, Link: left.RoomAt}
	if left.Spare <= 0 {
		room.Link = left.SpareAt
	} else if left.Room > 0 {
		room.Rate, room.Depth = left.Room, left.Depth+slackOf(left.Room)
	}
	return room
}

// settlingTime is how long another ingress's claim can stand for a flow that it did
// not admit after all, or that already shows in the load.
func (g *Gateway) settlingTime(w *way) time.Duration { return 2*g.config.ReportEvery + 2*w.gaugeTrip }

// fitsMeasured reports whether the fullest link would take a request if claims did not count.
func (g *Gateway) fitsMeasured(w *way, need gauge.Claim) bool {
	r, threshold := w.worst(), g.config.Threshold
	load, rate := float64(r.Load+w.spent.Rate), float64(r.Rate)
	return need.Burst <= r.Depth && load < threshold*rate && load+float64(need.Rate) <= gauge.Ceiling(threshold)*rate
}

// testByGauge judges a request on a way that has been read.
func (g *Gateway) testByGauge(now time.Duration, w *way, h *hosts, need gauge.Claim, since time.Duration) error {
	recent := w.deciding || !slices.ContainsFunc(w.lanes, func(l *lane) bool { return now-l.readAt > 2*g.config.ReportEvery })
	refusal := g.refusal(g.room(w, gauge.Claim{}), need)
	switch taken := add(w.spent, need); {
	case recent && refusal != nil && g.config.SurgeGuard && now-since < g.settlingTime(w) && g.fitsMeasured(w, need):
		return engine.ErrWait
	case recent && refusal != nil:
		return refusal
	case recent && !g.config.SurgeGuard:
		return nil
	case w.answers < exploreWith && float64(w.booked+need.Rate) > unexploredShare*float64(w.worst().Rate):
		// Its packets may take links that have not been read.
	case w.deciding && h.gauged && taken.Rate <= w.granted.Rate && taken.Burst <= w.granted.Burst:
		w.spent = taken
		return nil
	}
	if w.pass != g.passes {
		w.pass, w.wanted = g.passes, gauge.Claim{}
	}
	if g.refusal(g.room(w, w.wanted), need) == nil {
		w.wanted = add(w.wanted, need)
	}
	w.asked = true
	return engine.ErrWait
}
