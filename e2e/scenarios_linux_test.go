package e2e

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/testbed"
)

type thresholdCase struct {
	scenario  string
	threshold float64
	classes   []string
}

func TestThresholdIsHeld(t *testing.T) {
	holdThresholds(t, thresholdCase{"two-ingresses", 0.8, []string{"alice", "carol"}})
}

func TestLongThresholdIsHeld(t *testing.T) {
	testenv.Long(t)
	voice, twoWays := []string{"voice"}, []string{"eastward", "westward"}
	holdThresholds(t, []thresholdCase{
		{"voice", 0.5, voice}, {"voice", 0.8, voice}, {"voice", 0.95, voice}, {"both-ways", 0.5, twoWays}, {"both-ways", 0.8, twoWays}, {"three-hops", 0.8, voice},
	}...)
}

func holdThresholds(t *testing.T, cases ...thresholdCase) {
	for _, c := range cases {
		t.Run(fmt.Sprint(c.scenario, "/", c.threshold), func(t *testing.T) {
			var mu sync.Mutex
			loads := map[string]float64{}
			t.Cleanup(func() {
				if len(loads) == 2 {
					near(t, "reserved load on bpf less that on nfqueue", loads["bpf"]-loads["nfqueue"], 0, 0.03)
				}
			})
			onRealPackets(t, func(t *trial, flags ...string) {
				s, _ := lab(t, "loadgate", c.scenario, slices.Concat(flags, shortened(c.classes...), set(fmt.Sprint("control.threshold=", c.threshold)))...)
				mu.Lock()
				defer mu.Unlock()
				links := slices.Sorted(maps.Keys(s.all.Links))
				loads[s.all.Datapath] = s.link(links[0]).ReservedLoad
				for _, name := range links {
					near(t, "reserved load on "+name, s.link(name).ReservedLoad, c.threshold, 0.04)
				}
				for _, class := range c.classes {
					near(t, "loss of "+class, s.traffic(class).Loss, 0, 0.001)
					near(t, "marks seen by the receiver of "+class, float64(s.traffic(class).ReceivedECN), 0, 0)
				}
			})
		})
	}
}

func TestLongGigabit(t *testing.T) {
	testenv.Long(t)
	testenv.Root(t)
	measure(t, func(t *trial) {
		s, _ := lab(t, "loadgate", "gigabit", append(shortened(), "--engine", "netns")...)
		near(t, "reserved load", s.link("bottleneck").ReservedLoad, 0.8, 0.04)
		for _, class := range []string{"alice", "carol"} {
			if s.traffic(class).Sent == 0 {
				t.Errorf("%s has sent nothing", class)
			}
			near(t, "loss of "+class, s.traffic(class).Loss, 0, 0.001)
		}
		if s.all.Datapath != "bpf" {
			t.Errorf("root gets the data path %s", s.all.Datapath)
		}
	})
}

func TestLongWithoutAdmissionCallsLoseHeavily(t *testing.T) {
	testenv.Long(t)
	onRealPackets(t, func(t *trial, flags ...string) {
		s, _ := lab(t, "loadgate", "voice", slices.Concat(flags, shortened("voice"), set("control.admission=all"))...)
		t.Log("loss:", s.traffic("voice").Loss)
		if loss := s.traffic("voice").Loss; loss < 0.1 {
			t.Errorf("loss is only %v", loss)
		}
		near(t, "utilisation", s.link("bottleneck").Utilisation, 1, 0.02)
	})
}

func TestPolicing(t *testing.T) {
	for name, c := range map[string]struct {
		args                  []string
		reserved, utilisation float64
	}{
		"twice its reservation": {oneFlow(`rate="2Mbit", reserve="1Mbit"`), 0.1, 0.2},
		"with excess dropped":   {append(oneFlow(`rate="2Mbit", reserve="1Mbit"`), set("control.excess=drop")...), 0.1, 0.1},
		"unreserved but ECT":    {oneFlow(`rate="2Mbit", admit="none", ecn=true`), 0, 0.2},
		"in a class":            {append(oneFlow(`rate="2Mbit", reserve="1Mbit"`), set("control.dscp=46")...), 0.1, 0.2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			wantPoliced(t, c.args, c.reserved, c.utilisation)
		})
	}
}

// It fills its link, and so runs alone.
func TestLongPolicingOfTCP(t *testing.T) {
	testenv.Long(t)
	wantPoliced(t, append(oneFlow(`source="tcp", reserve="1Mbit", ecn=false`), set("link.bottleneck.aqm=droptail")...), 0.1, 1)
}

func wantPoliced(t *testing.T, args []string, reserved, utilisation float64) {
	onRealPackets(t, func(t *trial, flags ...string) {
		s, _ := lab(t, "loadgate", "voice", slices.Concat(flags, args)...)
		near(t, "reserved load", s.link("bottleneck").ReservedLoad, reserved, 0.03*reserved)
		near(t, "utilisation", s.link("bottleneck").Utilisation, utilisation, 0.03*utilisation)
		near(t, "goodput", float64(s.traffic("flow").GoodputBps)/10e6, utilisation, 0.03*utilisation)
		near(t, "ECN bits at the receiver", float64(s.traffic("flow").ReceivedECN), 0, 0)
	})
}

// This also shows that a receiver would notice marks, if there were any.
func TestLinkDelayAndLoss(t *testing.T) {
	onRealPackets(t, func(t *trial, flags ...string) {
		s, _ := lab(t, "loadgate", "voice", slices.Concat(flags, oneFlow(`rate="2Mbit", admit="none", ecn=true`),
			set("gateways=[]", "link.bottleneck.delay=50ms", "link.bottleneck.loss=0.1"))...)
		flow := s.traffic("flow")
		near(t, "loss", flow.Loss, 0.1, 0.015)
		near(t, "delay", flow.Delay.Mean, 52, 2) // it can only be late
		near(t, "packets with ECN bits", float64(flow.ReceivedECN), float64(flow.Received), 0)
	})
}

func TestTsharkReadsTheCapture(t *testing.T) {
	t.Parallel()
	tshark := testenv.Tool(t, "tshark")
	onRealPackets(t, func(t *trial, flags ...string) {
		// Calls come and go, some are refused, and then all falls quiet.
		_, dir := lab(t, "loadgate", "demo", slices.Concat(flags, []string{"--pcap"},
			set("duration=7s", "warmup=0s", "control.threshold=0.2", "control.surge_guard=false", "traffic.voice.stop=5s", "traffic.voice.hold=3s"))...)
		read := func(args ...string) string {
			options := []string{"-r", filepath.Join(dir, "bottleneck.pcap"), "-o", "ip.check_checksum:true", "-o", "udp.check_checksum:true"}
			return string(output(t, exec.Command(tshark, append(options, args...)...)))
		}
		// Load is not about a session, and tshark warns of any message without one.
		const warned = `_ws.expert.severity >= warning && !(rsvp.msg == 126 && _ws.expert.message === "Unknown session type")`
		if bad := read("-Y", `_ws.malformed || (`+warned+`) || ip.checksum.status != 1 || udp.checksum.status != 1`); bad != "" {
			t.Errorf("tshark objects to:\n%.2000s", bad)
		}
		if read("-c", "100000", "-Y", "udp && ip.dsfield.ecn == 3") == "" {
			t.Errorf("no data packet is marked")
		}
		decoded := read("-Y", "rsvp", "-O", "rsvp")
		if messages := strings.Count(decoded, "Message Checksum:"); messages != strings.Count(decoded, "[correct]") {
			t.Errorf("of %d RSVP checksums, %d are correct", messages, strings.Count(decoded, "[correct]"))
		}
		for _, want := range []string{
			"PATH Message", "RESV Message", "PATH ERROR Message", "RESV ERROR Message", "PATH TEAR Message", "RESV TEAR Message",
			"CONFIRM Message", "(126)", "Token bucket rate: 10000", "Requested bandwidth unavailable", "(32473)",
		} {
			if !strings.Contains(decoded, want) {
				t.Errorf("tshark shows no %q", want)
			}
		}
	})
}

func TestLongEnginesAgree(t *testing.T) {
	testenv.Long(t)
	schemes := []string{"lbm", "vq"}
	if *full { // under these the load swings, and a short run holds only the first swing
		schemes = append(schemes, "red", "avq")
	}
	for _, scheme := range schemes {
		t.Run(scheme, func(t *testing.T) {
			onRealPackets(t, func(t *trial, flags ...string) {
				args := set("link.bottleneck.aqm=" + scheme)
				if !*full {
					args = append(args, set("duration=20s", "warmup=6s", "traffic.voice.every=40ms")...)
				}
				actual, _ := lab(t, "loadgate", "compare", slices.Concat(flags, args)...)
				simulated, _ := lab(t, "loadgate", "compare", append(args, "--engine", "sim")...)
				near(t, "utilisation", actual.link("bottleneck").Utilisation, simulated.link("bottleneck").Utilisation, 0.05)
				near(t, "blocking", actual.traffic("voice").Blocking, simulated.traffic("voice").Blocking, 0.05)
			})
		})
	}
}

func TestLongEverySourceRunsOnRealPackets(t *testing.T) {
	testenv.Long(t)
	onRealPackets(t, func(t *trial, flags ...string) {
		trace := filepath.Join(t.TempDir(), "trace.csv")
		if err := os.WriteFile(trace, []byte("time,size\n0,1000\n0.01,100\n0.03,700\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		args := set("duration=8s", "warmup=0s", "traffic.bulk.count=1", `link.bottleneck.aqm={scheme="red", packet=1500}`)
		for name, keys := range map[string]string{
			"gamma": `rate="200kbit"`, "onoff": `rate="200kbit"`, "pareto": `rate="200kbit"`, "trace": fmt.Sprintf("trace=%q", trace),
		} {
			args = append(args, set(fmt.Sprintf(`traffic.%s={from="server", to="client", admit="none", source=%[1]q, %s}`, name, keys))...)
		}
		actual, _ := lab(t, "loadgate", "tcp", slices.Concat(flags, args)...)
		simulated, _ := lab(t, "loadgate", "tcp", append(args, "--engine", "sim")...)
		for _, name := range []string{"gamma", "onoff", "pareto", "trace"} {
			want := float64(simulated.traffic(name).Sent)
			near(t, "packets of "+name, float64(actual.traffic(name).Sent), want, 0.02*want) // the same draws
		}
		for _, name := range []string{"files", "web"} {
			want := float64(simulated.traffic(name).Transfers)
			near(t, "transfers of "+name, float64(actual.traffic(name).Transfers), want, 0.25*want)
		}
		if link := actual.link("bottleneck"); link.Marks["early"] == 0 || link.ReservedLoad < link.Utilisation/2 { // only TCP sets ECT here
			t.Errorf("the kernel's TCP does not seem to use ECN: %+v", link)
		}
	})
}

func TestLongAUsersOwnMarker(t *testing.T) {
	testenv.Long(t)
	needNamespaces(t)
	program := build(t, "../examples/stepmarker", t.TempDir())
	for _, engine := range []testbed.Engine{testbed.Sim, testbed.Netns} {
		measure(t, func(t *trial) {
			// 1.2 times the link's rate, which only the marker keeps from filling the buffer.
			s, dir := lab(t, program, "voice", slices.Concat([]string{"--engine", string(engine)}, oneFlow(`rate="12Mbit", packet=1000, admit="none"`),
				set(`link.bottleneck.aqm={scheme="step", above="8ms"}`))...)
			link := s.link("bottleneck")
			near(t, "queue in "+s.all.Engine, link.Queue.Mean, 8, 2)
			near(t, "share dropped by the marker", float64(link.Drops["step"])/float64(s.traffic("flow").Sent), 1.0/6, 0.03)
			if log, _ := os.ReadFile(filepath.Join(dir, "nodes", "core.log")); engine == testbed.Netns {
				wantMatches(t, log, `falling back to nfqueue.*the marker on eth1 has no kernel version`)
			}
			output(t, exec.Command("loadgate", "lab", "report", dir)) // which does not know the marker
		})
	}
}
