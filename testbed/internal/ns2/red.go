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
	aqm.Register("ns2-red", func(aqm.Link) aqm.Marker {
		return &RED{MaxP: 0.1, MarkP: 0.1, Packet: 500, Bytes: true, RTT: 100 * time.Millisecond}
	})
}

// RED is always gentle, and waits between marks. Init works out the thresholds and the weight if they are zero.
type RED struct {
	Min    float64 `toml:"min"`
	Max    float64 `toml:"max"`
	MaxP   float64 `toml:"max_p"`
	Weight float64 `toml:"weight"`
	// From a chance of MarkP on, it drops instead of marking.
	MarkP    float64 `toml:"mark_p"`
	Adaptive bool    `toml:"adaptive"`
	// With Bytes a packet counts as its share of Packet, in the queue and in its chance.
	Bytes  bool       `toml:"bytes"`
	Packet units.Size `toml:"packet"`
	// The average remembers ten times RTT, for which ns-2 takes three times the link's delay, or at least 100 ms.
	RTT time.Duration `toml:"rtt"`

	perSecond, leastMaxP     float64
	average, maxP, sinceMark float64
	last, adapted            time.Duration
}

// Init implements aqm.Marker.
func (r *RED) Init(link aqm.Link) error {
	r.perSecond = link.Rate.BytesPerSecond() / float64(r.Packet)
	r.Min = cmp.Or(r.Min, max(5, 0.005*r.perSecond/2))
	r.Max, r.Weight = cmp.Or(r.Max, 3*r.Min), cmp.Or(r.Weight, -math.Expm1(-1/(10*r.RTT.Seconds()*r.perSecond)))
	r.maxP, r.leastMaxP = r.MaxP, min(0.01, 80_000/float64(link.Rate))
	return cmp.Or(
		setting.Between("packet", r.Packet, 20, 1<<16), setting.Between("rtt", r.RTT, time.Millisecond, time.Minute),
		setting.Between("min", r.Min, 0, 1e7), setting.Require(r.Max > r.Min, "max", "is %v packets; it must be above min (%v)", r.Max, r.Min),
		setting.Between("max_p", r.MaxP, 0, 1), setting.Between("mark_p", r.MarkP, 0, 1), setting.Between("weight", r.Weight, 1e-9, 1),
	)
}

// Arrive implements aqm.Marker.
func (r *RED) Arrive(now time.Duration, p aqm.Packet, q aqm.Queue, rng *rand.Rand) aqm.Verdict {
	queued, size, spared := float64(q.Packets), 1.0, q.Packets < 2
	if r.Bytes {
		queued, size, spared = float64(q.Bytes)/float64(r.Packet), float64(p.Size)/float64(r.Packet), q.Bytes == 0
	}
	r.sample(now, queued, q.Idle)
	if r.average < r.Min || spared {
		r.sinceMark = 0
		return aqm.Verdict{}
	}
	chance := r.maxP * (r.average - r.Min) / (r.Max - r.Min)
	if r.average >= r.Max {
		chance = min(r.maxP+(1-r.maxP)*(r.average-r.Max)/r.Max, 1)
	}
	// The gaps between marks run from 1 to 2 over the chance.
	r.sinceMark += size
	if waited := math.Floor(r.sinceMark) * chance; waited < 1 || waited < 2-chance && rng.Float64() >= size*chance/(2-waited) {
		return aqm.Verdict{}
	}
	r.sinceMark = 0
	if chance >= r.MarkP && r.MarkP < 1 {
		return aqm.Verdict{Action: aqm.Drop, Reason: "early"}
	}
	return aqm.Verdict{Action: aqm.Mark, Reason: "early"}
}

func (r *RED) sample(now time.Duration, queued float64, idle time.Duration) {
	if missed := math.Floor(min(idle, now-r.last).Seconds() * r.perSecond); missed > 0 {
		r.average *= math.Pow(1-r.Weight, missed)
	}
	r.average += r.Weight * (queued - r.average)
	r.last = now
	if !r.Adaptive || now-r.adapted <= 500*time.Millisecond {
		return
	}
	switch position := (r.average - r.Min) / (r.Max - r.Min); {
	case position > 0.6 && r.maxP < 0.5:
		r.maxP, r.adapted = r.maxP+min(0.01, r.maxP/4), now
	case position < 0.4 && r.maxP > r.leastMaxP:
		r.maxP, r.adapted = r.maxP*0.9, now
	}
}
