package e2e

import (
	"net"
	"os"
	"regexp"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

const answerForBob = "receiver_proxy = ['198.18.3.0/24', '2001:db8:3::/64']\n"

// newProxiedDomain has a link of 2 Mbit/s, and gives the first and the last daemon their keys.
func newProxiedDomain(t testing.TB, datapath, first, last string) *network {
	n := newNetwork(t, datapath, fiveInARow)
	if datapath == routers {
		n.router("in", first)
		n.daemon("core", "router", "link.to-in = {}\nlink.to-out = {rate = '2Mbit'}")
		n.router("out", last)
		return n
	}
	n.gateway("in", first)
	n.node("core", narrowLink)
	n.gateway("out", last)
	return n
}

func proxied(wanted func(admitted, refused uint64, flows int) bool) func(control.Status) bool {
	return func(s control.Status) bool {
		for _, c := range s.Proxies {
			return wanted(c.Admitted, c.Refused, c.Flows)
		}
		return false
	}
}

func TestProxiesReserveForHostsThatDoNot(t *testing.T) {
	onEachPath(t, func(t testing.TB, datapath string) {
		n := newProxiedDomain(t, datapath, metricsKey+"proxy.cameras = {from = ['198.18.0.0/24', '2001:db8::/64'], ports = '5004-5010', reserve = '700kbit', "+
			"idle = '0.5s', retry = '0.5s', refused = 'drop'}", answerForBob)
		atBob := n.tap("out", "bob")
		stream := func(to, port string) *process { return n.send(net.JoinHostPort(to, port), "650kbit", "--no-reserve") }
		first := stream("198.18.3.2", "5004")
		stream("2001:db8:3::2", "5006")
		n.await("out", "both flows", reserved(2, 700_000))
		n.await("core", "their packets as reserved", func(s control.Status) bool { return s.Queues[0].Reserved.Bytes > 100_000 })

		stream("198.18.3.2", "5008")
		n.daemons["in"].expect(`flow is not reserved" proxy=cameras flow="udp \S+ > 198.18.3.2:5008" cause=.*bandwidth unavailable`)
		time.Sleep(300 * time.Millisecond) // for its packets that are on their way
		before := len(atBob.seen(toPort(5008)))
		n.await("in", "a flow that asks again", proxied(func(_, refused uint64, _ int) bool { return refused > 2 }))
		if after := len(atBob.seen(toPort(5008))); after != before {
			t.Errorf("%d packets of the refused flow have passed", after-before)
		}
		first.stop(syscall.SIGINT)
		atBob.await(before+50, "of the third flow, in the first one's room", toPort(5008))
		wantMatches(t, n.scrape("in"), `loadgate_proxy_requests_total\{outcome="admitted",proxy="cameras"\} 3\n`, `loadgate_proxy_flows\{proxy="cameras"\} 2\n`)
		if signalling := atBob.seen(func(p packet) bool { return p.protocol == 46 }); len(signalling) > 0 {
			t.Errorf("bob is sent %x", signalling[0].payload)
		}
	}, routers)
}

func TestAFloodOfFlowsStaysWithinItsHostsBudget(t *testing.T) {
	t.Parallel()
	steadily(t, func(t testing.TB) {
		n := newSharedEdges(t, "auto", answerForBob+"budget.flows = 20\nproxy.all.reserve = '8kbit'\n")
		inside := n.tap("in", "core")
		n.in("carol", func() {
			conn, err := net.ListenUDP("udp4", nil)
			must(t, err)
			defer conn.Close()
			for port := range 3000 {
				_, err := conn.WriteToUDP(nil, &net.UDPAddr{IP: net.ParseIP("198.18.3.2"), Port: 20000 + port})
				must(t, err)
			}
		})
		n.send("198.18.3.2", "8kbit", "--no-reserve", "--packet", "200")
		n.await("in", "carol's share, and alice's flow", reserved(21, 8000))
		n.daemons["in"].expect("its sender has its share of the flows")
		if s, paths := n.status("in", control.Request{}), len(inside.seen(isPath)); s.Proxies["all"].Flows != 21 || paths > 3*21 {
			t.Errorf("%+v, and %d Paths", s.Proxies, paths)
		}
	})
}

func TestProxiesInTheLab(t *testing.T) {
	onRealPackets(t, func(t *trial, flags ...string) {
		s, _ := lab(t, "loadgate", "one-link", append(flags, set("duration=3s", "warmup=0s",
			`traffic={fits={from="alice", to="bob", admit="proxy", rate="1Mbit", packet=1000}, `+
				`large={from="alice", to="bob", admit="proxy", rate="1Mbit", reserve="11Mbit", packet=1000, start="1s", refused="drop", retry="1h"}}`)...)...)
		if fits, large := s.traffic("fits"), s.traffic("large"); fits.Admitted != 1 || fits.Loss > 0 || large.Blocked != 1 || large.Admitted != 0 || large.Loss < 0.5 {
			t.Errorf("%+v, %+v", fits, large)
		}
	})
}

// The files and the command are those of the manual's page.
func TestLongFFmpegsStreamsAreProtected(t *testing.T) {
	testenv.Long(t)
	testenv.Tool(t, "ffmpeg")
	page, err := os.ReadFile("../docs/proxies.md")
	must(t, err)
	files := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(string(page), 2)
	command := regexp.MustCompile(`(?m)^ip netns exec alice (ffmpeg .*)$`).FindStringSubmatch(string(page))[1]
	steadily(t, func(t testing.TB) {
		n := newProxiedDomain(t, "auto", files[0][1], files[1][1])
		atBob, admitted := n.tap("out", "bob"), uint64(0)
		for refused := false; !refused && admitted < 10; time.Sleep(time.Second) {
			n.startAs(nil, "alice", "sh", "-c", "exec "+command)
			n.await("in", "an answer", proxied(func(a, r uint64, _ int) bool {
				answered := a > admitted || r > 0
				admitted, refused = a, r > 0
				return answered
			}))
		}
		n.send("198.18.3.2:9", "2Mbit", "--no-reserve", "--duration", "5s").expect("sent")
		sessions, drops := n.status("in", control.Request{Sessions: true}).Sessions, n.status("core", control.Request{Queues: true}).Queues[0].Drops
		t.Logf("%d streams admitted; drops: %v", admitted, drops)
		if admitted < 4 || admitted > 5 || drops["early"]+drops["forced"] < 500 {
			t.Errorf("want 4 or 5 streams of 400 kbit/s, and an overload")
		}
		for _, s := range sessions {
			if s.State != "reserved" {
				continue
			}
			packets := atBob.seen(func(p packet) bool { return p.port == 5004 && be.Uint16(p.payload) == s.Src.Port() })
			sequence := func(i int) uint16 { return be.Uint16(packets[i].payload[10:]) }
			if sent := int(sequence(len(packets)-1)-sequence(0)) + 1; sent != len(packets) || sent < 100 {
				t.Errorf("%v: %d of %d packets have arrived", s.Flow, len(packets), sent)
			}
		}
	})
}
