package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

// detach removes the programs that the test picks from the way out of an interface.
func (n *network) detach(node, neighbour string, names ...string) {
	index := int(n.handle(node, neighbour))
	n.in(node, func() {
		list, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: ebpf.AttachTCXEgress})
		must(n.t, err)
		for _, entry := range list.Programs {
			program, err := ebpf.NewProgramFromID(entry.ID)
			must(n.t, err)
			if info, err := program.Info(); err == nil && strings.Contains(strings.Join(names, " "), info.Name) {
				must(n.t, link.RawDetachProgram(link.RawDetachProgramOptions{Target: index, Attach: ebpf.AttachTCXEgress, Program: program}))
			}
			must(n.t, program.Close())
		}
	})
}

func TestADaemonPutsBackWhatIsRemoved(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newNetwork(t, datapath, fiveInARow)
		in := n.gateway("in", "link.to-core = {rate = '1Mbit', aqm = 'lbm'}")
		n.gateway("out", "")
		n.start("bob", "receive").expect("listening")
		n.send("198.18.3.2", "400kbit").expect("admitted")
		times := 0
		undo := func(what string, harm func()) {
			t.Helper()
			harm()
			times++
			in.expect(fmt.Sprintf(`(?s)(put back.*?){%d}what="%s`, times, what))
			// The link counts a packet as reserved only if the gateway has treated it first.
			before := n.status("in", control.Request{Queues: true}).Queues[0].Reserved.Packets
			n.await("in", "reserved packets", func(s control.Status) bool { return s.Queues[0].Reserved.Packets > before+100 && s.Lost == 0 })
			wantMatches(t, n.run("in", "tc", "qdisc", "show", "dev", "to-core"), `tbf .* rate 1Mbit`)
		}
		undo("the rate limit", func() { n.run("in", "tc", "qdisc", "del", "dev", "to-core", "root") })
		undo("the rate limit", func() {
			n.run("in", "tc", strings.Fields("qdisc change dev to-core root handle 4c47: tbf rate 5Mbit burst 9000 limit 99000")...)
		})
		if datapath == "bpf" {
			undo("the program loadgate_mark", func() { n.detach("in", "core", "loadgate_mark") })
			undo("the program loadgate_enter", func() { n.detach("in", "core", "loadgate_enter") })
			return
		}
		saved := n.file("saved.nft", "flush ruleset\n"+string(n.run("in", "nft", "list", "ruleset")))
		undo("the netfilter rules", func() { n.run("in", "nft", "flush", "ruleset") })
		undo("the netfilter rules", func() { n.run("in", "nft", "flush", "table", "inet", "loadgate") })
		if out := n.startAs(nil, "bob", "sh", "-c", "nft -c -f "+saved+"; echo checked").expect("checked").text(); strings.Contains(out, "syntax error") {
			t.Error(out)
		}
	})
}

func TestARouterPutsBackItsScheduler(t *testing.T) {
	t.Parallel()
	n := newDomain(t, routers, "")
	n.start("bob", "receive").expect("listening")
	n.send("198.18.3.2", "400kbit").expect("admitted")
	n.run("core", "tc", "qdisc", "del", "dev", "to-out", "root")
	n.daemons["core"].expect(`put back.*the scheduler of to-out`)
	wantMatches(t, n.run("core", "tc", "class", "show", "dev", "to-out"), `rate 400Kbit`)
	n.await("core", "reserved packets", func(s control.Status) bool { return s.Queues[0].Reserved.Packets > 100 })

	n.run("core", "tc", "qdisc", "replace", "dev", "to-out", "root", "handle", "1:", "pfifo")
	n.daemons["core"].expect("flows are not protected.*pfifo qdisc that loadgate did not make")
}

func TestCleanRemovesWhatAKilledDaemonHasLeft(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newNetwork(t, datapath, fiveInARow)
		in := n.gateway("in", "link.to-core.rate = '1Mbit'")
		n.start("in", "clean").expect("a daemon is running")
		in.stop(syscall.SIGKILL)
		n.start("in", "doctor", "-c", in.Args[3]).expect(`fault: a killed daemon has left .*\n.*loadgate clean`)
		n.startAs(nobody, "in", "loadgate", "clean").expect("only root")
		wantMatches(t, n.run("in", "loadgated", "clean"), `removed the (program|netfilter rules)`, `removed the rate limit of to-core`)
		wantMatches(t, n.run("in", "loadgated", "clean"), `^nothing was left\n$`)
		inside := n.tap("in", "core")
		n.start("alice", "send", "198.18.3.2", "--no-reserve", "--ecn")
		inside.wantECN(5004, true)
	})
}

func TestATakeOverNeedsToSeeTheLastDaemonsPrograms(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "bpf", fiveInARow)
	start := func(more string) *process {
		return n.startAs(nil, "in", "setpriv", "--bounding-set=-all,+bpf,+perfmon,+net_admin,+net_raw"+more, "loadgated", "gateway", "-c", n.file("in.toml", n.sides("in")))
	}
	start("").expect("msg=running.*bpf").stop(syscall.SIGKILL)
	start("").expect("only CAP_SYS_ADMIN can take its place").stop(syscall.SIGKILL)
	start(",+sys_admin").expect("taking over").expect("msg=running.*bpf")
}

func TestAPortIsNotTakenForItsBridge(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", fiveInARow)
	n.ip("in", "link add name br0 type bridge\nlink set dev to-alice master br0")
	for _, c := range [][2]string{{"gateway", n.sides("in")}, {"router", "link.to-alice = {}"}} {
		n.start("in", c[0], "-c", n.file(c[0]+".toml", c[1])).expect(`toml: \S+: to-alice is a port of the bridge br0; name br0 instead`).stop(syscall.SIGKILL)
	}
}

func TestACallLeavesByAnInterfaceThatIsNotListed(t *testing.T) {
	t.Parallel()
	for role, file := range map[string]string{"router": "link.to-alice = {}", "gateway": "edge = ['to-alice']\ncore = ['to-core']"} {
		n := newNetwork(t, "auto", "alice in bob", "in core")
		n.daemon("in", role, file)
		for _, ends := range [][2]string{{"alice", "bob"}, {"bob", "alice"}} {
			n.start(ends[1], "receive").expect("listening")
			n.start(ends[0], "send", n.addr(ends[1])).expect("admitted")
		}
	}
}

func TestHostsThatAreSwitchedOffDelayNoReport(t *testing.T) {
	if testing.Short() {
		t.Skip("under the race detector, ARP gives up before a buffer is full")
	}
	steadily(t, signalToAbsentHosts)
}

func signalToAbsentHosts(t testing.TB) {
	n := newSharedEdges(t, "auto", "udp_hosts = ['198.18.3.0/24']\n")
	n.edit("core", "2Mbit", "200Mbit").expect("reloaded")
	n.sysctl("out", "ipv4/neigh/to-bob/unres_qlen_bytes", "2000000")
	n.start("bob", "receive").expect("listening")
	n.send("198.18.3.2", "80kbit").expect("admitted")
	// Their Paths wait for ARP in the egress's buffers, until those are full.
	send := n.udpFrom("carol")
	for i := range uint16(8000) {
		send(ingressEdge, rawMessage(pathType, sessionObject(word(fmt.Sprint("198.18.3.", 10+i%200)), 1+i), object(hopClass, 1, carolsAddr, 0), timeValues(30_000),
			object(200, 1, make([]uint32, 300)...), object(templateClass, 1, carolsAddr, 9), bucketObject(12, 1, 1000)))
		if i%8 == 0 {
			time.Sleep(time.Millisecond)
		}
	}
	n.await("out", "messages that it could not send", func(s control.Status) bool { return s.Transport.Unsent > 0 })
	for range 20 {
		if age := n.status("in", control.Request{Peers: true}).Peers[0].ReportAge; age > 1500*time.Millisecond {
			t.Fatalf("the last report is %v old", age)
		}
		time.Sleep(100 * time.Millisecond)
	}
}

func TestTheDoctorNamesOrdinaryMistakes(t *testing.T) {
	t.Parallel()
	testenv.Root(t)
	nft := func(node, hook, policy, rule string) func(*network) {
		return func(n *network) {
			kind := map[bool]string{true: "nat", false: "filter"}[hook == "postrouting"]
			n.run(node, "nft", fmt.Sprintf("add table ip site; add chain ip site c {type %s hook %s priority 0; policy %s;}; add rule ip site c %s", kind, hook, policy, rule))
		}
	}
	call := func(n *network) {
		n.start("bob", "receive").expect("listening")
		n.send("198.18.3.2", "80kbit")
	}
	edit := func(node, file string) func(*network) { return func(n *network) { n.file(node+".toml", file) } }
	for name, c := range map[string]struct {
		mistake    func(*network)
		node, want string
	}{
		"none":           {call, "in", `^nothing is wrong`},
		"none on a node": {call, "core", `^nothing is wrong`},
		"no forwarding":  {func(n *network) { n.sysctl("in", "ipv4/ip_forward", "0") }, "in", `fault: IP forwarding is off.*\n.*ip_forward=1`},
		"none for IPv6":  {func(n *network) { n.sysctl("in", "ipv6/conf/all/forwarding", "0") }, "in", `IPv6 forwarding is off`},
		"a typing error": {edit("in", "edge = ['to-alcie']\ncore = ['to-core']"), "in", `(?s)fault: this machine has no interface "to-alcie".*to-alice is neither edge nor core`},
		"sides swapped":  {edit("in", "edge = ['to-core']\ncore = ['to-alice']"), "in", `no route leads to a next hop on the core interface to-alice\n.*swapped`},
		"a link down":    {func(n *network) { n.ip("core", "link set dev to-in down") }, "in", `fault: to-core has no carrier`},
		"a smaller MTU":  {func(n *network) { n.ip("in", "link set dev to-core mtu 1400") }, "in", `to-core only of 1400`},
		"offloads":       {func(n *network) { n.run("in", "ethtool", "-K", "to-alice", "gro", "on") }, "in", `to-alice merges packets.*\n.*gro off`},
		"another's qdisc": {func(n *network) {
			n.run("core", "tc", "qdisc", "replace", "dev", "to-out", "root", "handle", "1:", "pfifo")
		}, "core", `fault: to-out has a pfifo qdisc`},
		"NAT":             {nft("in", "postrouting", "accept", "oifname to-core masquerade"), "in", `fault: the chain c of the table site does NAT`},
		"routes by mark":  {func(n *network) { n.ip("in", "rule add fwmark 7 lookup 100") }, "in", `a routing rule goes by a firewall mark`},
		"NAT elsewhere":   {nft("in", "postrouting", "accept", "oifname wan masquerade"), "in", `^nothing is wrong`},
		"a closed input":  {nft("in", "input", "drop", "tcp dport 22 accept"), "in", `drops by default`},
		"an opened input": {nft("in", "input", "drop", "ip protocol 46 accept"), "in", `^nothing is wrong`},
		"RSVP dropped":    {nft("core", "forward", "accept", "meta l4proto 46 drop"), "core", `fault: .* drops RSVP`},
		"gauges dropped":  {func(n *network) { nft("core", "forward", "accept", "udp dport 19000-20000 drop")(n); call(n) }, "in", `fault: no gauge comes back from 198.18.2.2`},
		"no node":         {func(n *network) { n.daemons["core"].stop(syscall.SIGTERM); call(n) }, "in", `fault: no link on the way to 198.18.2.2 fills in gauges`},
		"no egress":       {func(n *network) { n.daemons["out"].stop(syscall.SIGTERM); call(n) }, "in", `refused as not_a_peer.*\n.*no egress gateway`},
		"a dead egress": {func(n *network) {
			call(n)
			n.await("in", "a flow", reserved(1, 80_000))
			n.daemons["out"].stop(syscall.SIGKILL)
		}, "in", `fault: no reports come from 198.18.2.2`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newDomain(t, "auto", "")
			c.mistake(n)
			eventually(t, func() error {
				text := string(n.run(c.node, "sh", "-c", "loadgate doctor -c "+n.daemons[c.node].Args[3]+"; echo status $?"))
				if strings.Contains(text, "fault:") != strings.Contains(text, "status 1") {
					t.Fatal(text)
				}
				time.Sleep(100 * time.Millisecond)
				return matches(text, c.want)
			})
		})
	}
}

func TestADaemonWaitsForAnInterface(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", "in core")
	const file = "link.to-late.rate = '1Mbit'\n"
	n.start("core", "node", "-c", n.file("typo.toml", "interface_wait = '0.2s'\n"+file)).expect(`typo.toml: link: this machine has no interface "to-late"; it has lo, to-in`)
	node := n.start("core", "node", "-c", n.file("node.toml", file)).expect(`no interface of that name; waiting.* interface=to-late`)
	n.addNode("late")
	n.addVeth("core", "late")
	node.expect("msg=running")
	wantMatches(t, n.run("core", "tc", "qdisc", "show", "dev", "to-late"), `tbf .* rate 1Mbit`)
}
