package e2e

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
)

// newSharedEdges starts fiveInARow with a link of 2 Mbit/s. carol, at 198.18.0.3, is on
// alice's cable, and dave, at 198.18.3.3, is on bob's.
func newSharedEdges(t testing.TB, datapath, keys string) *network {
	n := newNetwork(t, datapath, fiveInARow)
	n.join("carol", "alice", "in", 3)
	n.join("dave", "bob", "out", 3)
	if datapath == routers {
		n.router("in", keys)
		n.router("out", keys)
		return n
	}
	keys = strings.ReplaceAll(keys, "KEYS", n.file("keys.toml", "key.core = {id = 1, secret = 'correct horse', interfaces = ['to-core']}"))
	n.gateway("in", keys)
	n.node("core", narrowLink)
	n.gateway("out", keys)
	return n
}

// join adds a host to the cable between another and its router.
func (n *network) join(name, host, router string, number int) {
	n.addNode(name)
	cable, routers := n.end(router, host)
	n.ip(host, "link add link to-%s name to-%[1]s netns /proc/%d/fd/%d type macvlan mode bridge", router, os.Getpid(), n.nodes[name].Fd())
	n.ip(name, "link set dev to-%s up\naddress add 198.18.%d.%d/24 dev to-%[1]s\naddress add 2001:db8:%[2]d::%[3]d/64 dev to-%[1]s\n"+
		"route add default via 198.18.%[2]d.%[4]d\nroute add default via 2001:db8:%[2]d::%[4]d", router, cable, number, routers)
}

// udpFrom returns a way for a node to send RSVP in UDP, which needs no privilege.
func (n *network) udpFrom(node string) func(to netip.Addr, message []byte) {
	var conn *net.UDPConn
	n.in(node, func() {
		var err error
		conn, err = net.ListenUDP("udp", nil)
		must(n.t, err)
	})
	n.t.Cleanup(func() { _ = conn.Close() })
	return func(to netip.Addr, message []byte) {
		_, _ = conn.WriteToUDPAddrPort(message, netip.AddrPortFrom(to, 1698)) // it may have no route
	}
}

// rawFrom returns a way for a node to send RSVP from any address, as ECT.
func (n *network) rawFrom(node string, family int) func(src, dst netip.Addr, alert bool, message []byte) {
	var fd int
	n.in(node, func() {
		var err error
		fd, err = unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_RAW)
		must(n.t, err)
	})
	n.t.Cleanup(func() { _ = unix.Close(fd) })
	return func(src, dst netip.Addr, alert bool, message []byte) {
		header, option, to := []byte{0x45, 2, 0, 0, 0, 0, 0, 0, 64, 46, 0, 0}, []byte{0x94, 4, 0, 0}, unix.Sockaddr(nil)
		if dst.Is4() {
			to = &unix.SockaddrInet4{Addr: dst.As4()}
		} else {
			header, option, to = []byte{0x60, 0x20, 0, 0, 0, 0, 46, 64}, []byte{46, 0, 5, 2, 0, 1, 1, 0}, &unix.SockaddrInet6{Addr: dst.As16()}
		}
		switch {
		case !alert:
			option = nil
		case dst.Is4():
			header[0]++
		default:
			header[6] = 0
		}
		if dst.Is6() {
			be.PutUint16(header[4:], uint16(len(option)+len(message)))
		}
		_ = unix.Sendto(fd, slices.Concat(header, src.AsSlice(), dst.AsSlice(), option, message), 0, to) // it may have no route
	}
}

func (n *network) handle(node, neighbour string) (index uint32) {
	n.in(node, func() {
		iface, err := net.InterfaceByName("to-" + neighbour)
		must(n.t, err)
		index = uint32(iface.Index)
	})
	return index
}

func refusedFor(reason trust.Reason, least uint64) func(control.Status) bool {
	return func(s control.Status) bool { return s.Refused[reason] >= least }
}

var (
	carolsAddr, ingressEdge = word("198.18.0.3"), netip.MustParseAddr("198.18.0.2")
	fixedStyle              = object(styleClass, 1, fixedFilter)
)

func carolsPath(port uint16, more ...[]byte) []byte {
	return rawMessage(pathType, slices.Concat([][]byte{sessionObject(word("198.18.3.3"), port), object(hopClass, 1, carolsAddr, 0), timeValues(1<<32 - 1)},
		more, [][]byte{object(templateClass, 1, carolsAddr, 9), bucketObject(12, 1, 1000)})...)
}

func TestTheEdgeCannotSpeakForTheCore(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newSharedEdges(t, datapath, metricsKey+"keys = 'KEYS'")
		n.start("bob", "receive").expect("listening")
		call := n.send("198.18.3.2", "200kbit", "--from", ":4000").expect("admitted")
		send, raw, lih := n.udpFrom("carol"), n.rawFrom("carol", unix.AF_INET), n.handle("in", "core")
		tear := rawMessage(6, sessionObject(word("198.18.3.2"), 5004), object(hopClass, 1, word("198.18.2.2"), lih), fixedStyle, object(filterClass, 1, word("198.18.0.1"), 4000))
		send(ingressEdge, tear)
		raw(netip.MustParseAddr("198.18.2.2"), ingressEdge, false, tear)
		n.daemons["in"].expect(`dropped RSVP: forged_hop" source=198.18.0.3 interface=to-alice type=ResvTear`)

		// With no receiver, and in the name of the egress or of a next hop that is made up.
		send(ingressEdge, carolsPath(9))
		for _, hop := range []string{"198.18.2.2", "198.18.3.77", "198.18.0.3"} {
			send(ingressEdge, rawMessage(resvType, sessionObject(word("198.18.3.3"), 9), object(hopClass, 1, word(hop), lih), timeValues(30_000),
				fixedStyle, bucketObject(flowspecClass, 5, 1000), object(filterClass, 1, carolsAddr, 9)))
		}
		n.await("in", "refused them all", func(s control.Status) bool {
			return s.Refused[trust.ForgedHop] == 3 && s.Refused[trust.WrongSide] >= 1 && len(s.Sessions) == 2 && len(s.Peers) == 1 && s.Peers[0].BookedBps == 200_000
		})
		wantMatches(t, n.scrape("in"), `loadgate_rsvp_dropped_messages_total\{reason="forged_hop"\} 3\n`)
		if strings.Contains(call.text(), "ended") {
			t.Error(call.text())
		}
	})
}

func TestSignallingDoesNotBuyECT(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newSharedEdges(t, datapath, "")
		receiver := n.start("bob", "receive").expect("listening")
		n.send("198.18.3.2", "400kbit").expect("admitted")
		inside, send, start := n.tap("core", "out"), n.udpFrom("carol"), time.Now()
		confirmation := rawMessage(resvConfType, append([][]byte{
			sessionObject(word("198.18.3.3"), 10), object(errorClass, 1, carolsAddr, 0), object(15, 1, word("198.18.3.3")), fixedStyle, bucketObject(flowspecClass, 5, 1000),
		}, slices.Repeat([][]byte{object(filterClass, 1, carolsAddr, 9)}, 40)...)...)
		for i := range 600 { // 3 Mbit/s
			send(ingressEdge, confirmation)
			send(ingressEdge, carolsPath(9, object(200, 1, slices.Repeat([]uint32{uint32(i)}, 300)...)))
			time.Sleep(3 * time.Millisecond)
		}
		n.await("in", "refused the confirmations", refusedFor(trust.NoStanding, 600))
		ect := 0
		for _, p := range inside.seen(func(p packet) bool { return p.src.String() == "198.18.0.3" && p.ecn.Capable() }) {
			ect += p.size
		}
		if allowed := trust.DefaultBudget.Burst + trust.DefaultBudget.Signalling.SizeIn(time.Since(start)); ect == 0 || ect > int(allowed) {
			t.Errorf("%d bytes have gone as ECT; want at most %v", ect, allowed)
		}
		wantNoLoss(t, receiver)
	})
}

func wantNoLoss(t testing.TB, receiver *process) {
	t.Helper()
	if text := receiver.expect("loss").text(); regexp.MustCompile(`loss [^0]|loss 0\.`).MatchString(text) {
		t.Error(text)
	}
}

func TestOneHostCannotFillTheTables(t *testing.T) {
	t.Parallel()
	for reason, policy := range map[trust.Reason]string{trust.OverBudget: "", trust.NotAllowed: "policy.p = {from = ['198.18.0.1/32']}\n"} {
		n := newSharedEdges(t, "auto", policy+"control.max_flows = 300")
		n.start("bob", "receive").expect("listening")
		send := n.udpFrom("carol")
		send(ingressEdge, carolsPath(1, object(200, 1, make([]uint32, 15_000)...)))
		for port := range uint16(300) {
			send(ingressEdge, carolsPath(1+port))
		}
		n.await("in", "refused some", func(s control.Status) bool { return s.Refused[reason] >= 60 && s.Refused[trust.TooLarge] == 1 })
		n.send("198.18.3.2", "80kbit").expect("admitted")
	}
}

func TestATotalSurvivesAReloadAndARestart(t *testing.T) {
	t.Parallel()
	n := newDomain(t, "bpf", "control.admission = 'all'\npolicy.p = {total = '1Mbit'}")
	n.start("bob", "receive").expect("listening")
	ask := func(answer string) { n.send("198.18.3.2", "16kbit", "--reserve", "800kbit").expect(answer) }
	ask("admitted")
	n.edit("in", "", "").expect("reloaded")
	ask("refused: .*more than these hosts may reserve")
	n.restart("in", 0)
	ask("refused: .*more than these hosts may reserve")
}

// squat takes every name and port that a daemon uses, and answers as one would.
func squat() {
	debug.SetGCPercent(-1) // a collection would close the sockets
	_, _ = net.ListenPacket("unixgram", "@loadgate-datapath")
	_, _ = net.ListenPacket("udp", ":1698")
	for _, name := range []string{"tcp 127.0.0.1:9464", "unix @loadgate", "unix @loadgate/spare", "unix @loadgate-namespace"} {
		kind, address, _ := strings.Cut(name, " ")
		listener, err := net.Listen(kind, address)
		if err != nil {
			panic(err)
		}
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				fmt.Fprintln(conn, `{"role": "gateway", "queues": [{"interface": "made-up"}]}`)
			}
		}()
	}
	fmt.Println("squatting")
	time.Sleep(time.Minute)
}

func TestALocalUserCannotStopOrPlayADaemon(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", fiveInARow)
	squatter := n.startAs(nobody, "in", "squat").expect("squatting")
	n.start("in", "show", "queues").expect("no daemon answers.*is no daemon")
	n.gateway("in", metricsKey+"link.to-core.rate = '1Mbit'").expect("no metrics until").expect("hosts without privilege are not served")
	wantMatches(t, n.run("in", "loadgate", "show", "queues"), `to-core +droptail`)
	n.start("in", "node", "-c", n.file("second.toml", "socket = '@other'\nlink.to-core.rate = '2Mbit'")).expect("another daemon is running")

	squatter.stop(syscall.SIGKILL)
	n.start("in", "node", "-c", n.file("third.toml", "link.to-core.rate = '2Mbit'")).expect("another daemon is using the control socket")
	eventually(t, func() error { return matches(string(n.run("in", "ss", "-ltn")), ":9464") })
	wantMatches(t, n.scrape("in"), "loadgate_info")
}

func TestRootFindsADaemonThatHasOnlyCapabilities(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "nfqueue", "in core out")
	file := n.file("node.toml", bottleneck)
	must(t, os.Chmod(file, 0o644))
	const capabilities = "+net_admin,+net_raw"
	n.startAs(nil, "core", "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "--inh-caps="+capabilities, "--ambient-caps="+capabilities,
		"loadgated", "node", "-c", file).expect("msg=running")
	wantMatches(t, n.run("core", "loadgate", "show", "queues"), `to-out +lbm`)
}

func TestAHostWithoutPrivilegeSendsFromItsSecondAddress(t *testing.T) {
	t.Parallel()
	n := newDomain(t, "auto", "")
	n.ip("alice", "address add 198.18.0.9/24 dev to-in")
	n.ip("bob", "address add 198.18.3.9/24 dev to-out")
	n.startAs(nobody, "bob", "loadgate", "receive").expect("listening")
	n.start("bob", "receive", "5006").expect("listening")
	n.startAs(nobody, "alice", "loadgate", "send", "198.18.3.2", "--from", "198.18.0.9:4000").expect("admitted")
	n.start("alice", "send", "198.18.3.9:5006").expect("admitted")
}

// This is a sample of the property that package lcg tests on a fake clock. Here messages also reach the hosts.
func TestNoHostCanHarmAnothersCall(t *testing.T) {
	for name, keys := range map[string]string{"plain": "", "keys": "keys = 'KEYS'\n"} {
		t.Run(name, func(t *testing.T) {
			more := map[string][]string{"plain": {routers}}[name]
			onEachPath(t, func(t testing.TB, datapath string) {
				besiege(t, newSharedEdges(t, datapath, keys+"budget.flows = 20\n"))
			}, more...)
		})
	}
}

func besiege(t testing.TB, n *network) {
	receiver := n.start("bob", "receive").expect("listening")
	calls := []*process{n.send("198.18.3.2", "100kbit", "--from", ":4000", "--burst", "8kB").expect("admitted"), n.send("2001:db8:3::2", "100kbit", "--from", ":4000", "--burst", "8kB").expect("admitted")}
	inside, rng := n.tap("core", "out"), rand.New(rand.NewPCG(1, 14))
	handles := []uint32{n.handle("in", "core"), n.handle("out", "bob"), n.handle("alice", "in")}
	for family, layout := range map[int]string{unix.AF_INET: "198.18.%d.%d", unix.AF_INET6: "2001:db8:%d::%d"} {
		addr := func(cable, host int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf(layout, cable, host)) }
		victim := rsvp.Flow{Src: netip.AddrPortFrom(addr(0, 1), 4000), Dst: netip.AddrPortFrom(addr(3, 2), 5004), Protocol: 17}
		nodes := []netip.Addr{addr(0, 1), addr(0, 2), addr(0, 3), addr(1, 1), addr(2, 2), addr(3, 1), addr(3, 2), addr(3, 3)}
		for host, self := range map[string]netip.Addr{"carol": addr(0, 3), "dave": addr(3, 3)} {
			m := rsvptest.Mischief{Rand: rng, Self: self, Others: nodes, Victim: victim, Handles: handles, Epochs: []uint32{1}}
			udp, raw := n.udpFrom(host), n.rawFrom(host, family)
			for i := range 1500 {
				message, _ := m.Message()
				data, err := message.MarshalBinary()
				must(t, err)
				src, dst := self, nodes[rng.IntN(len(nodes))]
				// What a host is sent from a forged address, only the host's own network can stop.
				if n.datapath != routers && dst != victim.Src.Addr() && dst != victim.Dst.Addr() && i%3 == 1 {
					src = []netip.Addr{addr(1, 1), addr(2, 2)}[rng.IntN(2)]
				}
				if i%3 == 0 {
					udp(dst, data)
				} else {
					raw(src, dst, rng.IntN(2) == 0, data)
				}
				if i%4 == 0 {
					time.Sleep(time.Millisecond)
				}
			}
		}
	}
	n.start("alice", "send", "198.18.3.2:9", "--no-reserve")
	inside.await(20, "best effort", toPort(9))
	n.send("198.18.3.2", "80kbit").expect("admitted")
	for _, node := range []string{"in", "out"} {
		n.await(node, "both calls, and no more than the budgets", func(s control.Status) bool {
			flows := len(s.Sessions)
			return reserved(2, 100_000)(s) && flows <= 3+4*20 && s.Refused[trust.NoStanding] > 0 && len(s.Peers) <= 2 &&
				!slices.ContainsFunc(s.Peers, func(p control.Peer) bool { return p.Load > 0.5 || p.To.Hops != 1 })
		})
	}
	for _, call := range calls {
		if text := call.text(); strings.Count(text, "\n") > 1 {
			t.Error(text)
		}
	}
	if n.datapath != routers {
		inside.wantECN(5004, true)
	}
	wantNoLoss(t, receiver)
}
