package datapath_test

import (
	"net"
	"testing"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

var near = testenv.Near

// fromTwoCPUs floods a data path, and returns how many packets have come through.
func fromTwoCPUs(r *router, messages []mmsghdr) float64 {
	before := r.delivered()
	r.flood(r.senders(2), messages, 300*time.Millisecond)
	return float64(r.delivered() - before)
}

// A frame has so many IP bytes. The sink also gets a few of the kernel's own.
const frameSize, strays = 46, 8

// Two CPUs share each bucket here, and together overrun it.
func TestTwoCPUsPoliceOneFlow(t *testing.T) {
	r := newRouter(t)
	path, stop := r.start("bpf", datapath.Plan{Edge: []net.Interface{r.in}, Core: []net.Interface{r.out}, Control: lcg.DefaultConfig()})
	defer stop()
	g, spec, start := path.Gateway(), atbr.Spec{Rate: 100 * units.Kbit, Depth: 100 * units.KB}, time.Now()
	must(t, g.AddPeer(peer), g.Police(0, []rsvp.Flow{nthFlow(0)}, peer, spec))
	sent := frameSize * fromTwoCPUs(r, r.load(1, ecn.NotECT))
	usage, refilled := g.Usage(nthFlow(0)), float64(spec.Rate.SizeIn(time.Since(start)))
	// A CPU that is interrupted inside the lock can cost the other a few counts.
	near(t, "bytes counted", float64(usage.Conforming+usage.Excess), sent, 0.01*sent)
	near(t, "excess of the peer", float64(g.Sample(0, peer).Excess), sent-float64(usage.Conforming), 10*frameSize)
	near(t, "bytes that conformed", float64(usage.Conforming), float64(spec.Depth)+refilled/2, refilled/2+10*frameSize)
}

func TestTwoCPUsCountOnePeersMarks(t *testing.T) {
	r := newRouter(t)
	path, stop := r.start("bpf", datapath.Plan{Edge: []net.Interface{r.out}, Core: []net.Interface{r.in}, Control: lcg.DefaultConfig()})
	defer stop()
	g := path.Gateway()
	must(t, g.AddPeer(peer))
	messages, marked := r.load(1000, ecn.ECT0), r.load(1000, ecn.CE)
	for n := range messages {
		must(t, g.Watch(nthFlow(n), peer))
		if n%10 < 3 {
			messages[n] = marked[n]
		}
	}
	sent := frameSize * fromTwoCPUs(r, messages)
	s := g.Sample(0, peer)
	near(t, "bytes counted", float64(s.Volumes.NotMarked+s.Volumes.ExcessMarked), sent, strays*frameSize)
	near(t, "bytes marked", float64(s.Volumes.ExcessMarked), 0.3*sent, strays*frameSize)
	near(t, "share of marks in the ring", float64(s.Marks)/float64(s.Packets), 0.3, 0.02)
}

func TestTwoCPUsMarkOneLink(t *testing.T) {
	r := newRouter(t)
	// This link is never full, and marks in proportion to its load.
	link := aqm.Link{Rate: 4 * units.Gbit, Buffer: units.MB}
	marker := dqm.NewLBM(link)
	marker.Steepness, marker.MaxAge = 0, 10*time.Millisecond
	must(t, marker.Init(link))
	path, stop := r.start("bpf", datapath.Plan{Links: []datapath.Link{{Interface: r.out, Link: link, Marker: marker, Unshaped: true}}})
	defer stop()
	sent := fromTwoCPUs(r, r.load(1000, ecn.ECT0))
	c := path.Queue(0, false)
	near(t, "packets counted", float64(c.Reserved.Packets), sent, strays)
	near(t, "bytes counted", float64(c.Reserved.Bytes), frameSize*sent, strays*frameSize)
	// Senders that are held up now and then make the load that their packets see higher than its mean.
	mean, marked := frameSize*sent/0.3/link.Rate.BytesPerSecond(), float64(c.Marks["load"])/sent
	t.Logf("a mean load of %.4f, and %.4f marked", mean, marked)
	if marked < 0.85*mean || marked > 4*mean {
		t.Error("the marks do not tell the load")
	}
}
