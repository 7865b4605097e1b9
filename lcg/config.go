package lcg

import (
	"cmp"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Config is the [control] table of a gateway's file or a scenario. Start from
// DefaultConfig.
type Config struct {
	Admission Admission `toml:"admission"`
	// Threshold is the highest estimate at which a request is admitted.
	Threshold float64  `toml:"threshold"`
	PathLoad  PathLoad `toml:"path_load"`
	// LastResort has the newest flows give way if a gauge finds a link overloaded.
	LastResort bool `toml:"last_resort"`
	// Steepness must be that of the internal nodes.
	Steepness dqm.Curve `toml:"steepness"`
	// Overbooking is the alpha of Eq. 1: the weight of what is booked but unused.
	Overbooking float64     `toml:"overbooking"`
	Excess      atbr.Excess `toml:"excess"`
	Scaling     Scaling     `toml:"scaling"`
	// Scaling aims Margin below the threshold, and multiplies a rate by MaxScale at most.
	Margin   float64 `toml:"margin"`
	MaxScale float64 `toml:"max_scale"`
	// SurgeGuard holds back requests, for SurgeWait at most, while the reports
	// do not yet show the flows admitted just before them.
	SurgeGuard bool          `toml:"surge_guard"`
	SurgeWait  time.Duration `toml:"surge_wait"`

	// CLELimit takes the threshold's place for PCN. If zero it is 0.5, or with single marking 0.05.
	CLELimit  float64   `toml:"cle_limit,omitzero"`
	Estimator Estimator `toml:"estimator"`
	// One of these may set the moving average, which otherwise has the DefaultMemory.
	Weight   *float64      `toml:"weight"`
	Memory   time.Duration `toml:"memory,omitzero"`
	HalfLife time.Duration `toml:"half_life,omitzero"`

	Termination pcn.Method `toml:"termination"`
	pcn.Pace
	TerminationOrder pcn.Order `toml:"termination_order"`
	// MaxPriority is the highest that a sender can claim.
	MaxPriority uint16 `toml:"max_priority"`
	// SupportableRatio is the U of single marking: the supportable rate over the admissible.
	SupportableRatio float64 `toml:"supportable_ratio"`

	// A report covers a peer's last Window packets, none older than MaxAge.
	Window int           `toml:"window"`
	MaxAge time.Duration `toml:"max_age"`
	// ReportEvery is the longest that a peer is left without a report.
	ReportEvery time.Duration `toml:"report_every"`
	// StaleAfter is the age from which a report admits nothing.
	StaleAfter time.Duration `toml:"stale_after"`

	// MaxFlows is how many flows may enter or leave the domain here.
	MaxFlows int `toml:"max_flows"`
	// DSCP, if set, confines load control to that class.
	DSCP *uint8 `toml:"dscp"`
	// Classify has the ingress move reserved packets into that class, and all others out of it.
	Classify   bool          `toml:"classify,omitempty"`
	Enterprise uint32        `toml:"enterprise"`
	Refresh    time.Duration `toml:"refresh"`
	// RefreshReduction is RFC 2961, with the neighbours that offer it.
	RefreshReduction bool `toml:"refresh_reduction"`

	// A daemon's file has these at its top. Guaranteed is as in an engine.Config.
	Guaranteed bool `toml:"-"`
	// AnySourcePort lets a sender with port 0 stand for all the ports of its address.
	AnySourcePort bool `toml:"-"`
}

// Admission is the figure that a gateway compares with its threshold.
type Admission string

// The admission rules.
const (
	ByLoad         Admission = "load"  // the load that load-based marks stand for (Eq. 3)
	ByMarks        Admission = "marks" // the share of packets marked (§3.2.3)
	ControlledLoad Admission = "cl"    // PCN's congestion level (RFC 6661)
	SingleMarking  Admission = "sm"    // the same from excess marks alone (RFC 6662)
	// IntServ is for scenarios, where it puts a router in place of every gateway and node.
	IntServ  Admission = "intserv"
	AdmitAll Admission = "all" // no test; flows are still policed
)

// PathLoad says how an ingress learns the load of a path.
type PathLoad string

// The ways of learning it.
const (
	// Gauge asks each link how much room it has. Where no link answers, it is Average.
	Gauge      PathLoad = "gauge"
	Average    PathLoad = "average"    // by marks, as if all hops marked alike
	Bottleneck PathLoad = "bottleneck" // by marks, as if one hop did all the marking
)

// Scaling is the rule that lets flows exceed their booking on a light path.
type Scaling string

// The rules of scaling.
const (
	NoScaling     Scaling = "off"    // every flow is held to its booked rate
	PaperScaling  Scaling = "paper"  // see atbr.PaperScale
	SteadyScaling Scaling = "steady" // see atbr.SteadyScale
)

// Estimator is a way of working out PCN's congestion level.
type Estimator string

// The estimators.
const (
	EWMA     Estimator = "ewma"     // a moving average over the packets
	Interval Estimator = "interval" // the marked share of the bytes between two reports
)

// DefaultMemory is that of Menth and Lehrieder.
const DefaultMemory = 100 * time.Millisecond

// Limits of a Config.
const (
	MostFlows       = 10_000_000
	ShortestRefresh = 10 * time.Millisecond
	LongestRefresh  = time.Hour
)

// DefaultConfig returns the default settings.
func DefaultConfig() Config {
	return Config{
		Admission: ByLoad, Threshold: 0.8, PathLoad: Gauge, LastResort: true, Steepness: dqm.DefaultCurve,
		Excess: atbr.Demote, Scaling: NoScaling, Margin: 0.05, MaxScale: 20,
		Estimator: EWMA, Termination: pcn.None, Pace: pcn.DefaultPace, TerminationOrder: pcn.AnyOrder, MaxPriority: 7, SupportableRatio: 4.0 / 3,
		SurgeGuard: true, SurgeWait: 5 * time.Second,
		Window: 1000, MaxAge: 2 * time.Second, ReportEvery: 250 * time.Millisecond, StaleAfter: 3 * time.Second,
		MaxFlows: 1 << 17, Enterprise: rsvp.ExampleEnterprise, Refresh: engine.DefaultRefresh, RefreshReduction: true,
	}
}

// Validate returns an error that names the first bad key.
func (c Config) Validate() error {
	return cmp.Or(
		setting.OneOf("admission", c.Admission, ByLoad, ByMarks, ControlledLoad, SingleMarking, IntServ, AdmitAll),
		setting.Require(c.Threshold > 0 && c.Threshold < 1, "threshold",
			"is %v; it must be above 0 and below 1, such as 0.8 (to refuse nothing, set admission = \"all\")", c.Threshold),
		setting.OneOf("path_load", c.PathLoad, Gauge, Average, Bottleneck),
		setting.Between("steepness", c.Steepness, 0, dqm.MaxCurve),
		setting.Between("overbooking", c.Overbooking, 0, 1),
		setting.OneOf("excess", c.Excess, atbr.Demote, atbr.Drop),
		setting.OneOf("scaling", c.Scaling, NoScaling, PaperScaling, SteadyScaling),
		setting.Require(c.Scaling == NoScaling || c.Admission == ByLoad || c.Admission == AdmitAll, "scaling",
			"needs an estimate of the load, which admission = %q does not give; use \"load\", or turn scaling off", c.Admission),
		setting.Require(c.Margin >= 0 && (c.Margin < c.Threshold || c.Scaling == NoScaling), "margin", "is %v; it must be from 0 to below the threshold (%v)", c.Margin, c.Threshold),
		setting.Between("max_scale", c.MaxScale, 1, atbr.MaxScale),
		setting.Between("surge_wait", c.SurgeWait, 0, time.Minute),
		c.validatePCN(),
		setting.Between("window", c.Window, 2, 1<<16),
		setting.Between("report_every", c.ReportEvery, time.Millisecond, 30*time.Second),
		setting.Require(c.MaxAge > c.ReportEvery && c.MaxAge <= time.Minute, "max_age",
			"is %v; it must be longer than report_every (%v), so that an idle path has a sample, and at most 1m", c.MaxAge, c.ReportEvery),
		setting.Require(c.StaleAfter > c.ReportEvery, "stale_after",
			"is %v; it must be longer than report_every (%v)", c.StaleAfter, c.ReportEvery),
		setting.Between("max_flows", c.MaxFlows, 1, MostFlows),
		setting.DSCP(c.DSCP),
		setting.Require(!c.Classify || !c.Controls(0), "classify", "needs a class other than 0 to move packets into; add dscp = 46, for example"),
		setting.Between("refresh", c.Refresh, ShortestRefresh, LongestRefresh),
	)
}

// Controls reports whether packets of this class are under load control.
func (c *Config) Controls(dscp uint8) bool { return c.DSCP == nil || *c.DSCP == dscp }

// gauged reports whether gauges are of use. The other rules of admission go by marks alone.
func (c *Config) gauged() bool {
	return c.PathLoad == Gauge && (c.Admission == ByLoad || c.Admission == AdmitAll && c.Termination == pcn.None && !c.UsesPCN())
}

func (c *Config) guarded() bool { return c.SurgeGuard && c.Admission != AdmitAll }

func (c *Config) validatePCN() error {
	return cmp.Or(
		setting.Between("cle_limit", c.CLELimit, 0, 0.999),
		setting.OneOf("estimator", c.Estimator, EWMA, Interval),
		setting.Between("weight", *cmp.Or(c.Weight, new(float64)), 0, 0.999999),
		setting.Between("memory", c.Memory, 0, time.Minute),
		setting.Between("half_life", c.HalfLife, 0, time.Minute),
		setting.Require(c.Weight == nil && min(c.Memory, c.HalfLife) == 0 || max(c.Memory, c.HalfLife) == 0, "memory",
			"weight, memory and half_life all set the same average; give only one"),
		setting.OneOf("termination", c.Termination, pcn.None, pcn.MeasuredRate, pcn.FirstMark, pcn.PerFlow, pcn.PerAggregate),
		setting.Require(c.Termination == pcn.None || c.admitsByPCN() || c.Admission == AdmitAll, "termination",
			"takes every CE mark as overload, which it is not to admission = %q; use \"cl\", \"sm\" or \"all\"", c.Admission),
		setting.Require(!c.Termination.ByMarks() || c.Admission != SingleMarking, "termination",
			"is %q, but single marking marks from the admissible rate on; use \"mrt\", or admission = \"cl\"", c.Termination),
		c.Pace.Validate(),
		setting.OneOf("termination_order", c.TerminationOrder, pcn.AnyOrder, pcn.LargeFirst, pcn.SmallFirst),
		setting.Between("supportable_ratio", c.SupportableRatio, 1, 100),
	)
}

func (c *Config) admitsByPCN() bool {
	return c.Admission == ControlledLoad || c.Admission == SingleMarking
}

// UsesPCN reports whether the peers exchange PCN reports. Setting the moving
// average while admitting all is a way to watch the level without acting on it.
func (c *Config) UsesPCN() bool {
	watching := c.Admission == AdmitAll && (c.Weight != nil || c.Memory+c.HalfLife > 0)
	return c.admitsByPCN() || c.Termination == pcn.MeasuredRate || watching
}

// Limit returns the highest level at which a request is admitted.
func (c *Config) Limit() float64 {
	switch c.Admission {
	case ControlledLoad:
		return cmp.Or(c.CLELimit, 0.5)
	case SingleMarking:
		return cmp.Or(c.CLELimit, 0.05) // RFC 6662 §5.1.1
	}
	return c.Threshold
}
