package scenario

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/setting"
	"github.com/loadgate/loadgate/internal/stream"
	"github.com/loadgate/loadgate/units"
)

// Admit is how a flow asks to start.
type Admit string

// The ways of asking.
const (
	ByRSVP  Admit = "rsvp"
	Unasked Admit = "none"
)

// Source is the pattern of a flow's packets.
type Source string

// The sources.
const (
	CBR    Source = "cbr"
	OnOff  Source = "onoff"
	Pareto Source = "pareto"
	Greedy Source = "greedy"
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
	Rate   units.Rate `toml:"rate"`
	Packet units.Size `toml:"packet"`
	// On and Off are the mean periods of an onoff or pareto source.
	On      time.Duration `toml:"on,omitzero"`
	Off     time.Duration `toml:"off,omitzero"`
	Hurst   float64       `toml:"hurst,omitzero"`
	Sources int           `toml:"sources,omitzero"`
	// ECN makes the host itself send ECT.
	ECN  bool   `toml:"ecn"`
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
	if t.ECN {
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
	return cmp.Or(setting.DSCP(t.DSCP), t.validateSource(), t.validateRequest(), t.validateArrivals(s.Duration))
}

func (t *Traffic) validateSource() error {
	t.Source, t.Packet = cmp.Or(t.Source, CBR), cmp.Or(t.Packet, 200)
	err := cmp.Or(
		setting.OneOf("source", t.Source, CBR, OnOff, Pareto, Greedy),
		setting.Between("packet", t.Packet, stream.MinPacket, stream.MaxPacket),
	)
	switch t.Source {
	case Greedy:
		err = cmp.Or(err, t.validateGreedy())
	case Pareto:
		t.Hurst, t.Sources = cmp.Or(t.Hurst, 0.8), cmp.Or(t.Sources, 10)
		err = cmp.Or(err, setting.Between("hurst", t.Hurst, 0.5, 0.99), setting.Between("sources", t.Sources, 1, MaxSources))
		fallthrough
	case OnOff:
		t.On, t.Off = cmp.Or(t.On, 500*time.Millisecond), cmp.Or(t.Off, 500*time.Millisecond)
		err = cmp.Or(err, setting.Between("on", t.On, time.Millisecond, time.Hour), setting.Between("off", t.Off, time.Millisecond, time.Hour))
	}
	return cmp.Or(err,
		setting.Require(t.Rate != 0, "rate", "is missing; add, for example, rate = \"80kbit\""),
		setting.Between("rate", t.Rate, 100, 100*units.Gbit),
	)
}

// validateGreedy has the source send as fast as its path can carry, unless the
// table gives both the rate to send and the rate to reserve.
func (t *Traffic) validateGreedy() error {
	if t.Rate != 0 && t.Reserve != 0 {
		return nil
	}
	t.Reserve, t.Rate = cmp.Or(t.Reserve, t.Rate), 0
	for _, port := range t.Path {
		if port.Link != nil && (t.Rate == 0 || port.Link.Rate < t.Rate) {
			t.Rate = port.Link.Rate
		}
	}
	return cmp.Or(
		setting.Require(t.Rate != 0, "source", "is greedy, but no link on its path sets a pace; give both rate and reserve"),
		setting.Require(t.Reserve != 0 || t.Admit == Unasked, "reserve", "is missing; say what the greedy source books, or set admit = \"none\""),
	)
}

func (t *Traffic) validateRequest() error {
	t.Admit, t.Reserve = cmp.Or(t.Admit, ByRSVP), cmp.Or(t.Reserve, t.Rate)
	if t.Admit != ByRSVP {
		return setting.OneOf("admit", t.Admit, ByRSVP, Unasked)
	}
	t.Burst = stream.Tspec(t.Reserve, t.Burst, t.Packet).Depth()
	return cmp.Or(
		setting.Between("reserve", t.Reserve, 100, 100*units.Gbit),
		setting.Between("burst", t.Burst, t.Packet, 10*units.GB),
	)
}

func (t *Traffic) validateArrivals(duration time.Duration) error {
	t.Arrivals, t.Holding = cmp.Or(t.Arrivals, Fixed), cmp.Or(t.Holding, Fixed)
	atOnce := int64(t.Count)
	if t.Every == 0 {
		t.Count = cmp.Or(t.Count, 1)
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
