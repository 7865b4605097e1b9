package cli

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/host/endpoint"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/internal/transport"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

const (
	callRate     = 16 * units.Kbit
	quickRefresh = "control.refresh = '1s'\n"
)

var bobsPort = netip.MustParseAddrPort("198.18.3.2:7000")

// callers is RSVP at alice and at bob, with many flows between them.
type callers struct {
	c                *chain
	sender           *endpoint.Endpoint
	driver           *transport.Driver
	admitted, failed atomic.Int64
}

func (h *callers) Admitted(time.Duration)      { h.admitted.Add(1) }
func (h *callers) Failed(time.Duration, error) { h.failed.Add(1) }

func (c *chain) endpoint(node string) (e *endpoint.Endpoint, driver *transport.Driver) {
	c.in(node, func() {
		conn, err := transport.Open(transport.Options{})
		must(c.t, err)
		e = endpoint.New(engine.Config{Network: conn, Rand: rand.New(rand.NewPCG(rand.Uint64(), 1)), Refresh: time.Second})
		e.Listen(rsvp.Session{Dst: bobsPort, Protocol: syscall.IPPROTO_UDP})
		driver, err = transport.NewDriver(conn, e, 0)
		must(c.t, err)
		var running sync.WaitGroup
		run := driver.Run
		running.Go(func() { _ = run(c.t.Context()) })
		c.t.Cleanup(func() { running.Wait(); _ = conn.Close() })
	})
	return e, driver
}

func newCallers(c *chain) *callers {
	h := &callers{c: c}
	c.endpoint("bob")
	h.sender, h.driver = c.endpoint("alice")
	return h
}

func callFlow(i int) rsvp.Flow {
	return rsvp.Flow{Src: netip.AddrPortFrom(netip.MustParseAddr("198.18.0.1"), uint16(10000+i%50000)), Dst: bobsPort, Protocol: syscall.IPPROTO_UDP}
}

func (h *callers) dial(from, to int) {
	for i := from; i < to; i++ {
		h.driver.Do(func(now time.Duration) {
			must(h.c.t, h.sender.Call(now, callFlow(i), stream.Tspec(callRate, 4000, 200), h))
		})
		time.Sleep(time.Millisecond)
	}
}

func (h *callers) expect(admitted, failed int64) {
	h.c.t.Helper()
	eventually(h.c.t, func() error {
		if a, f := h.admitted.Load(), h.failed.Load(); a != admitted || f != failed {
			return fmt.Errorf("%d calls admitted and %d failed; want %d and %d", a, f, admitted, failed)
		}
		return nil
	})
}

// talk sends a packet of each of n flows every 125 ms, until stop, which returns how many were lost.
func (h *callers) talk(n int) (stop func() (sent, lost int64)) {
	t := h.c.t
	var receiver *stream.Receiver
	var senders []*stream.Sender
	h.c.in("bob", func() {
		var err error
		receiver, err = stream.Listen(bobsPort)
		must(t, err)
	})
	h.c.in("alice", func() {
		for i := range n {
			sender, err := stream.Dial(callFlow(i).Src, bobsPort, 0, ecn.NotECT)
			must(t, err)
			senders = append(senders, sender)
			t.Cleanup(func() { _ = sender.Close() })
		}
	})
	var sent, received atomic.Int64
	var stopped atomic.Bool
	var talking sync.WaitGroup
	go func() {
		for _, err := receiver.Read(); err == nil; _, err = receiver.Read() {
			received.Add(1)
		}
	}()
	talking.Go(func() {
		for i := 0; !stopped.Load() && t.Context().Err() == nil; i++ {
			if senders[i%n].Send(200, time.Now()) == nil {
				sent.Add(1)
			}
			if i%8 == 0 {
				time.Sleep(time.Second / time.Duration(n))
			}
		}
	})
	return func() (int64, int64) {
		stopped.Store(true)
		talking.Wait()
		time.Sleep(500 * time.Millisecond)
		_ = receiver.Close()
		return sent.Load(), sent.Load() - received.Load()
	}
}

// filter adds a rule of nft(8) for the packets that a node forwards.
func (c *chain) filter(node, rule string) {
	c.in(node, func() {
		testenv.Output(c.t, "nft", "add table ip test; add chain ip test c {type filter hook forward priority 0;}; add rule ip test c "+rule)
	})
}

func (c *chain) restart(daemons map[string]*process, node string, away time.Duration) {
	daemons[node].stop(syscall.SIGKILL)
	time.Sleep(away)
	daemons[node] = c.start(node, daemons[node].Args[1:]...).expect("msg=running")
}

func (c *chain) edit(daemons map[string]*process, node, from, to string) *process {
	text, err := os.ReadFile(daemons[node].Args[3])
	must(c.t, err)
	c.file(node+".toml", strings.Replace(string(text), from, to, 1))
	must(c.t, daemons[node].Process.Signal(syscall.SIGHUP))
	return daemons[node]
}

func TestRestartLosesNothing(t *testing.T) {
	const flows = 400
	// The core drops whatever is not reserved, and the ingress would refuse any flow that it tested again.
	c, daemons := newNetwork(t, "bpf", quickRefresh+"control.excess = 'drop'\ncontrol.surge_guard = false\ncontrol.threshold = 0.99\n")
	c.filter("core", "udp dport 7000 ip ecn not-ect drop")
	h := newCallers(c)
	h.dial(0, flows)
	h.expect(flows, 0)
	stop := h.talk(flows)
	c.edit(daemons, "in", "0.99", "0.1").expect("msg=reloaded")
	c.await("in", "a load above its threshold", func(s control.Status) bool { return s.Peers[0].Load > 0.2 })
	for _, node := range []string{"in", "core", "out"} {
		c.restart(daemons, node, 500*time.Millisecond)
		c.await("in", "every reservation", reserved(flows, int64(callRate)))
		c.await("out", "every reservation", reserved(flows, int64(callRate)))
	}
	daemons["in"].expect("taking over.* reserved=400")
	daemons["out"].expect("taking over.* watched=400")
	time.Sleep(6 * time.Second) // for what has not been claimed to expire
	c.await("in", "nothing refused", func(s control.Status) bool {
		return reserved(flows, int64(callRate))(s) && s.Gateway.RefusedLoad+s.Gateway.RefusedStale == 0 && s.Gateway.Unclaimed == 0 && s.Peers[0].Load > 0.2
	})
	sent, lost := stop()
	t.Logf("%d of %d packets lost", lost, sent)
	if lost != 0 || sent < 10*flows {
		t.Fail()
	}
	h.expect(flows, 0)

	// Flows that end while the daemon is away are claimed by nobody.
	daemons["in"].stop(syscall.SIGKILL)
	for i := range flows {
		h.driver.Do(func(now time.Duration) { h.sender.HangUp(now, callFlow(i)) })
	}
	c.restart(daemons, "in", 2*time.Second)
	daemons["in"].expect("reserved=400")
	c.await("in", "an empty data path", func(s control.Status) bool { return s.Gateway.Entries == 0 })
}

func TestTrafficFlowsWhileNFQueueIsAway(t *testing.T) {
	t.Parallel()
	c, daemons := newNetwork(t, "nfqueue", quickRefresh)
	h := newCallers(c)
	h.dial(0, 8)
	h.expect(8, 0)
	daemons["in"].stop(syscall.SIGKILL)
	stop := h.talk(8)
	h.dial(8, 9)
	time.Sleep(time.Second)
	if n := len(c.status("out", control.Request{Sessions: true}).Sessions); n != 8 {
		t.Errorf("the egress has %d flows; a Path has slipped past the ingress", n)
	}
	if sent, lost := stop(); sent == 0 || lost > 0 {
		t.Errorf("%d of %d packets lost", lost, sent)
	}
	c.restart(daemons, "in", 0)
	c.await("in", "the reservations again", reserved(9, int64(callRate)))
}

func onEachPath(t *testing.T, test func(t *testing.T, kind string)) {
	t.Parallel()
	for _, kind := range []string{"bpf", "nfqueue"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			test(t, kind)
		})
	}
}

// withCalls runs a test on each data path, with 20 calls admitted.
func withCalls(t *testing.T, keys string, test func(t *testing.T, c *chain, daemons map[string]*process, h *callers)) {
	onEachPath(t, func(t *testing.T, kind string) {
		c, daemons := newNetwork(t, kind, quickRefresh+"control.surge_guard = false\n"+keys)
		h := newCallers(c)
		h.dial(0, 20)
		h.expect(20, 0)
		test(t, c, daemons, h)
	})
}

func TestLossOfSignalling(t *testing.T) { onEachPath(t, loseSignalling) }

func loseSignalling(t *testing.T, kind string) {
	// With the default period, only retransmission and not a refresh can make good a loss in time.
	c, _ := newNetwork(t, kind, "control.surge_guard = false\n")
	c.filter("core", "ip protocol 46 numgen inc mod 5 0 drop")
	h := newCallers(c)
	h.dial(0, 100)
	c.await("in", "nearly every reservation", func(s control.Status) bool { return h.admitted.Load() >= 95 && s.Gateway.RSVP.Retransmitted > 0 })
	if n := h.failed.Load(); n > 0 {
		t.Errorf("%d calls failed", n)
	}
}

func TestLinkFlap(t *testing.T) {
	withCalls(t, "", func(_ *testing.T, c *chain, daemons map[string]*process, h *callers) {
		c.ip("in", "link set dev east down")
		time.Sleep(time.Second)
		c.ip("in", "link set dev east up\nroute add default via 198.18.1.2")
		h.dial(20, 21)
		h.expect(21, 0)

		// The cable is pulled, and its interfaces are made anew.
		c.ip("in", "link delete dev east")
		c.ip("in", "link add name east type veth peer name west netns /proc/%d/fd/%d", os.Getpid(), c.nodes["core"].Fd())
		c.plug("in", "east", 1, 1, 2, 4)
		c.plug("core", "west", 1, 2, 0, 1)
		daemons["in"].expect("(?s)starting again.*taking over.* reserved=21.*running")
		c.await("in", "its reservations", reserved(21, int64(callRate)))
		stop := h.talk(21)
		c.await("in", "policed traffic", func(s control.Status) bool { return len(s.Sessions) > 0 && s.Sessions[0].ConformingBytes > 0 })
		stop()
		h.expect(21, 0)
	})
}

func TestPeerVanishes(t *testing.T) {
	withCalls(t, "", func(_ *testing.T, c *chain, daemons map[string]*process, h *callers) {
		c.ip("out", "link set dev west down")
		daemons["in"].expect("reports have stopped")
		c.await("in", "no reservations", func(s control.Status) bool { return s.Gateway.Entries == 0 })
		h.expect(20, 20)
	})
}

func TestMalformedRSVPAtAHighRate(t *testing.T) {
	withCalls(t, "", func(t *testing.T, c *chain, daemons map[string]*process, h *callers) {
		alice, rng := c.rawHost("alice", "198.18.0.1"), rand.New(rand.NewPCG(1, 1))
		const messages = 30_000
		for range messages {
			message := alice.path(pathType, sessionObject(word("198.18.3.2"), 9), 9, 1000)
			message[2], message[3] = 0, 0 // no checksum, so that the parser goes on
			message[8+rng.IntN(2)] ^= byte(1 + rng.IntN(255))
			message[8+rng.IntN(len(message)-8)] = byte(rng.Uint32())
			must(t, alice.send(word("198.18.3.2"), message))
		}
		c.await("in", "counted them", func(s control.Status) bool { return s.Transport.Malformed > messages/4 })
		h.dial(20, 21)
		h.expect(21, 0)
		if log := daemons["in"].expect("dropped RSVP").text(); strings.Count(log, "\n") > 20 {
			t.Errorf("the log is flooded:\n%.2000s", log)
		}
	})
}

func TestReload(t *testing.T) {
	withCalls(t, "control.threshold = 0.8\n", func(t *testing.T, c *chain, daemons map[string]*process, h *callers) {
		c.edit(daemons, "core", "'10Mbit', aqm = 'lbm'", "'5Mbit', aqm = 'vq'").expect("msg=reloaded")
		c.await("core", "the new link", func(s control.Status) bool { return s.Queues[0].RateBps == 5e6 && s.Queues[0].Scheme == "vq" })
		c.in("core", func() { wantMatches(t, []byte(testenv.Output(t, "tc", "qdisc", "show", "dev", "east")), "rate 5Mbit") })

		const policy = "policy.none = {from = ['198.19.0.0/16']}\n"
		c.edit(daemons, "in", "control.threshold = 0.8", policy+"control.threshold = 8").expect(`not reloaded.*in.toml:\d+: control.threshold: is 8`)
		c.edit(daemons, "in", "threshold = 8", "window = 50\nudp = false").expect("a change to control.window, udp needs a restart")
		h.dial(20, 21)
		h.expect(21, 0)
		c.edit(daemons, "in", "control.window = 50\nudp = false", "").expect("msg=reloaded")
		h.dial(21, 22)
		h.expect(21, 1)
		c.await("in", "its reservations", reserved(21, int64(callRate)))
	})
}

func TestSomebodyElsesQdisc(t *testing.T) {
	t.Parallel()
	c := newChain(t, "west", "core", "east")
	c.in("core", func() { testenv.Output(t, "tc", "qdisc", "add", "dev", "east", "root", "htb") })
	c.start("core", "node", "-c", c.file("node.toml", nodeFile)).expect("has a htb qdisc that loadgate did not make.*replace_qdisc = true").stop(syscall.SIGTERM)
	c.daemon("core", "node", nodeFile+"replace_qdisc = true")
	watcher := c.start("core", "show", "queues", "--watch=10ms").expect(`(?s)east +lbm.*east +lbm`)
	watcher.stop(syscall.SIGINT)
	if !watcher.ProcessState.Success() {
		t.Errorf("Ctrl-C ends the watch with %v", watcher.ProcessState)
	}
	c.startAs(nobody, "core", "loadgate", "show", "queues").expect("answers only root")
}

// scrape returns a node's metrics.
func (c *chain) scrape(node string) []byte {
	var conn net.Conn
	c.in(node, func() {
		var err error
		conn, err = net.Dial("tcp", "127.0.0.1:9464")
		must(c.t, err)
	})
	defer conn.Close()
	_, err := fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	must(c.t, err)
	answer, err := io.ReadAll(conn)
	must(c.t, err)
	_, body, _ := bytes.Cut(answer, []byte("\r\n\r\n"))
	return body
}

const metricsKey = "metrics = '127.0.0.1:9464'\n"

func TestMetrics(t *testing.T) { onEachPath(t, checkMetrics) }

func checkMetrics(t *testing.T, kind string) {
	promtool := testenv.Tool(t, "promtool")
	c, _ := newNetwork(t, kind, metricsKey+"link.east = {rate = '100kbit', buffer = 2000, aqm = 'lbm'}\ncontrol.admission = 'all'\n")
	h := newCallers(c)
	h.dial(0, 10)
	h.expect(10, 0)
	defer h.talk(10)()
	c.await("in", "marks and drops", func(s control.Status) bool {
		return len(s.Queues[0].Marks) > 0 && len(s.Queues[0].Drops) > 0 && !s.Peers[0].Stale
	})
	text := c.scrape("in")
	wantMatches(t, text, `loadgate_requests_total\{outcome="admitted"\} 10\n`, `loadgate_peer_reservations\{peer="198.18.2.2"\} 10\n`, `loadgate_datapath_entries 10\n`)
	check := exec.Command(promtool, "check", "metrics")
	check.Stdin = bytes.NewReader(text)
	output(t, check)

	dashboard, err := os.ReadFile("../contrib/grafana/loadgate.json")
	must(t, err)
	for _, name := range regexp.MustCompile(`loadgate_\w+`).FindAll(dashboard, -1) {
		wantMatches(t, text, `\n`+string(name)+`[{ ]`)
	}
}
