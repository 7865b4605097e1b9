package engine_test

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// other is a second sender on the same host, and nearer one on the second router.
var (
	other  = rsvptest.Flow(sender, receiver, 1001)
	nearer = rsvptest.Flow(second, receiver, 1002)
)

func (n *network) share(rate units.Rate, senders ...netip.AddrPort) {
	n.t.Helper()
	n.do(n.nodes[receiver].ReserveShared(n.Now, flow.Session(), senders, rsvptest.Bucket(rate), true))
}

// wantShared checks that at a node exactly these flows share one reservation.
func (n *network) wantShared(at int, rate units.Rate, flows ...rsvp.Flow) {
	n.t.Helper()
	reserved := n.nodes[at].reserved
	if r := reserved[flows[0]]; len(reserved) != len(flows) || !slices.Equal(r.Flows, flows) || r.Bucket.Rate() != rate {
		n.t.Errorf("node %d has %+v; want %v for %v", at, reserved, rate, flows)
	}
}

func threeSenders(t *testing.T) *network {
	n := newNetwork(t)
	n.announce(voice)
	n.do(n.nodes[sender].Announce(n.Now, other, rsvptest.Bucket(voice)))
	n.do(n.nodes[second].Announce(n.Now, nearer, rsvptest.Bucket(voice)))
	return n
}

func TestWildcard(t *testing.T) {
	n := threeSenders(t)
	n.share(10 * voice)
	n.wantShared(second, 3*voice, flow, other, nearer) // no more than all of them send
	n.wantShared(first, 2*voice, flow, other)
	if got := len(n.nodes[sender].heard(engine.Reserved)); got != 2 || len(n.nodes[receiver].heard(engine.Confirmed)) != 1 {
		t.Errorf("the senders heard of %d reservations, and the receiver %v", got, n.nodes[receiver].events)
	}
	// Only where the senders part ways is there a scope (RFC 2205 §3.4).
	for from, want := range map[int]rsvp.Scope{receiver: nil, second: {flow.Src.Addr()}, first: nil} {
		if got, _ := rsvp.Find[rsvp.Scope](n.SentBy(from, rsvp.Resv)[0].Message); !slices.Equal(got, want) {
			t.Errorf("node %d sent the scope %v; want %v", from, got, want)
		}
	}

	late := rsvptest.Flow(sender, receiver, 1003)
	n.do(n.nodes[sender].Announce(n.Now, late, rsvptest.Bucket(voice)))
	n.nodes[sender].Withdraw(n.Now, flow)
	n.Run(time.Hour)
	n.wantShared(first, 2*voice, other, late)

	n.nodes[receiver].ReleaseShared(n.Now, flow.Session())
	n.Run(time.Second)
	if got := n.nodes[sender].heard(engine.Released); len(got) != 2 || len(n.nodes[first].reserved) > 0 {
		t.Errorf("released %v, and kept %v", got, n.nodes[first].reserved)
	}
}

func TestAScopeLeavesSendersOut(t *testing.T) {
	n := threeSenders(t)
	n.share(voice)
	n.replay(receiver, rsvp.Resv, rsvp.Resv, rsvp.Scope{nearer.Src.Addr()})
	n.wantShared(second, voice, nearer)
	if got := n.nodes[first].reserved; len(got) > 0 {
		t.Errorf("beyond the scope there is %v", got)
	}
}

func TestSharedExplicit(t *testing.T) {
	n := threeSenders(t)
	absent := rsvptest.Flow(sender, receiver, 1003)
	n.share(voice, flow.Src, nearer.Src, absent.Src)
	n.wantShared(second, voice, flow, nearer)
	n.wantShared(first, voice, flow)

	n.do(n.nodes[sender].Announce(n.Now, absent, rsvptest.Bucket(voice)))
	n.wantShared(first, voice, flow, absent)

	n.replay(second, rsvp.Resv, rsvp.ResvTear) // which names only the first (§3.1.6)
	n.wantShared(first, voice, absent)
}

func TestNextHopsMerge(t *testing.T) {
	n := threeSenders(t)
	n.share(voice/2, flow.Src)
	n.replay(second, rsvp.Resv, rsvp.Resv, rsvp.Hop{Addr: rsvptest.Addr(2), LIH: rsvptest.Right},
		rsvp.FilterSpec{Src: other.Src}, rsvp.Flowspec{Service: rsvp.ControlledLoad, TokenBucket: rsvptest.Bucket(voice)})
	n.wantShared(first, voice, flow, other)
	n.wantShared(sender, voice, flow, other)
}

func TestASenderLeavesEvenIfNothingMoreIsGranted(t *testing.T) {
	n := threeSenders(t)
	n.share(10 * voice)
	n.nodes[first].answer = rsvp.ErrBandwidth
	n.do(n.nodes[sender].Announce(n.Now, rsvptest.Flow(sender, receiver, 1003), rsvptest.Bucket(voice)))
	n.nodes[sender].Withdraw(n.Now, flow)
	n.Run(time.Second)
	n.wantShared(first, 2*voice, other)
}

func TestStylesDoNotMix(t *testing.T) {
	n := established(t)
	want := rsvp.Fault{Code: rsvp.CodeStyleConflict, Value: uint16(rsvp.FixedFilter)}
	if err := n.nodes[receiver].ReserveShared(n.Now, flow.Session(), nil, rsvptest.Bucket(voice), false); !errors.Is(err, want) {
		t.Errorf("got %v", err)
	}
	n.replay(second, rsvp.Resv, rsvp.Resv, rsvp.SharedExplicit)
	n.wantFault(first, rsvp.ResvErr, want)
	n.wantReserved(voice, voice, voice)

	n.nodes[receiver].Release(n.Now, flow)
	n.share(2 * voice)
	n.wantReserved(2*voice, 2*voice, 2*voice)
}

func TestEachFixedFilterStandsAlone(t *testing.T) {
	n := threeSenders(t)
	n.reserve(voice)
	p := n.SentBy(second, rsvp.Resv)[0].Packet
	// These leave out the flowspec, which is then the last (§3.1.4).
	p.Message.Objects = append(p.Message.Objects, rsvp.FilterSpec{Src: nearer.Src}, rsvp.FilterSpec{Src: other.Src})
	n.Inject(second, p)
	n.Run(time.Second)
	n.wantFault(first, rsvp.ResvErr, rsvp.Fault{Code: rsvp.CodeNoSender})
	if got := n.nodes[sender].reserved; len(got) != 2 || got[other].Bucket.Rate() != voice {
		t.Errorf("reserved %v", got)
	}
}

// The killer reservation of §2.5, as §3.5 cures it.
func TestBlockade(t *testing.T) {
	n := newNetwork(t)
	n.announce(4 * voice)
	n.reserve(voice)
	n.nodes[sender].answer = rsvp.ErrBandwidth
	large := rsvp.Flowspec{Service: rsvp.ControlledLoad, TokenBucket: rsvp.NewTokenBucket(3*voice, 5000, 64, 1500)}
	n.replay(second, rsvp.Resv, rsvp.Resv, rsvp.Hop{Addr: rsvptest.Addr(2), LIH: rsvptest.Right}, rsvp.TimeValues{Refresh: time.Hour}, large)
	asked := func() (rates []units.Rate) {
		for _, s := range n.SentBy(first, rsvp.Resv) {
			f, _ := rsvp.Find[rsvp.Flowspec](s.Message)
			rates = append(rates, f.Rate())
		}
		return slices.Compact(rates)
	}
	n.Run(9 * engine.DefaultRefresh)
	if got := asked(); !slices.Equal(got, []units.Rate{3 * voice, voice}) {
		t.Errorf("asked for %v; want the large request once, and then the small one", got)
	}
	if got := n.SentBy(first, rsvp.ResvErr); len(got) != 1 || got[0].Dst != rsvptest.Addr(2) {
		t.Errorf("with InPlace only the blockaded hop should hear: %v", got)
	}
	n.nodes[sender].answer = nil
	n.Run(3 * engine.DefaultRefresh)
	n.wantReserved(3*voice, 3*voice, voice)
}

func TestPreemptionLasts(t *testing.T) {
	why := rsvp.Fault{Code: rsvp.CodePreempted}
	n := established(t)
	n.nodes[first].Preempt(n.Now, flow, why)
	n.Run(time.Hour)
	n.wantReserved(0, 0, voice)
	if up, down := n.nodes[sender].heard(engine.PathFailed), n.nodes[receiver].heard(engine.ResvFailed); len(up) != 1 || up[0].Error.Fault != why || down[0].Error.Fault != why {
		t.Errorf("the sender heard %v, and the receiver %v", up, down)
	}
	n.nodes[sender].Withdraw(n.Now, flow)
	n.announce(voice)
	n.reserve(voice)
	n.wantReserved(voice, voice, voice)

	n = threeSenders(t)
	n.share(voice)
	n.nodes[first].Preempt(n.Now, flow, why)
	n.Run(time.Hour)
	n.wantShared(first, voice, other)
}

func TestLocalRepair(t *testing.T) {
	const detour = 7
	n := established(t)
	n.Detour = func(at int, r *engine.Route) {
		if at == first && r.Interface == rsvptest.Right {
			r.Interface = detour
		}
	}
	n.Sent = nil
	n.nodes[first].RoutesChanged(n.Now)
	n.Run(1990 * time.Millisecond)
	if len(n.Sent) > 0 {
		t.Errorf("routing was not given two seconds to settle: %v", n.Sent)
	}
	n.Run(20 * time.Millisecond)
	if got := n.nodes[first].reserved[flow].Interface; got != detour || len(n.nodes[sender].heard(engine.Released)) > 0 {
		t.Errorf("reserved on interface %d, and the sender heard %v", got, n.nodes[sender].events)
	}
	n.Detour = nil // and nobody tells
	n.Run(47 * time.Second)
	if got := n.nodes[first].reserved[flow].Interface; got != rsvptest.Right {
		t.Errorf("reserved on interface %d", got)
	}
}
