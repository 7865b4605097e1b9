package lcg

import (
	"errors"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/host/endpoint"
	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// The nodes of every test, with two internal nodes between the gateways.
const (
	alice, in, out, bob = 0, 1, 4, 5
	voice               = 80 * units.Kbit
)

type domain struct {
	*rsvptest.Chain
	t        *testing.T
	sender   *endpoint.Endpoint
	gateways map[int]*Gateway
	tables   map[int]*Table
	port     uint16
}

func newDomain(t *testing.T, change func(*Config)) *domain {
	config := DefaultConfig()
	config.SurgeGuard = false
	if change != nil {
		change(&config)
	}
	d := &domain{Chain: rsvptest.NewChain(t, 6), t: t, gateways: map[int]*Gateway{}, tables: map[int]*Table{}}
	rng := rand.New(rand.NewPCG(1, 1))
	for i, sides := range map[int][]int{in: {rsvptest.Left, rsvptest.Right}, out: {rsvptest.Right, rsvptest.Left}} {
		d.tables[i] = NewTable(config)
		g, err := New(config, Site{Edge: sides[:1], Core: sides[1:], Network: d.Network(i), Datapath: d.tables[i], Rand: rng})
		if err != nil {
			t.Fatal(err)
		}
		d.gateways[i], d.Nodes[i] = g, g
	}
	d.sender = endpoint.New(engine.Config{Network: d.Network(alice), Rand: rng})
	receiver := endpoint.New(engine.Config{Network: d.Network(bob), Rand: rng})
	receiver.Listen(rsvptest.Flow(alice, bob, 0).Session())
	d.Nodes[alice], d.Nodes[bob] = d.sender, receiver
	return d
}

type call struct {
	flow     rsvp.Flow
	admitted bool
	failure  error
}

func (c *call) Admitted(time.Duration)            { c.admitted = true }
func (c *call) Failed(_ time.Duration, why error) { c.failure = why }

func (d *domain) dial() *call {
	d.port++
	c := &call{flow: rsvptest.Flow(alice, bob, d.port)}
	if err := d.sender.Call(d.Now, c.flow, rsvptest.Bucket(voice), c); err != nil {
		d.t.Fatal(err)
	}
	return c
}

// call places a call and checks its outcome; a nil want means admitted.
func (d *domain) call(want error) *call {
	d.t.Helper()
	c := d.dial()
	d.Run(50 * time.Millisecond)
	if c.admitted != (want == nil) || !errors.Is(c.failure, want) {
		d.t.Errorf("at %v: admitted %v, failure %v; want %v", d.Now, c.admitted, c.failure, want)
	}
	return c
}

// deliver fills the egress's window with packets of a flow, some of them marked.
func (d *domain) deliver(flow rsvp.Flow, marked float64) {
	for i := range 1000 {
		p := Packet{Flow: flow, Size: 200, ECN: ecn.ECT0}
		if int(float64(i+1)*marked) > int(float64(i)*marked) {
			p.ECN = ecn.CE
		}
		d.tables[out].Leave(d.Now, &p)
		d.Run(200 * time.Microsecond)
	}
}

func (d *domain) peer() PeerState { return d.gateways[in].Peers(d.Now)[0] }

func TestAdmissionByThreshold(t *testing.T) {
	// At load 0.8 one hop marks 0.44 of the packets, and two hops mark 0.685.
	for name, c := range map[string]struct {
		change       func(*Config)
		below, above float64
	}{
		"no gauge":   {nil, 0.67, 0.70},
		"average":    {func(c *Config) { c.PathLoad = Average }, 0.67, 0.70},
		"bottleneck": {func(c *Config) { c.PathLoad = Bottleneck }, 0.42, 0.45},
		"marks":      {func(c *Config) { c.Admission = ByMarks }, 0.79, 0.81},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDomain(t, c.change)
			first := d.call(nil)
			d.deliver(first.flow, c.below)
			d.call(nil)
			d.deliver(first.flow, c.above)
			d.call(rsvp.ErrBandwidth)
			if p := d.peer(); p.Booked != 2*voice || p.Reservations != 2 || p.Report.Hops != 2 {
				t.Errorf("peer %+v", p)
			}
		})
	}
}

func markAll(at int, p *engine.Packet) bool {
	if at == out && p.ECN.Capable() {
		p.ECN = ecn.CE
	}
	return true
}

func TestSignallingSamplesAnIdlePath(t *testing.T) {
	d := newDomain(t, nil)
	d.sender.HangUp(d.Now, d.call(nil).flow)
	d.Run(time.Hour)
	if p := d.peer(); p.Stale || p.Report.Packets < 7 || p.Estimate != 0 {
		t.Errorf("after an idle hour: %+v", p)
	}
	d.Tamper = markAll // other gateways' traffic fills the path
	d.Run(3 * time.Second)
	d.call(rsvp.ErrBandwidth)
}

func TestOnlyGrowthIsTested(t *testing.T) {
	d := newDomain(t, nil)
	c := d.call(nil)
	d.Tamper = markAll
	d.Run(time.Hour)
	for _, step := range [][2]units.Rate{{voice, voice}, {2 * voice, voice}, {voice / 2, voice / 2}} {
		if err := d.sender.Announce(d.Now, c.flow, rsvptest.Bucket(step[0])); err != nil {
			t.Fatal(err)
		}
		d.Run(time.Second)
		if got := d.peer().Booked; got != step[1] || c.failure != nil {
			t.Errorf("asking for %v on a full path booked %v, failure %v; want %v", step[0], got, c.failure, step[1])
		}
	}
}

func TestAdmitAll(t *testing.T) {
	d := newDomain(t, func(c *Config) { c.Admission = AdmitAll })
	d.Tamper = markAll
	d.call(nil)
}

func TestStalePeerKeepsItsFlowsAndGetsNoMore(t *testing.T) {
	for name, spoil := range map[string]func(*rsvp.LoadReport){
		"another enterprise's": func(r *rsvp.LoadReport) { r.Enterprise++ },
		"empty":                func(r *rsvp.LoadReport) { r.Packets = 0 },
		"impossible":           func(r *rsvp.LoadReport) { r.Marks = r.Packets + 1 },
	} {
		t.Run(name, func(t *testing.T) {
			d := newDomain(t, nil)
			old := d.call(nil)
			d.Tamper = func(at int, p *engine.Packet) bool {
				for i, o := range p.Message.Objects {
					if r, ok := o.(rsvp.LoadReport); ok && at == in {
						spoil(&r)
						p.Message.Objects[i] = r
					}
				}
				return true
			}
			d.Run(2 * time.Second)
			d.call(nil)
			d.Run(time.Hour)
			d.call(rsvp.ErrNoLoadReport)
			if p := d.peer(); !p.Stale || p.Reservations != 2 || old.failure != nil {
				t.Errorf("peer %+v; the old flow: %v", p, old.failure)
			}
			d.Tamper = nil
			d.call(nil)
		})
	}
}

func TestARequestAwaitsAPeersFirstSample(t *testing.T) {
	for empty, want := range map[time.Duration]error{100 * time.Millisecond: nil, time.Minute: rsvp.ErrNoLoadReport} {
		d := newDomain(t, nil)
		d.Tamper = func(at int, p *engine.Packet) bool {
			for i, o := range p.Message.Objects {
				if r, ok := o.(rsvp.LoadReport); ok && at == in && d.Now < empty {
					p.Message.Objects[i] = rsvp.LoadReport{Enterprise: r.Enterprise}
				}
			}
			return true
		}
		c := d.dial()
		d.Run(time.Second)
		if c.admitted != (want == nil) || !errors.Is(c.failure, want) {
			t.Errorf("with empty reports for %v: %+v", empty, c)
		}
	}
}

func TestReportsStayInsideTheDomain(t *testing.T) {
	d := newDomain(t, nil)
	d.call(nil)
	d.Run(time.Minute)
	for _, s := range d.Sent {
		_, reported := rsvp.Find[rsvp.LoadReport](s.Message)
		intoCore := s.From == in && s.Interface == rsvptest.Right || s.From == out && s.Interface == rsvptest.Left
		carrier := s.Message.Type == rsvp.Resv || s.Message.Type == rsvp.Load
		if reported != (intoCore && carrier) || s.ECN.Capable() != intoCore {
			t.Fatalf("node %d sent %v to %v as %v, with a report: %v", s.From, s.Message.Type, s.Dst, s.ECN, reported)
		}
	}

	d.Inject(alice, engine.Packet{Src: rsvptest.Addr(out), Dst: rsvptest.Addr(in), TTL: 64, Message: &rsvp.Message{
		Type:    rsvp.Load,
		Objects: []rsvp.Object{rsvp.Hop{Addr: rsvptest.Addr(out)}, rsvp.LoadReport{Enterprise: rsvp.ExampleEnterprise, Packets: 9, Marks: 9}},
	}})
	d.Run(rsvptest.Delay)
	if d.peer().Estimate != 0 || d.gateways[in].Counters().ReportsIgnored != 1 {
		t.Errorf("a report from the edge gave %+v, %+v", d.peer(), d.gateways[in].Counters())
	}
}

func TestLoadMessagesOnlyFillTheGaps(t *testing.T) {
	d := newDomain(t, nil)
	for range 40 {
		d.call(nil)
	}
	if got := len(d.SentBy(out, rsvp.Load)); got != 0 {
		t.Errorf("%d Load messages among frequent Resvs", got)
	}
	d.Run(time.Second)
	if got := len(d.SentBy(out, rsvp.Load)); got != 4 {
		t.Errorf("%d Load messages in a quiet second; want 4", got)
	}
}

func TestAVanishedPeerLeavesNothing(t *testing.T) {
	d := newDomain(t, func(c *Config) { c.SurgeGuard, c.PathLoad = true, Average })
	d.call(nil)
	d.Tamper = func(at int, _ *engine.Packet) bool { return at != 2 }
	d.Run(5 * time.Minute)
	for i, g := range d.gateways {
		if table := d.tables[i]; len(g.peers)+len(table.peers)+len(table.flows) > 0 {
			t.Errorf("gateway %d keeps %v and %+v", i, g.peers, table)
		}
	}
}

func TestOverbookingFactor(t *testing.T) {
	for _, c := range []struct {
		alpha        float64
		booked, used units.Rate
		want         float64
	}{{1, 400, 100, 4}, {0.5, 400, 100, 2.5}, {0, 400, 100, 1}, {1, 400, 0, 1}, {1, 0, 100, 1}, {1, 0, 0, 1}} {
		if got := overbookingFactor(c.alpha, c.booked, c.used); !(math.Abs(got-c.want) < 1e-12) {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestUnusedBookingsCount(t *testing.T) {
	// 8 Mbit/s arrive at load 0.5, so Eq. 1 passes 0.8 at 160 flows.
	d := newDomain(t, func(c *Config) { c.Overbooking, c.PathLoad = 1, Bottleneck })
	first := d.call(nil)
	for range 149 {
		d.dial()
	}
	d.Run(time.Second)
	d.deliver(first.flow, 0.12)
	for range 20 {
		d.dial()
	}
	d.Run(50 * time.Millisecond)
	// The calls' own Paths and round trip dilute the sample by 3%.
	if got := d.peer().Reservations; got < 155 || got > 165 {
		t.Errorf("%d flows admitted; want 160 within 3%%", got)
	}
}

func TestSurgeGuardMakesABurstWait(t *testing.T) {
	d := newDomain(t, func(c *Config) { c.SurgeGuard = true })
	var calls []*call
	for range 50 {
		calls = append(calls, d.dial())
	}
	d.Run(time.Second)
	if got := d.peer().Reservations; got != freeFlows {
		t.Errorf("%d flows admitted before any was seen; want %d", got, freeFlows)
	}
	for range 10 {
		d.deliver(calls[0].flow, 0)
	}
	for i, c := range calls {
		if !c.admitted {
			t.Fatalf("call %d is not admitted on an unmarked path: %v", i, c.failure)
		}
	}
}

func TestSurgeGuardGivesUp(t *testing.T) {
	d := newDomain(t, func(c *Config) { c.SurgeGuard, c.SurgeWait = true, time.Second })
	var last *call
	for range 2 * freeFlows { // more than half a window makes room for
		last = d.dial()
	}
	d.Run(1500 * time.Millisecond)
	if !errors.Is(last.failure, rsvp.ErrSurge) {
		t.Errorf("got %v", last.failure)
	}
}
