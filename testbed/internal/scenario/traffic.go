package scenario

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/setting"
	"github.com/loadgate/loadgate/internal/stream"
	"github.com/loadgate/loadgate/testbed/internal/trace"
	"github.com/loadgate/loadgate/units"
)

// Admit is how a flow asks to start.
type Admit string

// The ways of asking.
const (
	ByRSVP  Admit = "rsvp"
	Unasked Admit = "none"
)

// Spacing is a distribution of times with a given mean.
type Spacing string

// The distributions. Poisson is for arrivals and Exponential for holding times.
const (
	Fixed       Spacing = "fixed"
	Poisson     Spacing = "poisson"
	Exponential Spacing = "exponential"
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
	// On and Off are the mean periods of an onoff or pareto source.
	On      time.Duration `toml:"on,omitzero"`
	Off     time.Duration `toml:"off,omitzero"`
	Hurst   float64       `toml:"hurst,omitzero"`
	Sources int           `toml:"sources,omitzero"`
	// CV is the coefficient of variation of a gamma source's gaps.
	CV float64 `toml:"cv,omitzero"`
	// Trace is the file of a trace source.
	Trace string `toml:"trace,omitempty"`
	// Size is the payload of each TCP transfer; 0 is without end.
	Size units.Size `toml:"size,omitzero"`
	// Congestion is TCP's algorithm, by the kernel's name for it.
	Congestion string `toml:"congestion,omitempty"`
	// ECN makes the host itself send ECT.
	ECN  *bool  `toml:"ecn"`
	DSCP *uint8 `toml:"dscp"`

	// Reserve and Burst are the token bucket that is asked for.
	Reserve units.Rate `toml:"reserve,omitzero"`
	Burst   units.Size `toml:"burst,omitzero"`

	Start    time.Duration `toml:"start"`
	Stop     time.Duration `toml:"stop,omitzero"`
	Count    int           `toml:"count,omitzero"`
	Every    time.Duration `toml:"every,omitzero"`
	Arrivals Spacing       `toml:"arrivals"`
	Hold     time.Duration `toml:"hold,omitzero"`
	Holding  Spacing       `toml:"holding"`

	Name  string `toml:"-"`
	Index int    `toml:"-"`
	// Path lists the ports that its packets leave by.
	Path []*Port `toml:"-"`
	// Packets is the content of Trace.
	Packets *trace.Trace `toml:"-"`
}

// firstPort begins a range that no dissector of Wireshark claims.
const firstPort = 48000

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
	if *t.ECN {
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
	if t.Path = s.Network.Path(t.From, t.To); t.Path == nil {
		return setting.Errorf("to", "no wires or links lead from %s to %s; add some (hosts do not forward)", t.From, t.To)
	}
	t.DSCP = cmp.Or(t.DSCP, s.Control.DSCP)
	if err := cmp.Or(setting.DSCP(t.DSCP), t.validateSource(s)); err != nil {
		return err
	}
	return cmp.Or(t.validateRequest(), t.validateArrivals(s.Duration))
}

func (t *Traffic) validateRequest() error {
	t.Reserve = cmp.Or(t.Reserve, t.Rate)
	if t.IsTCP() && t.Reserve == 0 {
		t.Admit = cmp.Or(t.Admit, Unasked)
	}
	t.Admit = cmp.Or(t.Admit, ByRSVP)
	if t.Admit != ByRSVP {
		return setting.OneOf("admit", t.Admit, ByRSVP, Unasked)
	}
	if t.Burst == 0 {
		t.Burst = stream.Tspec(t.Reserve, 0, t.Packet).Depth()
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

func (t *Traffic) validateArrivals(duration time.Duration) error {
	t.Arrivals, t.Holding = cmp.Or(t.Arrivals, Fixed), cmp.Or(t.Holding, Fixed)
	atOnce := int64(t.Count)
	if t.Every == 0 {
		t.Count = cmp.Or(t.Count, 1)
	} else if t.Size > 0 {
		atOnce = 0 // transfers end by themselves
	} else if steady := int64(min(cmp.Or(t.Hold, duration), duration) / t.Every); t.Count == 0 || steady < atOnce {
		atOnce = steady
	}
	return cmp.Or(
		setting.OneOf("arrivals", t.Arrivals, Fixed, Poisson),
		setting.OneOf("holding", t.Holding, Fixed, Exponential),
		setting.Require(t.Arrivals == Fixed || t.Every > 0, "every", "is missing; Poisson arrivals need their mean gap, such as every = \"500ms\""),
		setting.Require(t.Holding == Fixed || t.Hold > 0, "hold", "is missing; exponential holding needs its mean, such as hold = \"50s\""),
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
