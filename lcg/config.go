package lcg

import (
	"cmp"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/setting"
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
	// Steepness must be that of the internal nodes.
	Steepness dqm.Curve `toml:"steepness"`
	// Overbooking is the alpha of Eq. 1: the weight of what is booked but unused.
	Overbooking float64     `toml:"overbooking"`
	Excess      atbr.Excess `toml:"excess"`
	Scaling     Scaling     `toml:"scaling"`
	// SurgeGuard holds back requests, for SurgeWait at most, while the reports
	// do not yet show the flows admitted just before them.
	SurgeGuard  bool          `toml:"surge_guard"`
	SurgeWait   time.Duration `toml:"surge_wait"`
	Termination Termination   `toml:"termination"`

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
	DSCP       *uint8        `toml:"dscp"`
	Enterprise uint32        `toml:"enterprise"`
	Refresh    time.Duration `toml:"refresh"`
	// RefreshReduction is RFC 2961, with the neighbours that offer it.
	RefreshReduction bool `toml:"refresh_reduction"`
}

// Admission is the figure that a gateway compares with its threshold.
type Admission string

// The admission rules.
const (
	ByLoad  Admission = "load"  // the load that load-based marks stand for (Eq. 3)
	ByMarks Admission = "marks" // the share of packets marked (§3.2.3)
	// IntServ is for scenarios, where it puts a router in place of every gateway and node.
	IntServ  Admission = "intserv"
	AdmitAll Admission = "all" // no test; flows are still policed
)

// PathLoad says how the marks of a path are shared out among its hops.
type PathLoad string

// The readings of a path's marks.
const (
	Average    PathLoad = "average"    // as if all hops marked alike
	Bottleneck PathLoad = "bottleneck" // as if one hop did all the marking
)

// Scaling is the rule that lets flows exceed their booking on a light path.
type Scaling string

// NoScaling holds every flow to its booked rate.
const NoScaling Scaling = "off"

// Termination is the rule for ending flows that have been admitted.
type Termination string

// NoTermination never ends a flow.
const NoTermination Termination = "none"

// Limits of a Config.
const (
	MostFlows       = 10_000_000
	ShortestRefresh = 10 * time.Millisecond
	LongestRefresh  = time.Hour
)

// DefaultConfig returns the default settings.
func DefaultConfig() Config {
	return Config{
		Admission: ByLoad, Threshold: 0.8, PathLoad: Average, Steepness: dqm.DefaultCurve,
		Excess: atbr.Demote, Scaling: NoScaling, Termination: NoTermination,
		SurgeGuard: true, SurgeWait: 5 * time.Second,
		Window: 1000, MaxAge: 2 * time.Second, ReportEvery: 250 * time.Millisecond, StaleAfter: 3 * time.Second,
		MaxFlows: 1 << 17, Enterprise: rsvp.ExampleEnterprise, Refresh: engine.DefaultRefresh, RefreshReduction: true,
	}
}

// Validate returns an error that names the first bad key.
func (c Config) Validate() error {
	return cmp.Or(
		setting.OneOf("admission", c.Admission, ByLoad, ByMarks, IntServ, AdmitAll),
		setting.Require(c.Threshold > 0 && c.Threshold < 1, "threshold",
			"is %v; it must be above 0 and below 1, such as 0.8 (to refuse nothing, set admission = \"all\")", c.Threshold),
		setting.OneOf("path_load", c.PathLoad, Average, Bottleneck),
		setting.Between("steepness", c.Steepness, 0, dqm.MaxCurve),
		setting.Between("overbooking", c.Overbooking, 0, 1),
		setting.OneOf("excess", c.Excess, atbr.Demote, atbr.Drop),
		setting.OneOf("scaling", c.Scaling, NoScaling),
		setting.Between("surge_wait", c.SurgeWait, 0, time.Minute),
		setting.OneOf("termination", c.Termination, NoTermination),
		setting.Between("window", c.Window, 2, 1<<16),
		setting.Between("report_every", c.ReportEvery, time.Millisecond, 30*time.Second),
		setting.Require(c.MaxAge > c.ReportEvery && c.MaxAge <= time.Minute, "max_age",
			"is %v; it must be longer than report_every (%v), so that an idle path has a sample, and at most 1m", c.MaxAge, c.ReportEvery),
		setting.Require(c.StaleAfter > c.ReportEvery, "stale_after",
			"is %v; it must be longer than report_every (%v)", c.StaleAfter, c.ReportEvery),
		setting.Between("max_flows", c.MaxFlows, 1, MostFlows),
		setting.DSCP(c.DSCP),
		setting.Between("refresh", c.Refresh, ShortestRefresh, LongestRefresh),
	)
}

// Controls reports whether packets of this class are under load control.
func (c *Config) Controls(dscp uint8) bool { return c.DSCP == nil || *c.DSCP == dscp }

func (c *Config) guarded() bool { return c.SurgeGuard && c.Admission != AdmitAll }
