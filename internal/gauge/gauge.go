// Package gauge is the small packet with which an ingress asks the links of a path
// how much room they have, and the meter with which a link answers. Each link
// compares and replaces, as in CSIG (draft-ravi-ippm-csig), and keeps no state for
// any flow or gateway. docs/gauge.md has the reasons and the wire format.
package gauge

import (
	"math"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/units"
)

// Gauge is what an ingress sends along the way of its data.
type Gauge struct {
	// Serial cannot be guessed. It comes back with the reading, and so vouches for that.
	Serial uint64
	// Ingress is where the reading is to go.
	Ingress netip.Addr
	// Period is how often the ingress sends gauges.
	Period    time.Duration
	Threshold float64
	// TopUp is added to each link's sums before the link is read, and Claim after.
	TopUp Sums
	Claim Claim
	Reading
}

// Sums are what a link cannot measure, and ingresses therefore tell it. They fade,
// so what an ingress no longer tops up is forgotten.
type Sums struct {
	// Mean and Peak are how far the flows' mean rates, and their booked rates, lie
	// above what they send now, in bit/s. Variance is that of their total rate.
	Mean, Peak, Variance float64
	// Steady is the rate of the flows that never pause.
	Steady float64
	// Bursts adds up the squares of their bursts, in bytes.
	Bursts float64
	// Gauges counts those that pass in a period.
	Gauges float64
}

// Plus returns s + factor × more.
func (s Sums) Plus(factor float64, more Sums) Sums {
	return Sums{
		s.Mean + factor*more.Mean, s.Peak + factor*more.Peak, s.Variance + factor*more.Variance,
		s.Steady + factor*more.Steady, s.Bursts + factor*more.Bursts, s.Gauges + factor*more.Gauges,
	}
}

// Times returns factor × s.
func (s Sums) Times(factor float64) Sums { return Sums{}.Plus(factor, s) }

const (
	// Tick is the time in which sums lose 1/256 of themselves.
	Tick = 1 << 24 * time.Nanosecond
	// Memory is the time in which sums fade to 1/e.
	Memory = 256 * Tick
)

// Fading returns the share of a sum that is left after a time.
func Fading(elapsed time.Duration) float64 {
	return math.Pow(1-float64(Tick)/float64(Memory), float64(elapsed)/float64(Tick))
}

// Claim is what an ingress is about to admit. Of two ingresses that want the same
// room, the one whose gauge comes second finds it taken.
type Claim struct {
	Rate  units.Rate
	Burst units.Size
}

// Sums returns what the claim adds to a link's.
func (c Claim) Sums() Sums {
	return Sums{Mean: float64(c.Rate), Peak: float64(c.Rate), Bursts: float64(c.Burst) * float64(c.Burst)}
}

// Reading is what the links of a path have written. Nothing else in it counts if Links is 0.
type Reading struct {
	Links int
	// Route is the same for gauges that have passed the same links.
	Route uint32
	// Unmarked is the share of packets that these links leave unmarked.
	Unmarked float64
	// Pace is the period at which signalling takes its share of the most crowded link.
	Pace time.Duration

	// Fullest is the link with the highest reserved Load, as a share of its Rate.
	Fullest    netip.Addr
	Rate, Load units.Rate
	// Spare is the least room under the threshold, and Room the largest rate that
	// fits into every link. Both can be negative.
	Spare, Room     units.Rate
	SpareAt, RoomAt netip.Addr
	// Depth is the largest burst that every link's buffer takes.
	Depth   units.Size
	DepthAt netip.Addr
}

// Share returns the load of the fullest link, from 0 up.
func (r Reading) Share() float64 { return float64(r.Load) / float64(max(r.Rate, 1)) }

// Worse returns the worse of each figure. Of two that are equal, r's stays.
func (r Reading) Worse(other Reading) Reading {
	if r.Links == 0 {
		return other
	}
	if other.Share() > r.Share() {
		r.Fullest, r.Rate, r.Load = other.Fullest, other.Rate, other.Load
	}
	if other.Spare < r.Spare {
		r.SpareAt, r.Spare = other.SpareAt, other.Spare
	}
	if other.Room < r.Room {
		r.RoomAt, r.Room = other.RoomAt, other.Room
	}
	if other.Depth < r.Depth {
		r.DepthAt, r.Depth = other.DepthAt, other.Depth
	}
	r.Unmarked, r.Pace = min(r.Unmarked, other.Unmarked), max(r.Pace, other.Pace)
	return r
}
