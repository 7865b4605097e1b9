package lcg

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// enters returns what the ingress makes of a flow's packet.
func (d *domain) enters(flow rsvp.Flow) (c ecn.Codepoint, forward bool) {
	p := Packet{Flow: flow, Size: 200}
	forward = d.tables[in].Enter(d.Now, &p)
	return p.ECN, forward
}

func TestAdmissionByCongestionLevel(t *testing.T) {
	for admission, limit := range map[Admission]float64{ControlledLoad: 0.5, SingleMarking: 0.05} {
		d := newDomain(t, func(c *Config) { c.Admission = admission })
		first := d.call(nil)
		for range 3 {
			d.deliver(first.flow, 0.8*limit)
		}
		d.call(nil)
		for range 3 {
			d.deliver(first.flow, 1.3*limit)
		}
		d.call(rsvp.ErrBandwidth)
	}
}

// deaf is a sender that goes on refreshing, whatever it is told.
func (d *domain) deaf() rsvp.Flow {
	sender, flow := engine.New(engine.Config{Network: d.Network(alice), Rand: rand.New(rand.NewPCG(1, 1))}), rsvptest.Flow(alice, bob, 9)
	d.Nodes[alice] = sender
	if err := sender.Announce(d.Now, flow, rsvptest.Bucket(voice)); err != nil {
		d.t.Fatal(err)
	}
	d.Run(time.Second)
	return flow
}

func TestTermination(t *testing.T) {
	d := newDomain(t, func(c *Config) { c.Admission, c.Termination = AdmitAll, pcn.FirstMark })
	ended, spared := d.call(nil), d.call(nil)
	d.gateways[out].Marked(d.Now, ended.flow, 200)
	d.Run(time.Second)
	if !errors.Is(ended.failure, rsvp.ErrTerminated) || spared.failure != nil || d.tables[in].Len() != 1 {
		t.Errorf("failures %v and %v, with %d flows at the ingress", ended.failure, spared.failure, d.tables[in].Len())
	}

	flow := d.deaf()
	if c, _ := d.enters(flow); c != ecn.ECT0 {
		t.Fatalf("the flow enters as %v", c)
	}
	d.gateways[out].Marked(d.Now, flow, 200)
	d.Run(10 * time.Minute)
	if _, forward := d.enters(flow); forward || d.peer().Reservations != 0 {
		t.Errorf("refreshes have brought the flow back: %+v", d.peer())
	}
}

func TestInheritance(t *testing.T) {
	d := newDomain(t, nil)
	kept, gone := d.call(nil), d.call(nil)
	legacy, config := d.gateways[in].Legacy(), d.gateways[in].config
	d.sender.HangUp(d.Now, gone.flow)
	d.Run(time.Second)

	config.Threshold, d.tables[in] = 0.01, NewTable(config)
	legacy.Install(d.Now, d.tables[in])
	successor, err := New(config, Site{Edge: []int{rsvptest.Left}, Core: []int{rsvptest.Right}, Network: d.Network(in), Datapath: d.tables[in], Rand: rand.New(rand.NewPCG(2, 2))})
	if err != nil {
		t.Fatal(err)
	}
	successor.Inherit(d.Now, legacy)
	d.gateways[in], d.Nodes[in] = successor, successor
	for end := d.Now + engine.Lifetime(config.Refresh) + time.Second; d.Now < end; d.Run(time.Second) {
		d.deliver(kept.flow, 0.5)
		if c, _ := d.enters(kept.flow); c != ecn.ECT0 {
			t.Fatalf("at %v the flow enters as %v", d.Now, c)
		}
	}
	if c, _ := d.enters(gone.flow); c != ecn.NotECT || kept.failure != nil || d.peer().Booked != voice || d.tables[in].Len() != 1 {
		t.Errorf("the flow that has gone enters as %v; the other fails with %v; %+v", c, kept.failure, d.peer())
	}
	d.deliver(kept.flow, 0.5)
	d.call(rsvp.ErrBandwidth)
}
