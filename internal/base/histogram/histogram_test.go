package histogram

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestHistogram(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var a, b Histogram
	var all []time.Duration
	for i := range 10_001 {
		d := time.Duration(rng.Int64N(2 << rng.IntN(40)))
		all = append(all, d)
		[]*Histogram{&a, &b}[i%2].Add(d)
	}
	a.Merge(b)
	slices.Sort(all)
	for _, q := range []float64{0.01, 0.2, 0.5, 0.99, 1} {
		want := float64(all[int(math.Ceil(q*float64(len(all))))-1])
		if got := float64(a.Quantile(q)); math.Abs(got-want) > 0.004*want {
			t.Errorf("the quantile %v is %v; want %v", q, got, want)
		}
	}
}
