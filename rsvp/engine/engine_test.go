package engine_test

import (
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// The nodes of every test: a sender, a router, one that does not speak RSVP,
// another router, a receiver.
const (
	sender = iota
	first
	_
	second
	receiver
)

const (
	voice    = 80 * units.Kbit
	lifetime = 157500 * time.Millisecond // 5.25 R
)

var flow = rsvptest.Flow(sender, receiver, 1000)

// node is an engine with a record of what it has asked and said.
type node struct {
	*engine.Engine
	t        testing.TB
	answer   error
	asked    int
	reserved map[rsvp.Flow]engine.Reservation
	events   []engine.Event
}

// Admit also checks that the engine's account of what it has is this one's.
func (n *node) Admit(now time.Duration, r engine.Request) error {
	n.asked++
	if n.answer != nil && !r.Reduces() {
		return n.answer
	}
	if r.Have != nil {
		admission{n}.Release(now, *r.Have)
	}
	for _, f := range r.Want.Flows {
		if _, taken := n.reserved[f]; taken {
			n.t.Errorf("%v is reserved twice", f)
		}
		n.reserved[f] = r.Want
	}
	return nil
}

type admission struct{ *node }

func (a admission) Release(_ time.Duration, r engine.Reservation) {
	for _, f := range r.Flows {
		if !reflect.DeepEqual(a.reserved[f], r) {
			a.t.Errorf("released %+v, but had %+v", r, a.reserved[f])
		}
		delete(a.reserved, f)
	}
}

func (n *node) heard(kind engine.EventKind) []engine.Event {
	return slices.DeleteFunc(slices.Clone(n.events), func(e engine.Event) bool { return e.Kind != kind })
}

type network struct {
	*rsvptest.Chain
	t      testing.TB
	nodes  map[int]*node
	starts uint64
	change func(i int, c *engine.Config)
}

// newNetwork returns one that speaks RFC 2205 alone.
func newNetwork(t testing.TB) *network {
	return newNetworkOf(t, func(_ int, c *engine.Config) { c.NoReduction = true })
}

func newNetworkOf(t testing.TB, change func(i int, c *engine.Config)) *network {
	n := &network{Chain: rsvptest.NewChain(t, 5), t: t, nodes: map[int]*node{}, change: change}
	for _, i := range []int{sender, first, second, receiver} {
		n.start(i, 0)
	}
	return n
}

func (n *network) start(i int, refresh time.Duration) {
	node := &node{t: n.t, reserved: map[rsvp.Flow]engine.Reservation{}}
	config := engine.Config{
		Network: n.Network(i), Rand: rand.New(rand.NewPCG(1+n.starts/4, uint64(i)+n.starts<<8)), Admission: admission{node}, Refresh: refresh,
		Notify: func(_ time.Duration, e engine.Event) { node.events = append(node.events, e) },
	}
	n.starts++
	n.change(i, &config)
	node.Engine = engine.New(config)
	n.nodes[i], n.Nodes[i] = node, node.Engine
}

func (n *network) do(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
	n.Run(time.Second)
}

func (n *network) announce(rate units.Rate) {
	n.t.Helper()
	n.do(n.nodes[sender].Announce(n.Now, flow, rsvptest.Bucket(rate)))
}

func (n *network) reserve(rate units.Rate) {
	n.t.Helper()
	n.do(n.nodes[receiver].Reserve(n.Now, flow, rsvptest.Bucket(rate), true))
}

// established returns a network in which flow has reserved a quarter of its Tspec.
func established(t testing.TB) *network {
	n := newNetwork(t)
	n.announce(4 * voice)
	n.reserve(voice)
	return n
}

// wantReserved checks the rate reserved at the sender and the two routers.
func (n *network) wantReserved(want ...units.Rate) {
	n.t.Helper()
	var got []units.Rate
	for _, i := range []int{sender, first, second} {
		got = append(got, n.nodes[i].reserved[flow].Bucket.Rate())
	}
	if !slices.Equal(got, want) {
		n.t.Errorf("at %v the reservations are %v; want %v", n.Now, got, want)
	}
}

func (n *network) wantNoState(nodes ...int) {
	n.t.Helper()
	for _, i := range nodes {
		if flows := slices.Collect(n.nodes[i].Flows()); len(flows)+len(n.nodes[i].reserved) > 0 {
			n.t.Errorf("node %d keeps %v and %v", i, flows, n.nodes[i].reserved)
		}
	}
	n.Run(3 * time.Second) // for the last retransmissions
	for _, i := range nodes {
		node := n.nodes[i]
		if flows := slices.Collect(node.Flows()); node.Kept() > 0 || node.Deadline() != engine.Never {
			n.t.Errorf("node %d keeps %v, %d entries and a timer at %v", i, flows, node.Kept(), node.Deadline())
		}
	}
}

func TestSetUp(t *testing.T) {
	n := established(t)
	n.wantReserved(voice, voice, voice)
	if got := n.nodes[first].reserved[flow]; got.NextHop != rsvptest.Addr(second) || got.Interface != rsvptest.Right {
		t.Errorf("reserved towards %v on %d", got.NextHop, got.Interface)
	}
	if len(n.nodes[sender].heard(engine.Reserved)) != 1 || len(n.nodes[receiver].heard(engine.Confirmed)) != 1 {
		t.Errorf("the sender heard %v and the receiver %v", n.nodes[sender].events, n.nodes[receiver].events)
	}
	path := n.SentBy(second, rsvp.Path)[0]
	if path.Src != flow.Src.Addr() || path.Dst != flow.Dst.Addr() || path.TTL != 61 || path.Message.SendTTL != 61 {
		t.Errorf("a Path must be addressed like the data, and lose a TTL at each hop: %+v", path.Packet)
	}
}

func TestRefreshes(t *testing.T) {
	n := established(t)
	n.Run(time.Hour)
	n.wantReserved(voice, voice, voice)
	if asked := n.nodes[first].asked; asked != 1 {
		t.Errorf("admission was asked %d times", asked)
	}
	if got := len(n.nodes[receiver].heard(engine.Confirmed)); got != 1 {
		t.Errorf("%d confirmations; a refresh must not ask for one", got)
	}
	for _, kind := range []rsvp.Type{rsvp.Path, rsvp.Resv} {
		sent := n.SentBy(first, kind)
		var gaps []time.Duration
		for i := range sent[1:] {
			gaps = append(gaps, sent[i+1].At-sent[i].At)
		}
		if lo, hi := slices.Min(gaps), slices.Max(gaps); lo < 15*time.Second || lo > 17*time.Second || hi < 43*time.Second || hi > 45*time.Second {
			t.Errorf("%v refreshes are %v to %v apart; want them spread over 15s to 45s", kind, lo, hi)
		}
	}
}

func TestPathTimesOutByTheNeighboursPeriod(t *testing.T) {
	n := newNetwork(t)
	n.start(sender, 2*time.Minute)
	n.announce(voice)
	n.reserve(voice)
	n.Nodes[sender] = nil
	n.Run(4*lifetime - n.Now)
	n.wantReserved(voice, voice, voice)
	n.Run(10 * rsvptest.Delay)
	n.wantNoState(first, second, receiver)
}

func TestReservationTimesOut(t *testing.T) {
	n := established(t)
	n.Nodes[receiver] = nil
	n.Run(lifetime - time.Second)
	n.wantReserved(voice, voice, voice)
	n.Run(10 * rsvptest.Delay)
	n.wantReserved(0, 0, 0)
	if len(n.nodes[sender].heard(engine.Released)) != 1 {
		t.Error("the sender was not told")
	}
}

func TestPathTear(t *testing.T) {
	n := established(t)
	n.Sent = nil
	n.nodes[sender].Withdraw(n.Now, flow)
	n.Run(time.Second)
	n.wantNoState(sender, first, second, receiver)
	if len(n.Sent) != 3 {
		t.Errorf("%d messages; want a PathTear from each hop and nothing else", len(n.Sent))
	}
}

func TestResvTear(t *testing.T) {
	n := established(t)
	n.nodes[receiver].Release(n.Now, flow)
	n.Run(time.Second)
	n.wantReserved(0, 0, 0)
	n.Run(time.Hour)
	n.wantReserved(0, 0, 0)
	n.reserve(voice)
	n.wantReserved(voice, voice, voice)
}

func TestRefusal(t *testing.T) {
	n := newNetwork(t)
	n.nodes[first].answer = rsvp.ErrBandwidth
	n.announce(voice)
	n.reserve(voice)
	n.wantReserved(0, 0, voice)
	want := rsvp.ErrorSpec{Node: rsvptest.Addr(first), Fault: rsvp.ErrBandwidth}
	if got := n.nodes[receiver].heard(engine.ResvFailed); len(got) != 1 || got[0].Error != want {
		t.Fatalf("the receiver heard %v; want %v", got, want)
	}
	n.nodes[receiver].TellSender(n.Now, flow, want)
	n.Run(time.Second)
	if got := n.nodes[sender].heard(engine.PathFailed); len(got) != 1 || got[0].Error != want {
		t.Errorf("the sender heard %v; want %v", got, want)
	}
	n.nodes[first].answer = nil
	n.Run(45 * time.Second)
	n.wantReserved(voice, voice, voice)
}

func TestChanges(t *testing.T) {
	n := established(t)
	n.reserve(2 * voice)
	n.wantReserved(2*voice, 2*voice, 2*voice)

	n.nodes[first].answer = rsvp.ErrBandwidth
	n.reserve(3 * voice)
	n.Run(time.Hour)
	n.wantReserved(2*voice, 2*voice, 3*voice)
	if got := n.nodes[receiver].heard(engine.ResvFailed); len(got) == 0 || got[0].Error.Flags != rsvp.InPlace {
		t.Errorf("a refused increase gave %v; want InPlace", got)
	}

	n.nodes[first].answer = nil
	n.announce(voice)
	n.wantReserved(voice, voice, voice) // no more than the sender sends
}

func TestWaiting(t *testing.T) {
	n := newNetwork(t)
	router := n.nodes[first]
	router.answer = engine.ErrWait
	n.announce(voice)
	n.reserve(voice)
	router.Reconsider(n.Now)
	n.Run(time.Second)
	n.wantReserved(0, 0, voice)
	if got := n.nodes[receiver].events; len(got) != 1 {
		t.Errorf("while waiting, the receiver heard %v", got)
	}
	router.answer = nil
	router.Reconsider(n.Now)
	router.Reconsider(n.Now)
	n.Run(time.Second)
	n.wantReserved(voice, voice, voice)
	if router.asked != 3 || len(n.nodes[receiver].heard(engine.Confirmed)) != 1 {
		t.Errorf("asked %d times, and the receiver heard %v", router.asked, n.nodes[receiver].events)
	}
}

func TestAWaitingRequestGoesWithItsPath(t *testing.T) {
	n := newNetwork(t)
	router := n.nodes[first]
	router.answer = engine.ErrWait
	n.announce(voice)
	n.reserve(voice)
	n.nodes[sender].Withdraw(n.Now, flow)
	n.Run(time.Second)
	router.answer = nil
	router.Reconsider(n.Now)
	n.wantNoState(first)
}

func TestARestartedRouterRelearnsItsState(t *testing.T) {
	n := established(t)
	n.start(first, 0)
	n.Run(90 * time.Second)
	n.wantReserved(voice, voice, voice)
}

func TestHostCallsAreChecked(t *testing.T) {
	n := newNetwork(t)
	if err := n.nodes[receiver].Reserve(0, flow, rsvptest.Bucket(voice), false); !errors.Is(err, engine.ErrNoSender) {
		t.Errorf("reserving with no sender: %v", err)
	}
	if err := n.nodes[sender].Announce(0, rsvptest.Flow(sender, 99, 1), rsvptest.Bucket(voice)); err == nil {
		t.Error("announced with no route")
	}
	n.wantNoState(sender, receiver)
}
