package sim

import (
	"math"
	"time"
)

// cubic is CUBIC (RFC 9438). Like Linux's, it leaves its first slow start when the round trip grows.
type cubic struct {
	// An epoch climbs back to the plateau in k seconds.
	inEpoch    bool
	began      time.Duration
	plateau, k float64
	reno       float64 // the window that Reno would have

	roundSamples int
	roundLeast   time.Duration
}

const cubicC, cubicBeta = 0.4, 0.7

func (c *cubic) acked(s *sackSender, a acknowledged) {
	if s.reducing || s.window < s.threshold {
		c.watchDelay(s, a)
		s.grow(a.segments, 0)
		return
	}
	now := s.node.now
	if !c.inEpoch {
		c.inEpoch, c.began, c.reno, c.plateau = true, now, s.window, max(c.plateau, s.window)
		c.k = math.Cbrt((c.plateau - s.window) / cubicC)
	}
	c.reno += 3 * (1 - cubicBeta) / (1 + cubicBeta) * float64(a.segments) / s.window // §4.3
	ahead := (now - c.began + s.minRTT).Seconds() - c.k
	target := min(max(c.plateau+cubicC*ahead*ahead*ahead, s.window), 1.5*s.window)
	s.grow(a.segments, (target-s.window)/s.window)
	s.window = max(s.window, c.reno)
}

// watchDelay is the delay test of HyStart.
func (c *cubic) watchDelay(s *sackSender, a acknowledged) {
	if a.newRound {
		c.roundSamples, c.roundLeast = 0, maxRTO
	}
	if a.rtt == 0 || s.window < 16 || !math.IsInf(s.threshold, 1) {
		return
	}
	c.roundSamples, c.roundLeast = c.roundSamples+1, min(c.roundLeast, a.rtt)
	if c.roundSamples > 8 && c.roundLeast > s.minRTT+min(max(s.minRTT/8, 4*time.Millisecond), 16*time.Millisecond) {
		s.threshold = s.window
	}
}

func (c *cubic) congested(s *sackSender, _ bool) float64 {
	falling := s.window < c.plateau
	c.inEpoch, c.plateau = false, s.window
	if falling { // make room for a newcomer, §4.7
		c.plateau *= (1 + cubicBeta) / 2
	}
	return math.Floor(s.window * cubicBeta)
}
