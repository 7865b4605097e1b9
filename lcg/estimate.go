package lcg

import (
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// level is the figure that the limit applies to, by the peer's latest reports.
func (c *Config) level(p *peer) float64 {
	switch {
	case !c.admitsByPCN():
		return c.estimate(p.report)
	case c.Estimator == Interval:
		return volumesOf(p.heard).Level()
	default:
		return float64(p.heard.Level)
	}
}

// estimate turns a report of at least one packet into a load, or a share of marks.
func (c *Config) estimate(r rsvp.LoadReport) float64 {
	marked := min(float64(r.Marks)/float64(r.Packets), 1)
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
func (c *Config) adapted(p *peer) float64 {
	return c.level(p) * overbookingFactor(c.Overbooking, p.booked, p.report.Rate())
}
