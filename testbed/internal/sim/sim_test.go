package sim

import (
	"fmt"
	"math"
	"testing"

	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/scenarios"
)

// oneLink is a scenario that lacks only the keys of its traffic.
const oneLink = `
duration = "100s"
warmup = "20s"
hosts = ["a", "b"]
link.l = { from = "a", to = "b", rate = "10Mbit", buffer = "100kB" }
traffic.t = { from = "a", to = "b", admit = "none" }
`

func load(t testing.TB, nameOrText string, set ...string) *scenario.Scenario {
	t.Helper()
	text, builtIn := scenarios.Text(nameOrText)
	if !builtIn {
		text = []byte(nameOrText)
	}
	doc, err := tomlfile.Parse("test", text)
	for _, assignment := range set {
		if err == nil {
			err = doc.Set(assignment)
		}
	}
	var s *scenario.Scenario
	if err == nil {
		s, err = scenario.Decode(doc)
	}
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// summary fails its test when it is asked for a name that it lacks.
type summary struct {
	t testing.TB
	result.Summary
}

func (s summary) link(name string) result.Link { return testenv.Named(s.t, s.Links, name) }

func (s summary) traffic(name string) result.Traffic { return testenv.Named(s.t, s.Traffic, name) }

func run(t testing.TB, nameOrText string, set ...string) summary {
	t.Helper()
	r, err := Run(t.Context(), load(t, nameOrText, set...), func(result.Progress) {})
	if err != nil {
		t.Fatal(err)
	}
	return summary{t, r.Summary}
}

var near = testenv.Near

func TestAGrowingQueueAddsNoGoodput(t *testing.T) {
	s := run(t, oneLink, "duration=2s", "warmup=1s", "link.l.buffer=10MB", "traffic.t.rate=15Mbit")
	near(t, "Mbit/s", float64(s.traffic("t").GoodputBps)/1e6, 10, 0.01)
	near(t, "loss", s.traffic("t").Loss, 0, 0)
}

func TestDropTailIsMD1(t *testing.T) {
	const service = 0.8 // ms
	for _, load := range []float64{0.3, 0.5, 0.8} {
		s := run(t, oneLink, "duration=5000s", "link.l.buffer=10MB", "traffic.t.source=gamma", "traffic.t.packet=1000", fmt.Sprintf("traffic.t.rate=%gMbit", 10*load))
		wait := load / (2 * (1 - load)) * service // Pollaczek and Khinchine
		near(t, "wait", s.link("l").Queue.Mean, wait, 0.02*wait)
		near(t, "delay less transmission", s.traffic("t").Delay.Mean-service, wait, 0.02*wait)
	}
}

func TestThresholdIsHeld(t *testing.T) {
	for _, name := range []string{"voice", "two-ingresses", "both-ways", "three-hops"} {
		for _, threshold := range []float64{0.5, 0.8, 0.95} {
			s := run(t, name, fmt.Sprint("control.threshold=", threshold))
			for link, figures := range s.Links {
				near(t, name+" "+link, figures.ReservedLoad, threshold, 0.03)
			}
			for class, figures := range s.Traffic {
				if class != "background" && figures.Loss > 0 || figures.ReceivedECN > 0 {
					t.Errorf("%s %s: %+v", name, class, figures)
				}
			}
		}
	}
}

func TestHopsThatDoNotMarkHideLoad(t *testing.T) {
	// Eq. 3 shares one link's marks among two hops: 1 - (1 - m(0.8))² = m(0.907).
	idleHop := `wires=[["alice", "in", "idle", "core"], ["out", "bob"]]`
	near(t, "average", run(t, "voice", idleHop, "control.path_load=average").link("bottleneck").ReservedLoad, 0.907, 0.02)
	near(t, "gauge", run(t, "voice", idleHop).link("bottleneck").ReservedLoad, 0.8, 0.02)
	near(t, "bottleneck", run(t, "voice", idleHop, "control.path_load=bottleneck").link("bottleneck").ReservedLoad, 0.8, 0.02)
}

func TestSignallingCrossesTheLinks(t *testing.T) {
	s := run(t, "demo", "warmup=0s", "traffic.voice.count=1", "link.bottleneck.delay=40ms", "control.path_load=average")
	near(t, "set-up time", s.traffic("voice").Setup.Mean, 80+0.224, 1e-6) // a Path of 112 bytes at 4 Mbit/s
	s = run(t, "demo", "warmup=0s", "traffic.voice.count=1", "link.bottleneck.loss=1")
	if got := s.traffic("voice"); got.Unanswered != 1 || got.Blocking != 1 {
		t.Errorf("over a dead link: %+v", got)
	}
}

func TestTCP(t *testing.T) {
	tcp := func(set ...string) summary {
		return run(t, oneLink, append([]string{"traffic.t.source=tcp", "link.l.delay=20ms"}, set...)...)
	}
	// A buffer of more than a round trip keeps the link full.
	near(t, "goodput of one flow", float64(tcp().traffic("t").GoodputBps), 10e6, 0.01*10e6)

	marked := tcp("link.l.aqm=pi", "traffic.t.count=5")
	if l := marked.link("l"); l.Dropped > 0 || l.Marked == 0 || l.Utilisation < 0.9 {
		t.Errorf("marks alone should steer ECN flows: %+v", l)
	}

	// Mathis et al., Table 1: under random loss 1.31 segments a round trip over √p, if the window grows by one in each.
	// Ours does, since it counts bytes and not acknowledgements (RFC 3465). Timeouts, which they leave out, cost a little.
	lossy := tcp("link.l.rate=1Gbit", "link.l.loss=0.002", "duration=2000s").traffic("t")
	want := 1.31 * 1500 * 8 / 0.04 / math.Sqrt(0.002)
	near(t, "goodput under random loss", float64(lossy.GoodputBps), want, 0.1*want)
	near(t, "loss", lossy.Loss, 0.002, 0.0002)

	// The handshake and two rounds of slow start, with 10 and then 15 segments.
	short := tcp("warmup=0s", "link.l.rate=1Gbit", "traffic.t.size=36500").traffic("t")
	near(t, "time of a short transfer", short.Transfer.Mean, 120, 1)

	harsh := tcp("warmup=0s", "duration=3000s", "link.l.loss=0.1", "traffic.t.size=50kB", "traffic.t.count=100").traffic("t")
	near(t, "transfers completed at 10% loss", float64(harsh.Transfers), 100, 0)
}

func TestTCPLosesWhatTheLinkDrops(t *testing.T) {
	s := run(t, oneLink, "link.l.delay=20ms", "link.l.buffer=32kB", "traffic.t.source=tcp", "traffic.t.size=100kB", "traffic.t.arrivals=poisson", "traffic.t.every=100ms")
	near(t, "loss", s.traffic("t").Loss, s.link("l").Dropped, 0.005)
	if got := s.traffic("t"); got.Resent <= got.Sent-got.Received {
		t.Errorf("it sends again more than it has lost, but: %+v", got)
	}
}

func TestBuffersInPacketsAndTime(t *testing.T) {
	// A packet of 250 bytes takes 0.2 ms, and one is being sent.
	for buffer, longest := range map[string]float64{"10p": 2, "10 packets": 2, "30ms": 30, "5kB": 4} {
		s := run(t, oneLink, "duration=21s", "traffic.t.packet=250", "traffic.t.rate=13Mbit", "link.l.buffer="+buffer)
		near(t, buffer, s.link("l").Queue.Max, longest, 0.1)
	}
}

func TestALinkWithOnlyADelay(t *testing.T) {
	s := run(t, oneLink, "link.l.to=r", `link.far={from="r", to="b", delay="30ms", loss=0.1}`, "traffic.t.packet=250", "traffic.t.rate=1Mbit")
	near(t, "delay", s.traffic("t").Delay.Mean, 30.2, 1e-6)
	near(t, "loss", s.traffic("t").Loss, 0.1, 0.005)
	near(t, "links with figures", float64(len(s.Links)), 1, 0)
}

func TestSignallingDoesNotLiftTheLevelOfPCNMarking(t *testing.T) {
	marked := func(set ...string) float64 {
		return run(t, "pcn-marking", append(set, "duration=210s")...).link("metered").Marked
	}
	near(t, "level at 98 flows", marked(), marked("gateways=[]", "traffic.voice.admit=none", "traffic.voice.ecn=true"), 0.01)
}
