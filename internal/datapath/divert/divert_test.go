package divert

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

type diverted struct {
	Origin
	packet []byte
}

// machine is a Kernel and a Firewall.
type machine struct {
	written  []diverted
	rules    []string
	packets  int // that each rule has matched
	accepted uint64
	refuses  bool
}

func (*machine) Read([]byte, time.Duration) (int, Origin, error) { return 0, Origin{}, io.EOF }
func (m *machine) Accepted() uint64                              { return m.accepted }
func (*machine) Bounce(packet []byte) bool                       { return mustFit(packet) }
func (m *machine) CountRules() int                               { return len(m.rules) }
func (*machine) Check() error                                    { return nil }
func (*machine) Close() error                                    { return nil }

func (m *machine) Write(packet []byte, from Origin) error {
	m.written = append(m.written, diverted{from, slices.Clone(packet)})
	return nil
}

func (m *machine) firewall(commands ...string) (listing string, err error) {
	for _, command := range commands {
		switch verb, rest, _ := strings.Cut(command, " "); {
		case verb == "delete":
			m.rules = nil
		case m.refuses && strings.Contains(command, "divert"):
			return "", errors.ErrUnsupported
		case verb == "add":
			m.rules = append(m.rules, rest)
		}
	}
	for _, rule := range m.rules {
		listing += strings.Replace(rule, " ", fmt.Sprintf(" %d 0 ", m.packets), 1) + "\n"
	}
	return listing, nil
}

func udp(port byte, c ecn.Codepoint) []byte {
	return []byte{0x45, byte(c), 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, 198, 18, 0, 1, 198, 18, 3, 2, 0, port, 0, 9, 0, 8, 0, 0}
}

func gatewayPlan(t *testing.T) datapath.Plan {
	core, link := net.Interface{Index: 2, Name: "em1"}, aqm.Link{Rate: 10 * units.Mbit, Buffer: 64 * units.KB}
	marker, err := aqm.New("droptail", link)
	if err != nil {
		t.Fatal(err)
	}
	legacy := lcg.NewLegacy()
	flow := rsvp.Flow{Src: netip.MustParseAddrPort("198.18.0.1:1"), Dst: netip.MustParseAddrPort("198.18.3.2:9"), Protocol: 17}
	legacy.Booked[flow] = &lcg.Booking{Peer: netip.MustParseAddr("198.18.2.2"), Spec: atbr.Spec{Rate: units.Mbit, Depth: 1000}}
	return datapath.Plan{Core: []net.Interface{core}, Control: lcg.DefaultConfig(), Inherited: legacy, Links: []datapath.Link{{Interface: core, Link: link, Marker: marker}}}
}

func open(t *testing.T) (*path, *machine) {
	m := &machine{}
	opened, err := Open(gatewayPlan(t), m, m.firewall)
	if err != nil {
		t.Fatal(err)
	}
	p, _ := opened.(*path)
	return p, m
}

func TestGateway(t *testing.T) {
	p, m := open(t)
	if diff := cmp.Diff([]string{
		"10 set 29 fwd ::1 ip6 from any to not me6 in proto 46 ext6hdr hopopt",
		"11 set 29 tee 8646 ip from any to any out xmit em1 recv em1",
		"11 set 29 divert 8647 ip from any to any out xmit em1 recv em1",
		"12 set 29 tee 8646 ip from any to any out recv * xmit em1",
		"12 set 29 divert 8647 ip from any to any out recv * xmit em1",
		"12 set 29 divert 8646 ip from any to any out { proto 17 or proto 46 } xmit em1",
		"13 set 29 tee 8646 ip from any to any out recv em1",
		"13 set 29 divert 8647 ip from any to any out recv em1",
		"14 set 29 tee 8646 udp from any to me in recv em1",
		"14 set 29 divert 8647 udp from any to me in recv em1",
	}, slices.DeleteFunc(slices.Clone(m.rules), func(rule string) bool { return strings.Contains(rule, "skipto 50") })); diff != "" {
		t.Error(diff)
	}
	em0, em1 := [8]byte{'e', 'm', '0'}, [8]byte{'e', 'm', '1'}
	entering, leaving, foreign := Origin{Rule: 12, Name: em0}, Origin{Rule: 13, Name: em1}, Origin{Rule: 500}
	large := append(udp(4, ecn.NotECT), make([]byte, 600)...)
	large[6] = 0x40
	now := clock.Now()
	for _, d := range []diverted{
		{entering, udp(1, ecn.NotECT)}, {entering, udp(2, ecn.ECT0)}, {entering, udp(1, ecn.CE)}, {leaving, udp(3, ecn.CE)},
		{foreign, udp(1, ecn.NotECT)}, {entering, []byte{0x45}}, {entering, large},
	} {
		p.take(now, d.packet, d.Origin)
	}
	// Each packet for the link leaves once the link has had the time for it.
	const each = 22400 * time.Nanosecond
	for i, due := range []time.Duration{now + each, now + 2*each, timers.Never} {
		if next := p.release(now + time.Duration(i)*each); next != due || len(m.written) != 1+i {
			t.Errorf("after %d turns, %d packets have left, and the next is due after %v", i, len(m.written), next-now)
		}
	}
	type outcome struct {
		Port, Class byte
		Origin
	}
	var got []outcome
	for _, d := range m.written {
		got = append(got, outcome{d.packet[21], d.packet[1], d.Origin})
	}
	if diff := cmp.Diff([]outcome{{3, 0, Origin{Rule: 49, Name: em1}}, {1, byte(ecn.ECT0), Origin{Rule: 49, Name: em0}}, {2, 0, Origin{Rule: 49, Name: em0}}}, got); diff != "" {
		t.Error(diff)
	}
	if err := errors.Join(p.Run(t.Context()), p.Close()); !errors.Is(err, io.EOF) || len(m.rules) > 0 {
		t.Errorf("%v, and left %q", err, m.rules)
	}
}

func TestRepair(t *testing.T) {
	p, m := open(t)
	const handing = 5 // rules
	for _, c := range []struct {
		flushed, restored bool
		packets           int
		accepted, lost    uint64
	}{{false, false, 10, 10 * handing, 0}, {false, false, 20, 20*handing - 7, 7}, {true, true, 0, 20*handing - 7, 7}, {false, false, 1, 20*handing - 5, 10}} {
		if c.flushed {
			m.rules = nil
		}
		m.packets, m.accepted = c.packets, c.accepted
		restored, err := p.Repair()
		for i := 1; i < listEvery && !c.flushed && err == nil && restored == nil; i++ {
			restored, err = p.Repair()
		}
		if err != nil || (len(restored) > 0) != c.restored || p.Lost() != c.lost || len(m.rules) != len(p.rules) {
			t.Errorf("%+v: restored %q, %v; %d lost, %d rules", c, restored, err, p.Lost(), len(m.rules))
		}
	}
}

func TestAFailedStartLeavesNoRules(t *testing.T) {
	m := &machine{refuses: true}
	if _, err := Open(gatewayPlan(t), m, m.firewall); !errors.Is(err, errors.ErrUnsupported) || len(m.rules) > 0 {
		t.Errorf("%v, and left %q", err, m.rules)
	}
}

func TestTooBig(t *testing.T) {
	packet := append(udp(1, ecn.NotECT), make([]byte, 1472)...)
	icmp, _ := gopacket.NewPacket(tooBig(packet, 1400), layers.LayerTypeICMPv4, gopacket.Default).Layer(layers.LayerTypeICMPv4).(*layers.ICMPv4)
	want := layers.CreateICMPv4TypeCode(layers.ICMPv4TypeDestinationUnreachable, layers.ICMPv4CodeFragmentationNeeded)
	if _, sum := icmp.VerifyChecksum(); icmp.TypeCode != want || icmp.Seq != 1400 || !sum.Valid || !bytes.HasPrefix(packet, icmp.Payload) {
		t.Errorf("%+v", icmp)
	}
}
