package divert

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

type diverted struct {
	rule   uint16
	packet []byte
}

// script is a Socket with some packets to read.
type script struct{ in, out []diverted }

func (s *script) Read(buffer []byte) (int, uint16, error) {
	if len(s.in) == 0 {
		return 0, 0, io.EOF
	}
	next := s.in[0]
	s.in = s.in[1:]
	return copy(buffer, next.packet), next.rule, nil
}

func (s *script) Write(packet []byte, after uint16) error {
	s.out = append(s.out, diverted{after, slices.Clone(packet)})
	return nil
}

func (*script) Close() error { return nil }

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

func TestGateway(t *testing.T) {
	const entering, leaving, foreign = 12, 13, 500
	socket := &script{in: []diverted{
		{entering, udp(1, ecn.NotECT)}, {entering, udp(2, ecn.ECT0)}, {entering, udp(1, ecn.CE)}, {leaving, udp(3, ecn.CE)}, {foreign, udp(1, ecn.NotECT)}, {entering, []byte{0x45}},
	}}
	var commands []string
	path, err := Open(gatewayPlan(t), socket, func(command string) error { commands = append(commands, command); return nil })
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(path.Run(t.Context()), path.Close()); !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	if diff := cmp.Diff([]string{
		"delete set 29",
		"pipe 4600 config bw 10000Kbit/s queue 140KBytes",
		"add 99 set 29 pipe 4600 ip from any to any out xmit em1",
		"add 10 set 29 divert 8646 ip from any to any out recv em1 xmit em1",
		"add 11 set 29 divert 8646 ip from me to any out xmit em1",
		"add 12 set 29 divert 8646 ip from any to any out xmit em1",
		"add 13 set 29 divert 8646 ip from any to any out recv em1",
		"delete set 29",
	}, commands); diff != "" {
		t.Error(diff)
	}
	var got [][3]int
	for _, d := range socket.out {
		got = append(got, [3]int{int(d.packet[21]), int(d.packet[1]), int(d.rule)})
	}
	if diff := cmp.Diff([][3]int{{1, int(ecn.ECT0), lastDivert}, {2, 0, lastDivert}, {3, 0, lastDivert}}, got); diff != "" {
		t.Errorf("port, codepoint and rule: %s", diff)
	}
}

func TestAFailedStartLeavesNoRules(t *testing.T) {
	var last string
	_, err := Open(gatewayPlan(t), &script{}, func(command string) error {
		last = command
		if strings.Contains(command, "divert") {
			return errors.ErrUnsupported
		}
		return nil
	})
	if !errors.Is(err, errors.ErrUnsupported) || last != deleteRules {
		t.Errorf("%v, after %q", err, last)
	}
}
