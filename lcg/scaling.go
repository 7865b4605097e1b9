package lcg

import (
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/units"
)

// scaler is the state of the scale of the buckets towards one peer.
type scaler struct {
	scale  float64
	at     time.Duration // of the report that it last followed
	excess units.Size    // the data path's count by then
}

// rescale follows the latest report. Without one, flows get only what they have booked.
func (g *Gateway) rescale(now time.Duration, p *peer) {
	c, s, w := &g.config, &p.scaler, g.mainWay(now, p)
	target := c.Threshold - c.Margin
	switch {
	case c.Scaling == NoScaling || g.marksAreStale(now, w) || p.reservations == 0:
		s.scale = 1
	case w.reported == s.at:
	case c.Scaling == PaperScaling:
		s.scale = atbr.PaperScale(target, g.level(now, w))
	default:
		excess, delay := g.sample(now, p).Excess, max(w.report.Interval, c.ReportEvery)
		s.scale = atbr.SteadyScale(s.scale, atbr.Feedback{
			Target: target, Load: g.level(now, w), Gain: min(float64(w.reported-s.at)/float64(delay), 1) / 4,
			Limited: excess > s.excess, Used: float64(w.report.Rate()) / float64(max(w.booked, 1)),
		})
		s.excess = excess
	}
	s.scale, s.at = min(s.scale, c.MaxScale), w.reported
	g.datapath.Tune(p.addr, Tuning{Scale: s.scale, Gain: g.gain(now, p)})
}
