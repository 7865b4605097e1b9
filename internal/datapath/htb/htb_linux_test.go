package htb

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/intserv"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

func open(t *testing.T) (datapath.Queues, intserv.Scheduler) {
	queues, schedulers, err := Open([]datapath.Link{{Interface: testenv.Wire(t), Link: aqm.Link{Rate: 100 * units.Mbit, Buffer: 64 * units.KB}}}, false)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = queues.Close() })
	return queues, schedulers[0]
}

func flow(src, dst string) rsvp.Flow {
	return rsvp.Flow{Src: netip.MustParseAddrPort(src), Dst: netip.MustParseAddrPort(dst), Protocol: 17}
}

func reservation(rate units.Rate, flows ...rsvp.Flow) *engine.Reservation {
	return &engine.Reservation{Flows: flows, Bucket: rsvp.NewTokenBucket(rate, 3000, 0, 1500)}
}

func TestOnlyAReservationsFlowsAreInItsClass(t *testing.T) {
	queues, scheduler := open(t)
	// The ports of a and b fall into one bucket of the hash table.
	a, b, six := flow("198.18.0.1:4000", "198.18.0.2:9"), flow("198.18.0.1:4256", "198.18.0.2:9"), flow("[2001:db8::1]:4000", "[2001:db8::2]:9")
	var have *engine.Reservation
	for _, want := range []*engine.Reservation{reservation(units.Mbit, a), reservation(2*units.Mbit, a, b), reservation(3*units.Mbit, b, six), nil} {
		classes := 3 // for signalling, best effort and what is dropped
		if want == nil {
			scheduler.Unschedule(*have)
			before := queues.Queue(0, false).Reserved.Bytes
			testenv.SendUDP(t, b.Src, b.Dst, 1, 1000)
			if queues.Queue(0, false).Reserved.Bytes < before+800 {
				t.Error("a last packet, which the teardown has overtaken, goes as best effort")
			}
			scheduler.(*link).settle(func(parting) bool { return true })
		} else if err := scheduler.Schedule(*want, have); err != nil {
			t.Fatal(err)
		}
		shown := testenv.Output(t, "tc", "class", "show", "dev", "near")
		if want != nil {
			classes++
		}
		if strings.Count(shown, "class htb") != classes || want != nil && !strings.Contains(shown, "rate "+want.Bucket.Rate().String()) {
			t.Errorf("for %v, tc shows\n%s", want, shown)
		}
		have = want
		for _, f := range []rsvp.Flow{a, b, six} {
			before := queues.Queue(0, false).Reserved.Bytes
			testenv.SendUDP(t, f.Src, f.Dst, 1, 1000) // far more than the kernel's own packets of IPv6 have
			if got := queues.Queue(0, false).Reserved.Bytes > before+800; got != (have != nil && slices.Contains(have.Flows, f)) {
				t.Errorf("with %v, %v is reserved: %t", have, f, got)
			}
		}
	}
}

func TestAFullTableRefusesUntilThereIsRoom(t *testing.T) {
	_, scheduler := open(t)
	all := reservation(units.Mbit)
	for i := range uint16(netdev.MaxClass) {
		f := flow("198.18.0.1:1", "198.18.0.2:9")
		f.Src = netip.AddrPortFrom(f.Src.Addr(), 1+i)
		all.Flows = append(all.Flows, f)
	}
	more := reservation(units.Mbit, flow("198.18.0.1:1", "198.18.0.2:10"))
	if err := scheduler.Schedule(*all, nil); err != nil {
		t.Fatal(err)
	}
	if err := scheduler.Schedule(*more, nil); !errors.Is(err, rsvp.ErrTableFull) {
		t.Errorf("one more gets %v", err)
	}
	scheduler.Unschedule(*all)
	if err := scheduler.Schedule(*more, nil); err != nil {
		t.Error(err)
	}
}

func TestSessionsWithoutPortsAndIPv6SignallingHaveTheirClasses(t *testing.T) {
	queues, scheduler := open(t)
	const esp = 50
	for _, ends := range [][2]string{{"198.18.0.1:0", "198.18.0.2:0"}, {"[2001:db8::1]:0", "[2001:db8::2]:0"}} {
		f := flow(ends[0], ends[1])
		served := func(protocol int, hopByHop string) bool {
			conn, err := net.Dial(fmt.Sprint("ip:", protocol), f.Dst.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			if raw, _ := conn.(*net.IPConn).SyscallConn(); hopByHop != "" {
				_ = raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_IPV6, unix.IPV6_HOPOPTS, hopByHop) })
			}
			before := queues.Queue(0, false).Reserved.Bytes
			if _, writeErr := conn.Write(bytes.Repeat([]byte{7}, 1000)); err != nil || writeErr != nil {
				t.Fatal(err, writeErr)
			}
			return queues.Queue(0, false).Reserved.Bytes > before+800
		}
		f.Protocol = esp
		before := served(esp, "")
		if err := scheduler.Schedule(*reservation(units.Mbit, f), nil); err != nil || before || !served(esp, "") || served(esp+1, "") {
			t.Errorf("%v: %v; served before: %t", f, err, before)
		}
		const routerAlert = "\x00\x00\x05\x02\x00\x01\x01\x00"
		if f.Src.Addr().Is6() && (!served(46, routerAlert) || served(esp+1, routerAlert)) {
			t.Error("behind Router Alert, RSVP and nothing else must go first")
		}
	}
}
