package lcg

import (
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// level is the figure that the limit applies to, by the latest reports.
func (g *Gateway) level(now time.Duration, w *way) float64 {
	switch c := &g.config; {
	case w.read() && now < w.hiddenUntil:
		return max(w.worst().Share(), c.estimate(w.hiddenMarks()))
	case w.read():
		return w.worst().Share()
	default:
		return c.levelOf(w, w.report)
	}
}

// levelOf is the level by marks alone.
func (c *Config) levelOf(w *way, r rsvp.LoadReport) float64 {
	switch heard := w.peer.heard; {
	case !c.admitsByPCN():
		return c.estimate(r)
	case c.Estimator == Interval:
		return volumesOf(heard).Level()
	default:
		return float64(heard.Level)
	}
}

// estimate turns a report into a load, or a share of marks.
func (c *Config) estimate(r rsvp.LoadReport) float64 {
	marked := min(float64(r.Marks)/float64(max(r.Packets, 1)), 1)
	switch {
	case c.Admission == ByMarks:
		return marked
	case c.PathLoad == Bottleneck:
		return c.Steepness.Load(marked)
	}
	return c.Steepness.PathLoad(marked, int(r.Hops))
}

// overbookingFactor is the bracket of Eq. 1. As printed it is infinite on an
// idle path, and below 1 when flows send more than they booked, which would
// hide load that is really there.
func overbookingFactor(alpha float64, booked, used units.Rate) float64 {
	if used == 0 || booked <= used {
		return 1
	}
	return 1 + alpha*(float64(booked)/float64(used)-1)
}

// adapted is the level corrected for what is booked but unused (Eq. 1).
func (g *Gateway) adapted(now time.Duration, w *way) float64 {
	return g.level(now, w) * overbookingFactor(g.config.Overbooking, w.booked, w.report.Rate())
}
