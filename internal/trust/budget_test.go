package trust

import (
	"net/netip"
	"testing"
	"time"

	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

func TestOnlyAccountsThatHoldNothingAreSwept(t *testing.T) {
	budget := DefaultBudget
	b := New(Config{Rules: Rules{Budget: &budget}, Refresh: engine.DefaultRefresh})
	host := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}) }
	ackTo := func(host netip.Addr) *engine.Packet {
		return &engine.Packet{Dst: host, Message: &rsvp.Message{Type: rsvp.Ack}}
	}
	passBy := func(now time.Duration, from int) {
		for i := from; i < from+1000; i++ {
			b.Reserved(now, host(i), +1)
			b.Reserved(now, host(i), -1)
		}
	}
	announcer, holder, spender := host(1), host(2), host(3)
	b.Follow(0, engine.Event{Kind: engine.PathChanged, Added: true, Flow: rsvp.Flow{Src: netip.AddrPortFrom(announcer, 9)}})
	b.Reserved(0, holder, +1)
	for range 1000 {
		b.Protects(0, ackTo(spender))
	}
	passBy(0, 1000)
	if b.Protects(0, ackTo(spender)) {
		t.Error("a sweep has refilled a host's bucket")
	}
	passBy(time.Minute, 2000)
	if len(b.accounts) > 100 || b.accounts[announcer] == nil || b.accounts[holder] == nil || b.accounts[spender] != nil {
		t.Errorf("%d accounts, among them %+v, %+v and %+v", len(b.accounts), b.accounts[announcer], b.accounts[holder], b.accounts[spender])
	}
}
