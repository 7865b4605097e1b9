package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/internal/daemon/control"
)

const (
	// Six periods are longer than the lifetime of state, so that it could time out.
	scaleRefresh, scalePeriods = 5 * time.Second, 6
	outstanding                = 256
)

// bareRelay is the baseline: it sends on each Path and Resv without reading it.
func bareRelay() {
	runtime.LockOSThread()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW, 46)
	for _, option := range [][3]int{{unix.IPPROTO_IP, unix.IP_HDRINCL, 1}, {unix.IPPROTO_IP, unix.IP_ROUTER_ALERT, 1}, {unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8 << 20}} {
		if err == nil {
			err = unix.SetsockoptInt(fd, option[0], option[1], option[2])
		}
	}
	fmt.Println("msg=running", err)
	var to unix.SockaddrInet4
	for packet := make([]byte, 2000); err == nil || err == unix.EINTR; {
		var n int
		n, err = unix.Read(fd, packet)
		if err != nil {
			continue
		}
		if packet[0] == 0x45 { // no Router Alert, so a Resv
			copy(packet[16:], []byte{198, 18, 0, 1})
		}
		to.Addr = [4]byte(packet[16:])
		err = unix.Sendto(fd, packet[:n], 0, &to)
	}
}

// crowd is a sender and a receiver with a session for each flow. They are not
// loadgate's, do not reduce refreshes, and have a router or a gateway between them.
type crowd struct {
	*network
	alice, bob *rawHost
	// How many of each session's messages have come through.
	paths, resvs []atomic.Int32
	established  chan struct{}
	lih          atomic.Uint32
	refreshMs    uint32
	// receivers, if set, is how many addresses of 198.19.0.0/16 the sessions go to, in place of bob's.
	receivers int
}

// sessionProtocols are UDP and TCP, since one has too few ports.
var sessionProtocols = []byte{17, 6}

func (c *crowd) receiver(i int) uint32 {
	if c.receivers == 0 {
		return c.bob.addr
	}
	return word("198.19.0.1") + uint32(i%c.receivers)
}

func (c *crowd) session(i int) []byte {
	return object(sessionClass, 1, c.receiver(i), uint32(sessionProtocols[i/60_000])<<24|uint32(1+i%60_000))
}

func sessionNumber(message []byte) int {
	s := objectsIn(message, sessionClass)[0]
	return slices.Index(sessionProtocols, s[8])*60_000 + int(be.Uint16(s[10:])) - 1
}

func (c *crowd) sendPath(i int) {
	_ = c.alice.send(c.receiver(i), c.alice.path(pathType, c.session(i), 4000, c.refreshMs)) // a loss shows in the counts
}

// idleRequest is the end of a Resv, with the report that an ingress gateway needs, and all others ignore.
func idleRequest(sender uint32) []byte {
	return slices.Concat(object(188, 1, 32473, 1000, 0, 0, 200_000, 0, 1e8, 1<<24), object(styleClass, 1, fixedFilter), bucketObject(flowspecClass, 5, 1000), object(filterClass, 1, sender, 4000))
}

func (c *crowd) sendResv(i int) {
	_ = c.bob.send(word("198.18.1.1"), rawMessage(resvType, c.session(i), object(hopClass, 1, c.bob.addr, c.lih.Load()), timeValues(c.refreshMs),
		idleRequest(c.alice.addr)))
}

// listen returns once the host has heard nothing for a while.
func listen(h *rawHost, kind byte, take func(session int, message []byte)) {
	for m, err := h.next(); err == nil; m, err = h.next() {
		if m[1] == kind {
			take(sessionNumber(m), m)
		}
	}
}

func (c *crowd) setUp(b *testing.B) (stopped func()) {
	done := make(chan struct{})
	go func() {
		listen(c.bob, pathType, func(i int, path []byte) {
			c.lih.Store(be.Uint32(objectsIn(path, hopClass)[0][8:]))
			if c.paths[i].Add(1) == 1 {
				c.sendResv(i)
			}
		})
		done <- struct{}{}
	}()
	go func() {
		listen(c.alice, resvType, func(i int, _ []byte) {
			if c.resvs[i].Add(1) == 1 {
				c.established <- struct{}{}
			}
		})
		done <- struct{}{}
	}()
	timeout := time.After(time.Minute)
	for i := range len(c.paths) + outstanding {
		if i >= outstanding {
			select {
			case <-c.established:
			case <-timeout:
				b.Fatalf("only %d sessions were set up", i-outstanding)
			}
		}
		if i < len(c.paths) {
			c.sendPath(i)
		}
	}
	return func() { <-done; <-done }
}

// hold refreshes every session evenly, and checks that the node has kept and refreshed them all.
func (c *crowd) hold(b *testing.B) {
	start, n := time.Now(), len(c.paths)
	for i := range scalePeriods * n {
		if i%100 == 0 {
			time.Sleep(time.Until(start.Add(scaleRefresh * time.Duration(i) / time.Duration(n))))
		}
		c.sendPath(i % n)
		c.sendResv(i % n)
	}
	s := c.status("in", control.Request{})
	if s.Gateway == nil && (s.Router.RSVP.Flows != n || s.Router.RSVP.TimedOut > 0) || s.Gateway != nil && (s.Gateway.RSVP.Flows != n || s.Gateway.RSVP.TimedOut > 0) {
		b.Errorf("sessions were lost: %+v %+v", s.Router, s.Gateway)
	}
	for i := range n {
		if least := int32(1 + scalePeriods/1.5 - 1); c.paths[i].Load() < least || c.resvs[i].Load() < least {
			b.Fatalf("session %d was refreshed by %d Paths and %d Resvs", i, c.paths[i].Load(), c.resvs[i].Load())
		}
	}
}

// cpu counts all threads, in the kernel too.
func (p *process) cpu() (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Process.Pid))
	for _, path := range threads {
		var running int64
		text, _ := os.ReadFile(path)
		_, _ = fmt.Sscan(string(text), &running)
		total += time.Duration(running)
	}
	return total
}

// resident counts the heap and the stacks, and so neither the program's text nor the kernel's maps.
func (p *process) resident() (bytes int) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
	must(p.t, err)
	_, rest, _ := strings.Cut(string(text), "RssAnon:")
	_, err = fmt.Sscan(rest, &bytes)
	must(p.t, err)
	return 1024 * bytes
}

// cost is for each session.
type cost struct{ setUp, memory, holding float64 }

func newCrowd(b *testing.B, n int) *crowd {
	c := &crowd{network: newNetwork(b, "bpf", "alice in bob"), paths: make([]atomic.Int32, n), resvs: make([]atomic.Int32, n), established: make(chan struct{}, n)}
	c.alice, c.bob = c.rawHost("alice", "198.18.0.1"), c.rawHost("bob", "198.18.1.2")
	return c
}

func measureScale(b *testing.B, role, file string, n int, hold bool) (result cost) {
	c := newCrowd(b, n)
	// Set-up is timed at the usual period, so that no refresh falls into it.
	c.refreshMs = 30_000
	if hold {
		c.refreshMs = uint32(scaleRefresh.Milliseconds())
	}
	var node *process
	if file == "" {
		node = c.startAs(nil, "in", role).expect("msg=running <nil>")
	} else {
		node = c.daemon("in", role, fmt.Sprintf(file, c.refreshMs))
	}
	before := node.cpu()
	stopped := c.setUp(b)
	settled := node.cpu()
	result.setUp, result.memory = (settled-before).Seconds()/float64(n), float64(node.resident())/float64(n)
	if hold {
		c.hold(b)
		result.holding, result.memory = float64(node.cpu()-settled)/float64(scalePeriods*scaleRefresh), max(result.memory, float64(node.resident())/float64(n))
	}
	node.stop(syscall.SIGTERM)
	stopped()
	return result
}

// BenchmarkSessions sets up sessions through a real daemon, beside a loop that only relays.
func BenchmarkSessions(b *testing.B) {
	const rounds = 3
	gateway := "datapath = 'bpf'\ncontrol = {refresh = '%dms', surge_guard = false}\n" // no data flows, for the guard to see
	contenders := []struct{ name, role, file string }{
		{"bare loop", "bare-relay", ""},
		{"router", "router", "scheduler = 'none'\nrefresh = '%dms'\nlink.to-alice = {}\nlink.to-bob = {rate = '10Gbit'}"},
		{"ingress gateway", "gateway", "edge = ['to-alice']\ncore = ['to-bob']\n" + gateway},
		{"egress gateway", "gateway", "edge = ['to-bob']\ncore = ['to-alice']\n" + gateway},
	}
	results := table.New("node", "sessions", "µs a set-up", "times the bare loop", "resident B a session", "of a core at R = 5 s")
	for _, n := range []int{10_000, 100_000} {
		costs := make([][]cost, len(contenders))
		for range rounds {
			for i, c := range contenders {
				costs[i] = append(costs[i], measureScale(b, c.role, c.file, n, false))
			}
		}
		for i, c := range contenders {
			var times, ratios []float64
			for round, cost := range costs[i] {
				times, ratios = append(times, cost.setUp), append(ratios, cost.setUp/costs[0][round].setUp)
			}
			slices.Sort(times)
			slices.Sort(ratios)
			memory, holding := "-", "-"
			if i > 0 && n == 100_000 {
				held := measureScale(b, c.role, c.file, n, true)
				memory, holding = fmt.Sprintf("%.0f", held.memory), table.Percent(held.holding)
			}
			results.Add(c.name, fmt.Sprint(n), fmt.Sprintf("%.1f", 1e6*times[rounds/2]), fmt.Sprintf("%.2f", ratios[rounds/2]), memory, holding)
		}
	}
	results.Write(os.Stdout)
}

// BenchmarkRouteChange gives the longest that an egress's report is late, with steady routes and while all its sessions move.
func BenchmarkRouteChange(b *testing.B) {
	const sessions, period = 100_000, 250 * time.Millisecond
	results := table.New("routes", "latest report (ms): steady", "during the change", "sessions moved")
	for name, rule := range map[string]string{"by destination": "", "with a policy rule": "rule add from 198.18.9.9 lookup 9"} {
		c := newCrowd(b, sessions)
		c.receivers, c.refreshMs = 48_000, 3_600_000
		c.ip("bob", "route add local 198.19.0.0/16 dev lo\naddress add 198.18.1.3/24 dev to-in")
		c.ip("alice", "route add 198.19.0.0/16 via 198.18.0.2")
		c.ip("in", "route add 198.19.0.0/16 via 198.18.1.2\n%s", rule)
		gateway := c.daemon("in", "gateway", "edge = ['to-bob']\ncore = ['to-alice']\ncontrol.refresh = '1h'")
		stopped := c.setUp(b)
		reports, seen, moved := c.rawHost("alice", "198.18.0.1"), make([]atomic.Bool, sessions), atomic.Int64{}
		latest := func(watch time.Duration) (late time.Duration) {
			for start, last := time.Now(), time.Now(); last.Sub(start) < watch; last = time.Now() {
				_, err := reports.next()
				must(b, err)
				late = max(late, time.Since(last)-period)
			}
			return late
		}
		steady := latest(10 * time.Second)
		go listen(c.rawHost("bob", "198.18.1.3"), pathType, func(i int, _ []byte) {
			if seen[i].CompareAndSwap(false, true) {
				moved.Add(1)
			}
		})
		c.ip("in", "route replace 198.19.0.0/16 via 198.18.1.3")
		during := latest(30 * time.Second)
		results.Add(name, fmt.Sprint(steady.Milliseconds()), fmt.Sprint(during.Milliseconds()), fmt.Sprint(moved.Load()))
		gateway.stop(syscall.SIGTERM)
		stopped()
	}
	results.Write(os.Stdout)
}
