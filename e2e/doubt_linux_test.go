package e2e

import (
	"strings"
	"testing"

	"github.com/loadgate/loadgate/internal/daemon/control"
)

func TestAnUnprotectedFlowIsNoticed(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newDomain(t, datapath, metricsKey)
		n.start("bob", "receive").expect("listening")
		n.start("bob", "receive", "6000", "--hold", "udp").expect("listening")
		sound := n.send("198.18.3.2", "16kbit").expect("admitted")
		n.filterCore("udp sport 4002 drop")
		calls := map[string]*process{
			"seen no packet":   n.start("alice", "send", "198.18.3.2:6000", "--hold", "udp", "--from", ":4000"),
			"faster or larger": n.send("198.18.3.2", "64kbit", "--reserve", "16kbit", "--from", ":4001"),
			"counts few":       n.send("198.18.3.2", "500kbit", "--from", ":4002"),
		}
		for cause, call := range calls {
			call.expect("(?s)admitted.*notice: [^\n]*" + cause)
			n.daemons["in"].expect(cause + `.*flow="udp 198.18.0.1:400`)
			n.start("in", "show", "sessions").expect(`:400\d > \S+ notice: .*` + cause)
		}
		wantMatches(t, n.scrape("in"), `doubtful_flows\{cause="unseen"\} 1\n`, `doubtful_flows\{cause="exceeding"\} 1\n`, `doubtful_flows\{cause="uncounted"\} 1\n`)
		n.run("core", "nft", "delete table inet test")
		n.await("in", "one doubt less, and all flows", func(s control.Status) bool { return s.Gateway.Uncounted == 0 && s.Peers[0].Reservations == 4 })
		if strings.Contains(sound.text(), "notice") {
			t.Error(sound.text())
		}
	})
}

func TestAFlowThatNoIngressHasTestedIsRefused(t *testing.T) {
	t.Parallel()
	n := newDomain(t, "auto", "")
	n.start("bob", "receive").expect("listening")
	n.start("core", "send", "198.18.3.2").expect("^refused: .*no ingress gateway has tested the flow")
}

func TestATunnelAsTheCore(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newNetwork(t, datapath, fiveInARow)
		const tunnel = "link add name vx type vxlan id 5 local %s remote %s dstport 4789\nlink set dev vx mtu 1450 up\naddress add %s/24 dev vx\nroute replace %s/24 via %s"
		n.ip("in", tunnel, "198.18.1.1", "198.18.2.2", "198.18.9.1", "198.18.3.0", "198.18.9.2")
		n.ip("out", tunnel, "198.18.2.2", "198.18.1.1", "198.18.9.2", "198.18.0.0", "198.18.9.1")
		n.daemon("in", "gateway", "edge = ['to-alice']\ncore = ['vx']\ndatapath = '"+datapath+"'")
		n.daemon("out", "gateway", "edge = ['to-bob']\ncore = ['vx']\ndatapath = '"+datapath+"'")
		n.node("core", narrowLink)
		n.start("bob", "receive").expect("listening")
		n.send("198.18.3.2", "1800kbit", "--packet", "1000").expect("admitted")
		n.await("in", "the load of the link under the tunnel", func(s control.Status) bool { return s.Peers[0].Load > 0.85 })
		n.send("198.18.3.2", "80kbit").expect("refused")
	})
}

func TestADomainWithNoEgress(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", fiveInARow)
	in := n.gateway("in", "")
	n.start("bob", "receive").expect("listening")
	n.send("198.18.3.2", "80kbit", "--timeout", "2s").expect("(?s)^no answer.*egress gateway")
	in.expect(`not_a_peer" source=198.18.3.2 .*type=Resv .*no egress gateway`)
}

func TestNATBetweenTheGatewaysIsRefused(t *testing.T) {
	t.Parallel()
	for node, oif := range map[string]string{"in": "to-core", "core": "to-out"} {
		n := newDomain(t, "auto", "")
		n.run(node, "nft", "add table inet nat; add chain inet nat c {type nat hook postrouting priority srcnat;}; add rule inet nat c oifname "+oif+" ip saddr 198.18.0.1 masquerade")
		n.start("bob", "receive").expect("listening")
		n.send("198.18.3.2", "80kbit").expect("^refused: .*NAT changes the flow's addresses")
		n.daemons["out"].expect(`translated" source=.*NAT rules`)
	}
}

func TestNATBehindTheEgressDoesNoHarm(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n, _ := newNarrowDomain(t, datapath, "")
		n.run("out", "nft", "add table inet nat; add chain inet nat c {type nat hook postrouting priority srcnat;}; add rule inet nat c oifname to-bob meta l4proto udp masquerade")
		n.wantProtected("alice", "198.18.3.2")
	})
}
