package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/testbed"
)

// plainLink turns the scenario tcp into one link with one class.
func plainLink(rate, aqm, class string) []string {
	return set("link.bottleneck.rate="+rate, "link.bottleneck.aqm="+aqm, `traffic={t={from="server", to="client", admit="none", ecn=false, packet=1500, `+class+`}}`)
}

func lasting(warmup, short, whole int) []string {
	if *full {
		short = whole
	}
	return set(fmt.Sprintf("warmup=%ds", warmup), fmt.Sprintf("duration=%ds", short))
}

// The two runs share the machine, which they hardly load.
func TestSchemesWithTheirOwnQueuesOnRealPackets(t *testing.T) {
	needNamespaces(t)
	for _, scheme := range []string{"fq_codel", "dualpi2"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			measure(t, func(t *trial) {
				args := slices.Concat(plainLink("4Mbit", scheme, `source="gamma", rate="5Mbit"`), lasting(2, 6, 30), set(`traffic.meek={from="server", to="client", admit="none", ect=1, rate="100kbit"}`))
				actual, _ := lab(t, "loadgate", "tcp", append(args, "--engine", "netns")...)
				simulated, _ := lab(t, "loadgate", "tcp", append(args, "--engine", "sim")...)
				got, want := actual.link("bottleneck"), simulated.link("bottleneck")
				near(t, "utilisation", got.Utilisation, want.Utilisation, 0.02)
				near(t, "share dropped", got.Dropped, want.Dropped, 0.03)
				near(t, "wait", got.Queue.Mean, want.Queue.Mean, 0.2*want.Queue.Mean)
				near(t, "delay of the meek flow", actual.traffic("meek").Delay.Mean, 23, 3)
				near(t, "its share of marks", got.Marked, want.Marked, 0.15)
			})
		})
	}
}

func TestLongTheKernelsTCPAndOursAgree(t *testing.T) {
	testenv.Long(t)
	testenv.Root(t)
	for _, congestion := range []string{"cubic", "bbr"} {
		schemes := []string{"droptail"}
		if *full {
			schemes = append(schemes, "codel")
		}
		for _, scheme := range schemes {
			t.Run(congestion+"/"+scheme, func(t *testing.T) {
				t.Parallel()
				measure(t, func(t *trial) {
					args := slices.Concat(plainLink("10Mbit", scheme, `source="tcp", count=2, every="500ms", congestion="`+congestion+`"`), lasting(12, 28, 60))
					actual, _ := lab(t, "loadgate", "tcp", append(args, "--engine", "netns")...)
					simulated, _ := lab(t, "loadgate", "tcp", append(args, "--engine", "sim")...)
					kernels, ours := actual.traffic("t"), simulated.traffic("t")
					t.Logf("the kernel: %d bit/s, a wait of %v ms; ours: %d bit/s, %v ms", kernels.GoodputBps, actual.link("bottleneck").Queue.Mean, ours.GoodputBps, simulated.link("bottleneck").Queue.Mean)
					near(t, "goodput, as a share of the kernel's", float64(ours.GoodputBps)/float64(kernels.GoodputBps), 1, 0.1)
					near(t, "wait, as a share of the kernel's", simulated.link("bottleneck").Queue.Mean/actual.link("bottleneck").Queue.Mean, 1, 0.25)
					near(t, "round trip, as a share of the kernel's", *ours.RTT / *kernels.RTT, 1, 0.25)
				})
			})
		}
	}
}

func TestLongPriorityGivesIntServsDelay(t *testing.T) {
	testenv.Long(t)
	onRealPackets(t, func(t *trial, flags ...string) {
		t.harmlessMs = 5 // the delays are about 1 ms
		delay := func(keys ...string) float64 {
			s, _ := lab(t, "loadgate", "voice", slices.Concat(flags, lasting(6, 11, 40), set(keys...), set("link.bottleneck.delay=0s", "traffic.voice.every=37ms", "traffic.voice.count=150",
				`traffic.background={from="alice", to="bob", source="tcp", congestion="cubic", count=5, ecn=false}`))...)
			near(t, "loss", s.traffic("voice").Loss, 0, 0.0001)
			near(t, "reserved load", s.link("bottleneck").ReservedLoad, 0.8, 0.04)
			near(t, "utilisation", s.link("bottleneck").Utilisation, 1, 0.03)
			t.Logf("%v: a delay of %v ms", keys, s.traffic("voice").Delay.Mean)
			return s.traffic("voice").Delay.Mean
		}
		near(t, "delay, as a multiple of IntServ's", delay("link.bottleneck.aqm.priority=true")/delay("control.admission=intserv", "link.bottleneck.aqm=droptail"), 0.75, 0.75)
	})
}

// Every kernel has bfifo, so its figures can be set beside droptail's.
func TestAStockQdiscsFigures(t *testing.T) {
	testenv.Tool(t, "tc")
	onRealPackets(t, func(t *trial, flags ...string) {
		s, _ := lab(t, "loadgate", "tcp", slices.Concat(flags, plainLink("4Mbit", `{scheme="linux", qdisc="bfifo limit 150000"}`, `rate="5Mbit"`), lasting(2, 5, 30))...)
		link, class := s.link("bottleneck"), s.traffic("t")
		near(t, "utilisation", link.Utilisation, 1, 0.02)
		near(t, "share dropped", link.Dropped, 0.2, 0.02)
		near(t, "loss", class.Loss, link.Dropped, 0.01)
		near(t, "wait, against the delay less the cable's", link.Queue.Mean, class.Delay.Mean-20, 10)
		if slices.ContainsFunc(s.all.Warnings, func(w string) bool { return strings.Contains(w, "outside the queues") }) || link.Queue.P99 != nil {
			t.Errorf("the qdisc's drops count as the rig's, or its waits as known: %+v", s.all)
		}
	})
}

func TestAStockQdiscIsKeptAndChanged(t *testing.T) {
	t.Parallel()
	link := func(qdisc string) string {
		return fmt.Sprintf("link.to-out = {rate = '1Mbit', aqm = {scheme = 'linux', qdisc = %q}}", qdisc)
	}
	n := newNetwork(t, "auto", "in core out")
	shows := func(pattern string) {
		t.Helper()
		eventually(t, func() error { return matches(string(n.run("core", "tc", "qdisc", "show", "dev", "to-out")), pattern) })
	}
	for qdisc, complaint := range map[string]string{"nonesuch": `this kernel has no qdisc "nonesuch"`, "pfifo limit $(reboot)": `tc refuses "pfifo limit`} {
		n.start("core", "node", "-c", n.file("bad.toml", link(qdisc))).expect(complaint).stop(syscall.SIGTERM)
		shows(`^qdisc noqueue`)
	}
	path := n.file("node.toml", link("pfifo limit 77"))
	node := n.start("core", "node", "-c", path).expect("running")
	n.run("core", "tc", "qdisc", "del", "dev", "to-out", "parent", "4c47:1")
	shows("qdisc pfifo .* limit 77p")
	for _, change := range [][3]string{{"bfifo limit 5000", "reloaded", "qdisc bfifo .* limit 5000b"}, {"nonesuch", "no qdisc", "qdisc bfifo .* limit 5000b"}} {
		n.file("node.toml", link(change[0]))
		must(t, node.Process.Signal(syscall.SIGHUP))
		node.expect(change[1])
		shows(change[2])
	}
	node.stop(syscall.SIGTERM)
	shows(`^qdisc noqueue`)
}

// Packets take long to emulate, so the link is slow.
func TestGuestTimedREDDrivesAdmission(t *testing.T) {
	needGuest(t)
	measure(t, func(t *trial) {
		s, _ := lab(t, "loadgate", "compare", slices.Concat([]string{"--engine", "netns"}, set("duration=25s", "warmup=12s", "link.bottleneck.rate=1Mbit", "link.bottleneck.delay=0s",
			`link.bottleneck.aqm={scheme="linux", qdisc="red limit 100000 min 2000 max 12000 avpkt 1000 burst 6 probability 0.5 bandwidth 1mbit ecn"}`,
			"control.threshold=0.02", `traffic.voice={from="alice", to="bob", source="gamma", rate="20kbit", reserve="40kbit", burst=20000, packet=1000, every="120ms"}`))...)
		link, voice := s.link("bottleneck"), s.traffic("voice")
		t.Logf("utilisation %v, marked %v, blocking %v, loss %v", link.Utilisation, link.Marked, voice.Blocking, voice.Loss)
		// Without admission the calls would bring two to four times the link's rate.
		if link.Marks["qdisc"] == 0 || voice.Blocking < 0.5 || link.Utilisation < 0.7 || voice.Loss > 0.05 {
			t.Error("the qdisc's marks do not keep calls out")
		}
	})
}

// The manual's page on measurements has these figures. CI leaves this test out, since it takes five minutes.
func TestGuestTimedQdiscsAgreeWithOurs(t *testing.T) {
	needGuest(t)
	for ours, theirs := range map[string]string{"codel": "codel limit 200", "fq_codel": "fq_codel limit 200", "pie": "pie limit 200 target 15ms tupdate 15ms"} {
		for load, class := range map[string]string{"udp": `source="gamma", rate="1050kbit", count=5`, "tcp": `source="tcp", sack=true, count=3, every="100ms"`} {
			t.Run(ours+"/"+load, func(t *testing.T) {
				measure(t, func(t *trial) {
					on := func(engine, aqm string) testbed.Link {
						s, _ := lab(t, "loadgate", "tcp", slices.Concat([]string{"--engine", engine}, plainLink("5Mbit", aqm, class), set("link.bottleneck.buffer=200p", "sample_every=5s"), lasting(10, 40, 40))...)
						return s.link("bottleneck")
					}
					kernels, own := on("netns", fmt.Sprintf(`{scheme="linux", qdisc=%q}`, theirs)), on("sim", ours)
					t.Logf("the kernel's: %.3f, %.1f ms, %.3f dropped; ours: %.3f, %.1f ms, %.3f", kernels.Utilisation, kernels.Queue.Mean, kernels.Dropped, own.Utilisation, own.Queue.Mean, own.Dropped)
					near(t, "utilisation", own.Utilisation, kernels.Utilisation, 0.05)
					near(t, "wait, as a share of the kernel's", own.Queue.Mean/kernels.Queue.Mean, 1, 0.35)
				})
			})
		}
	}
}

func TestLongAUsersOwnQueue(t *testing.T) {
	testenv.Long(t)
	needNamespaces(t)
	program := build(t, "../examples/fairqueue", t.TempDir())
	for _, engine := range []string{"sim", "netns"} {
		measure(t, func(t *trial) {
			s, _ := lab(t, program, "tcp", slices.Concat([]string{"--engine", engine}, plainLink("4Mbit", "sfq", `rate="6Mbit"`), lasting(1, 4, 30),
				set(`traffic.meek={from="server", to="client", admit="none", rate="1Mbit", packet=1500}`, "link.bottleneck.aqm.queues=65536"))...)
			near(t, "loss of the meek flow", s.traffic("meek").Loss, 0, 0)
			near(t, "loss of the greedy one", s.traffic("t").Loss, 0.5, 0.03)
		})
	}
}

func TestLongAThresholdWithinTheRateLimitsBurstIsWarnedOf(t *testing.T) {
	testenv.Long(t)
	testenv.Root(t)
	t.Parallel()
	for aqm, warns := range map[string]bool{`{scheme="red", preset="aggressive"}`: true, "red": false} {
		measure(t, func(t *trial) {
			s, _ := lab(t, "loadgate", "tcp", slices.Concat([]string{"--engine", "netns", "--datapath", "bpf"}, plainLink("10Mbit", aqm, `rate="1Mbit"`), lasting(0, 1, 1))...)
			if slices.ContainsFunc(s.all.Warnings, func(w string) bool { return strings.Contains(w, "passes 6 packets at once") }) != warns {
				t.Errorf("%s: %q", aqm, s.all.Warnings)
			}
		})
	}
}
