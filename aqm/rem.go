package aqm

import (
	"cmp"
	"math"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

func init() {
	Register("rem", func(link Link) Marker {
		// At 10 Mbit/s these are ns-2's constants. Scaling gamma makes the price
		// move as fast on any link.
		gamma := min(0.001*float64(10*units.Mbit)/float64(link.Rate), 1)
		return &REM{Target: link.Buffer / 4, Interval: 2 * time.Millisecond, Gamma: gamma, Alpha: 0.1, Phi: 1.001, Packet: 1000}
	})
}

// REM is Random Exponential Marking (Athuraliya, Li, Low and Yin, 2001). Every
// Interval a price changes by Gamma times the sum of two mismatches, both in
// units of Packet bytes: what arrived less what the link can carry, and Alpha
// times the queue less Target. The chance of a mark is 1 - Phi^-price.
type REM struct {
	Target   units.Size    `toml:"target"`
	Interval time.Duration `toml:"interval"`
	Gamma    float64       `toml:"gamma"`
	Alpha    float64       `toml:"alpha"`
	Phi      float64       `toml:"phi"`
	Packet   units.Size    `toml:"packet"`

	sampler            sampler
	capacity           float64 // bytes per Interval
	arrived            units.Size
	price, probability float64
}

// Init implements Marker.
func (r *REM) Init(link Link) error {
	r.sampler, r.capacity = sampler{every: r.Interval, rate: link.Rate}, link.Rate.BytesPerSecond()*r.Interval.Seconds()
	return cmp.Or(
		setting.Between("target", r.Target, 0, link.Buffer),
		setting.Between("interval", r.Interval, 10*time.Microsecond, 10*time.Second),
		setting.Between("gamma", r.Gamma, 1e-9, 1),
		setting.Between("alpha", r.Alpha, 0, 100),
		setting.Require(r.Phi > 1 && r.Phi <= 10, "phi", "is %v; it must be above 1 and at most 10, such as 1.001", r.Phi),
		checkPacket(r.Packet),
	)
}

// Arrive implements Marker.
func (r *REM) Arrive(now time.Duration, p Packet, q Queue, rng *rand.Rand) Verdict {
	before := r.price
	r.sampler.catchUp(now, q, func(queued float64) bool {
		mismatch := r.Alpha*(queued-float64(r.Target)) + float64(r.arrived) - r.capacity
		r.price, r.arrived = max(r.price+r.Gamma*mismatch/float64(r.Packet), 0), 0
		return r.price == 0
	})
	if r.price != before {
		r.probability = 1 - math.Pow(r.Phi, -r.price)
	}
	r.arrived += p.Size
	return markWith(r.probability, rng)
}
