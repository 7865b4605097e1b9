package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

func TestAnotherImplementationsHosts(t *testing.T) {
	onEveryDomain(t, "", func(t testing.TB, n *network) {
		alice, bob := n.rawHost("alice", "198.18.0.1"), n.rawHost("bob", "198.18.3.2")
		filter := func(port uint32) []byte { return object(filterClass, 1, alice.addr, port) }
		flowspec := bucketObject(flowspecClass, 5, 10_000)
		for style, tail := range map[uint32][][]byte{
			fixedFilter: {flowspec, filter(1), filter(2)}, sharedExplicit: {flowspec, filter(1), filter(2)}, wildcardFilter: {flowspec},
		} {
			session, path := sessionObject(bob.addr, uint16(5000+style)), []byte(nil)
			for _, port := range []uint16{1, 2} {
				must(t, alice.send(bob.addr, alice.path(pathType, session, port, 30_000)))
				var err error
				path, err = bob.await(pathType, session, object(templateClass, 1, alice.addr, uint32(port)))
				must(t, err)
			}
			must(t, bob.answer(path, append([][]byte{object(styleClass, 1, style)}, tail...)...))
			resv, err := alice.await(resvType, session, object(hopClass, 1, word("198.18.0.2"), 77), object(styleClass, 1, style), flowspec, tail[len(tail)-1])
			must(t, err)
			if len(objectsIn(resv, 188))+len(objectsIn(resv, 23)) > 0 {
				t.Errorf("a host gets a load report, or a MESSAGE_ID that it has not offered to take: %x", resv)
			}
			n.await("in", "two reservations", reserved(2, 80_000))

			guaranteed := object(flowspecClass, 2, 10, 2<<24|9, 127<<24|5, 1<<30, 1<<30, 1<<30, 0, 1500, 130<<24|2, 1<<30, 0)
			must(t, bob.answer(path, object(styleClass, 1, style), guaranteed, filter(1)))
			_, err = bob.await(resvErrType, session, object(errorClass, 1, word("198.18.3.1"), 21<<16|2))
			must(t, err)

			for _, port := range []uint16{1, 2} {
				must(t, alice.send(bob.addr, alice.path(pathTearType, session, port, 30_000)))
				_, err := bob.await(pathTearType, session)
				must(t, err)
			}
			n.await("in", "no flows", func(s control.Status) bool { return len(s.Sessions) == 0 })
		}

		// A tunnel of RSVP-TE, with a reserved byte that an encoder would clear.
		tunnel := rawMessage(pathType, object(sessionClass, 7, bob.addr, 1, alice.addr), object(hopClass, 1, alice.addr, 1), timeValues(30_000),
			object(19, 1, 0x800), object(templateClass, 1, alice.addr, 0xff000001))
		must(t, alice.send(bob.addr, tunnel))
		_, err := bob.await(pathType, tunnel)
		must(t, err)
	})
}

// Several programs on each host, over both versions of IP, with and without privilege.
func TestSendAndReceive(t *testing.T) {
	onEveryDomain(t, "", func(t testing.TB, n *network) {
		var senders, receivers []*process
		for i, user := range []*syscall.Credential{nil, nil, nobody, nobody, nobody, nobody} {
			port := fmt.Sprint(6000 + i)
			receivers = append(receivers, n.startAs(user, "bob", "loadgate", "receive", port).expect("listening"))
			to := []string{"198.18.3.2:", "[2001:db8:3::2]:"}[i%2] + port
			senders = append(senders, n.startAs(user, "alice", "loadgate", "send", to, "--duration", "0").expect("admitted: 80.0 kbit/s"))
		}
		for _, r := range receivers {
			r.expect(`reserved 80.0 kbit/s(.|\n)*(7[89]|8[012])\.\d kbit/s  loss 0%`)
			if strings.Contains(r.text(), "ECN") {
				t.Error(r.text())
			}
		}
		n.await("in", "six reservations", reserved(6, 80_000))
		n.await("core", "the flows as reserved traffic", func(s control.Status) bool {
			q := s.Queues[0]
			return q.Carried.Packets > 300 && float64(q.Reserved.Bytes) > 0.95*float64(q.Carried.Bytes)
		})
		senders[2].stop(syscall.SIGINT)
		receivers[3].stop(syscall.SIGINT)
		senders[3].expect("ended: the reservation was released")
		n.await("in", "four reservations", reserved(4, 80_000))
	})
}

func TestPolicyAndTheExample(t *testing.T) {
	onEveryDomain(t, "policy.lab = {from = ['198.18.0.0/24'], each = '100kbit'}\n", func(t testing.TB, n *network) {
		reserve := build(t, "../examples/reserve", n.dir)
		receiver := n.startAs(nobody, "bob", reserve, "198.18.3.2:5004").expect("listening")
		n.startAs(nobody, "alice", reserve, "198.18.3.2:5004", "198.18.0.1:4000").
			expect(`reserved 80kbit\nrefused: policy control failure: more than these hosts may reserve.*\nreserved 80kbit\n`)
		receiver.expect("ended: the sender has gone")

		n.start("bob", "receive", "5201", "--hold", "tcp").expect("listening")
		n.start("alice", "send", "198.18.3.2:9", "--hold", "tcp", "--from", ":4000", "--timeout", "300ms").expect("no answer")
		n.start("alice", "send", "[2001:db8:3::2]:5201", "--hold", "tcp", "--from", ":4000").expect("refused: .*these hosts may not reserve")
		n.start("alice", "send", "198.18.3.2:5201", "--hold", "tcp", "--from", ":4000").expect(`admitted: 80.0 kbit/s for tcp 198.18.0.1:4000 > 198.18.3.2:5201`)
	})
}

func TestAFullTableRefuses(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newDomain(t, datapath, "control.max_flows = 1\n")
		n.start("bob", "receive").expect("listening")
		n.start("alice", "send", "198.18.3.2").expect("admitted")
		n.start("alice", "send", "198.18.3.2").expect("refused: admission control failure: no room for more flows")
	})
}

func TestAFlowFollowsItsRoute(t *testing.T) {
	t.Parallel()
	n := newDomain(t, routers, "")
	n.start("bob", "receive").expect("listening")
	n.start("alice", "send", "198.18.3.2", "--duration", "0").expect("admitted")
	// A second address makes the last router another previous hop.
	n.ip("out", "address add 198.18.3.9/24 dev to-bob\nroute add 198.18.3.2/32 dev to-bob src 198.18.3.9")
	bob := n.rawHost("bob", "198.18.3.2")
	_, err := bob.await(pathType, be.AppendUint32([]byte{0, 12, hopClass, 1}, word("198.18.3.9")))
	must(t, err)
	n.await("out", "the reservation", reserved(1, 80_000))
}

func TestForgedReportsChangeNothing(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", fiveInARow)
	keys := fmt.Sprintf("keys = %q", n.file("keys.toml", "key.core = {id = 1, secret = 'correct horse', interfaces = ['to-core']}"))
	in, out := n.gateway("in", keys), n.gateway("out", keys)
	n.start("bob", "receive").expect("listening")
	n.start("alice", "send", "198.18.3.2", "--duration", "0").expect("admitted")

	const loadType = 126
	genuine, err := n.rawHost("in", "198.18.1.1").await(loadType)
	must(t, err)
	out.stop(syscall.SIGKILL) // so that no more genuine reports come
	before := n.status("in", control.Request{Peers: true})

	allMarked := object(188, 1, 32473, 1000, 1000, 0, 1, 0, 1, 1<<24)
	hop := object(hopClass, 1, word("198.18.2.2"), 0)
	forger, gateway := n.rawHost("core", "198.18.2.2"), word("198.18.1.1")
	must(t,
		forger.send(gateway, genuine),
		forger.send(gateway, rawMessage(loadType, objectsIn(genuine, 4)[0], hop, allMarked)),
		forger.send(gateway, rawMessage(loadType, hop, allMarked)),
		n.rawHost("alice", "198.18.0.1").send(gateway, rawMessage(loadType, hop, allMarked)),
	)
	n.await("in", "one forgery of each kind, and the old report", func(s control.Status) bool {
		counted := s.Transport.Replayed == 1 && s.Transport.WrongKey == 1 && s.Transport.Unsigned == 1 && s.Gateway.ReportsIgnored == 1
		return counted && s.Gateway.Reports == before.Gateway.Reports && s.Peers[0].To == before.Peers[0].To
	})
	if strings.Contains(in.text(), "horse") {
		t.Error("the secret is in the log")
	}
}

func TestANeighboursRateIsLimited(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", "alice in bob")
	n.router("in", "max_message_rate = 10")
	alice := n.rawHost("alice", "198.18.0.1")
	for port := range uint16(100) {
		must(t, alice.send(word("198.18.1.2"), alice.path(pathType, sessionObject(word("198.18.1.2"), 5004), 1+port, 30_000)))
	}
	n.await("in", "most of them dropped", func(s control.Status) bool {
		return int(s.Transport.TooFast)+len(s.Sessions) == 100 && len(s.Sessions) >= 10 && len(s.Sessions) < 50
	})
}

func TestTheWiresharkDissector(t *testing.T) {
	t.Parallel()
	tshark := testenv.Tool(t, "tshark")
	needNamespaces(t)
	_, dir := lab(&trial{TB: t}, "loadgate", "demo", append(set("duration=3s", "warmup=0s"), "--pcap")...)
	capture, err := os.ReadFile(filepath.Join(dir, "bottleneck.pcap"))
	must(t, err)
	dissect := func(filter, fields string) string {
		script, err := os.Open("../contrib/wireshark/loadgate.lua")
		must(t, err)
		defer script.Close()
		// tshark runs no scripts for root, and other users cannot read a test's folders.
		cmd := exec.Command(tshark, "-X", "lua_script:/dev/fd/3", "-r", "-", "-Y", filter, "-T", "fields")
		for field := range strings.FieldsSeq(fields) {
			cmd.Args = append(cmd.Args, "-e", field)
		}
		cmd.Stdin, cmd.ExtraFiles, cmd.Env = bytes.NewReader(capture), []*os.File{script}, []string{}
		if os.Geteuid() == 0 {
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: nobody}
		}
		return string(output(t, cmd))
	}
	var want strings.Builder
	var frame string
	for line := range strings.Lines(string(output(t, exec.Command("loadgate", "decode", filepath.Join(dir, "bottleneck.pcap"))))) {
		var packets, marks, size, interval, hops int
		if line[0] != ' ' {
			frame = strings.Fields(line)[0]
		} else if n, _ := fmt.Sscanf(strings.TrimSpace(line), "LOAD_REPORT enterprise=32473 packets=%d marks=%d bytes=%d interval_ns=%d hops=%d", &packets, &marks, &size, &interval, &hops); n == 5 {
			fmt.Fprintf(&want, "%s\t%d\t%d\t%d\t%d\t%d\n", frame, packets, marks, size, interval, hops)
		}
	}
	got := dissect("loadgate", "frame.number loadgate.packets loadgate.marks loadgate.bytes loadgate.interval loadgate.hops")
	if got != want.String() || strings.Count(got, "\n") < 20 {
		t.Errorf("the dissector shows\n%.500s\nand decode\n%.500s", got, want.String())
	}

	// What the link has written into a gauge comes back in a report.
	const reading = "gauge.serial gauge.links gauge.rate gauge.load gauge.room gauge.room_at"
	filled, returned := dissect("udp && gauge.links == 1", reading), dissect("rsvp && gauge.rate > 0", reading)
	first, _, _ := strings.Cut(returned, "\n")
	wantMatches(t, []byte(first), `\t1\t4000\t\d+\t\d+\t::ffff:198\.1[89]\.`)
	if !strings.Contains(filled, first) {
		t.Errorf("no gauge has the reading %s:\n%.500s", first, filled)
	}
}
