// Package atbr is the adaptive token bucket regulator of Karsten and Schmitt
// (2002), §3.4: a token bucket whose rate is multiplied by a scale factor.
package atbr

import (
	"time"

	"github.com/loadgate/loadgate/units"
)

// Spec is what a flow has booked.
type Spec struct {
	Rate  units.Rate
	Depth units.Size
	// A packet smaller than MinUnit costs MinUnit. One larger than MaxPacket
	// never conforms, unless MaxPacket is 0 (RFC 2211 §7).
	MinUnit, MaxPacket units.Size
}

// MaxScale is the most that a rate can be multiplied by.
const MaxScale = 200

// Bucket regulates one flow.
type Bucket struct {
	spec   Spec
	tokens float64 // bytes
	filled time.Duration
}

// NewBucket returns a full bucket.
func NewBucket(now time.Duration, spec Spec) Bucket {
	return Bucket{spec: spec, tokens: float64(spec.Depth), filled: now}
}

// Change books another spec. It grants no tokens, so that a flow gains nothing
// by changing its reservation back and forth.
func (b *Bucket) Change(now time.Duration, spec Spec) {
	b.fill(now, 1)
	b.spec = spec
}

// Conforms reports whether a packet is within the booking, and if so charges
// for it. The bucket fills at scale times the booked rate. The scale is an
// argument because all flows to one peer share it.
func (b *Bucket) Conforms(now time.Duration, size units.Size, scale float64) bool {
	b.fill(now, scale)
	// Time comes in whole nanoseconds, so a flow at exactly its rate can be
	// short of a packet by the tokens of one.
	slack := b.spec.Rate.BytesPerSecond() * 1e-9
	cost := float64(max(size, b.spec.MinUnit))
	if cost > b.tokens+slack || b.spec.MaxPacket > 0 && size > b.spec.MaxPacket {
		return false
	}
	b.tokens -= cost
	return true
}

func (b *Bucket) fill(now time.Duration, scale float64) {
	if now > b.filled {
		b.tokens += (now - b.filled).Seconds() * b.spec.Rate.BytesPerSecond() * scale
		b.filled = now
	}
	b.tokens = min(b.tokens, float64(b.spec.Depth))
}
