package bpf

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

var testPeers = []netip.Addr{netip.MustParseAddr("198.18.9.1"), netip.MustParseAddr("2001:db8:9::1")}

// testFlow is IPv4 for even n.
func testFlow(n int) rsvp.Flow {
	src, dst := netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("198.19.0.2")
	if n%2 == 1 {
		src, dst = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8:1::2")
	}
	return rsvp.Flow{Src: netip.AddrPortFrom(src, uint16(1000+n)), Dst: netip.AddrPortFrom(dst, 5004), Protocol: []uint8{iphdr.UDP, iphdr.TCP}[n/2%2]}
}

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func testTable(t testing.TB, change func(*lcg.Config)) (*table, *ebpf.Collection) {
	t.Helper()
	config := lcg.DefaultConfig()
	config.MaxFlows = 100
	change(&config)
	table := newTable(config)
	loaded, err := table.load(testLoader(t, config.DSCP), ethernet)
	must(t, err)
	t.Cleanup(func() { loaded.Close(); must(t, table.flows.close()) })
	must(t, table.AddPeer(testPeers[0]), table.AddPeer(testPeers[1]), loaded.Variables["given"].Set(gatewayConditions{Now: uint64(boot)}))
	return table, loaded
}

// pause draws the time to the next packet. A few are days.
func pause(rng *rand.Rand, mean time.Duration) time.Duration {
	if rng.IntN(3000) == 0 {
		return time.Duration(math.Pow(10, 6+9*rng.Float64()))
	}
	return time.Duration(rng.ExpFloat64() * float64(mean))
}

// The twins must leave the same bytes, and keep the same counts.
func TestGatewayMatchesItsTwin(t *testing.T) {
	skipIfShort(t)
	for rate, change := range map[units.Rate]func(*lcg.Config){
		8 * units.Kbit:   func(c *lcg.Config) { c.Window, c.MaxAge = 2, time.Minute },
		80 * units.Kbit:  func(c *lcg.Config) { c.DSCP, c.MaxFlows = new(uint8(46)), 5 },
		units.Mbit:       func(c *lcg.Config) { c.DSCP, c.Classify = new(uint8(46)), true },
		10 * units.Mbit:  func(c *lcg.Config) { c.Excess, c.AnySourcePort = atbr.Drop, true },
		100 * units.Gbit: func(c *lcg.Config) { c.Window = 1 << 16 },
	} {
		t.Run(rate.String(), func(t *testing.T) {
			kernel, loaded := testTable(t, change)
			forwarder := datapath.NewForwarder(datapath.Plan{Core: []net.Interface{ethernet}, Control: kernel.config, DSCP: kernel.config.DSCP}, nil)
			twin := forwarder.Gateway()
			must(t, twin.AddPeer(testPeers[0]), twin.AddPeer(testPeers[1]))

			rng, now, seen := rand.New(rand.NewPCG(1, uint64(rate))), boot, map[string]int{}
			for i := range 60_000 {
				now += pause(rng, rate.TimeFor(20))
				flow, peer := testFlow(rng.IntN(8)), testPeers[rng.IntN(2)]
				s := shape{flow: flow, size: rng.IntN(1500), dscp: 46, ttl: 64, ecn: ecn.Codepoint(rng.IntN(4)), extensions: rng.IntN(4), fragment: rng.IntN(4) == 0}
				s.later, s.id, s.length = rng.IntN(2) == 0, uint16(rng.IntN(4)*512), uint16(rng.IntN(3000))
				e := at(now)
				switch rng.IntN(20) {
				case 0, 2, 3:
					s.dscp = uint8(rng.IntN(2) * 10)
				case 1:
					s.flow.Protocol, e.in = iphdr.RSVP, rng.IntN(2) // the gateway's own, or another's
				}
				program, in, out := "loadgate_enter", e.in, ethernet.Index
				if rng.IntN(2) == 0 && s.flow.Protocol != iphdr.RSVP {
					program, in, out = "loadgate_leave", ethernet.Index, 1
				}
				want := s.bytes()
				got := run(t, loaded, program, want, e)
				// A Path that has slipped past a dead daemon cannot reach the twin, which is part of that daemon.
				h, _ := iphdr.Parse(want)
				slipped := h.Protocol == iphdr.RSVP && in != datapath.Local && (want[0]>>4 == 4 && s.extensions > 0 || want[0]>>4 == 6 && want[6] == 0)
				if slipped || forwarder.Judge(now, want, in, out) == datapath.Dropped {
					want = nil
				}
				if !bytes.Equal(got, want) {
					t.Fatalf("packet %d, %s, %+v: got %s, want %s\n%.60x\n%.60x", i, program, s, ecnOf(got), ecnOf(want), got, want)
				}
				seen[program+" "+ecnOf(got)]++
				if s.fragment && s.later && program == "loadgate_enter" && s.ecn == ecn.NotECT && ecnOf(got) == ecn.ECT0.String() {
					seen["followed"]++
				}
				if i%50 == 0 {
					if flow == testFlow(3) {
						flow.Src = netip.AddrPortFrom(flow.Src.Addr(), 0)
					}
					signal(t, rng, now, rate, flow, peer, kernel, twin)
				}
			}
			if got, want := kernel.edgeCounters(), forwarder.Edge(); got != want || min(got.DroppedCE, got.Fragments) == 0 || seen["followed"] == 0 {
				t.Errorf("the counts are %+v, want %+v; %d fragments have followed their first", got, want, seen["followed"])
			}
			for _, outcome := range []string{"dropped", ecn.NotECT.String(), ecn.ECT0.String()} {
				if seen["loadgate_enter "+outcome] < 1000 {
					t.Errorf("too few packets were %s: %v", outcome, seen)
				}
			}
		})
	}
}

// signal does one random thing to both tables, and compares what they report.
func signal(t *testing.T, rng *rand.Rand, now time.Duration, rate units.Rate, flow rsvp.Flow, peer netip.Addr, kernel, twin lcg.Datapath) {
	t.Helper()
	// Flows 0 and 2 share a bucket.
	flows := []rsvp.Flow{flow}
	if flow == testFlow(0) || flow == testFlow(2) {
		flows = []rsvp.Flow{testFlow(0), testFlow(2)}
	}
	spec := atbr.Spec{Rate: rate, Depth: []units.Size{1500, 4000, 20_000, units.GB}[rng.IntN(4)], MinUnit: units.Size(rng.IntN(2) * 300), MaxPacket: units.Size(rng.IntN(2) * 1400)}
	action, scale := rng.IntN(12), 1+float64(rng.IntN(12))/4
	blocked, gain := rng.IntN(4) == 0, math.Pow(10, -3*rng.Float64())
	var errs [2]error
	for i, d := range []lcg.Datapath{kernel, twin} {
		switch action {
		case 0, 1, 2:
			errs[i] = d.Police(now, flows, peer, spec)
		case 3:
			d.Unpolice(flows)
		case 4, 5:
			errs[i] = d.Watch(flow, peer)
		case 6:
			d.Unwatch(flow)
		case 7:
			d.Tune(peer, lcg.Tuning{Scale: scale, Gain: gain})
		case 8:
			errs[i] = d.Block(flow, blocked)
		default:
			d.Observe(now, peer, 100, ecn.Codepoint(action-8))
		}
	}
	if (errs[0] == nil) != (errs[1] == nil) || errs[0] != nil && !errors.Is(errs[0], rsvp.ErrTableFull) {
		t.Fatalf("action %d: got %v, want %v", action, errs[0], errs[1])
	}
	if got, want := kernel.Usage(flow), twin.Usage(flow); got != want {
		t.Fatalf("usage of %v: got %+v, want %+v", flow, got, want)
	}
	got, want := kernel.Sample(now, peer), twin.Sample(now, peer)
	if math.Abs(got.Level-want.Level) < 1e-5 { // the one figure in fixed point
		got.Level = want.Level
	}
	if got != want {
		t.Fatalf("sample of %v: got %+v, want %+v", peer, got, want)
	}
}

func TestGSOCountsAsItsSegments(t *testing.T) {
	// The headers of UDP and TCP, over IPv4 and IPv6.
	for n, headers := range []int{28, 48, 40, 60} {
		table, loaded := testTable(t, func(*lcg.Config) {})
		flow, wire := testFlow(n), units.Size(2500+3*headers)
		must(t, table.Watch(flow, testPeers[0]),
			table.Police(0, []rsvp.Flow{flow}, testPeers[0], atbr.Spec{Rate: units.Kbit, Depth: 2*wire - 1, MaxPacket: units.Size(1000 + headers)}))
		e := at(boot)
		e.gsoSize = 1000
		for _, want := range []ecn.Codepoint{ecn.ECT0, ecn.NotECT} {
			if got := ecnOf(run(t, loaded, "loadgate_enter", shape{flow: flow, size: headers + 2500}.bytes(), e)); got != want.String() {
				t.Errorf("%v: got %s, want %v", flow, got, want)
			}
		}
		run(t, loaded, "loadgate_leave", shape{flow: flow, size: headers + 2500, ecn: ecn.CE}.bytes(), e)
		if got := table.Sample(0, testPeers[0]); got.Packets != 3 || got.Marks != 3 || got.Bytes != wire {
			t.Errorf("%v: got %+v, want 3 marked packets of %v", flow, got, wire)
		}
	}
}

func TestTagsPaddingAndBrokenHeaders(t *testing.T) {
	table, loaded := testTable(t, func(*lcg.Config) {})
	must(t, table.Watch(testFlow(0), testPeers[0]))
	packet, e := shape{flow: testFlow(0), ecn: ecn.CE}.bytes(), at(boot)

	e.tags = 1
	for _, program := range []string{"loadgate_enter", "loadgate_leave"} {
		if got := run(t, loaded, program, packet, e); !bytes.Equal(got, packet) {
			t.Errorf("%s has made a tagged frame %s", program, ecnOf(got))
		}
	}
	e.tags, e.padding = 0, 6
	run(t, loaded, "loadgate_leave", packet, e)
	if got := table.Sample(0, testPeers[0]); got.Packets != 1 || int(got.Bytes) != len(packet) {
		t.Errorf("a padded frame counts as %+v", got)
	}
	for _, first := range []byte{0x44, 0x4f, 0x55} {
		broken := shape{flow: testFlow(0)}.bytes()
		broken[0] = first
		if run(t, loaded, "loadgate_enter", broken, at(boot)) != nil {
			t.Errorf("a packet that begins with %#x enters", first)
		}
	}
}
