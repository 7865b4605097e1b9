package bpf

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/units"
)

var testPlace = gauge.PlaceOf(testPeers[1], 2)

func testQueue(t testing.TB, link aqm.Link, marker aqm.Marker) *queue {
	t.Helper()
	must(t, marker.Init(link))
	loaded, err := loadMarker(testLoader(t, nil), datapath.Link{Interface: ethernet, Link: link, Marker: marker, Place: testPlace})
	must(t, err)
	t.Cleanup(loaded.Close)
	return &queue{Collection: loaded}
}

// spy notes the queue that a marker is shown.
type spy struct {
	aqm.Marker
	queue aqm.Queue
}

func (s *spy) Arrive(now time.Duration, p aqm.Packet, q aqm.Queue, rng *rand.Rand) aqm.Verdict {
	s.queue = q
	return s.Marker.Arrive(now, p, q, rng)
}

// loadedDie always gives the same number.
type loadedDie uint64

func (d *loadedDie) Uint64() uint64 { return uint64(*d) }

func testMarkers(link aqm.Link) map[string]aqm.Marker {
	avq := func(arrivals aqm.Arrivals) aqm.Marker {
		return &aqm.AVQ{Gamma: 0.9, Alpha: 1, Limit: link.Buffer / 2, Arrivals: arrivals, Window: 100, MaxAge: time.Minute}
	}
	capped := dqm.NewLBM(link)
	capped.Ceiling, capped.Window, capped.Steepness = 0.6, 64, 8
	meter := func(scheme string) aqm.Marker { m, _ := aqm.New(scheme, link); return m }
	sizes := pcn.ThresholdMeter{Admissible: link.Rate / 2, Threshold: 5000, Size: 15_000}
	ramp := sizes
	ramp.RampFrom = new(units.Size(1000))
	excess := func(reduction pcn.Reduction, independent bool) pcn.ExcessMeter {
		m, _ := meter("excess").(*pcn.Excess)
		m.Supportable, m.Depth, m.Reduction, m.SizeIndependent, m.Aggressiveness = link.Rate/2, 20_000, reduction, independent, 7
		return m.ExcessMeter
	}
	return map[string]aqm.Marker{
		"threshold": &pcn.Threshold{ThresholdMeter: sizes}, "ramp": &pcn.Threshold{ThresholdMeter: ramp},
		"excess-plain":        &pcn.Excess{ExcessMeter: excess(pcn.Plain, false), Dropping: pcn.Dropping{Drop: pcn.Unmarked}},
		"excess-proportional": &pcn.Excess{ExcessMeter: excess(pcn.Proportional, true), Dropping: pcn.Dropping{Drop: pcn.Neither}},
		"pcn":                 &pcn.Both{ThresholdMeter: sizes, ExcessMeter: excess(pcn.NoReduction, true)},
		"droptail":            &aqm.DropTail{}, "lbm": dqm.NewLBM(link), "lbm-ceiling": capped,
		"red": &aqm.RED{Weight: 0.01, Spare: 2}, "red-aggressive": &aqm.RED{Preset: aqm.Aggressive},
		"vq": &aqm.VQ{Theta: 0.8}, "avq": avq(aqm.AllPackets), "avq-accepted": avq(aqm.AcceptedPackets), "avq-ect": avq(aqm.ECTPackets),
	}
}

// Rounding may decide a packet on a boundary differently, and RED's count of
// packets or a virtual queue then carries that on for a while.
const mostDifferent = 0.001

func TestMarkersMatchTheirTwins(t *testing.T) {
	skipIfShort(t)
	const packets = 30_000
	for _, rate := range []units.Rate{8 * units.Kbit, 10 * units.Mbit, 100 * units.Gbit} {
		link := aqm.Link{Rate: rate, Buffer: 64 * units.KB}
		for name, marker := range testMarkers(link) {
			t.Run(fmt.Sprint(name, "/", rate), func(t *testing.T) {
				kernel, shown, die := testQueue(t, link, marker), &spy{Marker: marker}, new(loadedDie)
				twin := fifo.New(link, shown, rand.New(die))
				rng, now, different := rand.New(rand.NewPCG(1, uint64(rate))), boot, 0
				var waits histogram.Histogram
				for i := range packets {
					load := []float64{0.3, 0.85, 1.05, 2}[i/1500%4]
					now += pause(rng, time.Duration(float64(rate.TimeFor(780))/load))
					s := shape{flow: testFlow(i % 4), size: 60 + rng.IntN(1440), ecn: []ecn.Codepoint{ecn.NotECT, ecn.ECT0, ecn.ECT0, ecn.ECT1, ecn.CE}[rng.IntN(5)]}
					e := at(now)
					e.Random, e.tags = rng.Uint32(), i%3
					// Uint32 takes the top 32 bits of a draw, and Float64 the low 53.
					*die = loadedDie(e.Random) << 32
					if name[0] == 'r' {
						*die >>= 11
					}
					want := "dropped"
					if _, c, ok := twin.Offer(now, units.Size(s.size), s.ecn, true); ok {
						want = c.String()
					}
					e.QueuedPackets, e.QueuedBytes, e.Idle = uint32(shown.queue.Packets), uint32(shown.queue.Bytes), uint64(shown.queue.Idle)
					got := ecnOf(run(t, kernel.Collection, "loadgate_mark", s.bytes(), e))
					if got != want {
						different++
					}
					if got != "dropped" {
						waits.Add(rate.TimeFor(shown.queue.Bytes))
					}
				}
				got, err := kernel.read(netdev.ShaperStats{}, false)
				must(t, err)
				want := twin.Counters(math.MaxInt64 / 2)
				t.Logf("%d of %d verdicts differ; marks %v, drops %v", different, packets, got.Marks, got.Drops)
				if different > mostDifferent*packets || fifo.Sum(want.Marks)+fifo.Sum(want.Drops) < packets/20 {
					t.Errorf("%d verdicts differ; want marks %v, drops %v", different, want.Marks, want.Drops)
				}
				// The kernel's times come from the backlog, which leaves out the packet being sent.
				kernels := histogram.Of(got.Waits, got.LongestWait)
				for _, q := range []float64{0.5, 0.7, 0.99} {
					if a, b := kernels.Quantile(q), waits.Quantile(q); (a-b).Abs() > 1+b/100 || kernels.Count != waits.Count {
						t.Errorf("the quantile %v of %d waits is %v; want %v of %d", q, kernels.Count, a, b, waits.Count)
					}
				}
				got.Waited, got.LongestWait, got.Lag, got.Waits = want.Waited, want.LongestWait, want.Lag, nil
				within := cmp.Comparer(func(a, b uint64) bool {
					return max(a, b)-min(a, b) <= uint64(mostDifferent*float64(max(a, b)))+uint64(different)
				})
				if diff := cmp.Diff(want, got, within); diff != "" {
					t.Errorf("counters (-want +got):\n%s", diff)
				}
			})
		}
	}
}

func TestABufferInPackets(t *testing.T) {
	q := testQueue(t, aqm.Link{Rate: units.Mbit, Buffer: 4500}, fifo.Limited{Marker: &aqm.DropTail{}, Packets: 3})
	for waiting, want := range map[uint32]string{2: ecn.NotECT.String(), 3: "dropped"} {
		e := at(boot)
		e.QueuedPackets, e.QueuedBytes = waiting, 100*waiting
		if got := ecnOf(run(t, q.Collection, "loadgate_mark", shape{flow: testFlow(0), size: 100}.bytes(), e)); got != want {
			t.Errorf("behind %d packets: %s; want %s", waiting, got, want)
		}
	}
}

func TestTheLinksOwnPacketsGoUnjudged(t *testing.T) {
	q := testQueue(t, aqm.Link{Rate: units.Mbit, Buffer: 1500}, &aqm.DropTail{})
	e := at(boot)
	e.QueuedBytes = 1500
	for in, want := range []string{ecn.NotECT.String(), "dropped"} {
		e.in = in
		if got := ecnOf(run(t, q.Collection, "loadgate_mark", shape{flow: testFlow(1), ttl: 255}.bytes(), e)); got != want {
			t.Errorf("from interface %d: got %s, want %s", in, got, want)
		}
	}
}

func TestOtherMarkersHaveNoTwin(t *testing.T) {
	_, err := loadMarker(loader{}, datapath.Link{Interface: ethernet, Link: aqm.Link{Rate: units.Mbit}, Marker: &aqm.AdaptiveRED{}})
	if !errors.Is(err, ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}
