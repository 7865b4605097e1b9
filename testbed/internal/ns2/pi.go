package ns2

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/setting"
)

func init() {
	aqm.Register("ns2-pi", func(aqm.Link) aqm.Marker {
		return &PI{Reference: 50, A: 1.822e-5, B: 1.816e-5, Interval: time.Second / 170}
	})
}

// PI counts packets. Its default Reference is the whole of ns-2's default buffer, at which it hardly marks.
type PI struct {
	Reference float64       `toml:"reference"`
	A         float64       `toml:"a"`
	B         float64       `toml:"b"`
	Interval  time.Duration `toml:"interval"`

	ticker              ticker
	before, probability float64
}

// Init implements aqm.Marker.
func (c *PI) Init(aqm.Link) error {
	return cmp.Or(
		setting.Between("reference", c.Reference, 1, 1e7), setting.Between("a", c.A, 0, 1), setting.Between("b", c.B, 0, c.A),
		setting.Between("interval", c.Interval, 10*time.Microsecond, 10*time.Second),
	)
}

// Arrive implements aqm.Marker.
func (c *PI) Arrive(now time.Duration, _ aqm.Packet, q aqm.Queue, rng *rand.Rand) aqm.Verdict {
	c.ticker.catchUp(now, c.Interval, q, func(queued float64) bool {
		c.probability = min(max(c.probability+c.A*(queued-c.Reference)-c.B*(c.before-c.Reference), 0), 1)
		c.before = queued
		return c.probability == 0
	})
	return markWith(c.probability, rng)
}
