package traffic

import (
	"math/rand/v2"
	"slices"
	"sort"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/trace"
	"github.com/loadgate/loadgate/units"
)

// A source gives a flow's packets one by one, each with its time since the
// flow began. Every source starts at a random phase: flows that arrive at a
// fixed gap would otherwise send in step, as no real ones do.
type source func() (at time.Duration, size units.Size)

// newSource returns the source of a class's nth flow, counting from 0.
func newSource(t *scenario.Traffic, n int, rng *rand.Rand) source {
	next := pattern(t, n, rng)
	if t.Jitter == 0 && t.PacketCV == 0 {
		return next
	}
	var last time.Duration
	sizes := NewSizes(t, rng)
	return func() (time.Duration, units.Size) {
		at, size := next()
		last = max(last, at+scale(t.Jitter, rng.Float64()))
		if t.PacketCV > 0 {
			size = sizes()
		}
		return last, size
	}
}

// NewSizes returns what draws the sizes of packets. They are negative binomial numbers, as Poisson ones with a gamma-distributed mean.
func NewSizes(t *scenario.Traffic, rng *rand.Rand) func() units.Size {
	mean, deviation := float64(t.Packet-t.PacketMin), t.PacketCV*float64(t.Packet)
	spread := deviation*deviation - mean
	intensity := distuv.Gamma{Alpha: mean * mean / spread, Beta: mean / spread, Src: rng}
	return func() units.Size {
		return min(t.PacketMin+units.Size(distuv.Poisson{Lambda: intensity.Rand(), Src: rng}.Rand()), stream.MaxPacket)
	}
}

func pattern(t *scenario.Traffic, n int, rng *rand.Rand) source {
	gap := t.Rate.TimeFor(t.Packet)
	switch t.Source {
	case scenario.Greedy:
		// The jitter keeps it from locking onto the link's own rhythm.
		return renewal(gap, t.Packet, rng, func() time.Duration { return scale(gap, 0.5+rng.Float64()) })
	case scenario.Gamma:
		shape := 1 / (t.CV * t.CV)
		factor := distuv.Gamma{Alpha: shape, Beta: shape, Src: rng}
		return renewal(gap, t.Packet, rng, func() time.Duration { return scale(gap, factor.Rand()) })
	case scenario.Trace:
		if n == 0 {
			return replay(t.Packets, 0)
		}
		return replay(t.Packets, scale(t.Packets.Period, rng.Float64()))
	case scenario.OnOff:
		return onOff(gap, t, exponential{rng}, rng)
	case scenario.Pareto:
		return aggregatedPareto(t, rng)
	}
	return renewal(gap, t.Packet, rng, func() time.Duration { return gap })
}

// longest caps a draw from a heavy tail, beyond the end of any run.
const longest = 2 * scenario.MaxDuration

func scale(d time.Duration, factor float64) time.Duration {
	return time.Duration(min(float64(d)*factor, float64(longest)))
}

func renewal(mean time.Duration, size units.Size, rng *rand.Rand, gap func() time.Duration) source {
	next := scale(mean, rng.Float64())
	return func() (time.Duration, units.Size) {
		at := next
		next += max(gap(), 1)
		return at, size
	}
}

// periods is a distribution with mean 1.
type periods interface {
	draw() float64
	// remainder draws what is left of the period under way at a random instant.
	remainder() float64
}

type exponential struct{ rng *rand.Rand }

func (e exponential) draw() float64      { return e.rng.ExpFloat64() }
func (e exponential) remainder() float64 { return e.rng.ExpFloat64() }

type pareto struct {
	shape float64
	rng   *rand.Rand
}

func (p pareto) least() float64 { return (p.shape - 1) / p.shape }
func (p pareto) draw() float64  { return paretoFrom(p.least(), p.shape, p.rng) }

func (p pareto) remainder() float64 {
	if u := p.rng.Float64(); u < p.least() {
		return u
	}
	return paretoFrom(p.least(), p.shape-1, p.rng)
}

// onOff sends a packet for each gap of time spent on. Carrying the rest of a
// gap over a pause keeps the mean rate exact, however short the periods.
func onOff(gap time.Duration, t *scenario.Traffic, lengths periods, rng *rand.Rand) source {
	var at time.Duration
	left := scale(t.On, lengths.remainder())
	if startsOff := rng.Float64()*float64(t.On+t.Off) >= float64(t.On); startsOff {
		at, left = scale(t.Off, lengths.remainder()), scale(t.On, lengths.draw())
	}
	need := scale(gap, rng.Float64())
	return func() (time.Duration, units.Size) {
		for need > left && at < longest {
			at += left + scale(t.Off, lengths.draw())
			need -= left
			left = scale(t.On, lengths.draw())
		}
		at, left, need = at+need, left-need, max(gap, 1)
		return at, t.Packet
	}
}

// aggregatedPareto sums on/off sources whose periods have the shape 3 - 2H,
// which makes the sum self-similar with Hurst value H. Its mean is the rate.
func aggregatedPareto(t *scenario.Traffic, rng *rand.Rand) source {
	gap := scale(t.Rate.TimeFor(t.Packet), float64(t.Sources)*float64(t.On)/float64(t.On+t.Off))
	parts, due := make([]source, t.Sources), make([]time.Duration, t.Sources)
	for i := range parts {
		parts[i] = onOff(gap, t, pareto{3 - 2*t.Hurst, rng}, rng)
		due[i], _ = parts[i]()
	}
	return func() (time.Duration, units.Size) {
		at := slices.Min(due)
		first := slices.Index(due, at)
		due[first], _ = parts[first]()
		return at, t.Packet
	}
}

// replay sends a trace over and over, from a time within it.
func replay(t *trace.Trace, from time.Duration) source {
	next := sort.Search(len(t.Packets), func(i int) bool { return t.Packets[i].At >= from })
	roundStart := -from
	return func() (time.Duration, units.Size) {
		if next == len(t.Packets) {
			next, roundStart = 0, roundStart+t.Period
		}
		p := t.Packets[next]
		next++
		return roundStart + p.At, p.Size
	}
}
