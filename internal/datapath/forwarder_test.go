package datapath_test

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

func TestAPacketThatItsPathTearOvertakesKeepsItsReservation(t *testing.T) {
	const edge, core = 1, 2
	f := datapath.NewForwarder(datapath.Plan{Control: lcg.DefaultConfig(), Core: []net.Interface{{Index: core}}}, nil)
	protected := func(at time.Duration) bool {
		packet := []byte{0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, 198, 18, 0, 1, 198, 18, 3, 2, 0, 9, 0, 9, 0, 8, 0, 0}
		return f.Judge(at, packet, edge, core) == datapath.Rewritten
	}
	flows := []rsvp.Flow{{Src: netip.MustParseAddrPort("198.18.0.1:9"), Dst: netip.MustParseAddrPort("198.18.3.2:9"), Protocol: 17}}
	table, peer, start := f.Gateway(), netip.MustParseAddr("198.18.2.2"), clock.Now()
	reserve := func() {
		if err := table.Police(start, flows, peer, atbr.Spec{Rate: units.Mbit, Depth: units.KB, MaxPacket: units.KB}); err != nil {
			t.Fatal(err)
		}
	}
	if err := table.AddPeer(peer); err != nil {
		t.Fatal(err)
	}
	reserve()
	table.Unpolice(flows)
	if !protected(start) || protected(clock.Now()+time.Second) {
		t.Error("want a packet that was waiting protected, and a later one not")
	}
	reserve()
	table.Unpolice(flows)
	reserve()
	if !protected(clock.Now() + 2*time.Second) {
		t.Error("the end of a reservation has taken the next with it")
	}
}
