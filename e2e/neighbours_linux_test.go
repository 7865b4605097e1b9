package e2e

import (
	"crypto/hmac"
	"crypto/md5"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/rsvp"
)

func TestAVoiceRoutersGuaranteedCall(t *testing.T) {
	onEveryDomain(t, "guaranteed = 'controlled-load'\nany_source_port = true\n", func(t testing.TB, n *network) {
		alice, bob, bits := n.rawHost("alice", "198.18.0.1"), n.rawHost("bob", "198.18.3.2"), math.Float32bits
		session, sender := sessionObject(bob.addr, 5004), object(templateClass, 1, alice.addr, 0)
		adspec := object(13, 2, 19, 1<<24|8, 4<<24|1, 0, 6<<24|1, bits(1e6), 8<<24|1, 0, 10<<24|1, 1500,
			2<<24|8, 133<<24|1, 0, 134<<24|1, 0, 135<<24|1, 0, 136<<24|1, 0, 5<<24)
		must(t, alice.send(bob.addr, rawMessage(pathType, session, object(hopClass, 1, alice.addr, 77), timeValues(30_000), sender, bucketObject(12, 1, 10_000), adspec)))
		noDelayBound := []byte{2, 0x80, 0, 8}
		path, err := bob.await(pathType, session, noDelayBound)
		must(t, err)

		confirm, filter := object(15, 1, bob.addr), object(filterClass, 1, alice.addr, 0)
		guaranteed := object(flowspecClass, 2, 10, 2<<24|9, 127<<24|5, bits(10_000), bits(3000), bits(10_000), 200, 200, 130<<24|2, bits(12_000), 0)
		must(t, bob.answer(path, confirm, object(styleClass, 1, fixedFilter), guaranteed, filter))
		_, err = alice.await(resvType, session, confirm, guaranteed, filter)
		must(t, err, alice.send(bob.addr, rawMessage(resvConfType, session, object(errorClass, 1, alice.addr, 0), confirm, object(styleClass, 1, fixedFilter), guaranteed, filter)))
		_, err = bob.await(resvConfType, session, confirm, guaranteed)
		must(t, err)
		n.await("in", "the rate R", reserved(1, 96_000))

		n.start("alice", "send", "198.18.3.2", "--no-reserve", "--duration", "0")
		n.await("core", "packets from any port as reserved", func(s control.Status) bool {
			q := s.Queues[0]
			return q.Reserved.Packets > 60 && q.Carried.Packets-q.Reserved.Packets < 30
		})
		if n.datapath != routers {
			n.await("in", "a report of them", peerWithFlows(func(p control.Peer) bool { return p.To.Packets > 50 }))
		}
	})
}

func TestTheLogNamesTheKeysThatAVoiceRouterNeeds(t *testing.T) {
	t.Parallel()
	n := newDomain(t, routers, "")
	alice, bob := n.rawHost("alice", "198.18.0.1"), n.rawHost("bob", "198.18.3.2")
	must(t, alice.send(bob.addr, alice.path(pathType, sessionObject(bob.addr, 5004), 0, 30_000)))
	path, err := bob.await(pathType)
	guaranteed := object(flowspecClass, 2, 10, 2<<24|9, 127<<24|5, 1<<30, 1<<30, 1<<30, 0, 1500, 130<<24|2, 1<<30, 0)
	must(t, err, bob.answer(path, object(styleClass, 1, fixedFilter), guaranteed, object(filterClass, 1, alice.addr, 0)))
	n.daemons["out"].expect(`(?s)any_source_port = true.*guaranteed = \\"controlled-load`)
}

func TestClientsComeAndGo(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		user *syscall.Credential
		to   string
	}{"root": {nil, "198.18.3.2"}, "root, IPv6": {nil, "2001:db8:3::2"}, "nobody": {nobody, "198.18.3.2"}, "nobody, IPv6": {nobody, "2001:db8:3::2"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			steadily(t, func(t testing.TB) {
				// With an hour between refreshes, none can be what brings a call up.
				n := newDomain(t, "auto", "control.refresh = '1h'")
				for host, router := range map[string]string{"alice": "in", "bob": "out"} {
					n.ip(router, "address add fe80::1/64 dev to-%s", host)
					n.run(host, "sh", "-c", "ip -6 route flush proto boot && ip -6 route add default via fe80::1 dev to-"+router)
				}
				start := func(node string, args ...string) *process { return n.startAs(c.user, node, "loadgate", args...) }
				send := func() *process {
					return start("alice", "send", c.to, "--from", ":4000", "--duration", "0", "--timeout", "5s")
				}
				sender := send()
				time.Sleep(2 * time.Second) // for the Path's retransmissions to end
				receiver := start("bob", "receive")
				sender.expect("admitted")
				receiver.expect("reserved").stop(syscall.SIGKILL)
				start("bob", "receive").expect("reserved")
				sender.stop(syscall.SIGKILL)
				send().expect("admitted")
			})
		})
	}
}

func TestAnInformationalErrorEndsNothing(t *testing.T) {
	t.Parallel()
	n := newDomain(t, routers, "")
	n.start("bob", "receive").expect("listening")
	call := n.start("alice", "send", "198.18.3.2", "--from", ":4000", "--duration", "2s").expect("admitted")
	bob := n.rawHost("bob", "198.18.3.2")
	const pathErrType, informationalBandwidth = 3, 1<<16 | 0x1002
	must(t, bob.send(word("198.18.3.1"), rawMessage(pathErrType, sessionObject(bob.addr, 5004), object(errorClass, 1, bob.addr, informationalBandwidth),
		object(templateClass, 1, word("198.18.0.1"), 4000))))
	if text := call.expect(`(?s)value 0x1002.*sent \d+ packets in 2\.`).text(); strings.Contains(text, "ended") {
		t.Error(text)
	}
}

func TestASenderIsToldOfTheMTU(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newNetwork(t, datapath, fiveInARow)
		n.ip("core", "link set dev to-out mtu 1400")
		n.ip("out", "link set dev to-core mtu 1400")
		n.gateway("in", "")
		n.node("core", narrowLink)
		n.gateway("out", "")
		n.start("bob", "receive").expect("listening")
		n.wantProtectedWith([]string{"--packet", "1500"}, "alice", "198.18.3.2", "2001:db8:3::2")
		n.send("198.18.3.2", "16kbit", "--packet", "1500").expect("the path's MTU is 1400 bytes")
	})
}

func TestMessagesLargerThanTheMTU(t *testing.T) {
	onEveryDomain(t, "", func(_ testing.TB, n *network) {
		large := rsvp.Opaque{Class: 200, CType: 1, Body: slices.Repeat([]byte("long"), 1000)}
		for _, ends := range [][2]string{{"198.18.0.1", "198.18.3.2"}, {"2001:db8::1", "2001:db8:3::2"}} {
			src, dst := netip.MustParseAddr(ends[0]), netip.MustParseAddr(ends[1])
			alice, bob := n.kernelsHost("alice", src), n.kernelsHost("bob", dst)
			session, sender := rsvp.Session{Dst: netip.AddrPortFrom(dst, 5004), Protocol: 17}, netip.AddrPortFrom(src, 4000)
			period, bucket := rsvp.TimeValues{Refresh: time.Minute}, rsvp.NewTokenBucket(80_000, 3000, 64, 1500)
			alice.send(dst, rsvp.Path, session, rsvp.Hop{Addr: src}, period, large, rsvp.SenderTemplate{Src: sender}, rsvp.SenderTspec{TokenBucket: bucket})
			hop, _ := rsvp.Find[rsvp.Hop](bob.awaitLarge(rsvp.Path))
			bob.send(hop.Addr, rsvp.Resv, session, rsvp.Hop{Addr: dst, LIH: hop.LIH}, period, large,
				rsvp.FixedFilter, rsvp.Flowspec{Service: rsvp.ControlledLoad, TokenBucket: bucket}, rsvp.FilterSpec{Src: sender})
			alice.awaitLarge(rsvp.Resv)
			alice.send(dst, rsvp.Path, rsvp.Opaque{Class: rsvp.ClassSession, CType: 7, Body: make([]byte, 12)}, rsvp.Hop{Addr: src}, period, large)
			for foreign := false; !foreign; { // the first Path may come again
				foreign = bob.awaitLarge(rsvp.Path).Foreign()
			}
		}
	})
}

// kernelsHost leaves its IP headers, and so its fragments, to the kernel.
type kernelsHost struct {
	*net.IPConn
	t testing.TB
}

func (n *network) kernelsHost(node string, addr netip.Addr) (h kernelsHost) {
	n.in(node, func() {
		conn, err := net.ListenIP("ip:46", &net.IPAddr{IP: addr.AsSlice()})
		must(n.t, err)
		n.t.Cleanup(func() { _ = conn.Close() })
		h = kernelsHost{conn, n.t}
	})
	return h
}

func (h kernelsHost) send(to netip.Addr, kind rsvp.Type, objects ...rsvp.Object) {
	level, name, alert := unix.IPPROTO_IP, unix.IP_OPTIONS, "\x94\x04\x00\x00"
	if to.Is6() {
		level, name, alert = unix.IPPROTO_IPV6, unix.IPV6_HOPOPTS, "\x00\x00\x05\x02\x00\x01\x01\x00"
	}
	raw, err := h.SyscallConn()
	must(h.t, err, raw.Control(func(fd uintptr) {
		if kind.RouterAlert() {
			must(h.t, unix.SetsockoptString(int(fd), level, name, alert))
		}
	}))
	message, err := (&rsvp.Message{Type: kind, SendTTL: 64, Objects: objects}).MarshalBinary()
	_, writeErr := h.WriteToIP(message, &net.IPAddr{IP: to.AsSlice()})
	must(h.t, err, writeErr)
}

func (h kernelsHost) awaitLarge(kind rsvp.Type) *rsvp.Message {
	h.t.Helper()
	must(h.t, h.SetReadDeadline(time.Now().Add(10*time.Second)))
	for buffer := make([]byte, 1<<16); ; {
		size, _, err := h.ReadFrom(buffer)
		if err != nil {
			h.t.Fatalf("no large %v at %v: %v", kind, h.LocalAddr(), err)
		}
		if m, err := rsvp.Parse(buffer[:size]); err == nil && m.Type == kind && size > 4000 {
			return m
		}
	}
}

func TestEachPartOfABundleHasItsOwnSignature(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, routers, "alice in bob")
	// The id stands for another key on the other interface.
	n.router("in", "keys = '"+n.file("keys.toml", "key.a = {id = 1, algorithm = 'hmac-md5', secret = 'for alice', interfaces = ['to-alice']}\n"+
		"key.b = {id = 1, algorithm = 'hmac-md5', secret = 'for bob alone', interfaces = ['to-bob']}")+"'")
	alice, bob := n.rawHost("alice", "198.18.0.1"), n.rawHost("bob", "198.18.1.2")
	signed := func(port uint16, secret string) []byte {
		m := rawMessage(pathType, object(4, 1, 0, 1, 0, uint32(port), 0, 0, 0, 0), alice.path(pathType, sessionObject(bob.addr, port), 4000, 30_000)[8:])
		clear(m[2:4])
		mac := hmac.New(md5.New, []byte(secret))
		mac.Write(m)
		copy(m[28:], mac.Sum(nil))
		return m
	}
	const bundleType = 12
	must(t, alice.send(word("198.18.0.2"), rawMessage(bundleType, signed(1, "for bob alone"), alice.path(pathType, sessionObject(bob.addr, 2), 4000, 30_000), signed(3, "for alice"))))
	_, err := bob.await(pathType, sessionObject(bob.addr, 3))
	if s := n.status("in", control.Request{}); err != nil || s.Router.RSVP.Flows != 1 || s.Transport.WrongKey != 1 || s.Transport.Unsigned != 1 {
		t.Errorf("%v: %+v, %+v", err, s.Router, s.Transport)
	}
}

func TestTheFirstCallSurvivesTheHandshakes(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto", fiveInARow)
	keys := n.file("keys.toml", "key.all = {id = 1, secret = 'correct horse'}")
	for _, node := range []string{"in", "out"} {
		n.gateway(node, "keys = '"+keys+"'\ncontrol = {refresh = '1h', refresh_reduction = false}")
	}
	n.start("bob", "receive", "--keys", keys).expect("listening")
	n.start("alice", "send", "198.18.3.2", "--keys", keys).expect("admitted")
}
