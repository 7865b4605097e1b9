package scenario

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/testbed/internal/trace"
	"github.com/loadgate/loadgate/units"
)

// Admit is how a flow asks to start.
type Admit string

// The ways of asking.
const (
	ByRSVP  Admit = "rsvp"
	ByProbe Admit = "probe"
	ByProxy Admit = "proxy" // the first gateway or router asks, and the last answers
	Unasked Admit = "none"
)

// Spacing is a distribution of times with a given mean.
type Spacing string

// The distributions. Poisson is for arrivals, and the last two for holding times.
const (
	Fixed       Spacing = "fixed"
	Poisson     Spacing = "poisson"
	Exponential Spacing = "exponential"
	Lognormal   Spacing = "lognormal"
)

// Limits on one table of traffic.
const (
	MaxFlowsAtOnce = 50_000
	MaxSources     = 1000
)

// Traffic is a class of flows.
type Traffic struct {
	From  string `toml:"from"`
	To    string `toml:"to"`
	Admit Admit  `toml:"admit"`

	Source Source     `toml:"source"`
	Rate   units.Rate `toml:"rate,omitzero"`
	Packet units.Size `toml:"packet"`
	// With a PacketCV, sizes are PacketMin plus a negative binomial number, and Packet is their mean.
	PacketCV  float64    `toml:"packet_cv,omitzero"`
	PacketMin units.Size `toml:"packet_min,omitzero"`
	// Jitter is the most that a packet is sent late.
	Jitter time.Duration `toml:"jitter,omitzero"`
	// On and Off are the mean periods of an onoff or pareto source.
	On      time.Duration `toml:"on,omitzero"`
	Off     time.Duration `toml:"off,omitzero"`
	Hurst   float64       `toml:"hurst,omitzero"`
	Sources int           `toml:"sources,omitzero"`
	// CV is the coefficient of variation of a gamma source's gaps.
	CV float64 `toml:"cv,omitzero"`
	// Trace is the file of a trace source.
	Trace string `toml:"trace,omitempty"`
	// TraceFlow chooses among its flows; without it the largest is taken.
	TraceFlow string `toml:"trace_flow,omitempty"`
	// Size is the payload of each TCP transfer; 0 is without end. For web users it is the mean of a page.
	Size units.Size `toml:"size,omitzero"`
	// SizeCV, if set, makes it lognormal with that coefficient of variation.
	SizeCV float64 `toml:"size_cv,omitzero"`
	// Window, if set, is the most segments that TCP has under way. Only the simulator has it.
	Window int `toml:"window,omitzero"`
	// InitialWindow, if set, replaces its stack's. SACK is for reno, since the others always have it.
	InitialWindow int  `toml:"initial_window,omitzero"`
	SACK          bool `toml:"sack,omitempty"`
	// Congestion is TCP's algorithm, by the kernel's name for it.
	Congestion string `toml:"congestion,omitempty"`
	// Stack is whose constants the simulator's TCP has.
	Stack Stack `toml:"tcp_stack,omitempty"`
	// ECN makes the host itself send ECT, and ECT says which: 0, or 1 for L4S.
	ECT  *int   `toml:"ect"`
	ECN  *bool  `toml:"ecn"`
	DSCP *uint8 `toml:"dscp"`

	// Reserve and Burst are the token bucket that is asked for.
	Reserve units.Rate `toml:"reserve,omitzero"`
	Burst   units.Size `toml:"burst,omitzero"`
	// Retry, if set, is the mean time after which a refused flow asks again.
	Retry time.Duration `toml:"retry,omitzero"`
	// Idle and Refused are as in a proxy's rule.
	Idle     time.Duration `toml:"idle,omitzero"`
	Refused  proxy.Fate    `toml:"refused,omitempty"`
	Priority uint16        `toml:"priority,omitzero"`
	// Termination has the receiver itself end flows by their PCN marks.
	Termination pcn.Method `toml:"termination,omitempty"`

	Start    time.Duration `toml:"start"`
	Stop     time.Duration `toml:"stop,omitzero"`
	Count    int           `toml:"count,omitzero"`
	Every    time.Duration `toml:"every,omitzero"`
	Arrivals Spacing       `toml:"arrivals"`
	Hold     time.Duration `toml:"hold,omitzero"`
	Holding  Spacing       `toml:"holding"`
	HoldCV   float64       `toml:"hold_cv,omitzero"`

	Probe *probe.Config `toml:"probe"`

	Name  string `toml:"-"`
	Index int    `toml:"-"`
	// Path lists the ports that its packets leave by.
	Path []*Port `toml:"-"`
	// Packets is the content of Trace.
	Packets *trace.Trace `toml:"-"`
}

// firstPort begins a range that no dissector of Wireshark claims.
const firstPort = 48000

// Reserves reports whether its flows get reservations.
func (t *Traffic) Reserves() bool { return t.Admit == ByRSVP || t.Admit == ByProxy }

// Src returns the address that the class's packets come from.
func (t *Traffic) Src() netip.Addr { return t.Path[0].Addr }

// Dst returns where the class's packets go.
func (t *Traffic) Dst() netip.AddrPort {
	return netip.AddrPortFrom(t.Path[len(t.Path)-1].Peer.Addr, uint16(firstPort+t.Index))
}

// Marking returns the bits that the host puts on the class's packets.
func (t *Traffic) Marking() (dscp uint8, c ecn.Codepoint) {
	if t.DSCP != nil {
		dscp = *t.DSCP
	}
	switch l4s := t.ECT == nil && t.Congestion == "dctcp" || t.ECT != nil && *t.ECT == 1; {
	case *t.ECN && l4s:
		c = ecn.ECT1
	case *t.ECN:
		c = ecn.ECT0
	}
	return dscp, c
}

func (t *Traffic) validate(s *Scenario) error {
	if err := cmp.Or(
		checkName("", t.Name),
		setting.OneOf("from", t.From, s.Hosts...),
		setting.OneOf("to", t.To, s.Hosts...),
		setting.Require(t.From != t.To, "to", "is the sender itself; name another host"),
	); err != nil {
		return err
	}
	t.Path = s.Network.Path(t.From, t.To)
	if t.Path == nil {
		return setting.Errorf("to", "no wires or links lead from %s to %s; add some (hosts do not forward)", t.From, t.To)
	}
	if !s.Control.Classify {
		t.DSCP = cmp.Or(t.DSCP, s.Control.DSCP)
	}
	if t.Admit == ByProbe || t.Termination.ByMarks() || t.ECT != nil {
		t.ECN = cmp.Or(t.ECN, new(true))
	}
	if err := cmp.Or(setting.DSCP(t.DSCP), setting.Between("ect", *cmp.Or(t.ECT, new(int)), 0, 1), t.validateSource(s)); err != nil {
		return err
	}
	return cmp.Or(t.validateRequest(), t.validateEnds(s), t.validateProxy(s), t.validateArrivals(s.Duration))
}

func (t *Traffic) validateRequest() error {
	t.Reserve = cmp.Or(t.Reserve, t.Rate)
	if t.IsTCP() && t.Reserve == 0 {
		t.Admit = cmp.Or(t.Admit, Unasked)
	}
	t.Admit = cmp.Or(t.Admit, ByRSVP)
	if !t.Reserves() {
		return setting.OneOf("admit", t.Admit, ByRSVP, ByProxy, ByProbe, Unasked)
	}
	if t.Burst == 0 {
		t.Burst = stream.Tspec(t.Reserve, 0, t.largest()).Depth()
		if t.Packets != nil {
			t.Burst += t.Packets.Depth(max(t.Reserve, t.Packets.Rate))
		}
	}
	return cmp.Or(
		setting.Require(t.Source != Web, "admit", "must be \"none\" for web users, whose every page is another connection"),
		setting.Require(t.Reserve != 0, "reserve", "is missing; say what each flow books, or set admit = \"none\""),
		setting.Between("reserve", t.Reserve, 100, 100*units.Gbit),
		setting.Between("burst", t.Burst, t.Packet, 10*units.GB),
	)
}

// validateEnds checks what the two hosts do between themselves.
func (t *Traffic) validateEnds(s *Scenario) error {
	crossesDomain := slices.ContainsFunc(t.Path, func(p *Port) bool { return p.Core && !s.IsRouter(p.Node) }) && (s.Control.Classify || s.Control.Controls(*cmp.Or(t.DSCP, new(uint8))))
	err := cmp.Or(
		setting.Require(t.Retry == 0 || t.Retry >= time.Millisecond && t.Retry <= time.Hour, "retry", "is %v; it must be from 1ms to 1h", t.Retry),
		setting.OneOf("termination", cmp.Or(t.Termination, pcn.None), pcn.None, pcn.FirstMark, pcn.PerFlow),
		setting.Require(!t.Termination.ByMarks() || t.Admit == ByRSVP && !t.IsTCP(), "termination", "tells the sender through RSVP; set admit = \"rsvp\", with a source that uses UDP"),
		setting.Require(!t.Termination.ByMarks() || !crossesDomain, "termination", "needs the marks, which the gateways on its way clear; set control.termination instead"),
		setting.Require(t.Probe == nil || t.Admit == ByProbe, "probe", "has no effect; set admit = \"probe\""),
	)
	if t.Admit != ByProbe {
		return err
	}
	t.Probe = cmp.Or(t.Probe, &probe.Config{})
	return cmp.Or(err, setting.Within("probe", t.Probe.Validate()),
		setting.Require(!t.IsTCP(), "admit", "is \"probe\", which is for sources that use UDP"),
		setting.Require(!crossesDomain, "admit", "is \"probe\", but the gateways on its way clear the marks; set gateways = []"),
		setting.Require(t.Probe.Method != probe.FEC || t.PacketCV == 0 && t.Source != Trace, "probe.method", "is \"fec\", which needs packets of one size"),
		setting.Between("packet", t.Packet, stream.Headers(t.Src())+probe.HeaderSize, stream.MaxPacket),
	)
}

func (t *Traffic) largest() units.Size {
	if t.PacketCV > 0 {
		return stream.MaxPacket
	}
	return t.Packet
}

func (t *Traffic) validateArrivals(duration time.Duration) error {
	t.Arrivals, t.Holding = cmp.Or(t.Arrivals, Fixed), cmp.Or(t.Holding, Fixed)
	if t.Holding == Lognormal {
		t.HoldCV = cmp.Or(t.HoldCV, 2)
	}
	atOnce := int64(t.Count)
	if t.Every == 0 {
		t.Count = cmp.Or(t.Count, 1)
	} else if t.Size > 0 && t.Source == TCP {
		atOnce = 0 // transfers end by themselves
	} else if steady := int64(min(cmp.Or(t.Hold, duration), duration) / t.Every); t.Count == 0 || steady < atOnce {
		atOnce = steady
	}
	return cmp.Or(
		setting.OneOf("arrivals", t.Arrivals, Fixed, Poisson),
		setting.OneOf("holding", t.Holding, Fixed, Exponential, Lognormal),
		setting.Between("hold_cv", t.HoldCV, 0, 10),
		setting.Require(t.Arrivals == Fixed || t.Every > 0, "every", "is missing; Poisson arrivals need their mean gap, such as every = \"500ms\""),
		setting.Require(t.Holding == Fixed || t.Hold > 0, "hold", "is missing; %s holding needs its mean, such as hold = \"50s\"", t.Holding),
		setting.Between("start", t.Start, 0, MaxDuration),
		setting.Require(t.Stop == 0 || t.Stop > t.Start, "stop", "is %v; it must be after start (%v)", t.Stop, t.Start),
		setting.Require(t.Every == 0 || t.Every >= 10*time.Microsecond && t.Every <= MaxDuration, "every", "is %v; it must be from 10us to %v", t.Every, MaxDuration),
		setting.Between("hold", t.Hold, 0, MaxDuration),
		setting.Require(t.Count >= 0, "count", "is negative; give the number of flows"),
		setting.Require(atOnce <= MaxFlowsAtOnce, "", "asks for %d flows at once, and the limit is %d; lower count or hold, or raise every", atOnce, MaxFlowsAtOnce),
	)
}

// IsClassPort reports whether a class may be received on a port.
func IsClassPort(port uint16) bool { return port >= firstPort && port < firstPort+MaxTraffic }
