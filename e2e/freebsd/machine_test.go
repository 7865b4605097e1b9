//go:build unix

package freebsd

import (
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/loadgate/loadgate/internal/daemon/control"
)

// ping6 is for releases with and without that program.
const ping6 = "$(command -v ping6 || echo ping -6) -c 1 "

func TestTheMachinesOwnTrafficIsLeftAlone(t *testing.T) {
	d := newDomain(t)
	d.sh("alice", ping6+bob6+"; ping -c 1 "+bob4) // which takes neighbour discovery on every cable
	if errors := d.sh("alice", "netstat -s -p icmp; netstat -s -p icmp6"); strings.Contains(errors, "unreach:") || strings.Contains(errors, "unreachable:") {
		t.Errorf("a router has sent an error:\n%s", errors)
	}
	for _, node := range []string{"in", "core"} {
		d.sh(node, ping6+"ff02::1%east; "+ping6+"$(ndp -an | sed -n '/permanent/d; s/^\\(fe80[^ ]*%east\\) .*/\\1/p' | head -1)")
	}
	d.sh("core", "ipfw -q add 5 count udp from any to 224.0.0.1 in")
	d.sh("in", "route add -net 224.0.0.0/4 -iface east")
	d.start("in", "udp-send", "224.0.0.1:7000", "1", "10", "0")
	d.eventually(func() error { return matches(d.sh("core", "ipfw show 5"), `^00005 +1 `) })

	// This would take the link for 80 s.
	before := d.status("core").Queues[0].Arrived
	receiver := d.start("bob", "tcp-sink", "8000").expect("listening")
	d.start("core", "tcp-send", bob4+":8000", "4000000")
	receiver.expect("received 4000000")
	if after := d.status("core").Queues[0].Arrived; after != before {
		t.Errorf("the link has judged %d packets", after-before)
	}

	// Nor does a gateway's TCP pass its daemon.
	receiver = d.start("core", "tcp-sink", "8000").expect("listening")
	must(t, d.daemons["in"].Process.Signal(syscall.SIGSTOP))
	d.start("in", "tcp-send", "198.18.1.2:8000", "4000000")
	receiver.expect("received 4000000")
}

func TestPathMTUDiscovery(t *testing.T) {
	for _, node := range []string{"in", "core", "out"} {
		t.Run(node, func(t *testing.T) {
			d := newJails(t)
			d.sh(node, "ifconfig east mtu 1300; route change -net 198.18.3.0/24 -mtu 1300; route -6 change -net 2001:db8:3::/64 -mtu 1300")
			d.startAll()
			receiver := d.start("bob", "tcp-sink", "8000").expect("listening")
			for to, size := range map[string]string{bob4: "20004", bob6: "20006"} {
				d.start("alice", "tcp-send", net.JoinHostPort(to, "8000"), size)
				receiver.expect("received " + size)
			}
			must(t, matches(d.sh("alice", "netstat -s -p icmp; netstat -s -p icmp6"), `(?s)destination unreachable: [1-9].*packet too big: [1-9]`))
		})
	}
}

func TestTheUsersRulesAndNATStillApply(t *testing.T) {
	d := newJails(t)
	for _, node := range []string{"in", "core", "out"} {
		d.sh(node, "ipfw -q add 100 deny udp from any to any "+map[string]string{"in": "7001", "core": "7002", "out": "7003"}[node]+" out recv west")
	}
	d.startAll()
	for _, port := range []string{"7001", "7002", "7003", "7000"} {
		sink := d.start("bob", "udp-sink", port).expect("listening")
		defer func() {
			if arrived := strings.Contains(sink.text(), "198.18.0.1"); arrived != (port == "7000") {
				t.Errorf("at port %s: %s", port, sink.text())
			}
		}()
		d.start("alice", "udp-send", bob4+":"+port, "3", "100", "0").expect("sent")
		if port == "7000" {
			sink.expect("198.18.0.1")
		}
	}

	t.Run("NAT", func(t *testing.T) {
		if !strings.Contains(d.sh("core", "ipfw -q nat 1 config if east && echo there || true"), "there") {
			t.Skip("this test needs ipfw_nat")
		}
		d.sh("core", "ipfw -q add 50 nat 1 ip4 from any to any via east")
		sink := d.start("bob", "udp-sink", "7004").expect("listening")
		d.start("alice", "udp-send", bob4+":7004", "3", "100", "0")
		sink.expect("198.18.2.1 100")
		d.start("core", "loadgate", "doctor", "-c", d.file("core", narrowLink)).expect("fault: the ipfw rule 50 does NAT")
	})
}

func TestADaemonLooksAfterItsRules(t *testing.T) {
	d := newDomain(t)
	d.receive("bob")
	d.send("alice", bob4, "200kbit").expect("admitted")
	in := d.daemons["in"]
	d.sh("in", "ipfw -qf flush; ipfw -q add 65000 allow ip from any to any")
	in.expect(`put back.*the ipfw rules`)
	d.sh("in", "ipfw set disable 29")
	in.expect(`(?s)(put back.*){2}`)
	before := d.status("core").Queues[0].Reserved.Packets
	d.await("core", "reserved packets", func(s control.Status) bool { return s.Queues[0].Reserved.Packets > before+50 })

	d.sh("in", "sysctl net.inet.ip.fw.enable=0")
	in.expect("flows are not protected.*ipfw is turned off")
	d.sh("in", "sysctl net.inet.ip.fw.enable=1 net.inet.ip.process_options=0")
	in.expect("Paths would pass untested")
}

func TestDoctorAndClean(t *testing.T) {
	d := newJails(t)
	const sides = "edge = ['west']\ncore = ['east']"
	file := d.file("in", sides)
	doctor := func(want string) { t.Helper(); d.start("in", "loadgate", "doctor", "-c", file).expect(want) }
	d.sh("in", "sysctl net.inet.ip.process_options=0")
	d.start("in", "loadgate", "gateway", "-c", file).expect("process_options=1").stop(syscall.SIGKILL)
	doctor("fault: IP options are not processed")
	d.sh("in", "sysctl net.inet.ip.process_options=1 net.inet6.ip6.fw.deny_unknown_exthdrs=1")
	doctor("ipfw drops all RSVP over IPv6")
	d.sh("in", "sysctl net.inet6.ip6.fw.deny_unknown_exthdrs=0")

	gateway := d.daemon("in", "gateway", sides)
	doctor("^nothing is wrong")
	d.start("in", "loadgate", "clean").expect("a daemon is running")
	gateway.stop(syscall.SIGKILL)
	doctor("fault: a killed daemon has left the ipfw rules")
	d.start("in", "loadgate", "clean").expect("removed the ipfw rules")
	d.sh("alice", "ping -c 1 "+bob4)

	d.daemon("in", "gateway", sides).stop(syscall.SIGTERM)
	d.start("in", "loadgate", "clean").expect("nothing was left")
}
