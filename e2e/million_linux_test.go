package e2e

import (
	"flag"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
)

var manySessions = flag.Int("sessions", 1_000_000, "how many BenchmarkMillion holds")

// From RFC 2961.
const (
	ackType, srefreshType               = 13, 15
	idClass, ackClass, listClass        = 23, 24, 25
	ackDesired, ownEpoch, idsInASummary = 1 << 24, 7, 280
	reducedRefresh, portsOfAReceiver    = 30 * time.Second, 50_000
)

// reducer is one end of many sessions, which it numbers from 1 and refreshes by those numbers.
type reducer struct {
	*rawHost
	node uint32
	// sessions has that of each of the node's numbers, and refreshed how often the node has refreshed each.
	sessions  map[uint32]int32
	refreshed []atomic.Int32
	denied    atomic.Int32
	acks      [][]byte
}

func reducedMessage(kind byte, objects ...[]byte) []byte {
	m := rawMessage(kind, objects...)
	m[0], m[2], m[3] = m[0]|1, 0, 0
	be.PutUint16(m[2:], ^onesSum(m))
	return m
}

func nthSession(i int) (receiver uint32, session []byte) {
	receiver = word("198.19.0.1") + uint32(i/portsOfAReceiver)
	return receiver, sessionObject(receiver, uint16(1+i%portsOfAReceiver))
}

// serve acknowledges what comes, and passes on each session's first message. It returns once all has been quiet for a while, and done is set.
func (r *reducer) serve(kind byte, done *atomic.Bool, first func(session int, message []byte)) {
	for {
		m, err := r.next()
		switch {
		case err != nil && done.Load():
			return
		case err != nil:
		case m[1] == kind:
			r.take(m, first)
		case m[1] == srefreshType:
			for number := range slices.Chunk(objectsIn(m, listClass)[0][8:], 4) {
				r.refreshed[r.sessions[be.Uint32(number)]].Add(1)
			}
		case m[1] == ackType && slices.ContainsFunc(objectsIn(m, ackClass), func(ack []byte) bool { return ack[3] == 2 }):
			r.denied.Add(1)
		}
		if len(r.acks) >= 64 || len(r.acks) > 0 && (err != nil || m[1] == srefreshType) {
			_ = r.send(r.node, reducedMessage(ackType, r.acks...)) // the node sends again if this is lost
			r.acks = r.acks[:0]
		}
	}
}

func (r *reducer) take(m []byte, first func(session int, message []byte)) {
	s := objectsIn(m, sessionClass)[0]
	i := int(be.Uint32(s[4:])-word("198.19.0.1"))*portsOfAReceiver + int(be.Uint16(s[10:])) - 1
	for _, id := range objectsIn(m, idClass) {
		r.sessions[be.Uint32(id[8:])], r.acks = int32(i), append(r.acks, object(ackClass, 1, be.Uint32(id[4:])&^ackDesired, be.Uint32(id[8:])))
	}
	if r.refreshed[i].Add(1) == 1 {
		first(i, m)
	}
}

// summarise refreshes the sessions that stand, evenly over each period.
func (r *reducer) summarise(standing *atomic.Int64, done *atomic.Bool) {
	summaries := (len(r.refreshed) + idsInASummary - 1) / idsInASummary
	for n, start := 0, time.Now(); !done.Load(); n++ {
		time.Sleep(time.Until(start.Add(reducedRefresh * time.Duration(n) / time.Duration(summaries))))
		words := []uint32{ownEpoch}
		for i := n % summaries * idsInASummary; len(words) <= idsInASummary && i < int(standing.Load()); i++ {
			words = append(words, uint32(i+1))
		}
		if len(words) > 1 {
			_ = r.send(r.node, reducedMessage(srefreshType, object(listClass, 1, words...))) // a loss shows in the counts
		}
	}
}

// BenchmarkMillion holds sessions for three periods of 30 s, with refresh reduction on both sides.
func BenchmarkMillion(b *testing.B) {
	gateway := "datapath = 'bpf'\ncontrol = {surge_guard = false, max_flows = %d}\nbudget = {flows = %[1]d, signalling = '10Gbit', burst = '100MB'}\n"
	for _, c := range []struct{ name, role, file string }{
		{"router", "router", "scheduler = 'none'\nmax_flows = %d\nbudget.flows = %[1]d\nlink.to-alice = {}\nlink.to-bob = {rate = '100Gbit'}"},
		{"ingress", "gateway", "edge = ['to-alice']\ncore = ['to-bob']\n" + gateway},
	} {
		b.Run(c.name, func(b *testing.B) { holdMany(b, *manySessions, c.role, fmt.Sprintf(c.file, *manySessions)) })
	}
}

func holdMany(b *testing.B, count int, role, file string) {
	n := newNetwork(b, "bpf", "alice in bob")
	n.ip("bob", "route add local 198.19.0.0/16 dev lo")
	n.ip("alice", "route add 198.19.0.0/16 via 198.18.0.2")
	n.ip("in", "route add 198.19.0.0/16 via 198.18.1.2")
	end := func(name, addr, node string) *reducer {
		return &reducer{rawHost: n.rawHost(name, addr), node: word(node), sessions: map[uint32]int32{}, refreshed: make([]atomic.Int32, count)}
	}
	alice, bob, node := end("alice", "198.18.0.1", "198.18.0.2"), end("bob", "198.18.1.2", "198.18.1.1"), n.daemon("in", role, file)
	var running sync.WaitGroup
	var done atomic.Bool
	var standing atomic.Int64
	defer running.Wait()
	defer done.Store(true)
	defer node.stop(syscall.SIGTERM)
	established, refresh := make(chan struct{}, count), timeValues(uint32(reducedRefresh.Milliseconds()))
	running.Go(func() {
		alice.serve(resvType, &done, func(int, []byte) { standing.Add(1); established <- struct{}{} })
	})
	running.Go(func() {
		bob.serve(pathType, &done, func(i int, path []byte) {
			_, session := nthSession(i)
			_ = bob.send(bob.node, reducedMessage(resvType, object(idClass, 1, ownEpoch, uint32(i+1)), session, object(hopClass, 1, bob.addr, be.Uint32(objectsIn(path, hopClass)[0][8:])), refresh,
				idleRequest(alice.addr)))
		})
	})
	running.Go(func() { alice.summarise(&standing, &done) })
	running.Go(func() { bob.summarise(&standing, &done) })

	before := node.cpu()
	for i := range count + outstanding {
		if i >= outstanding {
			select {
			case <-established:
			case <-time.After(20 * time.Second):
				b.Fatalf("only %d sessions were set up:\n%s", i-outstanding, node.text())
			}
		}
		if receiver, session := nthSession(i); i < count {
			_ = alice.send(receiver, reducedMessage(pathType, object(idClass, 1, ownEpoch, uint32(i+1)), session, object(hopClass, 1, alice.addr, 77), refresh,
				object(templateClass, 1, alice.addr, 4000), bucketObject(12, 1, 1000)))
		}
	}
	settled, memory := node.cpu(), node.resident()
	for range 3 {
		time.Sleep(reducedRefresh)
		memory = max(memory, node.resident())
	}
	time.Sleep(2 * time.Second) // a refresh comes after 1.5 periods at most, and may wait for its summary to fill
	if c := n.status("in", control.Request{}).RSVP(); c.Flows != count || c.TimedOut > 0 || alice.denied.Load()+bob.denied.Load() > 0 {
		b.Errorf("sessions were lost: %+v; %d and %d summaries were denied", c, alice.denied.Load(), bob.denied.Load())
	}
	for i := range count {
		if paths, resvs := bob.refreshed[i].Load(), alice.refreshed[i].Load(); min(paths, resvs) < 3 {
			b.Fatalf("session %d has had %d Paths and %d Resvs", i, paths, resvs)
		}
	}
	b.ReportMetric(float64(memory)/float64(count), "B/session")
	b.ReportMetric(float64((settled-before).Microseconds())/float64(count), "µs/set-up")
	b.ReportMetric(100*float64(node.cpu()-settled)/float64(3*reducedRefresh), "%CPU-holding")
}
