package e2e

import (
	"strings"
	"syscall"
	"testing"
)

func TestGuestChoosesItsDatapath(t *testing.T) {
	needGuest(t)
	n := newNetwork(t, "auto", "in core out")
	n.node("core", bottleneck).expect("datapath=" + kernelsPaths()[0])
}

func TestGuestKeepsAUsersRED(t *testing.T) {
	needGuest(t)
	n := newNetwork(t, "auto", "in core out")
	n.run("core", "tc", strings.Fields("qdisc add dev to-out root red limit 100000 min 10000 max 30000 avpkt 1000 burst 20 bandwidth 10mbit ecn")...)
	n.start("core", "node", "-c", n.file("node.toml", bottleneck)).expect("has a red qdisc that loadgate did not make").stop(syscall.SIGTERM)
	wantMatches(t, n.run("core", "tc", "qdisc", "show", "dev", "to-out"), "^qdisc red")
}

// Debian's kernels have netfilter's own queue rule, which reads back in another form.
func TestGuestPutsBackOnlyWhatIsGone(t *testing.T) {
	needGuest(t)
	n := newNetwork(t, "nfqueue", "alice in core out")
	in := n.gateway("in", "link.to-core.rate = '1Mbit'")
	n.run("in", "tc", "qdisc", "del", "dev", "to-core", "root")
	if log := in.expect("put back.*the rate limit").text(); strings.Contains(log, "netfilter rules") {
		t.Error(log)
	}
}
