package aqm

import (
	"cmp"
	"math"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

func init() { Register("red", func(Link) Marker { return &RED{} }) }

// RED is Random Early Detection (Floyd and Jacobson, 1993). It marks by a moving
// average of the queue's length in packets. Init fills the settings that are
// zero from the Preset.
type RED struct {
	Preset Preset `toml:"preset"`
	// The chance of a mark rises from 0 at an average of Min to MaxP at Max.
	Min  float64 `toml:"min"`
	Max  float64 `toml:"max"`
	MaxP float64 `toml:"max_p"`
	// Gentle lets it go on rising to 1 at twice Max. Beyond the end of the
	// slope, every packet is dropped (RFC 3168 §7).
	Gentle *bool   `toml:"gentle"`
	Weight float64 `toml:"weight"`
	// Spare lets every packet pass that finds fewer than so many waiting, whatever
	// the average. The paper has no such rule; ns-2 has 2.
	Spare int `toml:"spare"`
	// Packet is a typical size. It turns idle time into samples of an empty queue.
	Packet units.Size `toml:"packet"`

	packetTime time.Duration
	average    float64
	unmarked   int // packets since the last mark
	last       time.Duration
}

// Preset is a named set of RED's settings.
type Preset string

// The presets. The last two are those of Karsten and Schmitt (2002), §5.1.1.
const (
	FromLink   Preset = "link"
	Default    Preset = "default"
	Aggressive Preset = "aggressive"
)

// typicalPacket is the size that defaults assume.
const typicalPacket units.Size = 500

func (p Preset) settings(link Link, packet units.Size) RED {
	switch p {
	case Default:
		return RED{Min: 5, Max: 15, MaxP: 0.1, Weight: 1.0 / 512, Gentle: new(false)}
	case Aggressive:
		return RED{Min: 2, Max: 20, MaxP: 1, Weight: 1.0 / 512, Gentle: new(false)}
	}
	// As Floyd, Gummadi and Shenker (2001) set them: a mean delay of 5 ms midway
	// between the thresholds, and an average over one second.
	perSecond := link.Rate.BytesPerSecond() / float64(packet)
	low := min(max(5, 0.005*perSecond/2), float64(link.Buffer)/float64(packet)/6)
	return RED{Min: low, Max: 3 * low, MaxP: 0.1, Weight: -math.Expm1(-1 / perSecond), Gentle: new(true)}
}

// Init implements Marker.
func (r *RED) Init(link Link) error {
	r.Preset, r.Packet = cmp.Or(r.Preset, FromLink), cmp.Or(r.Packet, typicalPacket)
	preset := r.Preset.settings(link, r.Packet)
	if r.Min > 0 && r.Preset == FromLink {
		preset.Max = 3 * r.Min
	}
	r.Min, r.Max, r.MaxP = cmp.Or(r.Min, preset.Min), cmp.Or(r.Max, preset.Max), cmp.Or(r.MaxP, preset.MaxP)
	r.Weight, r.Gentle = cmp.Or(r.Weight, preset.Weight), cmp.Or(r.Gentle, preset.Gentle)
	r.packetTime = max(link.Rate.TimeFor(r.Packet), 1)
	return cmp.Or(
		setting.OneOf("preset", r.Preset, FromLink, Default, Aggressive),
		checkPacket(r.Packet),
		setting.Between("min", r.Min, 0, 1e7),
		setting.Require(r.Max > r.Min && r.Max <= 1e7, "max", "is %v packets; it must be above min (%v), and at most 1e7", r.Max, r.Min),
		setting.Between("max_p", r.MaxP, 0, 1),
		setting.Between("spare", r.Spare, 0, 1e7),
		setting.Between("weight", r.Weight, 1e-9, 1),
	)
}

func checkPacket(size units.Size) error { return setting.Between("packet", size, 20, 1<<16) }

// Arrive implements Marker.
func (r *RED) Arrive(now time.Duration, _ Packet, q Queue, rng *rand.Rand) Verdict {
	r.sample(now, q)
	return r.decide(r.MaxP, q, rng)
}

func (r *RED) sample(now time.Duration, q Queue) {
	// A link stays idle if its packet is dropped; that time must count only once.
	if idle := min(q.Idle, now-r.last); idle >= r.packetTime && r.average > 0 {
		r.average *= math.Pow(1-r.Weight, float64(idle/r.packetTime))
	}
	r.average += r.Weight * (float64(q.Packets) - r.average)
	r.last = now
}

func (r *RED) decide(maxP float64, q Queue, rng *rand.Rand) Verdict {
	var p float64
	switch {
	case r.average < r.Min, q.Packets < r.Spare:
		r.unmarked = 0
		return Verdict{}
	case r.average < r.Max:
		p = maxP * (r.average - r.Min) / (r.Max - r.Min)
	case r.average < 2*r.Max && *r.Gentle:
		p = maxP + (1-maxP)*(r.average-r.Max)/r.Max
	default:
		r.unmarked = 0
		return Verdict{Drop, "forced"}
	}
	// This spreads the gaps between marks evenly over 1 to 1/p packets.
	if rng.Float64()*(1-float64(r.unmarked)*p) < p {
		r.unmarked = 0
		return Verdict{Mark, "early"}
	}
	r.unmarked++
	return Verdict{}
}
