package datapath_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
	"unsafe"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

const (
	rounds     = 9
	sampleTime = 150 * time.Millisecond
	// HTB has no more classes than this.
	maxClasses = 0xfffe
)

var only = flag.String("only", "", "a `pattern` for the ways of forwarding to measure")

// setUp installs one way of forwarding, and returns what removes it.
type setUp func(r *router, flows int) (stop func())

type contender struct {
	name  string
	sends ecn.Codepoint
	setUp setUp
}

func contenders() []contender {
	all := []contender{{"plain", ecn.NotECT, func(*router, int) func() { return func() {} }}}
	for _, name := range []string{"bpf", "nfqueue"} {
		all = append(all,
			contender{name + " ingress", ecn.NotECT, gateway(name, true)},
			contender{name + " egress", ecn.ECT0, gateway(name, false)},
			contender{name + " unshaped node", ecn.ECT0, node(name, false)},
			contender{name + " node", ecn.ECT0, node(name, true)})
	}
	all = append(all, contender{"tbf alone", ecn.NotECT, stockTC(false)}, contender{"u32 and htb", ecn.NotECT, stockTC(true)})
	return append(all[:1], slices.DeleteFunc(all[1:], func(c contender) bool { return !regexp.MustCompile(*only).MatchString(c.name) })...)
}

// gateway has to rewrite every packet, either way.
func gateway(name string, ingress bool) setUp {
	return func(r *router, flows int) func() {
		plan := datapath.Plan{Edge: []net.Interface{r.out}, Core: []net.Interface{r.in}, Control: lcg.DefaultConfig()}
		if ingress {
			plan.Edge, plan.Core = plan.Core, plan.Edge
		}
		path, stop := r.start(name, plan)
		must(r.t, path.Gateway().AddPeer(peer))
		for n := range flows {
			if ingress {
				must(r.t, path.Gateway().Police(clock.Now(), []rsvp.Flow{nthFlow(n)}, peer, atbr.Spec{Rate: 10 * units.Gbit, Depth: units.MB}))
			} else {
				must(r.t, path.Gateway().Watch(nthFlow(n), peer))
			}
		}
		return stop
	}
}

// node has a rate that two cores of today nearly reach, so that LBM has packets to mark.
func node(name string, shaped bool) setUp {
	return func(r *router, _ int) func() {
		link := aqm.Link{Rate: units.Gbit, Buffer: units.MB}
		marker := dqm.NewLBM(link)
		must(r.t, marker.Init(link))
		_, stop := r.start(name, datapath.Plan{Links: []datapath.Link{{Interface: r.out, Link: link, Marker: marker, Unshaped: !shaped}}})
		return stop
	}
}

// stockTC gives u32 a hash table, which is as fast as it can be made.
func stockTC(perFlow bool) setUp {
	return func(r *router, flows int) func() {
		var lines strings.Builder
		switch {
		case !perFlow:
			lines.WriteString("qdisc add dev out root tbf rate 10gbit burst 3mb limit 1mb\n")
		case flows > maxClasses:
			return nil
		default:
			lines.WriteString(`qdisc add dev out root handle 1: htb
filter add dev out parent 1: pref 1 protocol ip handle 2: u32 divisor 256
filter add dev out parent 1: pref 1 protocol ip u32 ht 800:: match ip protocol 17 0xff hashkey mask 0x00ff0000 at 20 link 2:
`)
			for n := range flows {
				f := nthFlow(n)
				fmt.Fprintf(&lines, "class add dev out parent 1: classid 1:%x htb rate 10gbit burst 1mb cburst 1mb quantum 1514\n", n+1)
				fmt.Fprintf(&lines, "filter add dev out parent 1: pref 1 protocol ip u32 ht 2:%x: match ip src %v match ip dst %v match ip sport %d 0xffff match ip dport %d 0xffff classid 1:%x\n",
					f.Src.Port()&0xff, f.Src.Addr(), f.Dst.Addr(), f.Src.Port(), f.Dst.Port(), n+1)
			}
		}
		testenv.Batch(r.t, "tc", lines.String())
		return func() { testenv.Batch(r.t, "tc", "qdisc del dev out root\n") }
	}
}

type mmsghdr struct {
	unix.Msghdr
	_ uint32
}

// load returns messages that visit the flows in a random order.
func (r *router) load(flows int, c ecn.Codepoint) []mmsghdr {
	messages := make([]mmsghdr, max(flows, 1000))
	for i, n := range rand.New(rand.NewPCG(1, 1)).Perm(len(messages)) {
		frame := r.frame(nthFlow(n%flows), c)
		messages[i].Iov = &unix.Iovec{Base: &frame[0]}
		messages[i].Iov.SetLen(len(frame))
		messages[i].SetIovlen(1)
	}
	return messages
}

func (r *router) delivered() uint64 {
	conn, err := rtnetlink.Dial(nil)
	must(r.t, err)
	defer conn.Close()
	sink, err := conn.Link.Get(uint32(r.sink.Index))
	must(r.t, err)
	return sink.Attributes.Stats64.RXPackets
}

// senders returns a socket for each of so many CPUs.
func (r *router) senders(count int) (sockets []int) {
	var allowed unix.CPUSet
	must(r.t, unix.SchedGetaffinity(0, &allowed))
	if allowed.Count() < count {
		testenv.Require(r.t, fmt.Sprint(count, " CPUs"), os.ErrNotExist)
	}
	for range count {
		sockets = append(sockets, r.socket(r.source, 0))
	}
	return sockets
}

// pin binds this goroutine to the nth of the CPUs that it may use. Its thread ends with it.
func pin(n int) {
	runtime.LockOSThread()
	var allowed, own unix.CPUSet
	_ = unix.SchedGetaffinity(os.Getpid(), &allowed) // senders has tried that
	for cpu := 0; own.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) && n == 0 {
			own.Set(cpu)
		} else if allowed.IsSet(cpu) {
			n--
		}
	}
	_ = unix.SchedSetaffinity(0, &own)
}

// flood sends for d, each sender its own flows from its own CPU. It returns the time for each packet that has reached the sink.
func (r *router) flood(senders []int, messages []mmsghdr, d time.Duration) (nanoseconds float64) {
	const batch = 100
	before, start := r.delivered(), time.Now()
	var running sync.WaitGroup
	for n, own := range slices.Collect(slices.Chunk(messages, len(messages)/len(senders))) {
		running.Go(func() {
			pin(n)
			for i := 0; time.Since(start) < d; i = (i + batch) % len(own) {
				_, _, _ = unix.Syscall(unix.SYS_SENDMMSG, uintptr(senders[n]), uintptr(unsafe.Pointer(&own[i])), batch) // only what arrives counts
			}
		})
	}
	running.Wait()
	return float64(time.Since(start)) / float64(r.delivered()-before)
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkForwarding sends 60-byte frames through veth as fast as one core can, and then two.
// The times include the sender, and a share is against plain forwarding in the same round.
func BenchmarkForwarding(b *testing.B) {
	r, all := newRouter(b), contenders()
	results := table.New("CPUs", "flows", "forwarding", "ns a packet", "over plain", "share of plain")
	results.Labels = 3
	for _, load := range [][2]int{{1, 1}, {1, 1000}, {1, 100_000}, {2, 1000}} {
		source, flows := r.senders(load[0]), load[1]
		loads := map[ecn.Codepoint][]mmsghdr{ecn.NotECT: r.load(flows, ecn.NotECT), ecn.ECT0: r.load(flows, ecn.ECT0)}
		times, shares := make([][]float64, len(all)), make([][]float64, len(all))
		for round := range rounds {
			for i, c := range all {
				if stop := c.setUp(r, flows); stop != nil {
					r.flood(source, loads[c.sends], sampleTime/3)
					times[i] = append(times[i], r.flood(source, loads[c.sends], sampleTime))
					shares[i] = append(shares[i], times[0][round]/times[i][round])
					stop()
				}
			}
		}
		for i, c := range all {
			if len(times[i]) > 0 {
				cost := median(times[i])
				results.Add(fmt.Sprint(len(source)), fmt.Sprint(flows), c.name, fmt.Sprintf("%.0f", cost), fmt.Sprintf("%.0f", cost-median(times[0])), fmt.Sprintf("%.2f", median(shares[i])))
			}
		}
	}
	results.Write(os.Stdout)
}
