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
	Register("pi", func(link Link) Marker {
		return &PI{Target: link.Buffer / 4, Interval: 6 * time.Millisecond, Packet: typicalPacket, RTT: 100 * time.Millisecond}
	})
}

// PI is the proportional-integral controller of Hollot, Misra, Towsley and Gong
// (2001). Every Interval the chance of a mark changes by A times the queue's
// excess over Target, less B times the excess one Interval earlier.
type PI struct {
	Target   units.Size    `toml:"target"`
	Interval time.Duration `toml:"interval"`
	// A and B are per Packet bytes of excess. If both are zero, Init designs
	// them for TCP flows with round trips up to RTT.
	A      float64       `toml:"a"`
	B      float64       `toml:"b"`
	Packet units.Size    `toml:"packet"`
	RTT    time.Duration `toml:"rtt"`

	sampler     sampler
	excess      float64
	probability float64
}

// designWindow is the largest mean TCP window, in packets, that the gains are
// designed for. The paper's example has 15.4.
const designWindow = 15.4

// Init implements Marker.
func (c *PI) Init(link Link) error {
	if err := cmp.Or(
		setting.Between("target", c.Target, 1, link.Buffer),
		setting.Between("interval", c.Interval, 10*time.Microsecond, 10*time.Second),
		checkPacket(c.Packet),
		setting.Between("rtt", c.RTT, 100*time.Microsecond, 10*time.Second),
	); err != nil {
		return err
	}
	if c.A == 0 && c.B == 0 {
		c.design(link.Rate)
	}
	c.sampler, c.excess = sampler{every: c.Interval, rate: link.Rate}, -float64(c.Target)/float64(c.Packet)
	return cmp.Or(setting.Between("a", c.A, 0, 1), setting.Require(c.B >= 0 && c.B < c.A, "b", "is %v; it must be from 0 to below a (%v)", c.B, c.A))
}

// design puts the controller's zero on TCP's pole, 2N/(R²C), and the loop's
// crossover there too. A and B are that controller's bilinear transform.
func (c *PI) design(rate units.Rate) {
	rtt := c.RTT.Seconds()
	pipe := rate.BytesPerSecond() * rtt / float64(c.Packet)
	crossover := 2 / (designWindow * rtt)
	gain := math.Hypot(1, crossover*rtt) * 4 / (designWindow * designWindow * pipe)
	half := min(crossover*c.Interval.Seconds()/2, 1)
	c.A, c.B = gain*(1+half), gain*(1-half)
}

// Arrive implements Marker.
func (c *PI) Arrive(now time.Duration, _ Packet, q Queue, rng *rand.Rand) Verdict {
	c.sampler.catchUp(now, q, func(queued float64) bool {
		excess := (queued - float64(c.Target)) / float64(c.Packet)
		c.probability = min(max(c.probability+c.A*excess-c.B*c.excess, 0), 1)
		c.excess = excess
		return c.probability == 0
	})
	return markWith(c.probability, rng)
}

func markWith(probability float64, rng *rand.Rand) Verdict {
	if probability > 0 && rng.Float64() < probability {
		return Verdict{Mark, "early"}
	}
	return Verdict{}
}
