package aqm

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
)

func init() {
	Register("ared", func(Link) Marker { return &AdaptiveRED{Interval: 500 * time.Millisecond} })
}

// AdaptiveRED is RED that moves MaxP, between about 0.01 and 0.5, until the
// average lies midway between Min and Max (Floyd, Gummadi and Shenker, 2001).
type AdaptiveRED struct {
	RED
	// Interval is the least time between two moves.
	Interval time.Duration `toml:"interval"`

	maxP  float64
	moved time.Duration
}

// Init implements Marker.
func (a *AdaptiveRED) Init(link Link) error {
	err := cmp.Or(a.RED.Init(link), setting.Between("interval", a.Interval, time.Millisecond, time.Minute))
	a.maxP = a.MaxP
	return err
}

// Arrive implements Marker.
func (a *AdaptiveRED) Arrive(now time.Duration, _ Packet, q Queue, rng *rand.Rand) Verdict {
	a.sample(now, q)
	if now-a.moved >= a.Interval {
		switch position := (a.average - a.Min) / (a.Max - a.Min); {
		case position > 0.6 && a.maxP <= 0.5:
			a.maxP, a.moved = a.maxP+min(0.01, a.maxP/4), now
		case position < 0.4 && a.maxP >= 0.01:
			a.maxP, a.moved = a.maxP*0.9, now
		}
	}
	return a.decide(a.maxP, q, rng)
}
