//go:build unix

package freebsd

import (
	"cmp"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/loadgate/loadgate/internal/daemon/control"
)

func (d *domain) send(from, to, rate string, flags ...string) *process {
	return d.start(from, "loadgate", append([]string{"send", to, "--rate", rate, "--packet", "1000", "--burst", "16kB", "--duration", "0"}, flags...)...)
}

func (d *domain) receive(node string, flags ...string) *process {
	return d.start(node, "loadgate", append([]string{"receive"}, flags...)...).expect("listening")
}

// counted is for await: an egress reports so much of the flows to it.
func counted(bps float64) func(control.Status) bool {
	return func(s control.Status) bool {
		return slices.ContainsFunc(s.Peers, func(p control.Peer) bool {
			return p.Reservations > 0 && p.To.Packets > 10 && 8*float64(p.To.Bytes) > bps*p.To.Interval.Seconds()
		})
	}
}

// bytesLost adds up the lines that a receiver prints each second.
func bytesLost(text string) (lost float64) {
	for _, line := range regexp.MustCompile(`([\d.]+) kbit/s +loss ([\d.]+)%`).FindAllStringSubmatch(text, -1) {
		kbits, _ := strconv.ParseFloat(line[1], 64)
		percent, _ := strconv.ParseFloat(line[2], 64)
		lost += kbits * 125 * percent / (100 - percent)
	}
	return lost
}

func TestAdmissionAndMarking(t *testing.T) {
	for _, to := range []string{bob4, bob6} {
		t.Run(to, func(t *testing.T) {
			d := newDomain(t)
			receiver := d.receive("bob")
			d.send("alice", to, "500kbit").expect("refused: .*the link from 198.18.2.1 has room")
			d.send("alice", to, "340kbit").expect("admitted")
			d.await("in", "reports of the flow", counted(300_000))
			d.await("in", "marks, and the gauge's load", func(s control.Status) bool { return s.Peers[0].To.Marks > 0 && s.Peers[0].Load > 0.8 })
			d.send("alice", to, "80kbit").expect("refused: .*the link from 198.18.2.1 has")

			// An overload of best effort is the only thing to be dropped. That includes what the
			// flow sends beyond its bucket, as it does when an emulated machine has held it up.
			d.start("alice", "loadgate", "send", net.JoinHostPort(to, "6000"), "--no-reserve", "--rate", "400kbit", "--packet", "1000", "--duration", "4s").expect("sent")
			receiver.expect(`(?s)(loss.*){4}`)
			q := d.status("core").Queues[0]
			excess := slices.MaxFunc(d.status("in").Sessions, func(a, b control.Session) int { return cmp.Compare(a.ExcessBytes, b.ExcessBytes) }).ExcessBytes
			if q.Drops["early"]+q.Drops["forced"] == 0 || q.Drops["overflow"] > 0 || bytesLost(receiver.text()) > 1.1*float64(excess) {
				t.Errorf("the queue: %+v\n%d bytes of excess\n%s", q, excess, receiver.text())
			}
			for node, daemon := range d.daemons {
				if s := d.status(node); s.Lost > 0 || s.Transport != nil && s.Transport.Unsent > 0 || strings.Contains(daemon.text(), "dropped RSVP") {
					t.Errorf("%s: %+v\n%s", node, s, daemon.text())
				}
			}
		})
	}
}

func TestOnlyWhatIsBookedCrossesAsECT(t *testing.T) {
	d := newDomain(t)
	sink := d.start("bob", "udp-sink", "7000").expect("listening")
	for _, to := range []string{bob4, bob6} {
		d.start("alice", "udp-send", net.JoinHostPort(to, "7000"), "5", "100", "2").expect("sent")
		d.start("alice", "udp-send", net.JoinHostPort(to, "7000"), "5", "200", "3").expect("sent")
	}
	sink.expect(`(?s)198.18.0.1 100 not-ECT.*2001:db8::1 100 not-ECT`)
	d.await("in", "the marked packets dropped", func(s control.Status) bool { return s.Edge.DroppedCE == 10 })
	if q := d.status("core").Queues[0]; q.Reserved.Packets > 0 || strings.Contains(sink.text(), " 200 ") {
		t.Errorf("%+v\n%s", q, sink.text())
	}

	// A gateway's own Paths are ECT. Nobody answers this one.
	d.send("alice", bob4+":6000", "80kbit")
	d.await("core", "a Path as reserved", func(s control.Status) bool {
		return s.Queues[0].Reserved.Packets > 0 && s.Queues[0].Carried.Packets-s.Queues[0].Reserved.Packets <= 10
	})

	d.receive("bob", "7000", "--hold", "udp")
	d.send("alice", bob4+":7000", "200kbit", "--reserve", "80kbit", "--burst", "4kB").expect("admitted")
	d.await("in", "more excess than not", func(s control.Status) bool {
		return slices.ContainsFunc(s.Sessions, func(f control.Session) bool { return f.ConformingBytes > 30_000 && f.ExcessBytes > f.ConformingBytes })
	})
	if err := matches(sink.text(), ` 972 not-ECT`); err != nil || matches(sink.text(), ` (ECT|CE)`) == nil {
		t.Errorf("the egress must clear ECN:\n%.1000s", sink.text())
	}
}

func TestFragmentsAreProtected(t *testing.T) {
	for _, to := range []string{bob4, bob6} {
		t.Run(to, func(t *testing.T) {
			d := newDomain(t)
			receiver := d.receive("bob")
			d.send("alice", to, "200kbit", "--packet", "4000").expect("admitted")
			d.await("in", "reports of the flow", counted(150_000))
			receiver.expect("loss")
			if q := d.status("core").Queues[0]; q.Carried.Bytes-q.Reserved.Bytes > q.Reserved.Bytes/10 || d.status("in").Edge.Fragments == 0 {
				t.Errorf("%+v", q)
			}
		})
	}
}

func TestHostsOfEveryKind(t *testing.T) {
	d := newDomain(t)
	// Only one program holds the option that lets RSVP in. The second must get it when the first ends.
	first := d.receive("bob", "6000")
	d.receive("bob")
	first.stop(syscall.SIGINT)
	d.send("alice", bob4, "16kbit").expect("admitted")

	d.startAs("nobody", "bob", "loadgate", "receive", "6002").expect("listening")
	for _, to := range []string{bob4, bob6} {
		d.startAs("nobody", "alice", "loadgate", "send", net.JoinHostPort(to, "6002"), "--rate", "16kbit").expect("admitted")
	}
	must(t, matches(d.sh("in", "netstat -anx -p udp"), `\*\.1698 +\*\.\* +(\d+ +){4}\d{7}`))
}

func TestProgramsOnTheGateways(t *testing.T) {
	d := newDomain(t)
	receiver := d.receive("out")
	for _, to := range []string{"198.18.3.1", "2001:db8:3::1"} {
		sender := d.send("in", to, "200kbit").expect("admitted")
		d.await("in", "reports of the flow", counted(150_000))
		d.send("in", to, "300kbit").expect("refused: .*the link from 198.18.2.1 has")
		sender.stop(syscall.SIGINT)
		d.await("in", "no flow", func(s control.Status) bool { return len(s.Sessions) == 0 })
	}
	receiver.expect(`(?s)198.18.1.1.*loss.*2001:db8:1::1.*loss`)
}

func TestRouters(t *testing.T) {
	d := newJails(t)
	for _, node := range row[1:4] {
		d.daemon(node, "router", "scheduler = 'none'\nlink.west = {}\nlink.east.rate = '400kbit'")
	}
	d.receive("bob")
	d.send("alice", bob4, "300kbit").expect("admitted")
	d.send("alice", bob4, "100kbit").expect("refused: .*bandwidth")
	d.daemons["in"].expect("a router sees no Path of IPv6")
}

func TestAHostCannotSpeakForAnother(t *testing.T) {
	d := newDomain(t)
	d.receive("alice")
	d.sh("alice", "ifconfig lo0 alias 198.18.3.9/32")
	d.start("alice", "loadgate", "send", "198.18.2.2", "--from", "198.18.3.9:4000", "--timeout", "1s")
	d.daemons["in"].expect("dropped RSVP: (wrong_side|no_standing)")
}

func TestAReflectorAnswersFromTheAddressAsked(t *testing.T) {
	d := newJails(t)
	d.sh("bob", "ifconfig west alias 198.18.3.7/32")
	d.start("bob", "loadgate", "reflect", "0.0.0.0").expect(".")
	d.start("alice", "loadgate", "probe", "198.18.3.7").expect("^admitted")
}

func TestDropsAtAFullSocketAreCounted(t *testing.T) {
	d := newJails(t)
	node := d.daemon("core", "node", "link.east.rate = '5Gbit'")
	d.sh("alice", "ping -c 1 "+bob4)
	before := d.status("core").Queues[0].Arrived
	must(t, node.Process.Signal(syscall.SIGSTOP))
	const packets = 8000
	d.start("in", "udp-send", bob4+":9", strconv.Itoa(packets), "1400", "0").expect(fmt.Sprint("sent ", packets))
	must(t, node.Process.Signal(syscall.SIGCONT))
	d.await("core", "every packet either judged or lost", func(s control.Status) bool {
		return s.Lost > 0 && s.Lost+s.Queues[0].Arrived-before == packets && s.Queues[0].RateBps == 5e9
	})
	node.expect("the data path has not kept up")
}

func TestProxies(t *testing.T) {
	d := newJails(t)
	d.daemon("in", "gateway", "edge = ['west']\ncore = ['east']\nproxy.video = {ports = 5004, reserve = '250kbit', burst = '16kB', refused = 'drop'}")
	d.daemon("core", "node", narrowLink)
	d.daemon("out", "gateway", "edge = ['east']\ncore = ['west']\nreceiver_proxy = ['198.18.3.0/24', '2001:db8:3::/64']")
	d.receive("bob", "--no-reserve")
	d.send("alice", bob4, "200kbit", "--no-reserve")
	d.await("in", "reports of the flow", counted(150_000))
	d.send("alice", bob6, "200kbit", "--no-reserve")
	d.daemons["in"].expect(`flow is not reserved.*2001:db8:3::2.*bandwidth unavailable`)
}
