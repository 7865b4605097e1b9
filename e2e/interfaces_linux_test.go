package e2e

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/units"
)

// wantProtected has a node send a flow to each address, across a narrowLink. It checks that the ingress
// polices the flows, the link carries them as reserved, the egress counts them, and admission knows the link.
func (n *network) wantProtected(from string, addrs ...string) {
	n.t.Helper()
	n.wantProtectedWith(nil, from, addrs...)
}

func (n *network) wantProtectedWith(flags []string, from string, addrs ...string) {
	n.t.Helper()
	send := func(to, rate string) *process {
		return n.start(from, append([]string{"send", to, "--rate", rate, "--packet", "1000", "--burst", "20kB", "--duration", "0", "--timeout", "1m"}, flags...)...)
	}
	rate := 400 * units.Kbit
	if inGuest() { // whose emulated CPU could not encrypt so much
		rate /= 5
	}
	for _, to := range addrs {
		send(to, rate.String()).expect("admitted")
	}
	n.await("in", "a report of each flow", func(s control.Status) bool {
		return len(addrs) == len(slices.DeleteFunc(s.Peers, func(p control.Peer) bool {
			return p.Reservations != 1 || p.To.Packets < 10 || p.To.Interval < time.Second/2 || units.RateOf(units.Size(p.To.Bytes), p.To.Interval) < rate*3/4
		}))
	})
	sent := uint64(0)
	for _, s := range n.status("in", control.Request{Sessions: true}).Sessions {
		if s.ConformingBytes == 0 || s.ExcessBytes > s.ConformingBytes/10 {
			n.t.Errorf("the ingress has %+v", s)
		}
		sent += uint64(s.ConformingBytes)
	}
	n.await("core", "the flows as reserved", func(s control.Status) bool {
		q := s.Queues[0]
		return q.Reserved.Bytes >= sent && q.Carried.Bytes-q.Reserved.Bytes < sent/5
	})
	for _, to := range addrs {
		send(to, "1950kbit").expect("refused: .* link .* has (no )?room")
	}
}

// kind is a kind of interface. Its lines of ip(8) make one, named NEW, on top of one end of a cable, named OLD.
type kind struct {
	lines string
	// port says that the daemons are told of OLD, and guest that not every kernel has all that the kind needs.
	port, guest bool
	more        func(n *network, node, name string, end tunnelEnd)
	flags       []string
}

// tunnelEnd has the addresses of a cable under a tunnel.
type tunnelEnd struct{ near, far string }

const (
	bridge   = "link add name NEW type bridge\nlink set dev OLD master NEW"
	bond     = "link add name NEW type bond mode active-backup\nlink set dev OLD down\nlink set dev OLD master NEW"
	underlay = "address add NEAR/24 dev OLD\n"
)

var kinds = map[string]kind{
	"Ethernet":      {lines: "link set dev OLD down\nlink set dev OLD name NEW"},
	"jumbo frames":  {lines: "link set dev OLD down\nlink set dev OLD name NEW mtu 9000", flags: []string{"--packet", "8000"}},
	"bridge":        {lines: bridge},
	"macvlan":       {lines: "link add name NEW link OLD type macvlan\nlink set dev OLD arp off"},
	"VXLAN":         {lines: underlay + "link add name NEW type vxlan id CABLE local NEAR remote FAR dstport 4789 dev OLD"},
	"VLAN":          {lines: "link add name NEW link OLD type vlan id 7", guest: true},
	"bond":          {lines: bond, guest: true},
	"GRE":           {lines: underlay + "link add name NEW type gre local NEAR remote FAR", guest: true},
	"WireGuard":     {lines: underlay + "link add name NEW type wireguard", more: keyWireGuard, guest: true},
	"bridge's port": {lines: bridge, port: true, guest: true},
	"bond's port":   {lines: bond, port: true, guest: true},
}

var wireGuardKeys = map[string]*ecdh.PrivateKey{} // by address; guests run one test at a time

func keyWireGuard(n *network, node, name string, end tunnelEnd) {
	for _, addr := range []string{end.near, end.far} {
		if wireGuardKeys[addr] == nil {
			key, err := ecdh.X25519().GenerateKey(rand.Reader)
			must(n.t, err)
			wireGuardKeys[addr] = key
		}
	}
	encode, port := base64.StdEncoding.EncodeToString, "5182"+strings.Split(end.near, ".")[2]
	n.run(node, "wg", "set", name, "listen-port", port, "private-key", n.file("wg.key", encode(wireGuardKeys[end.near].Bytes())),
		"peer", encode(wireGuardKeys[end.far].PublicKey().Bytes()), "endpoint", end.far+":"+port, "allowed-ips", "0.0.0.0/0,::/0")
}

// recable puts an interface of a kind in the place of each cable's end. The old one is then named as in "under-core".
func (n *network) recable(k kind) {
	for number, cable := range n.cables {
		for i, node := range cable {
			name, old := "to-"+cable[1-i], "under-"+cable[1-i]
			end := tunnelEnd{fmt.Sprintf("198.19.%d.%d", number, 1+i), fmt.Sprintf("198.19.%d.%d", number, 2-i)}
			lines := "link set dev NEW down\naddress flush dev NEW\nlink set dev NEW name OLD up\n" + k.lines
			n.ip(node, "%s", strings.NewReplacer("NEW", name, "OLD", old, "NEAR", end.near, "FAR", end.far, "CABLE", fmt.Sprint(1+number)).Replace(lines))
			if k.more != nil {
				k.more(n, node, name, end)
			}
			n.plug(node, cable[1-i])
		}
	}
}

// unsupported reads the manual's list of the cells in which a daemon does not start, and what it says then.
func unsupported(t testing.TB) map[[3]string]string {
	manual, err := os.ReadFile("../docs/limits.md")
	must(t, err)
	_, table, _ := strings.Cut(string(manual), "| Interface | As | Data path | The daemon says |\n|---|---|---|---|\n")
	table, _, _ = strings.Cut(table, "\n\n")
	cells := map[[3]string]string{}
	for line := range strings.Lines(table) {
		row := strings.Split(strings.ReplaceAll(strings.Trim(line, "| \n"), "`", ""), " | ")
		if _, known := kinds[row[0]]; !known || len(row) != 4 {
			t.Fatalf("the manual has the row %q", line)
		}
		for role := range strings.SplitSeq(row[1], ", ") {
			for datapath := range strings.SplitSeq(row[2], ", ") {
				cells[[3]string{row[0], role, datapath}] = row[3]
			}
		}
	}
	return cells
}

func TestKindsOfInterface(t *testing.T) { crossKinds(t, false) }

func TestGuestKindsOfInterface(t *testing.T) {
	needGuest(t)
	crossKinds(t, true)
}

// crossKinds tries each kind as edge, core and link, on each data path, with both versions of IP.
// A cell that the manual lists must be refused with its words, and any other must protect flows.
func crossKinds(t *testing.T, guest bool) {
	t.Parallel()
	for _, name := range slices.Sorted(maps.Keys(kinds)) {
		if k := kinds[name]; k.guest == guest {
			t.Run(name, func(t *testing.T) {
				onEachPath(t, func(t testing.TB, datapath string) { tryKind(t, name, k, datapath) })
			})
		}
	}
}

func tryKind(t testing.TB, name string, k kind, datapath string) {
	n, listed := newNetwork(t, datapath, fiveInARow), unsupported(t)
	n.recable(k)
	const gatewayFile = "edge = ['EDGE-%s']\ncore = ['CORE-core']"
	file := func(text string, prefixes map[string]string) string {
		return fmt.Sprintf("datapath = %q\n", datapath) + strings.NewReplacer("EDGE", prefixes["edge"], "CORE", prefixes["core"], "LINK", prefixes["link"]).Replace(text)
	}
	gateway, node := fmt.Sprintf(gatewayFile, "alice"), strings.Replace(narrowLink, "to-", "LINK-", 1)
	prefixes := map[string]string{"edge": "to", "core": "to", "link": "to"}
	for role, d := range map[string][3]string{"edge": {"in", "gateway", gateway}, "core": {"in", "gateway", gateway}, "link": {"core", "node", node}} {
		tried := maps.Clone(prefixes)
		if k.port {
			tried[role] = "under"
		}
		if words, refused := listed[[3]string{name, role, datapath}]; refused {
			n.start(d[0], d[1], "-c", n.file("refused.toml", file(d[2], tried))).expect("refused.toml: .*" + words).stop(syscall.SIGKILL)
		} else {
			prefixes = tried
		}
	}
	if k.port && !slices.Contains(slices.Collect(maps.Values(prefixes)), "under") {
		return // no cell is left
	}
	n.daemon("in", "gateway", file(gateway, prefixes))
	n.daemon("core", "node", file(node, prefixes))
	n.daemon("out", "gateway", file(fmt.Sprintf(gatewayFile, "bob"), prefixes))
	n.start("bob", "receive").expect("listening")
	n.wantProtectedWith(k.flags, "alice", "198.18.3.2", "2001:db8:3::2")
}

func TestANodeThatIsABridge(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newNetwork(t, datapath, fiveInARow)
		n.ip("core", "link add name br0 up type bridge\naddress flush dev to-in\naddress flush dev to-out\nlink set dev to-in master br0\nlink set dev to-out master br0")
		n.sysctl("core", "ipv4/ip_forward", "0")
		const join = "address add 198.18.9.%d/24 dev to-core\naddress add 2001:db8:9::%[1]d/64 dev to-core\n" +
			"route replace 198.18.%[2]d.0/24 via 198.18.9.%[3]d\nroute replace 2001:db8:%[2]d::/64 via 2001:db8:9::%[3]d"
		n.ip("in", "address flush dev to-core scope global\n"+join, 1, 3, 2)
		n.ip("out", "address flush dev to-core scope global\n"+join, 2, 0, 1)
		n.gateway("in", "")
		node := n.node("core", narrowLink)
		n.gateway("out", "")
		n.start("bob", "receive").expect("listening")
		n.wantProtected("alice", "198.18.3.2", "2001:db8:3::2")
		n.await("in", "marks", peerWithFlows(func(p control.Peer) bool { return p.To.Marks > 0 }))
		node.stop(syscall.SIGTERM)
		wantMatches(t, n.run("core", "nft", "list", "ruleset"), "^$")
	})
}
