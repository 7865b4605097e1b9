package dqm

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/units"
)

func TestEquations(t *testing.T) {
	k := DefaultCurve
	for name, c := range map[string][2]float64{
		"m(0.5)":             {k.Probability(0.5), 0.119203},
		"m(0.8)":             {k.Probability(0.8), 0.439055},
		"m(0.9)":             {k.Probability(0.9), 0.664169},
		"m(1.5)":             {k.Probability(1.5), 1},
		"Eq. 2, one hot hop": {k.PathProbability(0.9, 0.2, 0.2), 0.679351},
		"Eq. 3, one hot hop": {k.PathLoad(0.679351, 3), 0.721379},
		"Eq. 2, even":        {k.PathProbability(0.8, 0.8, 0.8), 0.823493},
		"Eq. 3, even":        {k.PathLoad(0.823493, 3), 0.8},
		"Eq. 3, no hop":      {k.PathLoad(0.439055, 0), 0.8},
		"Eq. 3, all marked":  {k.PathLoad(1, 3), 1},
		"Eq. 3, linear":      {Curve(0).PathLoad(Curve(0).PathProbability(0.9, 0.2, 0.2), 3), 0.6},
	} {
		if !(math.Abs(c[0]-c[1]) <= 1e-6) {
			t.Errorf("%s = %.7f; want %.6f", name, c[0], c[1])
		}
	}
}

var link = aqm.Link{Rate: 10 * units.Mbit, Buffer: 64 * units.KB}

// offer sends reserved and background traffic at the given loads into a fixed
// queue, and returns the shares of them that were marked and dropped.
func offer(t *testing.T, m *LBM, reserved, background float64, queued units.Size) (marked, dropped float64) {
	t.Helper()
	if err := m.Init(link); err != nil {
		t.Fatal(err)
	}
	rng := rand.New(rand.NewPCG(1, 1))
	gap := time.Duration(float64(link.Rate.TimeFor(200)) / (reserved + background))
	var seen, hit [4]float64 // by codepoint
	for i := range 200_000 {
		p := aqm.Packet{Size: 200}
		if rng.Float64() < reserved/(reserved+background) {
			p.ECN = ecn.ECT0
		}
		v := m.Arrive(time.Duration(i)*gap, p, aqm.Queue{Bytes: queued}, rng)
		if v.Action != aqm.Pass && (v.Action == aqm.Mark) != p.ECN.Capable() {
			t.Fatalf("verdict %+v for a %v packet", v, p.ECN)
		}
		if i >= m.Window {
			seen[p.ECN]++
			if v.Action != aqm.Pass {
				hit[p.ECN]++
			}
		}
	}
	return hit[ecn.ECT0] / seen[ecn.ECT0], hit[ecn.NotECT] / seen[ecn.NotECT]
}

func TestMarksTellTheReservedLoad(t *testing.T) {
	for _, load := range []float64{0.2, 0.5, 0.8, 0.95} {
		for _, background := range []float64{0, 0.5} {
			marked, _ := offer(t, NewLBM(link), load, background, 60*units.KB)
			if got := DefaultCurve.Load(marked); math.Abs(got-load) > 0.01 {
				t.Errorf("load %v with background %v reads as %.3f", load, background, got)
			}
		}
	}
}

func TestCeiling(t *testing.T) {
	m := NewLBM(link)
	m.Ceiling = 0.7
	if marked, _ := offer(t, m, 0.71, 0, 0); marked != 1 {
		t.Errorf("above the ceiling, %v marked", marked)
	}
	if marked, _ := offer(t, m, 0.69, 0, 0); math.Abs(marked-DefaultCurve.Probability(0.69)) > 0.01 {
		t.Errorf("below the ceiling, %v marked", marked)
	}
}

func TestEarlyRandomDiscard(t *testing.T) {
	for _, c := range []struct {
		load   float64
		queued units.Size
		want   float64
	}{
		{0.4, 20 * units.KB, 0}, {0.4, 42 * units.KB, 0.5}, {0.4, 64 * units.KB, 1}, // upper threshold 64 kB
		{0.7, 31 * units.KB, 0.5}, {0.7, 43 * units.KB, 1}, // 42 kB
		{1.2, 20 * units.KB, 0}, {1.2, 21 * units.KB, 1}, // 20 kB
	} {
		if _, got := offer(t, NewLBM(link), c.load/2, c.load/2, c.queued); math.Abs(got-c.want) > 0.01 {
			t.Errorf("load %v, queue %v: dropped %.3f; want %v", c.load, c.queued, got, c.want)
		}
	}
}
