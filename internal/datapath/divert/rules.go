package divert

import (
	"bytes"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/units"
)

// What loadgate takes for itself in ipfw. The rules come before the usual ones, from 100 on.
const (
	port                  = 8646
	ruleSet               = 29
	firstRule, lastDivert = 10, 98
	pipeRule              = 99
	firstPipe             = 4600
	deleteRules           = "delete set 29"
)

// Firewall carries out one command of ipfw(8).
type Firewall func(command string) error

// IPFW is the real one. Interface names hold no spaces, so the words are those meant.
func IPFW(command string) error {
	if output, err := exec.Command("/sbin/ipfw", strings.Fields(command)...).CombinedOutput(); err != nil {
		return fmt.Errorf("ipfw %s: %w: %s", command, err, bytes.TrimSpace(output))
	}
	return nil
}

// way is a rule. A divert socket does not tell which interface a packet leaves by,
// but does tell the rule, so each pair of interfaces that matters has its own.
type way struct {
	in, out int
	match   string
}

// other stands for any interface that the plan does not name.
const other = -1

func waysOf(plan datapath.Plan) (ways []way) {
	outs := slices.Clone(plan.Core)
	for _, link := range plan.Links {
		if !slices.ContainsFunc(outs, func(iface net.Interface) bool { return iface.Index == link.Interface.Index }) {
			outs = append(outs, link.Interface)
		}
	}
	// The first rule that matches takes the packet.
	for _, out := range outs {
		for _, in := range plan.Core {
			ways = append(ways, way{in.Index, out.Index, "from any to any out recv " + in.Name + " xmit " + out.Name})
		}
		ways = append(ways, way{datapath.Local, out.Index, "from me to any out xmit " + out.Name}, way{other, out.Index, "from any to any out xmit " + out.Name})
	}
	for _, in := range plan.Core {
		ways = append(ways, way{in.Index, other, "from any to any out recv " + in.Name})
	}
	return ways
}

func commands(plan datapath.Plan, ways []way) (all []string) {
	for i, link := range plan.Links {
		all = append(all, configurePipe(i, link),
			fmt.Sprintf("add %d set %d pipe %d ip from any to any out xmit %s", pipeRule, ruleSet, firstPipe+i, link.Interface.Name))
	}
	for i, w := range ways {
		all = append(all, fmt.Sprintf("add %d set %d divert %d ip %s", firstRule+i, ruleSet, port, w.match))
	}
	return all
}

// configurePipe sets a queue that is only a backstop, within dummynet's default
// limit: the data path enforces the buffer, and counts those drops.
func configurePipe(i int, link datapath.Link) string {
	queue := min(2*link.Buffer+16*units.KB, 1<<20)
	return fmt.Sprintf("pipe %d config bw %dKbit/s queue %dKBytes", firstPipe+i, link.Rate/units.Kbit, queue>>10)
}
