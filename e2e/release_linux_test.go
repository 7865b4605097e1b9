package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/test/release"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

// startMixed starts fiveInARow, with the release on the nodes named.
func startMixed(t testing.TB, datapath, keys string, old ...string) *network {
	program := release.Program(t)
	n := newNetwork(t, datapath, fiveInARow)
	for _, node := range []string{"in", "core", "out"} {
		n.daemonProgram = "loadgated"
		if slices.Contains(old, node) {
			n.daemonProgram = program
		}
		if node == "core" {
			n.node(node, "link.to-out = {rate = '2Mbit', aqm = 'lbm'}\n"+metricsKey)
		} else {
			n.gateway(node, metricsKey+keys)
		}
	}
	return n
}

func TestLongReleasedDaemonsWorkBesideNewOnes(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	for _, old := range []string{"in", "core", "out", "in core", "core out"} {
		t.Run(strings.ReplaceAll(old, " ", "+"), func(t *testing.T) {
			onEachPath(t, func(t testing.TB, datapath string) {
				n := startMixed(t, datapath, "control.threshold = 0.5", strings.Fields(old)...)
				inside := n.tap("core", "out")
				receiver := n.start("bob", "receive").expect("listening")
				n.start("alice", "send", n.addr("bob"), "--rate", "1500kbit", "--duration", "0").expect("admitted")
				inside.wantECN(5004, true)
				receiver.expect(`1\.[45]\d Mbit/s  loss 0%`)
				n.await("in", "the load of the link", func(s control.Status) bool { return s.Peers[0].Load > 0.68 && s.Peers[0].Load < 0.82 })
				n.start("alice", "send", n.addr("bob")).expect("refused: admission control failure: requested bandwidth unavailable")
			})
		})
	}
}

func TestLongReleasedHostsAreServed(t *testing.T) {
	testenv.Long(t)
	program := release.Program(t)
	onEveryDomain(t, "", func(_ testing.TB, n *network) {
		receiver := n.startAs(nil, "bob", program, "receive").expect("listening")
		n.startAs(nil, "alice", program, "send", overIPv6(n.addr("bob"))).expect("admitted")
		receiver.expect("loss 0%")
		n.startAs(nil, "alice", program, "send", n.addr("bob")).expect("admitted")
		wantMatches(n.t, n.run("in", program, "show", "sessions"), "reserved")
	})
}

var (
	metricType = regexp.MustCompile(`(?m)^# TYPE loadgate_.*`)
	// Each label counts with its name, and those whose values are fixed words also with the value.
	metricLine, metricLabel = regexp.MustCompile(`(?m)^(loadgate_\w+)\{(.*)\}`), regexp.MustCompile(`(?:outcome|reason)="\w+"|\w+=`)
)

// metricsOf lists the names, types and labels in the metrics of a busy domain.
func metricsOf(t *testing.T, old ...string) (facts []string) {
	n := startMixed(t, "auto", "link.to-core = {rate = '100kbit', buffer = 2000, aqm = 'lbm'}\ncontrol.admission = 'all'", old...)
	n.edit("core", "2Mbit", "150kbit").expect("reloaded")
	n.start("bob", "receive").expect("listening")
	n.start("alice", "send", n.addr("bob"), "--rate", "200kbit", "--duration", "0").expect("admitted")
	n.await("in", "marks and drops", func(s control.Status) bool {
		return s.Queues[0].Marks["ceiling"] > 0 && s.Queues[0].Drops["overflow"] > 0 && !s.Peers[0].Stale
	})
	n.await("core", "marks", func(s control.Status) bool { return len(s.Queues[0].Marks) > 0 })
	lone := newNetwork(t, routers, "alice router bob")
	lone.daemonProgram = n.daemonProgram
	lone.router("router", metricsKey)
	for role, text := range map[string][]byte{"gateway": n.scrape("in"), "node": n.scrape("core"), "router": lone.scrape("router")} {
		for _, line := range metricType.FindAll(text, -1) {
			facts = append(facts, fmt.Sprintf("%s: %s", role, line))
		}
		for _, line := range metricLine.FindAllSubmatch(text, -1) {
			for _, label := range metricLabel.FindAll(line[2], -1) {
				if !strings.HasPrefix(string(line[1]), "loadgate_link_") || label[len(label)-1] == '=' { // a link's reasons come by chance
					facts = append(facts, fmt.Sprintf("%s: %s{%s}", role, line[1], label))
				}
			}
		}
	}
	return facts
}

func TestLongReleasedMetricsStay(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	release.WantKept(t, metricsOf(t, "in", "core", "out"), metricsOf(t))
}
