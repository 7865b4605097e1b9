package aqm

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/internal/base/ring"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

func init() {
	Register("avq", func(link Link) Marker {
		return &AVQ{Gamma: 0.9, Alpha: 1, Limit: link.Buffer, Arrivals: AllPackets, Window: 100, MaxAge: time.Second}
	})
}

// AVQ is the adaptive virtual queue of Kunniyur and Srikant (2001). It marks the
// packets that overflow a virtual queue, whose rate changes by Alpha times the
// gap between Gamma of the link's rate and the rate of arrivals, per second.
// The defaults are those of Karsten and Schmitt (2002), §5.1.3.
type AVQ struct {
	Gamma float64    `toml:"gamma"`
	Alpha float64    `toml:"alpha"`
	Limit units.Size `toml:"limit"`
	// The rate of arrivals is that of the last Window packets, none older than
	// MaxAge, and not that of the last one (§4.2 of the same).
	Arrivals Arrivals      `toml:"arrivals"`
	Window   int           `toml:"window"`
	MaxAge   time.Duration `toml:"max_age"`

	capacity, virtualRate float64 // bytes per second
	queue                 virtualQueue
	recent                *ring.Ring
}

// Arrivals says which packets make up AVQ's rate of arrivals.
type Arrivals string

// The choices. All packets fill the virtual queue either way.
const (
	AllPackets      Arrivals = "all"      // an overload that ignores drops then loses everything
	AcceptedPackets Arrivals = "accepted" // all but those that AVQ drops, as in ns-2
	ECTPackets      Arrivals = "ect"
)

// Init implements Marker.
func (a *AVQ) Init(link Link) error {
	if err := cmp.Or(
		setting.Between("gamma", a.Gamma, 0.01, 1),
		setting.Between("alpha", a.Alpha, 0, 100),
		setting.Between("limit", a.Limit, 1, units.GB),
		setting.OneOf("arrivals", a.Arrivals, AllPackets, AcceptedPackets, ECTPackets),
		setting.Between("window", a.Window, 2, 1<<16),
		setting.Between("max_age", a.MaxAge, time.Millisecond, time.Minute),
	); err != nil {
		return err
	}
	a.capacity = link.Rate.BytesPerSecond()
	a.virtualRate, a.recent = a.Gamma*a.capacity, ring.New(a.Window, a.MaxAge)
	return nil
}

// Arrive implements Marker.
func (a *AVQ) Arrive(now time.Duration, p Packet, _ Queue, _ *rand.Rand) Verdict {
	elapsed := (now - a.queue.drained).Seconds()
	a.queue.drain(now, a.virtualRate)

	fits := a.queue.add(p.Size, a.Limit)
	a.recent.Add(now, p.Size, p.ECN.Capable() || a.Arrivals == AllPackets || a.Arrivals == AcceptedPackets && fits)
	recent := a.recent.Totals(now)
	arriving := float64(recent.FlaggedBytes) / max(recent.Interval, 1).Seconds()
	a.virtualRate = min(max(a.virtualRate+a.Alpha*(a.Gamma*a.capacity-arriving)*elapsed, 0), a.capacity)

	if fits {
		return Verdict{}
	}
	return Verdict{Mark, "virtual"}
}
