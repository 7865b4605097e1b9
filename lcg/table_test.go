package lcg

import (
	"testing"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/test/rsvptest"
	"github.com/loadgate/loadgate/rsvp"
)

var admittedFlow, otherFlow = rsvptest.Flow(alice, bob, 1), rsvptest.Flow(alice, bob, 2)

const expedited = 46

func newTable(t *testing.T, excess atbr.Excess) *Table {
	config := DefaultConfig()
	config.Excess, config.DSCP = excess, new(uint8(expedited))
	table, peer := NewTable(config), rsvptest.Addr(out)
	for _, err := range []error{
		table.AddPeer(peer),
		table.Police(0, []rsvp.Flow{admittedFlow}, peer, atbr.Spec{Rate: voice, Depth: 200}),
		table.Watch(admittedFlow, peer),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	return table
}

func TestEnter(t *testing.T) {
	for name, c := range map[string]struct {
		excess  atbr.Excess
		packet  Packet
		forward bool
		want    ecn.Codepoint
	}{
		"conforming":         {atbr.Drop, Packet{admittedFlow, 200, expedited, ecn.NotECT}, true, ecn.ECT0},
		"excess, demoted":    {atbr.Demote, Packet{admittedFlow, 201, expedited, ecn.ECT0}, true, ecn.NotECT},
		"excess, dropped":    {atbr.Drop, Packet{admittedFlow, 201, expedited, ecn.NotECT}, false, ecn.NotECT},
		"unreserved, as ECT": {atbr.Drop, Packet{otherFlow, 200, expedited, ecn.ECT1}, true, ecn.NotECT},
		"already marked":     {atbr.Demote, Packet{admittedFlow, 200, expedited, ecn.CE}, false, ecn.CE},
		"another class":      {atbr.Drop, Packet{admittedFlow, 999, 0, ecn.CE}, true, ecn.CE},
	} {
		if forward := newTable(t, c.excess).Enter(0, &c.packet); forward != c.forward || c.packet.ECN != c.want {
			t.Errorf("%s: forward %v as %v; want %v, %v", name, forward, c.packet.ECN, c.forward, c.want)
		}
	}
}

func TestLeave(t *testing.T) {
	table := newTable(t, atbr.Demote)
	for _, p := range []Packet{
		{admittedFlow, 100, expedited, ecn.ECT0}, {admittedFlow, 200, expedited, ecn.CE},
		{admittedFlow, 400, expedited, ecn.NotECT}, {otherFlow, 800, expedited, ecn.CE}, {admittedFlow, 1600, 0, ecn.CE},
	} {
		table.Leave(0, &p)
		if p.ECN.Capable() == (p.DSCP == expedited) {
			t.Errorf("%+v left", p)
		}
	}
	if got := table.Sample(0, rsvptest.Addr(out)); got.Packets != 2 || got.Marks != 1 || got.Bytes != 300 {
		t.Errorf("sample %+v", got)
	}
}
