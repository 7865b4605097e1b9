package aqm_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/units"
)

var link = aqm.Link{Rate: 10 * units.Mbit, Buffer: 64 * units.KB}

func ready[M aqm.Marker](t testing.TB, scheme string, change func(M)) M {
	t.Helper()
	marker, err := aqm.New(scheme, link)
	if err != nil {
		t.Fatal(err)
	}
	m, _ := marker.(M)
	if change != nil {
		change(m)
	}
	if err := m.Init(link); err != nil {
		t.Fatal(err)
	}
	return m
}

var near = testenv.Near

func newRand() *rand.Rand { return rand.New(rand.NewPCG(1, 1)) }

// outcome is the second half of 200 s of 500-byte packets.
type outcome struct{ utilisation, marked, dropped, queued float64 }

// offer sends Poisson traffic, of which the share ect is ECN-capable.
func offer(m aqm.Marker, load, ect float64) outcome {
	const half = 100 * time.Second
	rng := newRand()
	q := fifo.New(link, m, rng)
	var now time.Duration
	run := func(until time.Duration) fifo.Counters {
		for ; now < until; now += time.Duration(rng.ExpFloat64() * float64(link.Rate.TimeFor(500)) / load) {
			c := ecn.NotECT
			if rng.Float64() < ect {
				c = ecn.ECT0
			}
			q.Offer(now, 500, c, true)
		}
		return q.Counters(until)
	}
	a, b := run(half), run(2*half)
	arrived, carried := float64(b.Arrived-a.Arrived), float64(b.Carried.Packets-a.Carried.Packets)
	return outcome{
		utilisation: carried * 500 / float64(link.Rate.SizeIn(half)),
		marked:      float64(fifo.Sum(b.Marks)-fifo.Sum(a.Marks)) / arrived,
		dropped:     float64(fifo.Sum(b.Drops)-fifo.Sum(a.Drops)) / arrived,
		queued:      float64(link.Rate.SizeIn(b.Waited-a.Waited)) / carried,
	}
}

func TestDefaultsSuitAnyLinkAndLeaveALightLoadAlone(t *testing.T) {
	for _, scheme := range aqm.Schemes() {
		for _, l := range []aqm.Link{{Rate: 8 * units.Kbit, Buffer: 1500}, {Rate: 100 * units.Gbit, Buffer: units.GB}} {
			m, _ := aqm.New(scheme, l)
			if err := m.Init(l); err != nil {
				t.Errorf("%s on %+v: %v", scheme, l, err)
			}
		}
		m := ready[aqm.Marker](t, scheme, nil)
		// PI's proportional term answers any rise of the queue, however short that is.
		// LBM, which the queue's package brings along, is meant to mark at any load.
		if got := offer(m, 0.5, 0.5); scheme != "lbm" && got.marked+got.dropped > map[string]float64{"pi": 1e-4}[scheme] {
			t.Errorf("%s at half load: %+v", scheme, got)
		}
		offer(ready[aqm.Marker](t, scheme, nil), 2, 1)
		const year = 365 * 24 * time.Hour
		if got := m.Arrive(year, aqm.Packet{Size: 500}, aqm.Queue{Idle: year - 200*time.Second}, newRand()); got.Action != aqm.Pass {
			t.Errorf("%s after an idle year: %+v", scheme, got)
		}
	}
}

func TestREDFollowsItsCurve(t *testing.T) {
	for _, c := range []struct {
		preset          aqm.Preset
		gentle          bool
		queue           int
		marked, dropped float64
	}{
		{aqm.Default, false, 4, 0, 0},
		{aqm.Default, false, 10, 2.0 / 21, 0}, // p = 0.05, so gaps are even from 1 to 20
		{aqm.Default, false, 16, 0, 1},
		{aqm.Default, true, 20, 1 / 1.8, 0}, // p = 0.4: gaps of 1, 2 and 3 with chances 0.4, 0.4 and 0.2
		{aqm.Default, true, 31, 0, 1},
		{aqm.Aggressive, false, 11, 2.0 / 3, 0},
	} {
		red, rng := ready(t, "red", func(r *aqm.RED) { r.Preset, r.Gentle = c.preset, &c.gentle }), newRand()
		var seen [3]float64
		for i := range 110_000 {
			if v := red.Arrive(0, aqm.Packet{}, aqm.Queue{Packets: c.queue}, rng); i >= 10_000 {
				seen[v.Action] += 1e-5
			}
		}
		near(t, "share marked", seen[aqm.Mark], c.marked, 0.005)
		near(t, "share dropped", seen[aqm.Drop], c.dropped, 0.005)
	}
}

func TestAdaptiveREDHoldsTheQueueMidway(t *testing.T) {
	for _, load := range []float64{1.1, 1.5} {
		red := ready(t, "ared", func(r *aqm.AdaptiveRED) { r.Min, r.Max = 20, 60 })
		near(t, "mean queue in packets", offer(red, load, 0).queued/500, 40, 5)
	}
}

func TestVQMarksFromOverflowUntilEmpty(t *testing.T) {
	// The virtual queue holds 2 packets and loses one each millisecond.
	vq := ready(t, "vq", func(v *aqm.VQ) { v.Limit = 2000 })
	for i, c := range []struct {
		us   time.Duration
		want aqm.Action
	}{{0, aqm.Pass}, {0, aqm.Pass}, {0, aqm.Mark}, {1500, aqm.Mark}, {2900, aqm.Mark}, {4100, aqm.Pass}} {
		if got := vq.Arrive(c.us*time.Microsecond, aqm.Packet{Size: 1000, ECN: ecn.ECT0}, aqm.Queue{}, nil); got.Action != c.want {
			t.Errorf("packet %d: got %+v, want %v", i, got, c.want)
		}
	}
	near(t, "utilisation by traffic that ignores drops", offer(ready[*aqm.VQ](t, "vq", nil), 1.2, 0).utilisation, 0.8, 0.01)
}

func TestAVQAdaptsToArrivals(t *testing.T) {
	// Above gamma the virtual rate runs down to nothing; by ECT alone it stays at the link's.
	if got := offer(ready[*aqm.AVQ](t, "avq", nil), 0.95, 0.5); got.marked+got.dropped < 0.95 {
		t.Errorf("by all packets: %+v", got)
	}
	if got := offer(ready(t, "avq", func(a *aqm.AVQ) { a.Arrivals = aqm.ECTPackets }), 0.95, 0.5); got.marked+got.dropped > 0.001 {
		t.Errorf("by ECT packets: %+v", got)
	}
}

func TestPIDesignGivesThePublishedGains(t *testing.T) {
	// Hollot et al.: 3750 packets a second, 60 flows, 246 ms, sampled at 160 Hz.
	pi := &aqm.PI{Target: 100 * units.KB, Interval: time.Second / 160, Packet: 500, RTT: 246 * time.Millisecond}
	if err := pi.Init(aqm.Link{Rate: 15 * units.Mbit, Buffer: 400 * units.KB}); err != nil {
		t.Fatal(err)
	}
	near(t, "a", pi.A, 1.822e-5, 0.04e-5)
	near(t, "a - b", pi.A-pi.B, 0.006e-5, 0.0005e-5)
}

func TestControllersHoldTheirTarget(t *testing.T) {
	for _, load := range []float64{1.05, 1.2} {
		got := offer(ready[*aqm.PI](t, "pi", nil), load, 0)
		near(t, "PI's mean queue", got.queued, 16000, 1000)
		// An M/D/1 queue that holds 32 packets on average is busy 64/65 of the time.
		near(t, "PI's drops", got.dropped, 1-64.0/65/load, 0.005)
		// REM's price also counts what it drops, which shortens the queue by that over alpha.
		got = offer(ready(t, "rem", func(r *aqm.REM) { r.Gamma = 0.01 }), load, 0)
		near(t, "REM's mean queue", got.queued, 16000-(load-1)*2500/0.1, 1000)
	}
}
