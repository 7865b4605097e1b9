package lcg

import (
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// estimate turns a report of at least one packet into the figure that the
// threshold applies to.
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

// adapted is the estimate corrected for what is booked but unused (Eq. 1).
func (c *Config) adapted(r rsvp.LoadReport, booked units.Rate) float64 {
	return c.estimate(r) * overbookingFactor(c.Overbooking, booked, r.Rate())
}
