package lcg

import (
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// freeFlows is how many flows may start on an idle path before any shows in a report.
const freeFlows = 8

// surge tracks the flows to one peer that are too new to show in its reports.
// Without it, every request of a burst would be judged by the same old load.
type surge struct {
	order []*newcomer // oldest first
	flows map[rsvp.Flow]*newcomer
	rate  units.Rate
}

type newcomer struct {
	flow     rsvp.Flow
	rate     units.Rate
	admitted time.Duration
}

func (s *surge) add(now time.Duration, flow rsvp.Flow, rate units.Rate) {
	if earlier := s.flows[flow]; earlier != nil {
		rate += earlier.rate
		s.remove(flow)
	}
	if s.flows == nil {
		s.flows = map[rsvp.Flow]*newcomer{}
	}
	n := &newcomer{flow, rate, now}
	s.order, s.flows[flow] = append(s.order, n), n
	s.rate += rate
}

func (s *surge) remove(flow rsvp.Flow) {
	if n := s.flows[flow]; n != nil {
		s.rate -= n.rate
		delete(s.flows, flow)
	}
}

// settle forgets the flows admitted before the given time.
func (s *surge) settle(before time.Duration) {
	for len(s.order) > 0 && s.order[0].admitted < before {
		if n := s.order[0]; s.flows[n.flow] == n {
			s.remove(n.flow)
		}
		s.order[0], s.order = nil, s.order[1:]
	}
}

// settleSurge allows for two windows: the internal node's and the egress's.
func (p *peer) settleSurge() { p.surge.settle(p.reported - 2*p.report.Interval) }

// hasRoom reports whether the path would stay under the threshold if all its
// traffic grew as much as this gateway's is about to. That needs no knowledge
// of link rates, and holds however many ingresses share the bottleneck.
func (g *Gateway) hasRoom(p *peer, more units.Rate) bool {
	p.settleSurge()
	c := &g.config
	headroom := 1 - c.estimate(p.report)/c.Threshold
	if float64(len(p.surge.flows)+1) <= max(1, freeFlows*headroom) {
		return true
	}
	// No mark in a small sample does not mean no load.
	cautious := p.report
	cautious.Marks++
	settled := p.booked - p.surge.rate
	return settled > 0 && c.estimate(cautious)*float64(p.booked+more)/float64(settled) <= c.Threshold
}
