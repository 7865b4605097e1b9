package lcg

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/host/endpoint"
	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// sharedEdges has a second host beside each end of an honest call.
type sharedEdges struct {
	*rsvptest.Chain
	t        *testing.T
	caller   *endpoint.Endpoint
	gateways map[int]*Gateway
	tables   map[int]*Table
	refused  map[trust.Reason]int
	budget   Budget
}

const (
	carol, caller, west, east, callee, dave = 0, 1, 2, 5, 6, 7
	quickRefresh                            = 2 * time.Second
)

func newSharedEdges(t *testing.T, maxFlows int, change func(*Rules)) *sharedEdges {
	s := &sharedEdges{
		Chain: rsvptest.NewChain(t, 8), t: t, gateways: map[int]*Gateway{}, tables: map[int]*Table{}, refused: map[trust.Reason]int{}, budget: trust.DefaultBudget,
	}
	config, rng := DefaultConfig(), rand.New(rand.NewPCG(1, 1))
	config.SurgeGuard, config.Refresh, config.MaxFlows = false, quickRefresh, maxFlows
	for i, sides := range map[int][]int{west: {rsvptest.Left, rsvptest.Right}, east: {rsvptest.Right, rsvptest.Left}} {
		rules := Rules{Budget: &s.budget, Refused: func(r Refusal) { s.refused[r.Reason]++ }}
		change(&rules)
		s.tables[i] = NewTable(config)
		g, err := New(config, Site{Edge: sides[:1], Core: sides[1:], Rules: rules, Network: s.Network(i), Datapath: s.tables[i], Rand: rand.New(rand.NewPCG(1, uint64(i)))})
		if err != nil {
			t.Fatal(err)
		}
		s.gateways[i], s.Nodes[i] = g, g
	}
	s.caller = endpoint.New(engine.Config{Network: s.Network(caller), Rand: rng, Refresh: quickRefresh})
	receiver := endpoint.New(engine.Config{Network: s.Network(callee), Rand: rng, Refresh: quickRefresh})
	receiver.Listen(rsvptest.Flow(caller, callee, 0).Session())
	s.Nodes[caller], s.Nodes[callee] = s.caller, receiver
	return s
}

func (s *sharedEdges) dial(port uint16) *call {
	c := &call{flow: rsvptest.Flow(caller, callee, port)}
	if err := s.caller.Call(s.Now, c.flow, rsvptest.Bucket(voice), c); err != nil {
		s.t.Fatal(err)
	}
	return c
}

// fromHost brings a message from carol or dave to a gateway. One that is addressed
// past the host's own gateway arrives as that leaves it: not as ECT.
func (s *sharedEdges) fromHost(host, gateway int, src, dst netip.Addr, m *rsvp.Message) {
	p := engine.Packet{Src: src, Dst: dst, TTL: 64, Interface: rsvptest.Left, Message: m}
	if host == dave {
		p.Interface = rsvptest.Right
	}
	if (host == carol) == (gateway == west) {
		p.ECN = ecn.ECT0
	}
	s.gateways[gateway].Receive(s.Now, p)
}

func (s *sharedEdges) announce(port uint16, refresh time.Duration, more ...rsvp.Object) {
	flow := rsvptest.Flow(carol, dave, port)
	s.fromHost(carol, west, flow.Src.Addr(), flow.Dst.Addr(), &rsvp.Message{Type: rsvp.Path, SendTTL: 64, Objects: append(more,
		flow.Session(), rsvp.Hop{Addr: flow.Src.Addr()}, rsvp.TimeValues{Refresh: refresh}, rsvp.SenderTemplate{Src: flow.Src}, rsvp.SenderTspec{TokenBucket: rsvptest.Bucket(voice)},
	)})
}

// harm returns what has become of an honest call, if anything has.
func (s *sharedEdges) harm(c *call) error {
	data, other := Packet{Flow: c.flow, Size: 200}, Packet{Flow: rsvptest.Flow(caller, callee, 7), Size: 200}
	passes, otherPasses := s.tables[west].Enter(s.Now, &data), s.tables[west].Enter(s.Now, &other)
	if !c.admitted || c.failure != nil || !passes || data.ECN != ecn.ECT0 || !otherPasses || s.tables[east].flows[c.flow].from == nil {
		return fmt.Errorf("the call: %+v; its packet passes: %t, as %v; best effort passes: %t", c, passes, data.ECN, otherPasses)
	}
	for _, g := range s.gateways {
		if peers := g.Peers(s.Now); len(peers) != 1 || peers[0].Stale || peers[0].Report.Marks != 0 || peers[0].Report.Hops != 2 {
			return fmt.Errorf("peers: %+v", peers)
		}
	}
	return nil
}

// ectFor sums the signalling that has gone into the core as ECT, but for the reports.
func (s *sharedEdges) ectFor(gateway int) (total units.Size) {
	for _, sent := range s.Sent {
		if sent.From == gateway && sent.ECN.Capable() && sent.Message.Type != rsvp.Load {
			data, _ := sent.Message.MarshalBinary()
			total += units.Size(24 + len(data))
		}
	}
	return total
}

// besiege has both hosts send what they like beside a call, and returns the first harm.
func (s *sharedEdges) besiege(seed uint64) error {
	const rounds, budget = 400, 10
	s.budget.Flows, s.budget.Signalling, s.budget.Burst = budget, 8*units.Kbit, 2*units.KB
	c := s.dial(4000)
	s.Run(time.Second)
	epochs := []uint32{1}
	for _, sent := range s.Sent {
		if id, ok := rsvp.Find[rsvp.MessageID](sent.Message); ok && !slices.Contains(epochs, id.Epoch) {
			epochs = append(epochs, id.Epoch)
		}
	}
	var everybody []netip.Addr
	for i := range s.Nodes {
		everybody = append(everybody, rsvptest.Addr(i))
	}
	rng := rand.New(rand.NewPCG(seed, 14))
	for range rounds {
		for range 20 {
			host, gateway, neighbour := carol, west, caller
			if rng.IntN(2) == 0 {
				host, gateway, neighbour = dave, east, callee
			}
			m := rsvptest.Mischief{Rand: rng, Self: rsvptest.Addr(host), Others: everybody, Victim: c.flow, Handles: []uint32{rsvptest.Left, rsvptest.Right}, Epochs: epochs}
			message, session := m.Message()
			src, dst := m.Addr(), session.Dst.Addr()
			switch {
			case rng.IntN(4) == 0:
				gateway = west + east - gateway
				dst = rsvptest.Addr(gateway)
			case rng.IntN(2) == 0:
				dst = rsvptest.Addr(gateway)
				fallthrough
			default:
				if src == rsvptest.Addr(neighbour) { // which no gateway can tell from the real one
					src = m.Self
				}
			}
			s.fromHost(host, gateway, src, dst, message)
		}
		s.Run(50 * time.Millisecond)
		if err := s.harm(c); err != nil {
			return err
		}
		for _, g := range s.gateways {
			if flows := g.Counters().RSVP.Flows; flows > 1+2*budget {
				return fmt.Errorf("%d flows", flows)
			}
		}
	}
	// Each side has two hosts that pay, and the peer's account for acknowledgements. Reports ride on Resvs.
	allowed := 3*(s.budget.Burst+s.budget.Signalling.SizeIn(s.Now)) + budget*300*units.Size(s.Now/quickRefresh)
	if ect := max(s.ectFor(west), s.ectFor(east)); ect > allowed {
		return fmt.Errorf("%v of signalling has gone as ECT; want at most %v", ect, allowed)
	}
	s.Run(3 * engine.Lifetime(quickRefresh)) // for spoilt refreshes to tell
	next := s.dial(4001)
	s.Run(time.Second)
	return errors.Join(s.harm(c), s.harm(next))
}

func TestNoHostCanHarmAnothersCall(t *testing.T) {
	seeds, refused := uint64(20), map[trust.Reason]bool{}
	if testing.Short() {
		seeds = 3
	}
	for seed := range seeds {
		s := newSharedEdges(t, 1000, func(*Rules) {})
		if err := s.besiege(seed); err != nil {
			t.Fatalf("seed %d, at %v: %v", seed, s.Now, err)
		}
		for reason := range s.refused {
			refused[reason] = true
		}
	}
	if len(refused) < 6 {
		t.Errorf("the hosts have only run into %v", refused)
	}
	believed := newSharedEdges(t, 1000, func(r *Rules) { r.Trusted = []int{rsvptest.Left, rsvptest.Right} })
	if believed.besiege(0) == nil {
		t.Error("the same hosts do no harm where they are believed, so the test proves nothing")
	}
}

func TestOneHostLeavesRoomInTheTable(t *testing.T) {
	s := newSharedEdges(t, 300, func(*Rules) {})
	for port := range uint16(400) {
		s.announce(1+port, 1000*time.Hour)
	}
	s.Run(time.Second)
	c := s.dial(4000)
	s.Run(time.Second)
	if err := s.harm(c); err != nil || s.refused[trust.OverBudget] != 160 || len(s.SentBy(west, rsvp.PathErr)) != 160 {
		t.Errorf("%v; refused %v", err, s.refused)
	}
	s.budget.Lifetime = time.Minute
	s.announce(1, 1000*time.Hour)
	s.Run(61 * time.Second)
	if flows := s.gateways[west].Counters().RSVP.Flows; flows != 240 {
		t.Errorf("%d flows; want the one with a minute's lifetime gone", flows)
	}
}

func TestStoredObjectsCountAsFlows(t *testing.T) {
	s := newSharedEdges(t, 1000, func(*Rules) {})
	s.budget.Flows = 10
	policy := func(size int) rsvp.Object {
		return rsvp.Opaque{Class: rsvp.ClassPolicyData, CType: 1, Body: make([]byte, size)}
	}
	s.announce(1, time.Second, policy(60_000))
	for port := range uint16(5) {
		s.announce(1+port, time.Second, policy(6000))
	}
	s.announce(1, time.Second) // which frees four
	s.announce(9, time.Second, policy(3000))
	if flows := s.gateways[west].Counters().RSVP.Flows; flows != 3 || s.refused[trust.TooLarge] != 1 || s.refused[trust.OverBudget] != 3 {
		t.Errorf("%d flows; refused %v", flows, s.refused)
	}
}

func TestPolicyAppliesToPaths(t *testing.T) {
	s := newSharedEdges(t, 1000, func(r *Rules) { r.Allows = func(f rsvp.Flow) bool { return f.Src.Port() == 4000 } })
	allowed, other := s.dial(4000), s.dial(4001)
	s.Run(time.Second)
	if err := s.harm(allowed); err != nil || !errors.Is(other.failure, rsvp.ErrNotAllowed) || s.gateways[east].Counters().RSVP.Flows != 1 {
		t.Errorf("%v; the other call: %v", err, other.failure)
	}
}

func TestAMediaServerNoticesNoBudget(t *testing.T) {
	s := newSharedEdges(t, DefaultConfig().MaxFlows, func(*Rules) {})
	var calls []*call
	for port := range uint16(10_000) {
		calls = append(calls, s.dial(1+port))
		if port%100 == 0 {
			s.Run(time.Millisecond)
		}
	}
	s.Run(time.Second)
	beyond := s.gateways[west].Counters().Demoted
	if beyond == 0 || s.gateways[east].Counters().Demoted == 0 {
		t.Fatal("setting up so many at once is within the budget")
	}
	// From now on the core loses all best effort.
	s.Tamper = func(at int, p *engine.Packet) bool { return at != west+1 || p.ECN.Capable() }
	for range 2 * engine.Lifetime(quickRefresh) / time.Second {
		s.Sent = nil
		s.Run(time.Second)
	}
	if i := slices.IndexFunc(calls, func(c *call) bool { return !c.admitted || c.failure != nil }); i >= 0 || len(s.refused) > 0 {
		t.Errorf("call %d has failed; refused %v", i, s.refused)
	}
}

func TestAnUnlistedInterfaceDoesNotLeadIntoTheDomain(t *testing.T) {
	s := newSharedEdges(t, 1000, func(*Rules) {})
	s.Tamper = func(at int, p *engine.Packet) bool {
		if at == west && p.Interface == rsvptest.Left {
			p.Interface = 9
		}
		return true
	}
	c := s.dial(4000)
	s.Run(time.Second)
	if c.admitted || s.refused[trust.Unlisted] == 0 || s.gateways[east].Counters().RSVP.Received > 0 {
		t.Errorf("%+v; refused %v", c, s.refused)
	}
}
