package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// olderLBM marks as lbm does, but fills in no gauge.
type olderLBM struct{ dqm.LBM }

func init() {
	aqm.Register("older", func(link aqm.Link) aqm.Marker { return &olderLBM{*dqm.NewLBM(link)} })
}

// twoIngresses has default settings, and lacks only its traffic.
const twoIngresses = `
duration = "30s"
hosts = ["a", "c", "b"]
gateways = ["in1", "in2", "out"]
wires = [["a", "in1", "core"], ["c", "in2", "core"], ["out", "b"]]
link.neck = { from = "core", to = "out", rate = "10Mbit", delay = "2ms", aqm = "lbm" }
`

// toB is a class of traffic from a host.
func toB(name, from, keys string, args ...any) string {
	return fmt.Sprintf(`traffic.%s={from = %q, to = "b", %s}`, name, from, fmt.Sprintf(keys, args...))
}

const overload = `rate = "80kbit", every = "80ms", arrivals = "poisson", hold = "20s", holding = "exponential"`

func (s summary) wantAdmitted(name string, least, most uint64) {
	s.t.Helper()
	if got := s.traffic(name).Admitted; got < least || got > most {
		s.t.Errorf("%d flows of %s were admitted; want %d to %d", got, name, least, most)
	}
}

func (s summary) wantUnharmed(names ...string) {
	s.t.Helper()
	for _, name := range names {
		if got := s.traffic(name); got.Sent == 0 || got.Received != got.Sent || got.Terminated > 0 {
			s.t.Errorf("%s has lost %d of %d packets, and %d flows", name, got.Sent-got.Received, got.Sent, got.Terminated)
		}
	}
}

func TestARequestIsJudgedByItsSize(t *testing.T) {
	for _, c := range []struct {
		keys     string
		admitted uint64
	}{
		{`rate = "8Mbit"`, 0}, {`rate = "4Mbit"`, 0}, {`rate = "3.5Mbit"`, 1},
		{`rate = "3Mbit", reserve = "8kbit", burst = "1GB"`, 0}, {`rate = "100kbit", burst = "60kB"`, 0}, {`rate = "100kbit", burst = "30kB"`, 1},
	} {
		for _, from := range []string{"a", "c"} { // the second has not heard of the link before
			t.Run(from+" "+c.keys, func(t *testing.T) {
				s := run(t, twoIngresses, "duration=8s", toB("voice", "a", `rate = "80kbit", count = 70, every = "50ms"`),
					toB("camera", from, `packet = 1200, start = "5s", %s`, c.keys))
				s.wantAdmitted("camera", c.admitted, c.admitted)
				s.wantUnharmed("voice")
			})
		}
	}
	run(t, twoIngresses, toB("camera", "a", `rate = "9Mbit", packet = 1200`)).wantUnharmed("camera")
	run(t, twoIngresses, toB("camera", "a", `rate = "11Mbit", packet = 1200`)).wantAdmitted("camera", 0, 0)
}

func TestOfTwoLargeRequestsAtOneMomentOneIsAdmitted(t *testing.T) {
	for _, delay := range []string{"0s", "100ms"} {
		s := run(t, twoIngresses, "duration=5s", "link.neck.delay="+delay, toB("first", "a", `rate = "6Mbit", packet = 1200`), toB("second", "c", `rate = "6Mbit", packet = 1200`))
		if admitted := s.traffic("first").Admitted + s.traffic("second").Admitted; admitted != 1 || s.link("neck").Dropped > 0 {
			t.Errorf("with a delay of %s, %d were admitted, and %v was dropped", delay, admitted, s.link("neck").Dropped)
		}
	}
}

// row joins core and out by links of these rates and schemes, of which the third is the neck.
func row(links ...string) (set []string) {
	nodes := []string{"core", "n1", "n2", "n3", "n4", "n5"}[:len(links)]
	nodes = append(nodes, "out")
	for i, link := range links {
		rate, scheme, _ := strings.Cut(link, " ")
		set = append(set, fmt.Sprintf(`link.%s={from = %q, to = %q, rate = %q, aqm = %q}`, []string{"l1", "l2", "neck", "l4", "l5"}[i], nodes[i], nodes[i+1], rate, scheme))
	}
	return set
}

func TestOneNarrowLinkAmongFiveHoldsTheThreshold(t *testing.T) {
	// The narrow one may be an older node's, which only marks.
	for _, scheme := range []string{"lbm", "older"} {
		s := run(t, twoIngresses, append(row("100Mbit lbm", "100Mbit lbm", "10Mbit "+scheme, "100Mbit lbm", "100Mbit lbm"), "warmup=15s", toB("voice", "a", overload))...)
		near(t, "load with "+scheme, s.link("neck").ReservedLoad, 0.8, 0.03)
		s.wantUnharmed("voice")
	}
}

func TestWithNoReadingMarksDecide(t *testing.T) {
	s := run(t, twoIngresses, "link.neck.aqm=older", "warmup=15s", toB("voice", "a", overload))
	near(t, "load", s.link("neck").ReservedLoad, 0.78, 0.04)
	s.wantUnharmed("voice")
}

func TestANewPeersFirstRequestRestsOnManyMarks(t *testing.T) {
	// At load 0.9 a third of the packets pass unmarked, and so would a lone Path.
	for seed := range 20 {
		s := run(t, twoIngresses, "link.neck.aqm=older", "duration=4s", fmt.Sprint("seed=", seed),
			toB("camera", "a", `rate = "9Mbit", packet = 1200`), toB("call", "c", `rate = "80kbit", start = "2s"`))
		s.wantAdmitted("camera", 1, 1)
		s.wantAdmitted("call", 0, 0)
	}
}

func TestSilentSourcesHaveRoomToWake(t *testing.T) {
	const seeds = 10
	var load, loss float64
	for seed := range seeds {
		s := run(t, twoIngresses, "duration=90s", "warmup=30s", fmt.Sprint("seed=", 1+seed),
			toB("cams", "a", `source = "onoff", on = "5s", off = "15s", rate = "1Mbit", packet = 1200, every = "500ms"`))
		load, loss = load+s.link("neck").ReservedLoad/seeds, loss+s.traffic("cams").Loss/seeds
	}
	if load <= 0.4 || loss >= 0.001 {
		t.Errorf("load %.3f and loss %.2g; want above 0.4 and under 0.001", load, loss)
	}
}

func TestAnotherIngressLeavesSilentSourcesTheirRoom(t *testing.T) {
	s := run(t, twoIngresses, "duration=60s", toB("cams", "a", `source = "onoff", on = "10s", off = "20s", rate = "2Mbit", packet = 1200, count = 3`),
		toB("voice", "c", overload+`, start = "1s"`))
	s.wantAdmitted("cams", 3, 3)
	s.wantUnharmed("cams", "voice")
}

func TestACrowdOnAFastLink(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes millions of packets")
	}
	// Marks alone let a crowd in by steps.
	for setting, least := range map[string]float64{"link.neck.aqm=lbm": 0.78, "link.neck.aqm=older": 0.5, "control.path_load=average": 0.5} {
		s := run(t, twoIngresses, "duration=5s", "warmup=4s", "link.neck.rate=1Gbit", "link.neck.delay=10ms", setting,
			toB("base", "a", `rate = "2Mbit", packet = 500, every = "10ms", count = 200`),
			toB("burst", "a", `rate = "2Mbit", packet = 500, start = "3s", count = 600, every = "50us"`))
		near(t, "load with "+setting, s.link("neck").ReservedLoad, (0.84+least)/2, (0.84-least)/2)
		s.wantUnharmed("base", "burst")
	}
}

func TestFiftyCallsStartWithinASecond(t *testing.T) {
	for _, delay := range []string{"0s", "20ms", "100ms"} {
		s := run(t, twoIngresses, "duration=3s", "link.neck.delay="+delay, toB("voice", "a", `rate = "80kbit", count = 50`))
		s.wantAdmitted("voice", 50, 50)
		near(t, "longest set-up with a delay of "+delay, s.traffic("voice").Setup.Max, 0, 1000)
	}
}

func TestSignallingOf256Pairs(t *testing.T) {
	var hosts, gateways, wires, set []string
	for i := range 16 {
		hosts, gateways = append(hosts, fmt.Sprintf("'a%d', 'b%[1]d'", i)), append(gateways, fmt.Sprintf("'in%d', 'out%[1]d'", i))
		wires = append(wires, fmt.Sprintf("['a%d', 'in%[1]d', 'west'], ['east', 'out%[1]d', 'b%[1]d']", i))
	}
	text := fmt.Sprintf("duration = '130s'\nhosts = [%s]\ngateways = [%s]\nwires = [%s]\nlink.neck = {from = 'west', to = 'east', rate = '10Mbit', aqm = 'lbm'}\n",
		strings.Join(hosts, ","), strings.Join(gateways, ","), strings.Join(wires, ","))
	for name, keys := range map[string]string{"with calls": "", "idle again": `, hold = "5s"`} {
		set = set[:0]
		for pair := range 256 {
			set = append(set, fmt.Sprintf(`traffic.p%d={from = "a%d", to = "b%d", rate = "8kbit", start = "%dms"%s}`, pair, pair/16, pair%16, 10*pair, keys))
		}
		s := run(t, text, append(set, "warmup=10s")...)
		signalling := s.link("neck").ReservedLoad
		for _, class := range s.Traffic {
			signalling -= float64(class.GoodputBps) / 10e6
		}
		near(t, "signalling, "+name, signalling, 0.015, 0.015)
	}
}

func TestTheFullestOfEqualPathsCounts(t *testing.T) {
	for name, fork := range map[string]string{"in the core": "core", "at the ingress": "in1"} {
		wires := map[string]string{"core": `["a", "in1", "core"], `, "in1": `["a", "in1"], `}[fork]
		s := run(t, `
duration = "40s"
warmup = "20s"
multipath = true
hosts = ["a", "b"]
gateways = ["in1", "out"]
wires = [`+wires+`["upper", "join"], ["lower", "join"], ["join", "out", "b"]]
link.wide = { from = "`+fork+`", to = "lower", rate = "50Mbit", aqm = "lbm" }
link.x-narrow = { from = "`+fork+`", to = "upper", rate = "4Mbit", aqm = "lbm" }
`, toB("voice", "a", overload))
		near(t, "load of the narrow path, divided "+name, s.link("x-narrow").ReservedLoad, 0.78, 0.05)
		s.wantUnharmed("voice")
	}
}

// failure brings the calls of c onto the link that those of a are on.
const failure = `
duration = "30s"
hosts = ["a", "c", "b"]
gateways = ["in1", "in2", "out"]
wires = [["a", "in1", "north"], ["c", "in2", "south"], ["north", "south"], ["east", "out", "b"]]
link.lost = { from = "south", to = "east", rate = "10Mbit", delay = "10ms", aqm = "lbm" }
link.left = { from = "north", to = "east", rate = "10Mbit", delay = "10ms", aqm = "lbm" }
event.failure = { at = "20s", link = "lost", state = "down" }
traffic.old = { from = "a", to = "b", rate = "80kbit", count = 80, every = "20ms" }
traffic.moved = { from = "c", to = "b", rate = "80kbit", count = 80, every = "20ms" }
`

func TestTheLastResort(t *testing.T) {
	r, err := Run(t.Context(), load(t, failure, "sample_every=1s"), func(result.Progress) {})
	if err != nil {
		t.Fatal(err)
	}
	s, later := summary{t, r.Summary}, slices.Index(r.Series.Values(result.Time), 26)
	near(t, "load from 5 s after the failure on", slices.Max(r.Series.Values("link.left.reserved_load")[later:]), 0.95, 0.03)
	near(t, "moved flows that were ended", float64(s.traffic("moved").Terminated), 42, 4)
	near(t, "flows that were there first, and were ended", float64(s.traffic("old").Terminated), 0, 0)
	run(t, failure, "warmup=23s").wantUnharmed("old", "moved")

	for _, setting := range []string{"control.last_resort=false", "control.admission=all", "control.path_load=bottleneck"} {
		if s := run(t, failure, setting); s.traffic("moved").Terminated+s.traffic("old").Terminated > 0 || s.link("left").Dropped == 0 {
			t.Errorf("with %s, flows are ended, or the link is not overloaded", setting)
		}
	}
}

func TestWhenALinkSlowsTheNewestFlowsGo(t *testing.T) {
	s := run(t, twoIngresses, `event.slower={at = "20s", link = "neck", rate = "6Mbit"}`,
		toB("old", "a", `rate = "80kbit", count = 50`), toB("new", "c", `rate = "3Mbit", packet = 1200, start = "19s"`))
	if s.traffic("new").Terminated != 1 || s.traffic("old").Terminated != 0 {
		t.Errorf("%d new and %d old flows were ended", s.traffic("new").Terminated, s.traffic("old").Terminated)
	}
}

func TestLostGaugesDoNoHarm(t *testing.T) {
	s := run(t, twoIngresses, "link.neck.loss=0.1", "duration=60s", "warmup=20s", toB("voice", "a", overload),
		toB("crowd", "c", `rate = "400kbit", packet = 1200, count = 40, start = "5s", hold = "10s"`))
	near(t, "load", s.link("neck").ReservedLoad, 0.77, 0.05)
	near(t, "dropped", s.link("neck").Dropped, 0, 0)
}

func TestABurstOfBestEffortLeavesRoom(t *testing.T) {
	run(t, twoIngresses, "duration=20s", toB("voice", "a", `rate = "80kbit", count = 10`),
		toB("bursts", "c", `admit = "none", rate = "500Mbit", packet = 1400, every = "1s", hold = "2ms", start = "1s"`)).wantUnharmed("voice")
}
