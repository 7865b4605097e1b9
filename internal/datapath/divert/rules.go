package divert

import (
	"fmt"
	"net"
	"slices"

	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/divert/ipfw"
)

const (
	// Nobody listens on the second port.
	port, nowhere = 8646, 8647
	firstWay      = ipfw.FirstRule + 1
	maxWays       = ipfw.LastRule - ipfw.FirstRule
)

// way is the rules of one number. A divert socket does not tell which interface a packet
// leaves by, but does tell that number, so each pair of interfaces that matters has its own.
type way struct {
	in, out int
	// passing matches the packets that have come in, and own those of this machine.
	passing []string
	own     string
}

// other stands for any interface that the plan does not name.
const other = -1

// waysOf leaves out a machine's own traffic, but for a gateway's UDP and RSVP. TCP would lose its offloads.
func waysOf(plan datapath.Plan) (ways []way) {
	outs := slices.Clone(plan.Core)
	for _, link := range plan.Links {
		if !slices.ContainsFunc(outs, func(iface net.Interface) bool { return iface.Index == link.Interface.Index }) {
			outs = append(outs, link.Interface)
		}
	}
	// The first rule that matches takes the packet.
	fromCore := func(out int, match string) {
		if len(plan.Core) == 0 {
			return
		}
		w := way{in: plan.Core[0].Index, out: out}
		for _, in := range plan.Core {
			w.passing = append(w.passing, match+" recv "+in.Name)
		}
		ways = append(ways, w)
	}
	for _, out := range outs {
		fromCore(out.Index, "ip from any to any out xmit "+out.Name)
		w := way{in: other, out: out.Index, passing: []string{"ip from any to any out recv * xmit " + out.Name}}
		if len(plan.Core) > 0 {
			w.own = "ip from any to any out { proto 17 or proto 46 } xmit " + out.Name
		}
		ways = append(ways, w)
	}
	fromCore(other, "ip from any to any out")
	fromCore(datapath.Local, "udp from any to me in")
	return ways
}

func rulesOf(plan datapath.Plan, ways []way) (rules []string) {
	add := func(number int, format string, args ...any) {
		rules = append(rules, fmt.Sprint(number, " ", fmt.Sprintf(format, args...)))
	}
	// These could not be put back, or keep the link itself alive.
	for _, match := range []string{
		"ip from any to any layer2", "ip4 from any to 224.0.0.0/3", "ip6 from any to ff00::/8,fe80::/10", "ip6 from fe80::/10 to any",
	} {
		add(ipfw.FirstRule, "skipto %d %s", ipfw.LastRule+1, match)
	}
	if len(plan.Core) > 0 { // the kernel ignores IPv6's Router Alert
		add(ipfw.FirstRule, "fwd ::1 ip6 from any to not me6 in proto 46 ext6hdr hopopt")
	}
	for i, w := range ways {
		// Unlike divert, tee leaves fragments as they are. Unlike deny, a divert to nowhere makes no kernel send ICMP.
		for _, match := range w.passing {
			add(firstWay+i, "tee %d %s", port, match)
			add(firstWay+i, "divert %d %s", nowhere, match)
		}
		if w.own != "" {
			add(firstWay+i, "divert %d %s", port, w.own)
		}
	}
	return rules
}
