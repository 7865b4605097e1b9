package bpf

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/units"
)

// gaugePacket is IPv4 for even n.
func gaugePacket(n int, c ecn.Codepoint, payload []byte) []byte {
	flow := testFlow(n % 2)
	flow.Dst = netip.AddrPortFrom(flow.Dst.Addr(), gauge.Port)
	packet := shape{flow: flow, size: 28 + 20*(n%2) + gauge.Size, ecn: c, ttl: 9}.bytes()
	copy(packet[len(packet)-gauge.Size:], payload)
	return packet
}

func drawGauge(rng *rand.Rand, link aqm.Link) gauge.Gauge {
	rate := float64(link.Rate)
	some := func(scale float64) float64 { return (rng.Float64() - 0.48) * scale }
	g := gauge.Gauge{
		Serial: rng.Uint64(), Ingress: testPeers[rng.IntN(2)], Threshold: 0.5 + 0.49*rng.Float64(),
		TopUp: gauge.Sums{Mean: some(rate / 20), Peak: some(rate / 5), Variance: some(rate * rate / 500), Steady: some(rate / 50), Bursts: some(1e8), Gauges: some(2)},
		Claim: gauge.Claim{Rate: units.Rate(rng.Float64() * rate / 500), Burst: units.Size(rng.IntN(2000))},
	}
	if rng.IntN(2) == 0 { // it has passed a link already
		other := func() units.Rate { return units.Rate(rng.Float64() * rate) }
		g.Reading = gauge.Reading{
			Links: 1, Route: rng.Uint32(), Unmarked: rng.Float64(), Pace: time.Duration(rng.IntN(50)) * time.Millisecond,
			Rate: link.Rate, Load: other(), Spare: other(), Room: other(), Depth: units.Size(rng.IntN(60_000)),
			Fullest: testPeers[0], SpareAt: testPeers[0], RoomAt: testPeers[0], DepthAt: testPeers[0],
		}
	}
	return g
}

func TestMeterMatchesItsTwin(t *testing.T) {
	for _, rate := range []units.Rate{units.Mbit, 10 * units.Mbit, 100 * units.Gbit} {
		t.Run(fmt.Sprint(rate), func(t *testing.T) {
			link := aqm.Link{Rate: rate, Buffer: 64 * units.KB}
			marker := dqm.NewLBM(link)
			marker.Ceiling = 0.9
			kernel, twin := testQueue(t, link, marker), fifo.New(link, marker, rand.New(rand.NewPCG(1, 1)))
			within := func(got, want, margin float64) bool { return math.Abs(got-want) <= margin }
			alike := cmp.Options{
				cmpopts.EquateComparable(netip.Addr{}), cmpopts.EquateApprox(0, 0.005),
				cmp.Comparer(func(a, b units.Rate) bool { return within(float64(a), float64(b), 0.001*float64(rate)+2000) }),
				cmp.Comparer(func(a, b units.Size) bool { return within(float64(a), float64(b), 20) }),
				cmp.Comparer(func(a, b time.Duration) bool { return within(float64(a), float64(b), 0.002*float64(max(a, b))+2000) }),
			}
			rng, now, different := rand.New(rand.NewPCG(2, uint64(rate))), boot, 0
			const gauges = 1000
			for i := range 20 * gauges {
				now += pause(rng, time.Duration(float64(min(rate, 10*units.Mbit).TimeFor(780))/[]float64{0.3, 1, 1.6}[i/2000%3]))
				c, size := []ecn.Codepoint{ecn.NotECT, ecn.ECT0, ecn.CE}[rng.IntN(3)], 60+rng.IntN(1440)
				if i%20 != 0 {
					run(t, kernel.Collection, "loadgate_mark", shape{flow: testFlow(i % 4), size: size, ecn: c}.bytes(), at(now))
					twin.Offer(now, units.Size(size), c, true)
					continue
				}
				content := drawGauge(rng, link)
				payload := content.Append(nil)
				packet := run(t, kernel.Collection, "loadgate_mark", gaugePacket(i/20, ecn.ECT0, payload), at(now))
				twin.Fill(now, payload, testPlace)
				twin.Offer(now, units.Size(len(packet)), ecn.ECT0, true)
				got, whole := gauge.Parse(packet[len(packet)-gauge.Size:])
				want, _ := gauge.Parse(payload)
				if diff := cmp.Diff(want, got, alike); !whole || diff != "" {
					different++
					t.Logf("gauge %d, whole: %t (-want +got):\n%s", i/20, whole, diff)
				}
			}
			// Of two links with nearly the same room, rounding may name the other.
			if different > gauges/200 {
				t.Errorf("%d of %d gauges differ", different, gauges)
			}
		})
	}
}

func TestOnlyAWholeReservedGaugeIsFilledIn(t *testing.T) {
	link := aqm.Link{Rate: units.Mbit, Buffer: 64 * units.KB}
	lbm, whole := testQueue(t, link, dqm.NewLBM(link)), (&gauge.Gauge{Serial: 1}).Append(nil)
	damaged := bytes.Clone(whole)
	damaged[40]++
	for name, c := range map[string]struct {
		q       *queue
		ecn     ecn.Codepoint
		payload []byte
		filled  bool
	}{
		"whole": {lbm, ecn.ECT0, whole, true}, "damaged": {lbm, ecn.ECT0, damaged, false}, "best effort": {lbm, ecn.NotECT, whole, false},
		"another marker": {testQueue(t, link, &aqm.DropTail{}), ecn.ECT0, whole, false},
	} {
		if packet := run(t, c.q.Collection, "loadgate_mark", gaugePacket(0, c.ecn, c.payload), at(boot)); packet == nil || bytes.HasSuffix(packet, c.payload) == c.filled {
			t.Errorf("%s: got %x", name, packet)
		}
	}
}

func TestAGaugeCrossesNoEdge(t *testing.T) {
	table, loaded := testTable(t, func(*lcg.Config) {})
	taken := make(chan lcg.GaugePacket, 2)
	go func() { _ = readNews(t.Context(), table.Gauges, taken, gaugeOf) }()
	for n := range 2 {
		payload, own := (&gauge.Gauge{Serial: uint64(1 + n)}).Append(nil), at(boot)
		packet := gaugePacket(n, ecn.ECT0, payload)
		own.in = 0
		if got := run(t, loaded, "loadgate_enter", packet, own); !bytes.Equal(got, packet) {
			t.Errorf("the gateway's own enters as %x", got)
		}
		for _, program := range []string{"loadgate_enter", "loadgate_leave"} {
			if run(t, loaded, program, packet, at(boot)) != nil {
				t.Errorf("%s forwards a gauge", program)
			}
		}
		h, _ := iphdr.Parse(packet)
		want := lcg.GaugePacket{Src: h.Src, Dst: h.Dst, ECN: ecn.ECT0, Size: units.Size(len(packet)), Payload: payload}
		if diff := cmp.Diff(want, <-taken, cmpopts.EquateComparable(netip.AddrPort{}, netip.Addr{})); diff != "" {
			t.Error(diff)
		}
	}
}

func TestLargeBestEffortPacketsLeaveTheBufferAlone(t *testing.T) {
	link := aqm.Link{Rate: 10 * units.Mbit, Buffer: 6 * units.KB}
	q := testQueue(t, link, dqm.NewLBM(link))
	run(t, q.Collection, "loadgate_mark", gaugePacket(0, ecn.ECT0, (&gauge.Gauge{}).Append(nil)), at(boot))
	for _, c := range []struct {
		size, queued int
		ecn          ecn.Codepoint
		passes       bool
	}{{1500, 0, ecn.NotECT, true}, {3400, 0, ecn.NotECT, false}, {1500, 1800, ecn.NotECT, false}, {3400, 1800, ecn.ECT0, true}} {
		e := at(boot)
		e.gsoSize, e.QueuedBytes, e.Random = 500, uint32(c.queued), math.MaxUint32
		if got := run(t, q.Collection, "loadgate_mark", shape{flow: testFlow(0), size: c.size, ecn: c.ecn}.bytes(), e) != nil; got != c.passes {
			t.Errorf("%+v: passes is %t", c, got)
		}
	}
}
