package policy_test

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/internal/daemon/policy"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

func TestRulesAndThenTheLink(t *testing.T) {
	link := &intserv.Link{Reservable: 1000}
	gate := &policy.Gate{}
	intserv.New(intserv.Config{
		Rand: rand.New(rand.NewPCG(1, 1)), Links: map[int]*intserv.Link{0: link},
		Policy: func(next engine.Admission) engine.Admission {
			gate.Next = next
			return gate
		},
	})
	host := func(i int) []netip.Prefix { return []netip.Prefix{netip.PrefixFrom(rsvptest.Addr(i), 32)} }
	gate.SetRules(policy.Rules{"a": {From: host(0), Each: 320, Total: 480}, "b": {From: host(1), To: host(9)}})
	reservation := func(from, to int, rate units.Rate) engine.Reservation {
		return engine.Reservation{Flows: []rsvp.Flow{rsvptest.Flow(from, to, 1)}, Bucket: rsvptest.Bucket(rate)}
	}
	first := reservation(0, 9, 320)
	for i, c := range []struct {
		engine.Request
		want error
	}{
		{engine.Request{Want: reservation(2, 9, 8)}, rsvp.ErrNotAllowed},
		{engine.Request{Want: reservation(1, 8, 8)}, rsvp.ErrNotAllowed},
		{engine.Request{Want: reservation(0, 9, 328)}, rsvp.ErrOverQuota},
		{engine.Request{Want: first}, nil},
		{engine.Request{Want: reservation(0, 8, 168)}, rsvp.ErrOverQuota},
		{engine.Request{Want: reservation(0, 9, 160), Have: &first}, nil},
		{engine.Request{Want: reservation(1, 9, 848)}, rsvp.ErrBandwidth},
		{engine.Request{Want: reservation(1, 9, 800)}, nil},
		{engine.Request{Want: reservation(0, 8, 320)}, rsvp.ErrBandwidth},
	} {
		if err := gate.Admit(0, c.Request); !errors.Is(err, c.want) {
			t.Errorf("request %d: got %v, want %v", i, err, c.want)
		}
	}
	gate.Release(0, reservation(1, 9, 800))
	if err := gate.Admit(0, engine.Request{Want: reservation(0, 8, 320)}); err != nil || link.Booked != 480 {
		t.Errorf("got %v, with %v booked", err, link.Booked)
	}
}

type admitAll struct{}

func (admitAll) Admit(time.Duration, engine.Request) error { return nil }
func (admitAll) Release(time.Duration, engine.Reservation) {}

func TestInheritedBookingsCountUntilTheyAreClaimedOrEnd(t *testing.T) {
	gate, legacy, peer := &policy.Gate{Next: admitAll{}}, lcg.NewLegacy(), rsvptest.Addr(5)
	for port := range uint16(2) {
		legacy.Booked[rsvptest.Flow(0, 9, port)] = &lcg.Booking{Peer: peer, Spec: atbr.Spec{Rate: 400, Depth: 1000}}
	}
	gate.Inherit(legacy, time.Minute)
	gate.SetRules(policy.Rules{"all": {Total: 1000}})
	for i, c := range []struct {
		now  time.Duration
		port uint16
		want error
	}{{0, 7, rsvp.ErrOverQuota}, {0, 0, nil}, {0, 7, rsvp.ErrOverQuota}, {time.Minute, 7, nil}, {time.Minute, 8, rsvp.ErrOverQuota}} {
		want := engine.Reservation{Flows: []rsvp.Flow{rsvptest.Flow(0, 9, c.port)}, Bucket: rsvptest.Bucket(400), NextHop: peer}
		if err := gate.Admit(c.now, engine.Request{Want: want}); !errors.Is(err, c.want) {
			t.Errorf("request %d gets %v; want %v", i, err, c.want)
		}
	}
}
