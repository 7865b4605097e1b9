package bpf

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// These tests hold the short cuts for fast traffic to the bounds that the manual states.

func fastLoader(t testing.TB) loader {
	l := testLoader(t, nil)
	l.exact = false
	return l
}

var near = testenv.Near

// tick is the kernel's, at its usual length.
const tick = 4 * time.Millisecond

func coarselyAt(now time.Duration) envelope {
	e := at(now)
	e.CoarseLag = uint64(now % tick)
	return e
}

func TestBatchesMarkAsSinglePacketsDo(t *testing.T) {
	const packets = 30_000
	link := aqm.Link{Rate: 10 * units.Gbit, Buffer: units.MB}
	for _, load := range []float64{0.3, 0.8} {
		marker := dqm.NewLBM(link)
		marker.Window = 100
		must(t, marker.Init(link))
		loaded, err := loadMarker(fastLoader(t), datapath.Link{Interface: ethernet, Link: link, Marker: marker, Unshaped: true, Overhead: 38})
		must(t, err)
		defer loaded.Close()
		kernel, rng, now := &queue{Collection: loaded}, rand.New(rand.NewPCG(1, 1)), boot
		twin, marked := fifo.New(link, marker, rng), 0.0
		for i := range 2 * packets {
			s := shape{flow: testFlow(0), size: 60 + rng.IntN(1440), ecn: []ecn.Codepoint{ecn.NotECT, ecn.ECT0}[i%2]}
			now += time.Duration(rng.ExpFloat64() * float64(link.Rate.TimeFor(780+38)) / load / 2)
			e := coarselyAt(now)
			e.Random = rng.Uint32()
			twin.Watch(now, units.Size(s.size)+38, s.ecn, true)
			if got := ecnOf(run(t, loaded, "loadgate_mark", s.bytes(), e)); got == "dropped" {
				t.Fatal("a link that is not shaped has dropped a packet")
			} else if got == ecn.CE.String() && i >= packets {
				marked++
			}
		}
		near(t, "share marked", marked/(packets/2), marker.Steepness.Probability(load), 0.02)
		got, err := kernel.read(netdev.ShaperStats{}, false)
		if want := twin.Counters(now); err != nil || got.Carried != want.Carried || got.Reserved != want.Reserved || got.Waited+got.Lag != 0 {
			t.Errorf("the counts are %+v, %v; want %+v", got, err, want)
		}
	}
}

func TestStridesReportAsSinglePacketsDo(t *testing.T) {
	config := lcg.DefaultConfig()
	config.MaxFlows = 10
	kernel := newTable(config)
	loaded, err := kernel.load(fastLoader(t), ethernet)
	must(t, err)
	defer func() { loaded.Close(); must(t, kernel.flows.close()) }()
	must(t, kernel.AddPeer(testPeers[0]), kernel.Watch(testFlow(0), testPeers[0]))
	rng, now, all := rand.New(rand.NewPCG(1, 1)), boot, 0.0
	// A fast flow, and after it a slow one with other marks.
	for _, phase := range []struct {
		gap      time.Duration
		packets  int
		everyNth int
	}{{2 * time.Microsecond, 60_000, 4}, {time.Millisecond, 1100, 2}} {
		for i := range phase.packets {
			now += time.Duration((0.5 + rng.Float64()) * float64(phase.gap))
			s := shape{flow: testFlow(0), size: 500, ecn: ecn.ECT0}
			if i%phase.everyNth == 0 {
				s.ecn = ecn.CE
			}
			run(t, loaded, "loadgate_leave", s.bytes(), coarselyAt(now))
		}
		s := kernel.Sample(now, testPeers[0])
		all += 500 * float64(phase.packets)
		near(t, "bytes", float64(s.Volumes.NotMarked+s.Volumes.ExcessMarked), all, 0)
		near(t, "share marked", float64(s.Marks)/float64(s.Packets), 1/float64(phase.everyNth), 0.005)
		near(t, "rate, as a share of the true one", float64(s.Bytes)/500*float64(phase.gap)/float64(s.Interval), 1, 0.02)
		if exact := phase.gap * time.Duration(config.Window); s.Interval > max(exact*11/10, 70*time.Millisecond) || s.Interval < exact*9/10 {
			t.Errorf("the report covers %v, where single packets would cover %v", s.Interval, exact)
		}
	}
}

func TestTheCoarseClockNeverRefusesAndHardlyGives(t *testing.T) {
	spec := atbr.Spec{Rate: 100 * units.Mbit, Depth: 40 * units.KB}
	for _, greedy := range []bool{false, true} {
		kernel, loaded := testTable(t, func(*lcg.Config) {})
		must(t, kernel.Police(0, []rsvp.Flow{testFlow(0)}, testPeers[0], spec))
		rng, now := rand.New(rand.NewPCG(1, 1)), boot
		exact, lenient := atbr.NewBucket(now, spec), atbr.NewBucket(now, atbr.Spec{Rate: spec.Rate, Depth: spec.Depth * 9 / 8})
		for i := range 20_000 {
			if i%100 == 0 {
				now += time.Duration(rng.Int64N(int64(3 * tick)))
			}
			if !greedy && !exact.Conforms(now, 1000, 1) {
				continue
			}
			passed := ecnOf(run(t, loaded, "loadgate_enter", shape{flow: testFlow(0), size: 1000}.bytes(), coarselyAt(now))) == ecn.ECT0.String()
			if !greedy && !passed || passed && !lenient.Conforms(now, 1000, 1) {
				t.Fatalf("packet %d of a flow that is greedy: %t, has passed: %t", i, greedy, passed)
			}
		}
	}
}

func TestAFullTableFindsEveryFlow(t *testing.T) {
	const limit = 50_000
	f, rng := newFlowTable(limit), rand.New(rand.NewPCG(1, 1))
	f.entries = make([]gatewayEntry, f.size())
	present := map[int]bool{}
	for range 10 * limit {
		n := rng.IntN(64_000)
		if found := f.find(testFlow(n)).Peer != 0; found != present[n] {
			t.Fatalf("flow %d is found: %t", n, found)
		}
		if present[n] && rng.IntN(5) == 0 {
			f.find(testFlow(n)).Peer = 0
			f.removeIfUnused(testFlow(n))
			delete(present, n)
		} else if index, err := f.add(testFlow(n)); err == nil {
			f.entries[index].Peer, present[n] = 1, true
		} else if len(present) < limit {
			t.Fatalf("with %d flows: %v", len(present), err)
		}
	}
	if f.used != len(present) || f.used < limit-10 {
		t.Errorf("%d entries for %d flows", f.used, len(present))
	}
}
