package e2e

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket/layers"
)

func isPath(p packet) bool {
	return p.protocol == layers.IPProtocol(46) && len(p.payload) > 1 && p.payload[1] == pathType
}

func TestAPathTakesTheLinkThatItsDataIsHashedTo(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "", "alice r upper join bob", "r lower join")
	n.ip("r", "route replace 198.18.3.0/24 nexthop via 198.18.1.2 nexthop via 198.18.4.2\n"+
		"route replace 2001:db8:3::/64 nexthop via 2001:db8:1::2 nexthop via 2001:db8:4::2")
	file := "link.to-alice = {}\nlink.to-upper.rate = '10Mbit'\nlink.to-lower.rate = '10Mbit'"
	n.daemon("r", "router", file).expect("equal-cost routes of IPv6 .*auto_flowlabels=0")
	n.sysctl("alice", "ipv6/auto_flowlabels", "0")
	n.start("bob", "receive").expect("listening")
	taps := []*tap{n.tap("r", "upper"), n.tap("r", "lower")}
	for to, source := range map[string]string{"198.18.3.2": "198.18.0.%d/24", "2001:db8:3::2": "2001:db8::%d/64"} {
		// Until each link has had a flow.
		for host, used := 10, [2]bool{}; !used[0] || !used[1]; host++ {
			from := netip.MustParsePrefix(fmt.Sprintf(source, host))
			n.ip("alice", "address add %v dev to-r nodad", from) // or it is tentative for a moment
			n.send(to, "80kbit", "--from", netip.AddrPortFrom(from.Addr(), 4000).String(), "--duration", "0.05s").expect("(?s)admitted.*sent")
			isData := func(p packet) bool { return p.src == from.Addr() && p.port == 5004 }
			eventually(t, func() error {
				if len(taps[0].seen(isData))+len(taps[1].seen(isData)) == 0 {
					return fmt.Errorf("no data from %v", from)
				}
				return nil
			})
			for i, cable := range taps {
				data, paths := len(cable.seen(isData)), len(cable.seen(func(p packet) bool { return p.src == from.Addr() && isPath(p) }))
				if (data > 0) != (paths > 0) || host > 40 {
					t.Fatalf("from %v, link %d has had %d packets and %d Paths", from, i, data, paths)
				}
				used[i] = used[i] || data > 0
			}
		}
	}
}

func TestAFlowFollowsPolicyRules(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string][2]string{
		"source":    {"from 198.18.0.0/24", "from 2001:db8::/64"},
		"interface": {"iif to-alice", "iif to-alice"},
		"port":      {"ipproto udp dport 5004", "ipproto udp dport 5004"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			steadily(t, func(t testing.TB) {
				// The ingress's own route to bob leads elsewhere, and for IPv6 it has none.
				n := newNetwork(t, "auto", fiveInARow, "in office")
				n.ip("in", "route replace 198.18.3.0/24 via 198.18.4.2\nroute delete 2001:db8:3::/64\n"+
					"route add 198.18.3.0/24 via 198.18.1.2 table 100\nroute add 2001:db8:3::/64 via 2001:db8:1::2 table 100")
				if name == "port" { // which the Path itself does not have
					n.ip("in", "route add 2001:db8:3::/64 via 2001:db8:4::2")
				}
				n.run("in", "sh", "-c", fmt.Sprintf("ip -4 rule add %s lookup 100 && ip -6 rule add %s lookup 100", rules[0], rules[1]))
				n.daemon("in", "gateway", "edge = ['to-alice']\ncore = ['to-core']")
				n.node("core", narrowLink)
				n.gateway("out", "")
				astray, receiver := n.tap("in", "office"), n.start("bob", "receive").expect("listening")
				n.wantProtected("alice", "198.18.3.2", "2001:db8:3::2")
				receiver.expect(`(?s)(reserved.*){2}`)
				if seen := astray.seen(func(p packet) bool { return p.protocol == 46 || p.protocol == layers.IPProtocolUDP }); len(seen) > 0 {
					t.Errorf("by the management link: %+v", seen[0])
				}
			})
		})
	}
}
