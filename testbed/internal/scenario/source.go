package scenario

import (
	"cmp"
	"path/filepath"
	"time"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/testbed/internal/trace"
	"github.com/loadgate/loadgate/units"
)

// Source is the pattern of a flow's packets.
type Source string

// The sources. The last two use TCP, and the others UDP.
const (
	CBR    Source = "cbr"
	OnOff  Source = "onoff"
	Pareto Source = "pareto"
	Greedy Source = "greedy"
	Gamma  Source = "gamma"
	Trace  Source = "trace"
	TCP    Source = "tcp"
	Web    Source = "web"
)

// Reno is the congestion control that both engines have.
const Reno = "reno"

// Stack is a set of TCP's constants.
type Stack string

// The stacks.
const (
	Linux  Stack = "linux"    // comparable with real packets
	NS2    Stack = "ns2"      // its defaults in release 2.35
	OldNS2 Stack = "ns2-2001" // with the timeouts of that year
)

// TCPHeaders is the size of a segment's IP and TCP headers.
const TCPHeaders units.Size = 40

// IsTCP reports whether the class's flows use TCP.
func (t *Traffic) IsTCP() bool { return t.Source == TCP || t.Source == Web }

// Protocol returns the IP protocol of the class.
func (t *Traffic) Protocol() uint8 {
	if t.IsTCP() {
		return iphdr.TCP
	}
	return iphdr.UDP
}

// Segment returns the payload of a full TCP segment.
func (t *Traffic) Segment() units.Size { return t.Packet - TCPHeaders }

func (t *Traffic) validateSource(s *Scenario) error {
	t.Source = cmp.Or(t.Source, CBR)
	t.ECN = cmp.Or(t.ECN, new(t.IsTCP()))
	err := setting.OneOf("source", t.Source, CBR, OnOff, Pareto, Greedy, Gamma, Trace, TCP, Web)
	switch t.Source {
	case TCP, Web:
		return t.validateTCP(s)
	case Greedy:
		err = t.validateGreedy(s)
	case Trace:
		err = t.validateTrace(s)
	case Gamma:
		t.CV = cmp.Or(t.CV, 1)
		err = setting.Between("cv", t.CV, 0.001, 10)
	case Pareto:
		t.Hurst, t.Sources = cmp.Or(t.Hurst, 0.8), cmp.Or(t.Sources, 10)
		err = cmp.Or(setting.Between("hurst", t.Hurst, 0.51, 0.99), setting.Between("sources", t.Sources, 1, MaxSources))
		fallthrough
	case OnOff:
		t.On, t.Off = cmp.Or(t.On, 500*time.Millisecond), cmp.Or(t.Off, 500*time.Millisecond)
		err = cmp.Or(err, setting.Between("on", t.On, time.Millisecond, time.Hour), setting.Between("off", t.Off, time.Millisecond, time.Hour))
	}
	t.Packet = cmp.Or(t.Packet, 200)
	if t.PacketCV != 0 {
		t.PacketMin = cmp.Or(t.PacketMin, stream.MinPacket)
		spread := t.PacketCV * float64(t.Packet)
		err = cmp.Or(err, setting.Between("packet_min", t.PacketMin, stream.Headers(t.Src()), t.Packet-1), setting.Between("packet_cv", t.PacketCV, 0, 3),
			setting.Require(spread*spread > float64(t.Packet-t.PacketMin), "packet_cv", "is too small for a negative binomial number; raise it, or remove it"))
	}
	return cmp.Or(err,
		setting.Between("jitter", t.Jitter, 0, time.Second),
		setting.Between("packet", t.Packet, stream.MinPacket, stream.MaxPacket),
		setting.Require(t.Rate != 0, "rate", "is missing; add, for example, rate = \"80kbit\""),
		setting.Between("rate", t.Rate, 100, 100*units.Gbit),
		setting.Require(t.Size == 0, "size", "is for TCP transfers; the size of a packet is the key packet"),
	)
}

// slowestLink returns the lowest rate on the class's way, or 0 if it has only wires.
func (t *Traffic) slowestLink() (rate units.Rate) {
	for _, port := range t.Path {
		if port.Link != nil && (rate == 0 || port.Link.Rate < rate) {
			rate = port.Link.Rate
		}
	}
	return rate
}

// validateGreedy has the source send as fast as its path can carry, unless the
// table gives both the rate to send and the rate to reserve.
func (t *Traffic) validateGreedy(s *Scenario) error {
	if t.Rate != 0 && t.Reserve != 0 {
		return nil
	}
	s.remarks.Add(t.Rate != 0, t.key("rate"), "does not limit a greedy source unless reserve is given too; alone it is what the source books")
	t.Reserve, t.Rate = cmp.Or(t.Reserve, t.Rate), t.slowestLink()
	return cmp.Or(
		setting.Require(t.Rate != 0, "source", "is greedy, but no link on its path sets a pace; give both rate and reserve"),
		setting.Require(t.Reserve != 0 || t.Admit == Unasked, "reserve", "is missing; say what the greedy source books, or set admit = \"none\""),
	)
}

func (t *Traffic) validateTrace(s *Scenario) (err error) {
	if t.Trace == "" {
		return setting.Errorf("trace", "is missing; name a capture or a CSV file, such as trace = \"call.pcap\"")
	}
	if !filepath.IsAbs(t.Trace) {
		t.Trace, err = filepath.Abs(filepath.Join(s.dir, t.Trace))
	}
	if err == nil {
		t.Packets, err = trace.Read(t.Trace, t.TraceFlow)
	}
	if err != nil {
		return setting.Errorf("trace", "%v", err)
	}
	for _, remark := range t.Packets.Remarks {
		s.remarks.Add(true, t.key("trace"), "%s", remark)
	}
	s.remarks.Add(t.Rate != 0 && t.Rate != t.Packets.Rate, t.key("rate"), "does not change the trace's own, %s; to book another, write reserve", t.Packets.Rate.Rounded())
	s.remarks.Add(t.Packet != 0 && t.Packet != stream.MaxPacket, t.key("packet"), "has no effect on a trace, which has its own sizes")
	t.Reserve, t.Rate, t.Packet = cmp.Or(t.Reserve, t.Rate), t.Packets.Rate, stream.MaxPacket
	return nil
}

func (t *Traffic) validateTCP(s *Scenario) error {
	t.Packet, t.Congestion = cmp.Or(t.Packet, stream.MaxPacket), cmp.Or(t.Congestion, Reno)
	for _, other := range s.Classes {
		if other.IsTCP() && other.From == t.From && *other.ECN != *t.ECN {
			return setting.Errorf("ecn", "differs from that of %s, but a kernel has one setting for all its TCP; send one of them from another host", other.Name)
		}
	}
	return cmp.Or(
		setting.Between("packet", t.Packet, 200, stream.MaxPacket),
		setting.Between("window", t.Window, 0, 1<<20),
		setting.Between("initial_window", t.InitialWindow, 0, 1000),
		setting.Between("size_cv", t.SizeCV, 0, 10),
		setting.Require(t.slowestLink() != 0, "source", "is %s, but no link on its path sets a pace; add one", t.Source),
		setting.Require(t.Rate == 0 || t.Admit != Unasked, "rate", "has no effect, since TCP finds its own; remove it"),
		setting.OneOf("tcp_stack", cmp.Or(t.Stack, Linux), Linux, NS2, OldNS2),
	)
}
