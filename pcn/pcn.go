// Package pcn is pre-congestion notification (RFC 5670, 6660, 6661 and 6662):
// the meters of an internal node, the egress's estimate of the congestion
// level, and the rules for terminating flows of Menth and Lehrieder.
package pcn

import (
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/units"
)

// The 3-in-1 encoding of RFC 6660 §3. Not-ECT is not PCN.
const (
	NotMarked       = ecn.ECT0
	ThresholdMarked = ecn.ECT1
	ExcessMarked    = ecn.CE
)

// Level is the congestion level estimate: a moving average of whether packets are marked.
type Level struct {
	// Gain is the share of the newest packet: 1 less the papers' weight.
	Gain  float64
	Value float64
}

// Add takes a PCN packet into account.
func (l *Level) Add(c ecn.Codepoint) {
	l.Value -= l.Gain * l.Value
	if c != NotMarked {
		l.Value += l.Gain
	}
}

// GainFor returns the Gain that gives a Level some memory, if so many packets
// arrive in an interval. A half-life is the memory times ln 2.
func GainFor(memory time.Duration, packets int, interval time.Duration) float64 {
	return min(float64(interval)/float64(max(packets, 1))/float64(max(memory, 1)), 1)
}

// Volumes is an amount of PCN traffic by its marking (RFC 6661 §3.2.1).
type Volumes struct{ NotMarked, ThresholdMarked, ExcessMarked units.Size }

// Add counts a PCN packet.
func (v *Volumes) Add(c ecn.Codepoint, size units.Size) {
	switch c {
	case ThresholdMarked:
		v.ThresholdMarked += size
	case ExcessMarked:
		v.ExcessMarked += size
	default:
		v.NotMarked += size
	}
}

// Since returns what has been added to before.
func (v Volumes) Since(before Volumes) Volumes {
	return Volumes{v.NotMarked - before.NotMarked, v.ThresholdMarked - before.ThresholdMarked, v.ExcessMarked - before.ExcessMarked}
}

// Level returns the marked share, which is 0 of nothing (§3.3.1).
func (v Volumes) Level() float64 {
	marked := float64(v.ThresholdMarked) + float64(v.ExcessMarked)
	return marked / max(marked+float64(v.NotMarked), 1)
}
