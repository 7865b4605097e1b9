package dqm

import (
	"cmp"
	"math"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/ring"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

func init() { aqm.Register("lbm", func(link aqm.Link) aqm.Marker { return NewLBM(link) }) }

// LBM marks ECN-capable packets by the load that they alone put on the link,
// and keeps all others from filling the queue by early random discard.
type LBM struct {
	Steepness Curve `toml:"steepness"`
	// Ceiling is the load from which every packet is marked.
	Ceiling float64 `toml:"ceiling"`
	// Loads are measured over the last Window packets, none older than MaxAge.
	Window int           `toml:"window"`
	MaxAge time.Duration `toml:"max_age"`
	// The chance of a discard rises from 0 at a queue of DiscardAbove to 1 at
	// an upper threshold. That threshold falls from the whole buffer to
	// DiscardAbove as the load of all arrivals rises from SqueezeFrom to SqueezeTo.
	DiscardAbove units.Size `toml:"discard_above"`
	SqueezeFrom  float64    `toml:"squeeze_from"`
	SqueezeTo    float64    `toml:"squeeze_to"`
	// Priority has the link send ECN-capable packets before all others.
	Priority bool `toml:"priority,omitempty"`

	link   aqm.Link
	recent *ring.Ring
	table  [tableSteps + 1]uint32 // m(i/tableSteps), scaled to 2^32
}

const tableSteps = 1024

// NewLBM returns a marker with the settings of the paper's §5.1, which has a
// low threshold of 20 kB; here that is 5/16 of the buffer.
func NewLBM(link aqm.Link) *LBM {
	return &LBM{
		Steepness: DefaultCurve, Ceiling: 1,
		Window: 1000, MaxAge: 2 * time.Second,
		DiscardAbove: link.Buffer * 5 / 16, SqueezeFrom: 0.5, SqueezeTo: 0.9,
	}
}

// Init implements aqm.Marker.
func (m *LBM) Init(link aqm.Link) error {
	if err := cmp.Or(
		setting.Between("steepness", m.Steepness, 0, MaxCurve),
		setting.Between("ceiling", m.Ceiling, 0.01, 1),
		setting.Between("window", m.Window, 2, 1<<16),
		setting.Between("max_age", m.MaxAge, time.Millisecond, time.Minute),
		setting.Between("discard_above", m.DiscardAbove, 0, link.Buffer),
		setting.Between("squeeze_from", m.SqueezeFrom, 0, 10),
		setting.Between("squeeze_to", m.SqueezeTo, m.SqueezeFrom+0.01, 10),
	); err != nil {
		return err
	}
	m.link, m.recent = link, ring.New(m.Window, m.MaxAge)
	for i := range m.table {
		m.table[i] = uint32(m.Steepness.Probability(float64(i)/tableSteps) * math.MaxUint32)
	}
	return nil
}

// Arrive implements aqm.Marker.
func (m *LBM) Arrive(now time.Duration, p aqm.Packet, q aqm.Queue, rng *rand.Rand) aqm.Verdict {
	m.recent.Add(now, p.Size, p.ECN.Capable())
	recent := m.recent.Totals(now)
	capacity := m.link.Rate.BytesPerSecond() * max(recent.Interval, 1).Seconds()
	if p.ECN.Capable() {
		return m.mark(float64(recent.FlaggedBytes)/capacity, rng)
	}
	return m.discard(float64(recent.Bytes)/capacity, q.Bytes, rng)
}

func (m *LBM) mark(load float64, rng *rand.Rand) aqm.Verdict {
	switch {
	case load >= m.Ceiling:
		return aqm.Verdict{Action: aqm.Mark, Reason: "ceiling"}
	case rng.Uint32() < m.table[int(load*tableSteps+0.5)]:
		return aqm.Verdict{Action: aqm.Mark, Reason: "load"}
	}
	return aqm.Verdict{}
}

func (m *LBM) discard(load float64, queued units.Size, rng *rand.Rand) aqm.Verdict {
	slack := clamp((m.SqueezeTo - load) / (m.SqueezeTo - m.SqueezeFrom))
	span := slack * float64(m.link.Buffer-m.DiscardAbove)
	switch over := float64(queued - m.DiscardAbove); {
	case over <= 0:
	case over >= span:
		return aqm.Verdict{Action: aqm.Drop, Reason: "forced"}
	case float64(rng.Uint32()) < over/span*(1<<32):
		return aqm.Verdict{Action: aqm.Drop, Reason: "early"}
	}
	return aqm.Verdict{}
}
