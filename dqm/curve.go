// Package dqm is differentiated queue management with load-based marking, from
// §3.3 of Karsten and Schmitt (2002). It holds both ends of that signal: the
// marker that turns load into marks, and the equations that turn marks back
// into load.
package dqm

import "math"

// Curve is the marking function m(x) = (e^kx - 1) / (e^k - 1), given by its
// steepness k. The steeper it is, the more one loaded hop stands out on a
// path, and the noisier the estimate of a light load. 0 is the straight line.
type Curve float64

// Limits of a Curve. Nodes and gateways of one domain must use the same.
const (
	DefaultCurve Curve = 4
	MaxCurve     Curve = 16
)

// Probability returns m(load), the share of packets that one hop marks.
func (k Curve) Probability(load float64) float64 {
	load = clamp(load)
	if k == 0 {
		return load
	}
	return math.Expm1(float64(k)*load) / math.Expm1(float64(k))
}

// Load is the inverse of Probability.
func (k Curve) Load(marked float64) float64 {
	marked = clamp(marked)
	if k == 0 || marked == 1 {
		return marked
	}
	return math.Log1p(marked*math.Expm1(float64(k))) / float64(k)
}

// PathProbability returns the share of packets marked on a path whose hops
// have the given loads (Eq. 2).
func (k Curve) PathProbability(loads ...float64) float64 {
	unmarked := 1.0
	for _, load := range loads {
		unmarked *= 1 - k.Probability(load)
	}
	return 1 - unmarked
}

// PathLoad returns the load that each of the hops would have if they had all
// marked alike (Eq. 3). A path has at least one hop.
func (k Curve) PathLoad(marked float64, hops int) float64 {
	return k.Load(1 - math.Pow(1-clamp(marked), 1/float64(max(hops, 1))))
}

func clamp(x float64) float64 { return min(max(x, 0), 1) }
