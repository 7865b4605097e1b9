package pcn

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

// Preset is a strategy of threshold marking.
type Preset string

// The presets, which at 2.4 Mbit/s are those of Menth and Lehrieder's §4.3.
const (
	ClearDecisions Preset = "clear" // marks nothing below the admissible rate
	EarlyWarning   Preset = "early" // marks more and more as it comes near
)

// ThresholdMeter marks every packet while the traffic is above the admissible
// rate (RFC 5670 §2.3). It is a virtual queue of that rate and of Size bytes,
// and marks above Threshold. Init fills what is zero from the Preset.
type ThresholdMeter struct {
	Admissible units.Rate `toml:"admissible"`
	Preset     Preset     `toml:"preset"`
	Threshold  units.Size `toml:"threshold"`
	Size       units.Size `toml:"size"`
	// RampFrom, if set, is where a chance of a mark starts to rise.
	RampFrom *units.Size `toml:"ramp_from"`

	queued  float64
	drained time.Duration
}

func (m *ThresholdMeter) init(link aqm.Link) error {
	m.Admissible, m.Preset = cmp.Or(m.Admissible, link.Rate*6/10), cmp.Or(m.Preset, ClearDecisions)
	clearAbove := max(5*units.KB, m.Admissible.SizeIn(time.Second/60))
	m.Threshold = cmp.Or(m.Threshold, map[Preset]units.Size{ClearDecisions: clearAbove, EarlyWarning: clearAbove / 5}[m.Preset])
	m.Size = cmp.Or(m.Size, max(3*clearAbove, 2*m.Threshold))
	return cmp.Or(
		setting.Between("admissible", m.Admissible, units.Kbit, link.Rate),
		setting.OneOf("preset", m.Preset, ClearDecisions, EarlyWarning),
		setting.Between("threshold", m.Threshold, 1, units.GB/2),
		setting.Between("size", m.Size, m.Threshold+1, units.GB),
		setting.Between("ramp_from", *cmp.Or(m.RampFrom, &m.Threshold), 0, m.Threshold),
	)
}

// meter is the paper's Algorithms 1 and 2.
func (m *ThresholdMeter) meter(now time.Duration, size units.Size, rng *rand.Rand) (mark bool) {
	m.queued = max(m.queued-(now-m.drained).Seconds()*m.Admissible.BytesPerSecond(), 0)
	from, to := float64(*cmp.Or(m.RampFrom, &m.Threshold)), float64(m.Threshold)
	mark = m.queued > from && (m.queued >= to || rng.Float64()*(to-from) < m.queued-from)
	m.queued, m.drained = min(m.queued+float64(size), float64(m.Size)), now
	return mark
}
