package lcg

import (
	"math"
	"slices"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// On an idle path, so many flows of so much in all may start before any shows
// in a report. Nothing is known of the path then, so this is a bet.
const (
	freeFlows = 8
	freeRate  = 1 * units.Mbit
)

// These bound what may be unseen, as a multiple of what is seen.
const (
	// Windows are counted in packets, so after a larger step they lag more than
	// unseen allows for.
	mostGrowth = 3
	// For marks that say nothing of the load until a queue builds up.
	blindGrowth = 0.1
)

// headroomShare of the room under the threshold may be spent unseen. A large step
// rests on few marks, and now and then they are too few by far.
const headroomShare = 0.75

// surge tracks the flows on one way that have started or ended too lately to
// show fully in its reports. Without it, every request of a burst is judged by
// the same old load.
type surge struct {
	steps []step
	// The sums of what did not show in the report of the time reviewed.
	unseenFlows, unseenRate float64
	reviewed                time.Duration
}

// step is a change in the traffic. For a flow that has ended, both are negative.
type step struct {
	flows, rate float64
	at          time.Duration
}

func (s *surge) add(now time.Duration, flows int, rate units.Rate) {
	s.steps = append(s.steps, step{float64(flows), float64(rate), now})
	s.unseenFlows += float64(flows)
	s.unseenRate += float64(rate)
}

// review works out how much of each step shows in a report. Reports can come
// with every Resv, so it skips those that would change little.
func (w *way) review() {
	s, window := &w.surge, w.report.Interval
	// A report shows what was admitted a round trip before it came. A short one is within the margins.
	reported := w.reported - max(w.roundTrip-window/10, 0)
	if reported-s.reviewed <= window/50 {
		return
	}
	s.reviewed, s.unseenFlows, s.unseenRate = reported, 0, 0
	s.steps = slices.DeleteFunc(s.steps, func(step step) bool {
		share := unseen(float64(reported-step.at) / float64(max(window, 1)))
		s.unseenFlows += share * step.flows
		s.unseenRate += share * step.rate
		return share == 0
	})
}

// unseen is the share of a step in load that has not come through two moving
// averages in a row, the internal node's and the egress's, at an age given in
// windows. The node sees at least the same packets, so its window is no longer.
func unseen(age float64) float64 {
	age = min(max(age, 0), 2)
	if age < 1 {
		return 1 - age*age/2
	}
	return (2 - age) * (2 - age) / 2
}

// hasRoom reports whether the path would stay under the threshold if all its
// traffic grew as much as this gateway's is about to. That needs no knowledge
// of link rates, and holds however many ingresses share the bottleneck.
func (c *Config) hasRoom(w *way, report rsvp.LoadReport, more units.Rate) bool {
	w.review()
	s := &w.surge
	coming := s.unseenRate + float64(more)
	headroom := 1 - c.levelOf(w, report)/c.Limit()
	// With nothing unseen, the paper's own test has judged this request.
	if s.unseenRate < float64(more)/2 && s.unseenFlows < 0.5 || s.unseenFlows+1 <= freeFlows*headroom && coming <= float64(freeRate)*headroom {
		return true
	}
	// The traffic that the report is about: neither bookings that are not used,
	// nor what has reached the egress's window but not yet the marks.
	used := float64(report.Rate())
	seen := max(min(float64(w.booked)-s.unseenRate, used), used-max(s.unseenRate, 0))
	if c.Admission != ByLoad {
		return coming <= seen*blindGrowth
	}
	// A waiting request tries its luck with every report.
	return coming <= seen*mostGrowth && c.estimate(cautious(report))*(1+coming/seen/headroomShare) <= c.Threshold
}

// cautious allows for few marks, or none, being luck. It gives about the upper 97.5% limit of a Poisson count.
func cautious(r rsvp.LoadReport) rsvp.LoadReport {
	r.Marks += 3 + uint32(2*math.Sqrt(float64(r.Marks)))
	return r
}
