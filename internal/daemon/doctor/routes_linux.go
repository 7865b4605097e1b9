package doctor

import (
	"net"
	"os"
	"slices"
	"strings"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"
)

func (e *examination) checkRoutes() {
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return
	}
	defer conn.Close()
	routes, err := conn.Route.List()
	for _, core := range e.core {
		leadsOn := func(r rtnetlink.RouteMessage) bool {
			a := r.Attributes
			return int(a.OutIface) == core.Index && (a.Gateway != nil || a.Via != nil || core.Flags&net.FlagPointToPoint != 0) ||
				slices.ContainsFunc(a.Multipath, func(hop rtnetlink.NextHop) bool { return int(hop.Hop.IfIndex) == core.Index })
		}
		if err == nil && !slices.ContainsFunc(routes, leadsOn) {
			e.doubt("no route leads to a next hop on the core interface "+core.Name, swappedCure)
		}
	}
	if e.signals() {
		e.checkRules(conn)
	}
	if e.signals() && len(e.core) == 0 { // a gateway polices on every core interface, and gauges every path
		e.checkHashes(routes)
	}
}

// checkRules finds those that go by something that a Path does not tell of its flow.
func (e *examination) checkRules(conn *rtnetlink.Conn) {
	rules, _ := conn.Rule.List()
	if slices.ContainsFunc(rules, func(r rtnetlink.RuleMessage) bool {
		return r.TOS != 0 || r.Attributes != nil && r.Attributes.FwMark != nil
	}) {
		e.doubt("a routing rule goes by a firewall mark or a DSCP, so a Path may take another way than its data", "route reserved flows by their addresses and ports")
	}
}

// checkHashes finds equal-cost routes whose choice cannot be asked for.
func (e *examination) checkHashes(routes []rtnetlink.RouteMessage) {
	const byPorts, harm = "1", ", so a flow may be reserved on the wrong link"
	hasSeveral := func(family uint8) bool {
		return slices.ContainsFunc(routes, func(r rtnetlink.RouteMessage) bool { return r.Family == family && len(r.Attributes.Multipath) > 1 })
	}
	if policy, _ := os.ReadFile("/proc/sys/net/ipv4/fib_multipath_hash_policy"); hasSeveral(unix.AF_INET) && strings.TrimSpace(string(policy)) == byPorts {
		e.doubt("equal-cost routes of IPv4 may go by a network card's hash"+harm, "sysctl -w net.ipv4.fib_multipath_hash_policy=3 net.ipv4.fib_multipath_hash_fields=0x37")
	}
	if hasSeveral(unix.AF_INET6) {
		e.doubt("equal-cost routes of IPv6 go by more than a Path tells"+harm, "keep net.ipv6.fib_multipath_hash_policy at 0, and set net.ipv6.auto_flowlabels=0 on the senders")
	}
}
