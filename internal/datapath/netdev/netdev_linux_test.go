package netdev

import (
	"errors"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/units"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func wantQdisc(t *testing.T, want string) {
	t.Helper()
	if got := testenv.Output(t, "tc", "qdisc", "show", "dev", "near"); !strings.Contains(got, want) {
		t.Errorf("tc shows %s; want %q", got, want)
	}
}

func TestShaperAsTcSeesIt(t *testing.T) {
	s, err := NewShaper(testenv.Wire(t), aqm.Link{Rate: 10 * units.Mbit, Buffer: 64 * units.KB}, false)
	must(t, err)
	wantQdisc(t, "rate 10Mbit")
	must(t, s.Change(aqm.Link{Rate: 40 * units.Gbit, Buffer: units.MB})) // too much for 32 bits
	wantQdisc(t, "rate 40Gbit")
	must(t, s.Close())
	wantQdisc(t, "noqueue")
}

func TestShaperCountsIPBytes(t *testing.T) {
	iface := testenv.Wire(t)
	must(t, SetSysctl("ipv6/conf/near/disable_ipv6", "1"))
	// At this rate only the burst leaves while the test runs.
	link := aqm.Link{Rate: 80, Buffer: 64 * units.KB}
	s, err := NewShaper(iface, link, false)
	must(t, err)
	testenv.SendUDP(t, netip.AddrPort{}, netip.MustParseAddrPort("198.18.0.2:9"), 10, 972)
	// A successor leaves the packets in place.
	successor, err := NewShaper(iface, link, false)
	must(t, err)
	stats, err := successor.Stats()
	if err != nil || stats.Sent.Bytes != 1000*stats.Sent.Packets || stats.Backlog != 1000*units.Size(stats.Packets) || stats.Sent.Packets+uint64(stats.Packets) != 10 || stats.Packets < 8 {
		t.Errorf("got %+v, %v; want ten packets of 1000 bytes, most of them waiting", stats, err)
	}
	must(t, successor.Close())
	if _, err := s.Stats(); err == nil || !strings.Contains(err.Error(), "has been removed") {
		t.Errorf("without its qdisc: %v", err)
	}
	must(t, s.Close())
}

func TestAUsersQdiscStays(t *testing.T) {
	iface, link := testenv.Wire(t), aqm.Link{Rate: units.Mbit, Buffer: 64 * units.KB}
	testenv.Batch(t, "tc", "qdisc add dev near root pfifo\n")
	if _, err := NewShaper(iface, link, false); err == nil || !strings.Contains(err.Error(), "replace_qdisc") {
		t.Errorf("got %v", err)
	}
	wantQdisc(t, "pfifo")
	s, err := NewShaper(iface, link, true)
	must(t, err)
	wantQdisc(t, "tbf")
	testenv.Batch(t, "tc", "qdisc replace dev near root handle 1: pfifo\n")
	must(t, s.Close())
	wantQdisc(t, "pfifo")
}

func TestSettingsStayInTheirNamespace(t *testing.T) {
	testenv.Wire(t)
	must(t, SetSysctl("ipv4/ip_forward", "0"))
	ns, err := NewNamespace()
	must(t, err, ns.Do(func() error {
		if _, err := net.InterfaceByName("near"); err == nil {
			t.Error("a new namespace has the old one's interface")
		}
		must(t, SetSysctl("ipv4/ip_forward", "1"))
		if on, err := Forwards("lo"); !on {
			t.Errorf("forwarding is off inside: %v", err)
		}
		return nil
	}), ns.Close())
	if on, err := Forwards("near"); on || err != nil {
		t.Errorf("forwarding outside: %t, %v", on, err)
	}
}

func TestOffloads(t *testing.T) {
	testenv.Wire(t)
	testenv.Output(t, "ethtool", "-K", "near", "gro", "on")
	if !Merges("near") {
		t.Error("GRO goes unnoticed")
	}
	must(t, DisableOffloads("near"))
	shown := testenv.Output(t, "ethtool", "-k", "near")
	if Merges("near") || strings.Contains(shown, "tx-tcp-segmentation: on") || strings.Contains(shown, "generic-segmentation-offload: on") || !strings.Contains(shown, "tx-checksumming: off") {
		t.Errorf("offloads are left:\n%s", shown)
	}
}
