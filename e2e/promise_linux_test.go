package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/gauge"
)

const narrowLink = "link.to-out = {rate = '2Mbit', buffer = '64kB', aqm = 'lbm'}\n"

// newNarrowDomain is fiveInARow with a link of 2 Mbit/s, and bob listening.
func newNarrowDomain(t testing.TB, datapath, keys string) (n *network, receiver *process) {
	n = newNetwork(t, datapath, fiveInARow)
	keys = strings.ReplaceAll(keys, "KEYS", n.file("keys.toml", "key.core = {id = 1, secret = 'correct horse', interfaces = ['to-core']}"))
	n.gateway("in", keys)
	n.node("core", narrowLink)
	n.gateway("out", keys)
	return n, n.start("bob", "receive").expect("listening")
}

// send has alice ask for a rate, with more flags.
func (n *network) send(to, rate string, flags ...string) *process {
	return n.start("alice", append([]string{"send", to, "--rate", rate, "--packet", "1000", "--duration", "0"}, flags...)...)
}

// peerWithFlows is for await.
func peerWithFlows(wanted func(control.Peer) bool) func(control.Status) bool {
	return func(s control.Status) bool {
		return slices.ContainsFunc(s.Peers, func(p control.Peer) bool { return p.Reservations > 0 && wanted(p) })
	}
}

func TestARefusalSaysHowMuchRoomThereIs(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string]string{"plain": "", "keys": "keys = 'KEYS'\n"} {
		t.Run(name, func(t *testing.T) {
			onEachPath(t, func(t testing.TB, datapath string) {
				n, _ := newNarrowDomain(t, datapath, metricsKey+keys)
				leaked := n.tap("out", "bob")
				// The two versions of IP have a peer each, and share the link.
				n.send(n.addr("bob"), "600kbit").expect("admitted")
				n.send(overIPv6(n.addr("bob")), "600kbit").expect("admitted")
				n.await("in", "the room to both, once the claims have settled", func(s control.Status) bool {
					return len(slices.DeleteFunc(s.Peers, func(p control.Peer) bool {
						return p.Room == nil || p.Room.RateBps < 600_000 || p.Room.RateBps > 750_000 || p.To.Packets < 100
					})) == 2
				})
				wantMatches(t, n.run("in", "loadgated", "show", "peers"), `(?s)198.18.2.2 .*\dkbit +198.18.2.1\n.*2001:db8:2::2 .*\dkbit +198.18.2.1\n`)
				wantMatches(t, n.scrape("in"), `loadgate_peer_room_bytes_per_second\{link="198.18.2.1",peer="198.18.2.2"\} \d{5}`)
				for _, to := range []string{n.addr("bob"), overIPv6(n.addr("bob"))} {
					eventually(t, func() error { // the link can read as full for a moment
						refusal := n.send(to, "3Mbit").expect("refused: .*\n").text()
						return matches(refusal, `bandwidth unavailable \(at .*\); the link from 198.18.2.1 has room for \d{3} kbit/s, with a burst of`)
					})
					n.send(to, "100kbit", "--reserve", "8kbit", "--burst", "1GB").expect(`refused: .*deeper than a buffer.*the link from 198.18.2.1 .* burst of 4\d\.\d kB`)
				}
				n.send(n.addr("bob"), "400kbit").expect("admitted")
				if gauges := leaked.seen(toPort(gauge.Port)); len(gauges) > 0 {
					t.Errorf("%d gauges have left the domain", len(gauges))
				}
			})
		})
	}
}

func TestPolicyChargesForADeepBucket(t *testing.T) {
	t.Parallel()
	n := newDomain(t, routers, "policy.p = {each = '100kbit'}")
	n.start("bob", "receive").expect("listening")
	n.send(n.addr("bob"), "3Mbit", "--reserve", "8kbit", "--burst", "1GB").expect("refused: policy control failure")
	n.send(n.addr("bob"), "100kbit").expect("admitted")
}

func TestLargeBestEffortPacketsDoNoHarm(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n, receiver := newNarrowDomain(t, datapath, "")
		n.send(n.addr("bob"), "800kbit").expect("admitted")
		var conn *net.UDPConn
		n.in("alice", func() {
			var err error
			conn, err = net.ListenUDP("udp4", nil)
			must(t, err)
		})
		defer conn.Close()
		raw, err := conn.SyscallConn()
		must(t, err, raw.Control(func(fd uintptr) { must(t, unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, 1400)) }))
		for i := range 16 {
			_, err := conn.WriteToUDP(make([]byte, []int{63_000, 20_000}[i%2]), &net.UDPAddr{IP: net.ParseIP(n.addr("bob")), Port: 9})
			must(t, err)
			time.Sleep(125 * time.Millisecond)
		}
		receiver.expect(`(?s)(loss.*){3}`)
		q := n.status("core", control.Request{Queues: true}).Queues[0]
		if q.Drops["overflow"] > 0 || q.Carried.Bytes < q.Reserved.Bytes+50_000 {
			t.Errorf("the queue: %+v", q)
		}
		wantNoLoss(t, receiver)
	})
}

func TestAReportCountsOnlyForItsOwnPath(t *testing.T) {
	t.Parallel()
	for _, pathLoad := range []string{"gauge", "average"} {
		t.Run(pathLoad, func(t *testing.T) {
			onEachPath(t, func(t testing.TB, datapath string) {
				// The data goes by core, and out answers by detour.
				n := newNetwork(t, datapath, fiveInARow, "in detour out")
				n.ip("out", "route replace 198.18.0.0/24 via 198.18.5.1\nroute replace 198.18.1.0/24 via 198.18.5.1")
				n.gateway("in", "control.path_load = '"+pathLoad+"'")
				n.gateway("out", "control.path_load = '"+pathLoad+"'")
				n.node("core", narrowLink)
				n.start("bob", "receive").expect("listening")
				n.send(n.addr("bob"), "1800kbit").expect("admitted")
				full := peerWithFlows(func(p control.Peer) bool { return p.Load > 0.6 })
				n.await("in", "the load of the data's way", peerWithFlows(func(p control.Peer) bool { return p.Load > 0.87 }))
				for look := range 20 {
					if look%5 == 0 {
						n.send(n.addr("bob"), "80kbit").expect("refused")
					}
					if s := n.status("in", control.Request{Peers: true}); !full(s) {
						t.Fatalf("the ingress sees %+v", s.Peers)
					}
					time.Sleep(70 * time.Millisecond)
				}
			})
		})
	}
}

func TestTheFullestOfEqualPathsCounts(t *testing.T) {
	t.Parallel()
	for fork, rows := range map[string][]string{
		"core": {"alice in core upper join out bob", "core lower join"},
		"in":   {"alice in upper join out bob", "in lower join"},
	} {
		t.Run(fork, func(t *testing.T) {
			onEachPath(t, func(t testing.TB, datapath string) {
				n := newNetwork(t, datapath, rows...)
				upper, _ := n.end(fork, "upper")
				lower, _ := n.end(fork, "lower")
				far, _ := n.end("bob", "out")
				n.sysctl(fork, "ipv4/fib_multipath_hash_policy", "1")
				n.sysctl(fork, "ipv6/fib_multipath_hash_policy", "1")
				n.ip(fork, "route replace 198.18.%d.0/24 nexthop via 198.18.%d.2 nexthop via 198.18.%d.2\n"+
					"route replace 2001:db8:%[1]d::/64 nexthop via 2001:db8:%[2]d::2 nexthop via 2001:db8:%[3]d::2", far, upper, lower)
				n.gateway("in", "")
				n.gateway("out", "")
				n.node("upper", "link.to-join = {rate = '100Mbit', aqm = 'lbm'}")
				n.node("lower", "link.to-join = {rate = '1Mbit', aqm = 'lbm'}")
				n.start("bob", "receive").expect("listening")
				narrow, _ := n.end("lower", "join")
				for _, to := range []string{n.addr("bob"), overIPv6(n.addr("bob"))} {
					n.send(to, "10kbit").expect("admitted")
				}
				n.await("in", "both paths to both peers", func(s control.Status) bool {
					return len(slices.DeleteFunc(s.Peers, func(p control.Peer) bool { return p.Room == nil || p.Room.Paths != 2 })) == 2
				})
				for _, to := range []string{n.addr("bob"), overIPv6(n.addr("bob"))} {
					eventually(t, func() error { // a refused request's claim can stand on the link for a moment
						refusal := n.send(to, "2Mbit").expect(fmt.Sprintf("refused: .*the link from 198.18.%d.1 has .*\n", narrow)).text()
						return matches(refusal, "has room")
					})
				}
			})
		})
	}
}

func TestTheNewestFlowGivesWayAndHearsWhy(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n, receiver := newNarrowDomain(t, datapath, "")
		old := n.send(n.addr("bob"), "600kbit").expect("admitted")
		newest := n.send(n.addr("bob"), "800kbit").expect("admitted")
		n.edit("core", "2Mbit", "1Mbit").expect("reloaded")
		newest.expect("terminated, because the path is overloaded")
		receiver.expect("terminated, because the path is overloaded")
		n.daemons["in"].expect("the newest flows have been ended")
		n.await("in", "the old flow alone", peerWithFlows(func(p control.Peer) bool { return p.BookedBps == 600_000 && p.Load < 0.7 }))
		if strings.Contains(old.text(), "terminated") {
			t.Error(old.text())
		}
	})
}

func TestWithoutGaugesMarksDecideAndTheLogSaysSo(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n, _ := newNarrowDomain(t, datapath, "")
		n.filterCore(fmt.Sprint("udp dport ", gauge.Port, " drop"))
		n.send(n.addr("bob"), "1800kbit").expect("admitted")
		n.daemons["in"].expect("no gauge comes back.*port 19527")
		n.await("in", "the load, by marks", peerWithFlows(func(p control.Peer) bool { return p.Load > 0.85 && p.Room == nil && p.GaugesUnanswered }))
		n.send(n.addr("bob"), "80kbit").expect("refused")
		wantMatches(t, n.run("in", "loadgated", "show", "peers"), "no answer")
	})
}

func TestAHostCannotSendAGauge(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n, _ := newNarrowDomain(t, datapath, "")
		inside, to := n.tap("in", "core"), net.JoinHostPort(n.addr("bob"), strconv.Itoa(gauge.Port))
		n.start("bob", "receive", to, "--hold", "udp").expect("listening")
		n.start("alice", "send", to, "--hold", "udp", "--from", ":4000").expect("admitted")
		n.in("alice", func() {
			conn, err := (&net.Dialer{LocalAddr: &net.UDPAddr{Port: 4000}}).Dial("udp", to)
			must(t, err)
			defer conn.Close()
			for _, payload := range [][]byte{(&gauge.Gauge{Serial: 1, Claim: gauge.Claim{Rate: 1e9}}).Append(nil), []byte("data")} {
				_, err := conn.Write(payload)
				must(t, err)
			}
		})
		fromHost := func(p packet) bool { return p.port == gauge.Port && be.Uint16(p.payload) == 4000 }
		if seen := inside.await(1, "the host's", fromHost); len(seen) != 1 || seen[0].size != 32 || seen[0].ecn != ecn.ECT0 {
			t.Errorf("the core sees %+v; want only the data", seen)
		}
	})
}

// In a user namespace the kernel takes no changed packet back from the queue.
func TestGaugesAreFilledInWithoutPrivilege(t *testing.T) {
	t.Parallel()
	needNamespaces(t)
	cmd := exec.Command("loadgate", append([]string{"lab", "run", "one-link", "--engine", "netns", "--json", "--out", t.TempDir()}, set("duration=2s", "warmup=0s",
		`traffic={fits={from="alice", to="bob", rate="1Mbit"}, large={from="alice", to="bob", rate="11Mbit", packet=1400}}`)...)...)
	cmd.SysProcAttr = ownUser(syscall.CLONE_NEWNET)
	wantMatches(t, output(t, cmd), `"datapath": "nfqueue"`, `"fits": \{\s+"offered": 1,\s+"admitted": 1`, `"large": \{\s+"offered": 1,\s+"admitted": 0`)
}
