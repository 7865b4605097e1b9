package traffic

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/trace"
	"github.com/loadgate/loadgate/units"
)

const half = 500 * time.Millisecond

var near = testenv.Near

// perSecond returns the bytes that a source sends in each second.
func perSecond(class scenario.Traffic, seed uint64, seconds int) []float64 {
	bins, next := make([]float64, seconds), newSource(&class, 1, rand.New(rand.NewPCG(seed, 1)))
	for at, size := next(); at < time.Duration(seconds)*time.Second; at, size = next() {
		bins[at/time.Second] += float64(size)
	}
	return bins
}

// The rate must be right from a flow's first second on, not only in the long run.
func TestMeanRates(t *testing.T) {
	looped, _ := trace.Parse("t", []byte("0,100\n0.01,300\n0.04,200"), "")
	for source, want := range map[scenario.Source]float64{
		scenario.CBR: 1, scenario.Greedy: 1, scenario.Gamma: 1, scenario.Pareto: 1, scenario.Trace: 1, scenario.OnOff: 0.25,
	} {
		class := scenario.Traffic{Source: source, Rate: 80 * units.Kbit, Packet: 200, On: half, Off: 3 * half, Hurst: 0.8, Sources: 10, CV: 0.5, Packets: looped}
		var first, later float64
		for seed := range uint64(4000) {
			bins := perSecond(class, seed, 5)
			first, later = first+bins[0]/4000, later+bins[4]/4000
		}
		near(t, string(source)+" in its first second", first/10000, want, 0.02)
		near(t, string(source)+" in its fifth", later/10000, want, 0.02)
	}
}

// The variance of means over m seconds falls as m^(2H-2).
func TestParetoHasItsHurstValue(t *testing.T) {
	for _, hurst := range []float64{0.65, 0.8, 0.9} {
		class := scenario.Traffic{Source: scenario.Pareto, Rate: 16 * units.Kbit, Packet: 200, On: half, Off: half, Hurst: hurst, Sources: 2}
		var short, long []float64
		for seed := range uint64(4000) {
			bins := perSecond(class, seed, 200)
			short, long = append(short, stat.Mean(bins[:20], nil)), append(long, stat.Mean(bins, nil))
		}
		near(t, "Hurst value", 1+math.Log10(stat.Variance(long, nil)/stat.Variance(short, nil))/2, hurst, 0.05)
	}
}

func TestGammaGaps(t *testing.T) {
	next := newSource(&scenario.Traffic{Source: scenario.Gamma, Rate: 80 * units.Kbit, Packet: 200, CV: 0.1}, 0, rand.New(rand.NewPCG(1, 1)))
	gaps := make([]float64, 100_000)
	last, _ := next()
	for i := range gaps {
		at, _ := next()
		gaps[i], last = (at - last).Seconds(), at
	}
	mean, deviation := stat.MeanStdDev(gaps, nil)
	near(t, "coefficient of variation", deviation/mean, 0.1, 0.002)
}

func TestWebUser(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var reading, pages []float64
	for range 100_000 {
		reading, pages = append(reading, readingTime(rng).Seconds()), append(pages, float64(pageSize(rng)))
	}
	slices.Sort(reading)
	near(t, "median reading time", reading[len(reading)/2], math.Pow(2, 1/1.5), 0.02)
	near(t, "smallest page, of two files", slices.Min(pages), 1600, 20)
}
