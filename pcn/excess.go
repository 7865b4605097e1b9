package pcn

import (
	"cmp"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

// Reduction is a way of marking fewer packets than are in excess.
type Reduction string

// The kinds of marking frequency reduction. Each marked packet earns tokens.
const (
	NoReduction  Reduction = "none"
	Plain        Reduction = "plain"        // a fixed number, by Eq. 2
	Proportional Reduction = "proportional" // in proportion to its size, by Eq. 3
)

// ExcessMeter marks the traffic that is beyond the supportable rate (RFC 5670
// §2.4; Algorithm 1 of Menth and Lehrieder's "PCN-Based Marked Flow Termination").
type ExcessMeter struct {
	Supportable units.Rate `toml:"supportable"`
	Depth       units.Size `toml:"depth"`
	// SizeIndependent asks the bucket for MTU bytes, whatever the packet's size.
	SizeIndependent bool       `toml:"size_independent"`
	MTU             units.Size `toml:"mtu"`

	// A Reduction is designed for flows that send a Packet every Gap.
	Reduction Reduction     `toml:"reduction"`
	Gap       time.Duration `toml:"gap"`
	Packet    units.Size    `toml:"packet"`
	Pace

	tokens float64
	filled time.Duration
}

func newExcessMeter() ExcessMeter {
	return ExcessMeter{SizeIndependent: true, MTU: 1500, Reduction: NoReduction, Gap: 20 * time.Millisecond, Packet: 200, Pace: DefaultPace}
}

func (m *ExcessMeter) init(link aqm.Link) error {
	m.Supportable = cmp.Or(m.Supportable, link.Rate*8/10)
	m.Depth = cmp.Or(m.Depth, max(m.Supportable.SizeIn(50*time.Millisecond), 4*m.MTU))
	m.tokens = float64(m.Depth)
	return cmp.Or(
		setting.Between("supportable", m.Supportable, units.Kbit, link.Rate),
		setting.Between("mtu", m.MTU, 20, 1<<16),
		setting.Between("depth", m.Depth, m.MTU, units.GB),
		setting.OneOf("reduction", m.Reduction, NoReduction, Plain, Proportional),
		m.Validate(),
		setting.Between("gap", m.Gap, 10*time.Microsecond, 2*m.TerminationDelay),
		setting.Between("packet", m.Packet, 20, 1<<16),
	)
}

// Increment returns the tokens that a marked packet earns: a fixed number, and so many for each of its bytes.
func (m *ExcessMeter) Increment() (fixed, perByte float64) {
	stretch := (2*float64(m.TerminationDelay)/float64(m.Gap) - 1) / m.Aggressiveness
	switch m.Reduction {
	case Plain:
		return stretch * float64(m.Packet), 0
	case Proportional:
		return 0, stretch
	}
	return 0, 0
}

// meter takes no tokens for a packet that is marked already.
func (m *ExcessMeter) meter(now time.Duration, size units.Size, marked bool) (mark bool) {
	m.tokens = min(m.tokens+(now-m.filled).Seconds()*m.Supportable.BytesPerSecond(), float64(m.Depth))
	m.filled = now
	needed := size
	if m.SizeIndependent {
		needed = max(size, m.MTU)
	}
	if !marked && m.tokens >= float64(needed) {
		m.tokens -= float64(size)
		return false
	}
	fixed, perByte := m.Increment()
	m.tokens = min(m.tokens+fixed+perByte*float64(size), float64(m.Depth))
	return !marked
}
