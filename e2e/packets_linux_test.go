package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/net/ipv4"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/daemon/control"
)

func TestProgramsOnAGatewayAreHostsOfItsEdge(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ from, receiver, to string }{
		"sender": {"in", "bob", "198.18.3.2"}, "receiver": {"alice", "out", "198.18.3.1"}, "both": {"in", "out", "198.18.2.2"},
	} {
		t.Run(name, func(t *testing.T) {
			onEachPath(t, func(t testing.TB, datapath string) {
				n := newNetwork(t, datapath, fiveInARow)
				n.gateway("in", "")
				n.node("core", narrowLink)
				n.gateway("out", "")
				receiver := n.startAs(map[string]*syscall.Credential{"both": nobody}[name], c.receiver, "loadgate", "receive").expect("listening")
				n.wantProtected(c.from, c.to, overIPv6(c.to))
				receiver.expect(`(?s)(reserved.*){2}`)
			})
		})
	}
}

func TestASenderOnARouterIsScheduled(t *testing.T) {
	t.Parallel()
	n := newDomain(t, routers, "")
	n.start("bob", "receive").expect("listening")
	n.start("in", "send", "198.18.3.2", "--duration", "0", "--rate", "400kbit").expect("admitted")
	wantMatches(t, n.run("in", "tc", "class", "show", "dev", "to-core"), `rate 400Kbit`)
}

func TestFragmentsOfAReservedFlowAreProtected(t *testing.T) {
	t.Parallel()
	// With a firewall that tracks connections, netfilter sees whole datagrams.
	for name, firewall := range map[string]string{"plain": "", "tracked": "add table inet f; add chain inet f c {type filter hook forward priority 0;}; add rule inet f c ct state new accept"} {
		t.Run(name, func(t *testing.T) {
			onEachPath(t, func(t testing.TB, datapath string) {
				n, _ := newNarrowDomain(t, datapath, metricsKey)
				if firewall != "" {
					n.run("in", "nft", firewall)
					n.run("out", "nft", firewall)
				}
				inside, outside := n.tap("core", "out"), n.tap("out", "bob")
				n.wantProtectedWith([]string{"--packet", "4000"}, "alice", "198.18.3.2", "2001:db8:3::2")
				isFragment := func(p packet) bool { return p.size > 1000 }
				for _, p := range inside.await(100, "fragments", isFragment) {
					if !p.ecn.Capable() {
						t.Fatalf("in the core: %+.0v", p)
					}
				}
				if slices.ContainsFunc(outside.await(100, "fragments", isFragment), func(p packet) bool { return p.ecn.Capable() }) {
					t.Error("a fragment has left the domain as ECT")
				}
				if firewall == "" {
					wantMatches(t, n.scrape("in"), `loadgate_edge_fragments_total \d{3}`)
				}
			})
		})
	}
}

// sendClass sends ten packets from alice to a port of bob's.
func (n *network) sendClass(port int, dscp uint8, c ecn.Codepoint) {
	n.in("alice", func() {
		conn, err := net.ListenPacket("udp4", "")
		must(n.t, err)
		defer conn.Close()
		must(n.t, ipv4.NewPacketConn(conn).SetTOS(int(dscp<<2|uint8(c))))
		for range 10 {
			_, err := conn.WriteTo([]byte("data"), &net.UDPAddr{IP: net.ParseIP(n.addr("bob")), Port: port})
			must(n.t, err)
		}
	})
}

func TestMarkedPacketsDroppedAtTheEdgeAreCounted(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newNetwork(t, datapath, fiveInARow)
		n.gateway("in", metricsKey)
		n.sendClass(9, 0, ecn.ECT0)
		n.sendClass(9, 0, ecn.CE)
		n.await("in", "ten", func(s control.Status) bool { return s.Edge.DroppedCE == 10 })
		wantMatches(t, n.scrape("in"), `loadgate_edge_dropped_ce_packets_total 10\n`, `loadgate_rsvp_unsent_messages_total 0\n`)
	})
}

func TestAClassifyingIngressLeavesOtherTrafficsECNAlone(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newNetwork(t, datapath, fiveInARow)
		const keys = "control = {dscp = 46, classify = true}"
		n.gateway("in", keys)
		n.node("core", "dscp = 46\n"+narrowLink)
		n.gateway("out", keys)
		inside, outside := n.tap("core", "out"), n.tap("out", "bob")
		n.start("bob", "receive").expect("listening")
		n.wantProtected("alice", "198.18.3.2", "2001:db8:3::2")
		for _, p := range inside.await(20, "reserved", toPort(5004))[:20] {
			if p.dscp != 46 || !p.ecn.Capable() {
				t.Fatalf("a reserved packet has DSCP %d and %v", p.dscp, p.ecn)
			}
		}
		for port, c := range map[uint16]struct {
			sent, arrives uint8
			ecn           ecn.Codepoint
		}{7000: {0, 0, ecn.ECT1}, 7001: {10, 10, ecn.CE}, 7002: {46, 0, ecn.ECT0}, 7003: {46, 0, ecn.CE}} {
			n.sendClass(int(port), c.sent, c.ecn)
			if p := outside.await(10, fmt.Sprint("to port ", port), toPort(port))[0]; p.dscp != c.arrives || p.ecn != c.ecn {
				t.Errorf("%+v: it arrives with DSCP %d and %v", c, p.dscp, p.ecn)
			}
		}
	})
}

// There the classes are set by netfilter's rules. The simulator must agree.
func TestClassifyingWithoutPrivilege(t *testing.T) {
	t.Parallel()
	needNamespaces(t)
	for _, engine := range []string{"sim", "netns"} {
		steadily(t, func(t testing.TB) {
			cmd := exec.Command("loadgate", append([]string{"lab", "run", "one-link", "--engine", engine, "--json", "--out", t.TempDir()},
				set("duration=3s", "warmup=1s", "control.dscp=46", "control.classify=true", `traffic={booked={from="alice", to="bob", rate="1Mbit", burst="50kB"}, `+
					`posing={from="alice", to="bob", rate="3Mbit", packet=1000, admit="none", dscp=46, ecn=true}}`)...)...)
			cmd.SysProcAttr = ownUser(syscall.CLONE_NEWNET)
			s := summary{t: t}
			must(t, json.Unmarshal(output(t, cmd), &s.all))
			near(t, engine+": the reserved load", s.link("bottleneck").ReservedLoad, 0.1, 0.02)
		})
	}
}
