package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

// network is namespaces joined by veth cables, with their offloads as the kernel
// sets them. Cable i is 198.18.i.0/24 and 2001:db8:i::/64, with host 1 at its first
// end and 2 at its second. An interface is named after its neighbour, as in "to-core".
type network struct {
	t      testing.TB
	nodes  map[string]netdev.Namespace
	cables [][2]string
	dir    string // that anybody can read

	// These apply to the daemons that are started from now on.
	datapath, daemonProgram string
	daemons                 map[string]*process
}

// newNetwork lays cables along rows of nodes, such as "alice in core" and "carol in",
// and numbers them in that order. Routes are the shortest, and of those the first laid.
// A node with several cables forwards.
func newNetwork(t testing.TB, datapath string, rows ...string) *network {
	t.Helper()
	testenv.Root(t)
	dir, err := os.MkdirTemp("", "network")
	must(t, err, os.Chmod(dir, 0o755))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	n := &network{t: t, nodes: map[string]netdev.Namespace{}, dir: dir, datapath: datapath, daemonProgram: "loadgated", daemons: map[string]*process{}}
	for _, row := range rows {
		names := strings.Fields(row)
		for i, name := range names {
			n.addNode(name)
			if i > 0 {
				n.cables = append(n.cables, [2]string{names[i-1], name})
			}
		}
	}
	for _, cable := range n.cables {
		n.addVeth(cable[0], cable[1])
	}
	for name := range n.nodes {
		neighbours := n.neighbours(name)
		if len(neighbours) > 1 {
			n.sysctl(name, "ipv4/ip_forward", "1")
			n.sysctl(name, "ipv6/conf/all/forwarding", "1")
		}
		for _, neighbour := range neighbours {
			n.plug(name, neighbour)
		}
	}
	return n
}

func (n *network) addNode(name string) {
	if _, known := n.nodes[name]; known {
		return
	}
	ns, err := netdev.NewNamespace()
	must(n.t, err)
	n.t.Cleanup(func() { _ = ns.Close() })
	n.nodes[name] = ns
	n.sysctl(name, "ipv6/conf/default/accept_dad", "0")
	n.ip(name, "link set dev lo up")
}

func (n *network) addVeth(a, b string) {
	n.ip(a, "link add name to-%s type veth peer name to-%s netns /proc/%d/fd/%d", b, a, os.Getpid(), n.nodes[b].Fd())
}

func (n *network) neighbours(node string) (names []string) {
	for _, cable := range n.cables {
		if end := slices.Index(cable[:], node); end >= 0 {
			names = append(names, cable[1-end])
		}
	}
	return names
}

// end returns the number of the cable from a node to a neighbour, and the node's host number on it.
func (n *network) end(node, neighbour string) (cable, host int) {
	n.t.Helper()
	cable = slices.IndexFunc(n.cables, func(c [2]string) bool { return c == [2]string{node, neighbour} || c == [2]string{neighbour, node} })
	if cable < 0 {
		n.t.Fatalf("no cable joins %s and %s", node, neighbour)
	}
	return cable, 1 + slices.Index(n.cables[cable][:], node)
}

// plug gives an interface its addresses, and the routes that lead out of it.
func (n *network) plug(node, neighbour string) {
	cable, host := n.end(node, neighbour)
	lines := fmt.Sprintf("link set dev to-%s up\naddress add 198.18.%d.%d/24 dev to-%[1]s\naddress add 2001:db8:%[2]d::%[3]d/64 dev to-%[1]s", neighbour, cable, host)
	for far, via := range n.firstHops(node) {
		if via == neighbour && !slices.Contains(n.cables[far][:], node) {
			lines += fmt.Sprintf("\nroute add 198.18.%d.0/24 via 198.18.%d.%d\nroute add 2001:db8:%[1]d::/64 via 2001:db8:%[2]d::%[3]d", far, cable, 3-host)
		}
	}
	n.ip(node, "%s", lines)
}

// firstHops gives, for each cable, the neighbour on a node's shortest way to it.
func (n *network) firstHops(node string) map[int]string {
	queue, toNode, toCable := n.neighbours(node), map[string]string{node: node}, map[int]string{}
	for _, neighbour := range queue {
		toNode[neighbour] = neighbour
	}
	for ; len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		for _, next := range n.neighbours(at) {
			if cable, _ := n.end(at, next); toCable[cable] == "" {
				toCable[cable] = toNode[at]
			}
			if toNode[next] == "" {
				toNode[next] = toNode[at]
				queue = append(queue, next)
			}
		}
	}
	return toCable
}

// addr returns a node's IPv4 address on its first cable.
func (n *network) addr(node string) string {
	cable, host := n.end(node, n.neighbours(node)[0])
	return fmt.Sprintf("198.18.%d.%d", cable, host)
}

// overIPv6 returns the IPv6 address of the interface that has this IPv4 one.
func overIPv6(addr string) string {
	v4 := netip.MustParseAddr(addr).As4()
	return fmt.Sprintf("2001:db8:%d::%d", v4[2], v4[3])
}

// disableOffloads makes every cable carry packets as a wire would.
func (n *network) disableOffloads() {
	for name := range n.nodes {
		for _, neighbour := range n.neighbours(name) {
			n.in(name, func() { must(n.t, netdev.DisableOffloads("to-"+neighbour)) })
		}
	}
}

// in runs f on a node. The sockets that it opens and the programs that it starts stay there.
func (n *network) in(node string, f func()) {
	n.t.Helper()
	must(n.t, testenv.Named(n.t, n.nodes, node).Do(func() error { f(); return nil }))
}

// ip has ip(8) carry out lines of commands.
func (n *network) ip(node, format string, args ...any) {
	n.t.Helper()
	n.in(node, func() { testenv.Batch(n.t, "ip", fmt.Sprintf(format+"\n", args...)) })
}

// run returns what a tool prints on a node.
func (n *network) run(node, tool string, args ...string) (out []byte) {
	n.t.Helper()
	n.in(node, func() { out = []byte(testenv.Output(n.t, tool, args...)) })
	return out
}

func (n *network) sysctl(node, key, value string) {
	n.t.Helper()
	n.in(node, func() { must(n.t, netdev.SetSysctl(key, value)) })
}

// filterCore adds a rule of nft(8) for the packets that the node "core" forwards.
func (n *network) filterCore(rule string) {
	n.t.Helper()
	n.run("core", "nft", "add table inet test; add chain inet test c {type filter hook forward priority 0;}; add rule inet test c "+rule)
}

func (n *network) file(name, text string) string {
	path := filepath.Join(n.dir, name)
	must(n.t, os.WriteFile(path, []byte(text), 0o600))
	return path
}
