package e2e

import (
	"bytes"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

func TestRestartLosesNothing(t *testing.T) { steadily(t, restartEachDaemon) }

func restartEachDaemon(t testing.TB) {
	const flows = 400
	// The core drops whatever is not reserved, and the ingress would refuse any flow that it tested again.
	n := newDomain(t, "bpf", quickRefresh+"control.excess = 'drop'\ncontrol.surge_guard = false\ncontrol.threshold = 0.99\n")
	n.filterCore("udp dport 7000 ip ecn not-ect drop")
	h := newCallers(n)
	h.dial(0, flows)
	h.expect(flows, 0)
	stop := h.talk(flows)
	n.edit("in", "0.99", "0.1").expect("msg=reloaded")
	n.await("in", "a load above its threshold", func(s control.Status) bool { return s.Peers[0].Load > 0.2 })
	for _, node := range []string{"in", "core", "out"} {
		n.restart(node, 500*time.Millisecond)
		n.await("in", "every reservation", reserved(flows, int64(callRate)))
		n.await("out", "every reservation", reserved(flows, int64(callRate)))
	}
	n.daemons["in"].expect("taking over.* reserved=400")
	n.daemons["out"].expect("taking over.* watched=400")
	time.Sleep(6 * time.Second) // for what has not been claimed to expire
	n.await("in", "nothing refused", func(s control.Status) bool {
		return reserved(flows, int64(callRate))(s) && s.Gateway.RefusedLoad+s.Gateway.RefusedStale == 0 && s.Gateway.Unclaimed == 0 && s.Peers[0].Load > 0.2
	})
	sent, lost := stop()
	if lost != 0 || sent < 10*flows {
		t.Errorf("%d of %d packets lost", lost, sent)
	}
	h.expect(flows, 0)

	// Flows that end while the daemon is away are claimed by nobody.
	n.daemons["in"].stop(syscall.SIGKILL)
	for i := range flows {
		h.driver.Do(func(now time.Duration) { h.sender.HangUp(now, callFlow(i)) })
	}
	n.restart("in", 2*time.Second)
	n.daemons["in"].expect("reserved=400")
	n.await("in", "an empty data path", func(s control.Status) bool { return s.Gateway.Entries == 0 })
}

func TestTrafficFlowsWhileNFQueueIsAway(t *testing.T) {
	t.Parallel()
	steadily(t, killNFQueue)
}

func killNFQueue(t testing.TB) {
	n := newDomain(t, "nfqueue", quickRefresh)
	h := newCallers(n)
	h.dial(0, 8)
	h.expect(8, 0)
	n.daemons["in"].stop(syscall.SIGKILL)
	stop := h.talk(8)
	h.dial(8, 9)
	time.Sleep(time.Second)
	if flows := len(n.status("out", control.Request{Sessions: true}).Sessions); flows != 8 {
		t.Errorf("the egress has %d flows; a Path has slipped past the ingress", flows)
	}
	if sent, lost := stop(); sent == 0 || lost > 0 {
		t.Errorf("%d of %d packets lost", lost, sent)
	}
	n.restart("in", 0)
	n.await("in", "the reservations again", reserved(9, int64(callRate)))
}

// withCalls runs a test on each data path, with 20 calls admitted.
func withCalls(t *testing.T, keys string, test func(t testing.TB, n *network, h *callers)) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newDomain(t, datapath, quickRefresh+"control.surge_guard = false\n"+keys)
		h := newCallers(n)
		h.dial(0, 20)
		h.expect(20, 0)
		test(t, n, h)
	})
}

func TestLossOfSignalling(t *testing.T) { onEachPath(t, loseSignalling) }

func loseSignalling(t testing.TB, datapath string) {
	// With the default period, only retransmission and not a refresh can make good a loss in time.
	n := newDomain(t, datapath, "control.surge_guard = false\n")
	n.filterCore("ip protocol 46 numgen inc mod 5 0 drop")
	h := newCallers(n)
	h.dial(0, 100)
	n.await("in", "nearly every reservation", func(s control.Status) bool { return h.admitted.Load() >= 95 && s.Gateway.RSVP.Retransmitted > 0 })
	if failed := h.failed.Load(); failed > 0 {
		t.Errorf("%d calls failed", failed)
	}
}

func TestLinkFlap(t *testing.T) {
	withCalls(t, "", func(_ testing.TB, n *network, h *callers) {
		n.ip("in", "link set dev to-core down")
		time.Sleep(time.Second)
		n.ip("in", "link set dev to-core up\nroute add default via 198.18.1.2")
		h.dial(20, 21)
		h.expect(21, 0)

		// The cable is pulled, and its interfaces are made anew.
		n.ip("in", "link delete dev to-core")
		n.addVeth("in", "core")
		n.plug("in", "core")
		n.plug("core", "in")
		n.daemons["in"].expect("(?s)starting again.*taking over.* reserved=21.*running")
		n.await("in", "its reservations", reserved(21, int64(callRate)))
		stop := h.talk(21)
		n.await("in", "policed traffic", func(s control.Status) bool { return len(s.Sessions) > 0 && s.Sessions[0].ConformingBytes > 0 })
		stop()
		h.expect(21, 0)
	})
}

func TestPeerVanishes(t *testing.T) {
	withCalls(t, "", func(_ testing.TB, n *network, h *callers) {
		n.ip("out", "link set dev to-core down")
		n.daemons["in"].expect("reports have stopped")
		n.await("in", "no reservations", func(s control.Status) bool { return s.Gateway.Entries == 0 })
		h.expect(20, 20)
	})
}

func TestMalformedRSVPAtAHighRate(t *testing.T) {
	withCalls(t, "", func(t testing.TB, n *network, h *callers) {
		alice, rng := n.rawHost("alice", "198.18.0.1"), rand.New(rand.NewPCG(1, 1))
		const messages = 30_000
		for range messages {
			message := alice.path(pathType, sessionObject(word("198.18.3.2"), 9), 9, 1000)
			message[2], message[3] = 0, 0 // no checksum, so that the parser goes on
			message[8+rng.IntN(2)] ^= byte(1 + rng.IntN(255))
			message[8+rng.IntN(len(message)-8)] = byte(rng.Uint32())
			must(t, alice.send(word("198.18.3.2"), message))
		}
		n.await("in", "counted them", func(s control.Status) bool { return s.Transport.Malformed > messages/4 })
		h.dial(20, 21)
		h.expect(21, 0)
		log := n.daemons["in"].expect("dropped RSVP").text()
		for _, message := range regexp.MustCompile(`msg="[^"]*"`).FindAllString(log, -1) {
			if strings.Count(log, message) > 10 {
				t.Fatalf("the log is flooded with %s:\n%.2000s", message, log)
			}
		}
	})
}

func TestReload(t *testing.T) {
	withCalls(t, "control.threshold = 0.8\n", func(t testing.TB, n *network, h *callers) {
		n.edit("core", "'10Mbit', aqm = 'lbm'", "'5Mbit', aqm = 'vq'").expect("msg=reloaded")
		n.await("core", "the new link", func(s control.Status) bool { return s.Queues[0].RateBps == 5e6 && s.Queues[0].Scheme == "vq" })
		wantMatches(t, n.run("core", "tc", "qdisc", "show", "dev", "to-out"), "rate 5Mbit")

		const policy = "policy.none = {from = ['198.19.0.0/16']}\n"
		n.edit("in", "control.threshold = 0.8", policy+"control.threshold = 8").expect(`not reloaded.*in.toml:\d+: control.threshold: is 8`)
		n.edit("in", "threshold = 8", "window = 50\nudp = false").expect("a change to control.window, udp needs a restart")
		h.dial(20, 21)
		h.expect(21, 0)
		n.edit("in", "control.window = 50\nudp = false", "").expect("msg=reloaded")
		h.dial(21, 22)
		h.expect(21, 1)
		n.await("in", "its reservations", reserved(21, int64(callRate)))
	})
}

func TestSomebodyElsesQdisc(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", "in core out")
	n.run("core", "tc", "qdisc", "add", "dev", "to-out", "root", "htb")
	n.start("core", "node", "-c", n.file("node.toml", bottleneck)).expect("has a htb qdisc that loadgate did not make.*replace_qdisc = true").stop(syscall.SIGTERM)
	n.daemon("core", "node", bottleneck+"replace_qdisc = true")
	watcher := n.start("core", "show", "queues", "--watch=10ms").expect(`(?s)to-out +lbm.*to-out +lbm`)
	watcher.stop(syscall.SIGINT)
	if !watcher.ProcessState.Success() {
		t.Errorf("Ctrl-C ends the watch with %v", watcher.ProcessState)
	}
	n.startAs(nobody, "core", "loadgate", "show", "queues").expect("answers only root")
}

func TestMetrics(t *testing.T) { onEachPath(t, checkMetrics) }

func checkMetrics(t testing.TB, datapath string) {
	promtool := testenv.Tool(t, "promtool")
	n := newDomain(t, datapath, metricsKey+"link.to-core = {rate = '100kbit', buffer = 2000, aqm = 'lbm'}\ncontrol.admission = 'all'\n")
	h := newCallers(n)
	h.dial(0, 10)
	h.expect(10, 0)
	defer h.talk(10)()
	n.await("in", "marks and drops", func(s control.Status) bool {
		return len(s.Queues[0].Marks) > 0 && len(s.Queues[0].Drops) > 0 && !s.Peers[0].Stale
	})
	text := n.scrape("in")
	wantMatches(t, text, `loadgate_requests_total\{outcome="admitted"\} 10\n`, `loadgate_peer_reservations\{peer="198.18.2.2"\} 10\n`, `loadgate_datapath_entries 10\n`)
	check := exec.Command(promtool, "check", "metrics")
	check.Stdin = bytes.NewReader(text)
	output(t, check)

	dashboard, err := os.ReadFile("../contrib/grafana/loadgate.json")
	must(t, err)
	for _, name := range regexp.MustCompile(`loadgate_\w+`).FindAll(dashboard, -1) {
		wantMatches(t, text, `\n`+string(name)+`[{ ]`)
	}
}
