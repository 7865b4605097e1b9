package ns2

import (
	"cmp"
	"math"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

func init() {
	aqm.Register("ns2-rem", func(aqm.Link) aqm.Marker {
		return &REM{Reference: 20, Gamma: 0.001, Phi: 1.001, Interval: 2 * time.Millisecond, Packet: 1000}
	})
}

// REM counts the packets that arrive, whatever their sizes, against what the link
// can carry in packets of one size. Smaller ones make it take an idle link for full.
type REM struct {
	Reference float64       `toml:"reference"`
	Gamma     float64       `toml:"gamma"`
	Phi       float64       `toml:"phi"`
	Interval  time.Duration `toml:"interval"`
	Packet    units.Size    `toml:"packet"`

	ticker                                ticker
	capacity, arrived, price, probability float64
}

// Init implements aqm.Marker.
func (r *REM) Init(link aqm.Link) error {
	r.capacity = link.Rate.BytesPerSecond() * r.Interval.Seconds() / float64(r.Packet)
	return cmp.Or(
		setting.Between("reference", r.Reference, 1, 1e7), setting.Between("gamma", r.Gamma, 1e-9, 1), setting.Between("phi", r.Phi, 1, 10),
		setting.Between("interval", r.Interval, 10*time.Microsecond, 10*time.Second), setting.Between("packet", r.Packet, 20, 1<<16),
	)
}

// Arrive implements aqm.Marker.
func (r *REM) Arrive(now time.Duration, p aqm.Packet, q aqm.Queue, rng *rand.Rand) aqm.Verdict {
	const backlogWeight = 0.1
	r.ticker.catchUp(now, r.Interval, q, func(queued float64) bool {
		r.price = max(r.price+r.Gamma*(r.arrived-r.capacity+backlogWeight*(queued-r.Reference)), 0)
		r.arrived, r.probability = 0, 1-math.Pow(r.Phi, -r.price)
		return r.price == 0
	})
	r.arrived++
	if !p.ECN.Capable() { // when it marks, it drops nothing early
		return aqm.Verdict{}
	}
	return markWith(r.probability, rng)
}
