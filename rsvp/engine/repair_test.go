package engine_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// oneWay routes all by one interface, and notes the work that it is given.
type oneWay struct {
	out, work int
	sentBy    map[rsvp.Session]int
}

func (n *oneWay) Route(netip.Addr) (engine.Route, bool) {
	n.work += 8 // as against sending a message
	return engine.Route{Interface: n.out, Source: rsvptest.Addr(0)}, true
}

func (n *oneWay) Send(_ time.Duration, p engine.Packet) {
	session, _ := rsvp.Find[rsvp.Session](p.Message)
	n.sentBy[session] = p.Interface
	n.work++
}

func TestManySessionsFollowTheirRouteInSteps(t *testing.T) {
	n := &oneWay{out: 1, sentBy: map[rsvp.Session]int{}}
	e := engine.New(engine.Config{Network: n, Rand: rand.New(rand.NewPCG(1, 1)), NoReduction: true})
	for i := range 20_000 { // half of them to one host
		host := netip.AddrFrom4([4]byte{198, 19, byte(i >> 8 * (i % 2)), byte(i * (i % 2))})
		flow := rsvp.Flow{Src: netip.AddrPortFrom(rsvptest.Addr(0), 9), Dst: netip.AddrPortFrom(host, uint16(1+i)), Protocol: 17}
		if err := e.Announce(0, flow, rsvptest.Bucket(8000)); err != nil {
			t.Fatal(err)
		}
	}
	// The second change comes while the first is being followed.
	changes := map[time.Duration]int{0: 2, 2040 * time.Millisecond: 3}
	for now := time.Duration(0); now < 5*time.Second; now += time.Millisecond {
		if out := changes[now]; out != 0 {
			n.out = out
			e.RoutesChanged(now)
		}
		n.work = 0
		e.Advance(now)
		if n.work > 5000 {
			t.Fatalf("at %v, the work of %d messages at once", now, n.work)
		}
	}
	for session, out := range n.sentBy {
		if out != 3 || len(n.sentBy) != 20_000 {
			t.Fatalf("of %d sessions, %v has last left by %d", len(n.sentBy), session, out)
		}
	}
}

func TestARepairGoesOnPastSessionsThatEndMeanwhile(t *testing.T) {
	const sessions, ended = 1000, 500
	n := &oneWay{out: 1, sentBy: map[rsvp.Session]int{}}
	e := engine.New(engine.Config{Network: n, Rand: rand.New(rand.NewPCG(1, 1)), NoReduction: true})
	nth := func(i int) rsvp.Flow {
		return rsvp.Flow{Src: netip.AddrPortFrom(rsvptest.Addr(0), 9), Dst: netip.AddrPortFrom(rsvptest.Addr(1), uint16(1+i)), Protocol: 17}
	}
	for i := range sessions {
		if err := e.Announce(0, nth(i), rsvptest.Bucket(8000)); err != nil {
			t.Fatal(err)
		}
	}
	n.out = 2
	e.RoutesChanged(0)
	e.Advance(2 * time.Second) // its first step
	for i := range ended {
		e.Withdraw(2*time.Second, nth(i))
	}
	clear(n.sentBy)
	for now := 2 * time.Second; now < 3*time.Second; now += time.Millisecond {
		e.Advance(now)
	}
	for i := range sessions {
		if out, sent := n.sentBy[nth(i).Session()]; sent != (i >= ended) || sent && out != 2 {
			t.Fatalf("session %d: sent is %t, by %d", i, sent, out)
		}
	}
}

func TestASharedReservationFollowsItsRoute(t *testing.T) {
	const detour = 7
	n := threeSenders(t)
	n.share(voice)
	n.Detour = func(at int, r *engine.Route) {
		if at == first && r.Interface == rsvptest.Right {
			r.Interface = detour
		}
	}
	n.nodes[first].RoutesChanged(n.Now)
	n.Run(2100 * time.Millisecond)
	n.wantShared(first, voice, flow, other)
	if got := n.nodes[first].reserved[flow].Interface; got != detour || len(n.nodes[sender].heard(engine.Released)) > 0 {
		t.Errorf("reserved on interface %d, and the sender heard %v", got, n.nodes[sender].events)
	}
}
