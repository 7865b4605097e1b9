package e2e

import (
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/loadgate/loadgate/internal/test/testenv"
)

func TestLongBurstOnRealPackets(t *testing.T) {
	testenv.Long(t)
	onRealPackets(t, func(t *trial, flags ...string) {
		s, _ := lab(t, "loadgate", "burst", slices.Concat(flags, set("variant=guarded", "duration=11s", "warmup=8s"))...)
		near(t, "reserved load", s.link("bottleneck").ReservedLoad, 0.78, 0.08)
		near(t, "drops", s.link("bottleneck").Dropped, 0, 0)
	})
}

func TestTerminationAfterAFailure(t *testing.T) { terminateBy(t, "mrt") }

func TestLongTerminationAfterAFailure(t *testing.T) {
	testenv.Long(t)
	terminateBy(t, "aggregate", "mrt-sm", "mfr", "flow")
}

func terminateBy(t *testing.T, methods ...string) {
	for _, method := range methods {
		t.Run(method, func(t *testing.T) {
			onRealPackets(t, func(t *trial, flags ...string) {
				s, dir := lab(t, "loadgate", "pcn-failure", slices.Concat(flags, set("variant="+method, "warmup=9s", "duration=10s"))...)
				// From 85 to 110% of the supportable rate, as "lab reproduce" asks.
				near(t, "Mbit/s, 3 s after the failure", 20*s.link("left").ReservedLoad, 7.8, 1)
				series := t.read(dir).Points[0].Runs[0].Series
				before := slices.Index(series.Values("time_s"), 6)
				near(t, "Mbit/s of both links before it", 20*(series.Values("link.left.reserved_load")[before]+series.Values("link.lost.reserved_load")[before]), 15.5, 1.5)
			})
		})
	}
}

func TestRateEvent(t *testing.T) {
	onRealPackets(t, func(t *trial, flags ...string) {
		s, _ := lab(t, "loadgate", "voice", slices.Concat(flags, oneFlow(`rate="8Mbit", packet=1000, admit="none"`),
			set("link.bottleneck.aqm=droptail", "duration=4s", "warmup=2s", `event.slower={at="1s", link="bottleneck", rate="4Mbit"}`))...)
		near(t, "Mbit/s", float64(s.traffic("flow").GoodputBps)/1e6, 4, 0.2)
	})
}

// Each packet is seen before a meter and after it, behind another meter that gives it every codepoint.
func TestPCNTransitions(t *testing.T) {
	t.Parallel()
	tshark := testenv.Tool(t, "tshark")
	onRealPackets(t, func(t *trial, flags ...string) {
		_, dir := lab(t, "loadgate", "one-link", slices.Concat(flags, []string{"--pcap"}, set("duration=4s", "warmup=0s", "gateways=[]",
			`wires=[["alice", "first"], ["out", "bob"]]`,
			`link.before={from="first", to="core", rate="10Mbit", aqm={scheme="pcn", admissible="1500kbit", supportable="2500kbit", depth=3000}}`,
			`link.bottleneck.aqm={scheme="pcn", admissible="500kbit", supportable="700kbit"}`,
			`traffic={pcn={from="alice", to="bob", admit="none", ecn=true, rate="1Mbit", count=3, every="1s"}, other={from="alice", to="bob", admit="none", rate="100kbit"}}`))...)
		read := func(link string) map[string]string {
			codepoints := map[string]string{}
			for line := range strings.Lines(string(output(t, exec.Command(tshark, "-r", filepath.Join(dir, link+".pcap"), "-Y", "udp", "-T", "fields", "-e", "ip.dsfield.ecn", "-e", "udp.srcport", "-e", "udp.payload")))) {
				codepoint, packet, _ := strings.Cut(line, "\t")
				codepoints[packet] = map[string]string{"0": "not-PCN", "2": "NM", "1": "ThM", "3": "ETM"}[codepoint]
			}
			return codepoints
		}
		before, seen := read("before"), map[string]bool{}
		for packet, after := range read("bottleneck") {
			seen[before[packet]+">"+after] = true
		}
		// RFC 6660 §5.2.
		if got, want := fmt.Sprint(slices.Sorted(maps.Keys(seen))), "[ETM>ETM NM>ETM NM>NM NM>ThM ThM>ETM ThM>ThM not-PCN>not-PCN]"; got != want {
			t.Errorf("transitions %s; want %s", got, want)
		}
	})
}

func TestLongProbingHoldsAVirtualQueue(t *testing.T) {
	testenv.Long(t)
	onRealPackets(t, func(t *trial, flags ...string) {
		// 50 calls fill the link, and 75 are offered.
		s, _ := lab(t, "loadgate", "ecn-probing", slices.Concat(flags,
			set("duration=16s", "warmup=6s", "link.bottleneck.rate=4Mbit", "traffic.calls.hold=4s", "traffic.calls.every=53.3ms"))...)
		near(t, "loss", s.traffic("calls").Loss, 0, 0.001)
		near(t, "utilisation", s.link("bottleneck").Utilisation, 0.75, 0.1)
		near(t, "blocking", s.traffic("calls").Blocking, 0.5, 0.2)
	})
}

func TestLongParityMakesGoodALossyLink(t *testing.T) {
	testenv.Long(t)
	needNamespaces(t)
	measure(t, func(t *trial) {
		s, _ := lab(t, "loadgate", "probing-with-fec", slices.Concat([]string{"--engine", "netns"},
			set("duration=14s", "warmup=0s", `traffic.calls={from="alice", to="bob", admit="probe", probe={method="fec", loss_target=0.005}, rate="200kbit", packet=188, count=20, every="50ms"}`))...)
		calls := s.traffic("calls")
		near(t, "flows admitted", float64(calls.Admitted), 20, 0)
		near(t, "loss after recovery", calls.Loss, 0, 0.005)
		near(t, "share recovered", float64(calls.Recovered)/float64(calls.Sent), 0.018, 0.004)
	})
}

func TestProbeAndReflect(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", "alice core bob")
	n.startAs(nobody, "bob", "loadgate", "reflect", "[::]:5005").expect("listening")
	probe := func(status int, pattern string, args ...string) {
		t.Helper()
		p := n.startAs(nobody, "alice", "loadgate", append([]string{"probe"}, args...)...).expect(pattern)
		<-p.exited
		if p.ProcessState.ExitCode() != status {
			t.Errorf("probe %v ends with %v", args, p.ProcessState)
		}
	}
	probe(0, "^admitted\n", "198.18.1.2", "--timeout=5s") // a new link can lose its first ARP request, and the next takes a second
	probe(0, `"verdict": "admitted"`, "2001:db8:1::2", "--json", "--timeout=5s")
	probe(1, "refused: no answer", "198.18.1.2:9", "--timeout=100ms")
	node := n.daemon("core", "node", "link.to-bob = {rate = '10Mbit', aqm = {scheme = 'threshold', admissible = '10kbit', threshold = 1}}")
	probe(1, "refused: too many marks", "198.18.1.2")
	probe(1, "refused: too many marks", "2001:db8:1::2")
	node.stop(syscall.SIGTERM)
	n.filterCore("ip ecn set not-ect")
	probe(1, "refused: the path clears the ECN bits", "198.18.1.2")
}
