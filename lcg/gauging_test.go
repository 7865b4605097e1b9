package lcg

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

// core carries gauges over one of its links, by their port. No data passes, so every flow is silent.
type core struct {
	links []*coreLink
	sent  int
}

type coreLink struct {
	gauge.Meter
	aqm.Link
	dead bool
}

func newGaugedDomain(t *testing.T, rates ...units.Rate) (*domain, *core) {
	d, c := newDomain(t, func(c *Config) { c.SurgeGuard = true }), &core{}
	for _, rate := range rates {
		c.links = append(c.links, &coreLink{Link: aqm.Link{Rate: rate, Buffer: 64 * units.KB}})
	}
	d.gateways[out].sendGauge = func(time.Duration, GaugePacket) { t.Error("a gauge goes where no flow does") }
	d.gateways[in].sendGauge = func(now time.Duration, p GaugePacket) {
		c.sent++
		i := int(p.Src.Port()) % len(c.links)
		content, _ := gauge.Parse(p.Payload)
		if l := c.links[i]; !l.dead {
			l.Read(now, &content, gauge.PlaceOf(rsvptest.Addr(2), i), l.Link, dqm.NewLBM(l.Link))
			p.Payload, p.Size = content.Append(nil), 220
			d.gateways[out].ReceiveGauge(now, p)
		}
	}
	return d, c
}

// crowd places calls at once, and returns how many are admitted, and the last.
func (d *domain) crowd(size int) (admitted int, last *call) {
	var calls []*call
	for range size {
		calls = append(calls, d.dial())
	}
	d.Run(4500 * time.Millisecond)
	for _, c := range calls {
		if c.admitted {
			admitted++
		}
	}
	return admitted, calls[size-1]
}

func TestFlowsThatHaveNotSpokenCountInFull(t *testing.T) {
	d, _ := newGaugedDomain(t, 4*units.Mbit)
	admitted, last := d.crowd(60)
	spec, _ := errors.AsType[rsvp.ErrorSpec](last.failure)
	if admitted < 40 || admitted > 41 || spec.Fault != rsvp.ErrBandwidth || spec.Room.Link != rsvptest.Addr(2) || spec.Room.Rate != 0 {
		t.Errorf("%d admitted, and the last hears %v", admitted, last.failure)
	}
	d.Run(time.Hour)
	if admitted, _ := d.crowd(5); admitted != 0 {
		t.Errorf("after an hour of silence, %d more are admitted", admitted)
	}
}

func TestTheFirstRequestMeetsEachOfTheGatewaysOwnNextHops(t *testing.T) {
	for narrow := range exploreWith {
		rates := slices.Repeat([]units.Rate{units.Mbit}, exploreWith)
		rates[narrow] = 50 * units.Kbit
		d, _ := newGaugedDomain(t, rates...)
		if admitted, _ := d.crowd(1); admitted != 0 {
			t.Errorf("a call is admitted, though next hop %d has no room for it", narrow)
		}
	}
}

func TestALaneThatHasDiedIsForgotten(t *testing.T) {
	d, c := newGaugedDomain(t, 10*units.Mbit, 10*units.Mbit)
	d.crowd(5)
	if lanes := d.peer().Lanes; lanes != 2 {
		t.Fatalf("%d lanes", lanes)
	}
	c.links[1].dead = true
	d.crowd(1)
	if admitted, last := d.crowd(5); admitted != 5 || d.peer().Lanes != 1 {
		t.Errorf("%d admitted, the last hears %v; %+v", admitted, last.failure, d.peer())
	}
}

func TestAReadingCountsOnlyWithItsSerialNumber(t *testing.T) {
	d, _ := newGaugedDomain(t, 10*units.Mbit)
	d.crowd(1)
	before := d.peer().Room
	d.Inject(out, engine.Packet{Src: rsvptest.Addr(out), Dst: rsvptest.Addr(in), TTL: 64, Message: &rsvp.Message{Type: rsvp.Load, SendTTL: 64, Objects: []rsvp.Object{
		rsvp.Hop{Addr: rsvptest.Addr(out)}, rsvp.LoadReport{Enterprise: rsvp.ExampleEnterprise},
		gauge.Report{Enterprise: rsvp.ExampleEnterprise, Serial: 1, Reading: gauge.Reading{Links: 1, Rate: 1000, Load: 9000}}.Object(),
	}}})
	d.Run(3 * rsvptest.Delay)
	if after := d.peer(); after.Room.Rate < before.Rate*99/100 || after.Room.Rate == 0 || after.Estimate != 0 {
		t.Errorf("from %+v to %+v", before, after)
	}
}

func TestGaugesStopOnAnIdleWayAndLeaveNothing(t *testing.T) {
	d, c := newGaugedDomain(t, 10*units.Mbit)
	_, only := d.crowd(1)
	d.sender.HangUp(d.Now, only.flow)
	d.Run(2 * time.Minute)
	sent, g := c.sent, d.gateways[in]
	d.Run(time.Hour)
	if c.sent != sent || d.peer().Stale || len(g.flights)+g.bookings.Len()+len(g.timings)+g.wayTimers.Len() > 0 {
		t.Errorf("%d more gauges; %+v", c.sent-sent, d.peer())
	}
	if admitted, _ := d.crowd(20); admitted != 20 {
		t.Errorf("then %d are admitted", admitted)
	}
}

func TestAReportToAnotherAddressIsAboutAnotherWay(t *testing.T) {
	d := newDomain(t, nil)
	d.deliver(d.call(nil).flow, 0.9)
	d.Run(250 * time.Millisecond)
	d.gateways[in].Receive(d.Now, engine.Packet{Src: rsvptest.Addr(out), Dst: rsvptest.Addr(9), Interface: rsvptest.Right, Message: &rsvp.Message{
		Type: rsvp.Load, Objects: []rsvp.Object{rsvp.Hop{Addr: rsvptest.Addr(out)}, rsvp.LoadReport{Enterprise: rsvp.ExampleEnterprise, Packets: 1000}},
	}})
	if load := d.peer().Estimate; load < 0.8 {
		t.Errorf("the load reads %v", load)
	}
}

// A small request does not wait for the search, so its claim can meet a lane that has no room for it.
func TestARefusedClaimIsWithdrawnFromALaneThatItMetByChance(t *testing.T) {
	met := false
	for narrow := range 3 {
		rates := slices.Repeat([]units.Rate{10 * units.Mbit}, 3)
		rates[narrow] = voice
		d, c := newGaugedDomain(t, rates...)
		spare := func() units.Rate {
			l, g := *c.links[narrow], gauge.Gauge{Threshold: 1}
			l.Read(d.Now, &g, gauge.Place{}, l.Link, dqm.NewLBM(l.Link))
			return g.Spare
		}
		refused := d.dial()
		for range 200 {
			d.Run(time.Millisecond)
			met = met || spare() < voice/10
		}
		left := spare()
		d.Run(time.Second)
		if !errors.Is(refused.failure, rsvp.ErrBandwidth) || left < voice*9/10 {
			t.Errorf("the call hears %v, and lane %d is left with %v of %v", refused.failure, narrow, left, voice)
		}
	}
	if !met {
		t.Error("no claim has met the narrow lane")
	}
}

func TestAFlowThatGrowsNeedsRoomOnlyForTheDifference(t *testing.T) {
	d, _ := newGaugedDomain(t, units.Mbit)
	_, c := d.crowd(1)
	for _, step := range []struct{ asks, has units.Rate }{
		{600 * units.Kbit, 600 * units.Kbit}, {900 * units.Kbit, 900 * units.Kbit}, {990 * units.Kbit, 900 * units.Kbit}, {voice, voice},
	} {
		if err := d.sender.Announce(d.Now, c.flow, rsvptest.Bucket(step.asks)); err != nil {
			t.Fatal(err)
		}
		d.Run(3 * time.Second)
		if p := d.peer(); p.Booked != step.has || p.Reservations != 1 || c.failure != nil {
			t.Errorf("after asking for %v: %v booked by %d; the call hears %v", step.asks, p.Booked, p.Reservations, c.failure)
		}
	}
	if admitted, _ := d.crowd(20); admitted != 9 {
		t.Errorf("beside the flow that has shrunk, %d calls are admitted", admitted)
	}
}
