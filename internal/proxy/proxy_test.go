package proxy

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/host/endpoint"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// The hosts speak no RSVP unless a test says so. The first router's link takes two flows.
const camera, first, last, screen = 0, 1, 2, 3

type row struct {
	*rsvptest.Chain
	t       *testing.T
	proxy   *Proxy
	links   [4]*intserv.Link
	blocked map[rsvp.Flow]bool
	told    []error
}

func newRow(t *testing.T, rule Rule, answers bool) *row {
	r := &row{Chain: rsvptest.NewChain(t, 4), t: t, blocked: map[rsvp.Flow]bool{}}
	rule.Reserve, rule.Ports = units.Mbit, Ports{{5004, 5010}}
	configs := map[int]Config{first: {Rules: map[string]*Rule{"video": &rule}}, last: {}}
	if answers {
		configs[last] = Config{Receivers: []netip.Prefix{netip.PrefixFrom(rsvptest.Addr(screen), 32)}}
	}
	for i, c := range configs {
		if err := c.Validate(); err != nil {
			t.Fatal(err)
		}
		budget, rng := trust.DefaultBudget, rand.New(rand.NewPCG(1, uint64(i)))
		budget.Flows = 10
		p := New(c, Site{
			Network: r.Network(i), Budget: &budget, MaxFlows: 100, Refresh: engine.DefaultRefresh, Rand: rng,
			Block: func(f rsvp.Flow, blocked bool) error { r.blocked[f] = blocked; return nil },
			Tell:  func(_ string, _ rsvp.Flow, why error) { r.told = append(r.told, why) },
		})
		r.links[i] = &intserv.Link{Reservable: units.Rate(i) * 2 * units.Mbit}
		p.Node = intserv.New(intserv.Config{
			Network: p, Rand: rng, MaxFlows: 100, Refresh: engine.DefaultRefresh, Links: map[int]*intserv.Link{rsvptest.Left: {}, rsvptest.Right: r.links[i]},
			Rules: trust.Rules{Budget: &budget, Trusted: []int{map[int]int{first: rsvptest.Right, last: rsvptest.Left}[i]}},
		})
		r.Nodes[i] = p
	}
	r.proxy, _ = r.Nodes[first].(*Proxy)
	return r
}

func flow(port uint16) rsvp.Flow { return rsvptest.Flow(camera, screen, port) }

// stream has each flow send a packet every second.
func (r *row) stream(d time.Duration, ports ...uint16) {
	for end := r.Now + d; r.Now < end; r.Run(time.Second) {
		for _, port := range ports {
			r.proxy.Sight(r.Now, flow(port), rsvptest.Left)
		}
	}
}

func (r *row) wantBooked(flows units.Rate) {
	r.t.Helper()
	if a, b := r.links[first].Booked, r.links[last].Booked; a != flows*units.Mbit || b != a {
		r.t.Errorf("at %v the links have %v and %v; want %d flows (%v)", r.Now, a, b, flows, r.told)
	}
}

func TestAFlowIsReservedWhileItSends(t *testing.T) {
	r := newRow(t, Rule{}, true)
	other := flow(2)
	other.Dst = netip.AddrPortFrom(other.Dst.Addr(), 5011)
	r.proxy.Sight(r.Now, other, rsvptest.Left)
	r.stream(time.Second, 1)
	r.wantBooked(1)
	r.stream(10*time.Minute, 1)
	r.Run(8 * time.Second)
	r.wantBooked(1)
	r.Run(2 * time.Second)
	r.wantBooked(0)
	if c := r.proxy.Counters()["video"]; c != (Counters{Admitted: 1}) {
		t.Errorf("%+v", c)
	}
	for _, s := range r.Sent {
		if s.Dst == rsvptest.Addr(camera) || s.From == last && s.Dst == rsvptest.Addr(screen) {
			t.Errorf("a host is sent %v", s.Message.Type)
		}
	}
}

func TestARefusedFlowAsksAgain(t *testing.T) {
	for _, fate := range []Fate{BestEffort, Drop} {
		r := newRow(t, Rule{Refused: fate}, true)
		r.stream(time.Minute, 1, 2, 3)
		r.wantBooked(2)
		if c := r.proxy.Counters()["video"]; r.blocked[flow(3)] != (fate == Drop) || c.Refused < 4 || c.Refused > 12 || !errors.Is(r.told[0], rsvp.ErrBandwidth) {
			t.Errorf("%s: %+v, %v, %v", fate, c, r.blocked, r.told)
		}
		r.stream(30*time.Second, 2, 3)
		r.wantBooked(2)
		if r.blocked[flow(3)] || r.proxy.calls[flow(3)].stage != reserved {
			t.Errorf("%s: the third flow has not got the first one's room", fate)
		}
		r.stream(time.Second, 2, 3, 4)
		r.Run(time.Minute)
		if r.blocked[flow(4)] || len(r.proxy.calls)+len(r.proxy.bySender)+r.proxy.timers.Len() > 0 {
			t.Errorf("%s: silent flows have left %v, %v", fate, r.blocked, r.proxy.calls)
		}
	}
}

func TestWithNoAnswerAFlowIsNotDroppedAndTheCauseIsTold(t *testing.T) {
	r := newRow(t, Rule{Refused: Drop}, false)
	r.stream(11*time.Second, 1)
	if len(r.told) != 1 || !errors.Is(r.told[0], errUnanswered) || r.blocked[flow(1)] {
		t.Error(r.told, r.blocked)
	}
}

func TestAFloodStaysWithinItsBudget(t *testing.T) {
	r := newRow(t, Rule{}, true)
	for port := range uint16(5000) {
		r.proxy.Sight(r.Now, flow(1+port), rsvptest.Left)
		r.Run(time.Millisecond)
	}
	if c, paths := r.proxy.Counters()["video"], len(r.SentBy(first, rsvp.Path)); c.Flows != 10 || c.Ignored != 4990 || paths > 20 {
		t.Errorf("%+v, and %d Paths", c, paths)
	}
}

type caller struct {
	admitted bool
	failure  error
}

func (c *caller) Admitted(time.Duration)            { c.admitted = true }
func (c *caller) Failed(_ time.Duration, why error) { c.failure = why }

func (r *row) host(i int) *endpoint.Endpoint {
	host := endpoint.New(engine.Config{Network: r.Network(i), Rand: rand.New(rand.NewPCG(2, 2))})
	r.Nodes[i] = host
	return host
}

func TestASenderThatSpeaksRSVPKeepsItsOwnFlowsAndHearsOfARefusal(t *testing.T) {
	r := newRow(t, Rule{}, true)
	host := r.host(camera)
	r.stream(time.Second, 1)
	for port, want := range []caller{{admitted: true}, {admitted: true}, {failure: rsvp.ErrBandwidth}} {
		var got caller
		if err := host.Call(r.Now, flow(uint16(1+port)), rsvptest.Bucket(800*units.Kbit), &got); err != nil {
			t.Fatal(err)
		}
		r.Run(time.Second)
		if got.admitted != want.admitted || !errors.Is(got.failure, want.failure) {
			t.Errorf("call %d: %+v", port, got)
		}
	}
	r.stream(time.Second, 1, 2)
	r.Run(5 * time.Minute)
	if booked := r.links[last].Booked; booked != 1600*units.Kbit || len(r.proxy.calls) > 0 {
		t.Error(booked, r.proxy.calls)
	}
}

func TestAReceiverThatSpeaksRSVPGetsItsConfirmation(t *testing.T) {
	r := newRow(t, Rule{}, false)
	r.host(screen).Listen(flow(1).Session())
	r.stream(time.Second, 1)
	r.wantBooked(1)
	if len(r.SentBy(last, rsvp.ResvConf)) != 1 {
		t.Error(r.Sent)
	}
}

func FuzzPorts(f *testing.F) {
	for _, text := range []string{"5004-5010", " 1, 9 - 65535", "0", "9-1", "70000", "", "1-2-3"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var ports, again Ports
		if ports.UnmarshalText([]byte(text)) != nil {
			return
		}
		written, _ := ports.MarshalText()
		if err := again.UnmarshalText(written); err != nil || !reflect.DeepEqual(ports, again) || ports[0].First == 0 || ports[0].Last < ports[0].First {
			t.Errorf("%q gives %v, and then %v, %v", text, ports, again, err)
		}
	})
}
