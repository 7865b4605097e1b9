package config

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/units"
)

// Scheduler names what gives a router's flows their rates.
type Scheduler string

// The schedulers.
const (
	HTB         Scheduler = "htb"
	NoScheduler Scheduler = "none" // admission only
)

// Router is the file of an IntServ router. Start from NewRouter.
type Router struct {
	Scheduler Scheduler `toml:"scheduler"`
	// Reservable is the share of each link's rate that may be booked.
	Reservable       float64       `toml:"reservable"`
	MaxFlows         int           `toml:"max_flows"`
	Refresh          time.Duration `toml:"refresh"`
	RefreshReduction bool          `toml:"refresh_reduction"`
	Daemon
	RSVP
	Links map[string]*RouterLink `toml:"link"`
}

// RouterLink is an interface that a router speaks RSVP on. One with no rate is taken to be ample.
type RouterLink struct {
	Rate   units.Rate `toml:"rate,omitzero"`
	Buffer Buffer     `toml:"buffer,omitempty"`
}

// Shape returns the link's rate and the size of its queues.
func (l *RouterLink) Shape() aqm.Link { return aqm.Link{Rate: l.Rate, Buffer: l.Buffer.Size()} }

// NewRouter returns the defaults.
func NewRouter() *Router {
	c := lcg.DefaultConfig()
	return &Router{Scheduler: HTB, Reservable: 0.95, MaxFlows: c.MaxFlows, Refresh: c.Refresh, RefreshReduction: true, RSVP: defaultRSVP}
}

// Validate checks the file, and writes out every default.
func (r *Router) Validate() error {
	err := cmp.Or(
		setting.Require(len(r.Links) > 0, "link", "is missing; add a table such as [link.eth1] for each interface to speak RSVP on"),
		setting.OneOf("scheduler", r.Scheduler, HTB, NoScheduler),
		setting.Between("reservable", r.Reservable, 0.001, 100),
		setting.Between("max_flows", r.MaxFlows, 1, lcg.MostFlows),
		setting.Between("refresh", r.Refresh, lcg.ShortestRefresh, lcg.LongestRefresh),
		r.Daemon.validate(), r.RSVP.validate(slices.Sorted(maps.Keys(r.Links))),
	)
	for _, name := range slices.Sorted(maps.Keys(r.Links)) {
		if l := r.Links[name]; l.Rate != 0 {
			shaped := Link{Rate: l.Rate, Buffer: l.Buffer}
			err = cmp.Or(err, setting.Within("link."+name, shaped.Validate()),
				setting.Require(l.Buffer.Packets == 0, "link."+name+".buffer", "counts packets, but a router's queues count bytes; give it in bytes or as a time"))
			l.Buffer = shaped.Buffer
		}
		err = cmp.Or(err, checkInterface("link."+name, name))
	}
	for _, name := range slices.Sorted(maps.Keys(r.Rules)) {
		err = cmp.Or(err, setting.Require(r.Rules[name].Refused != proxy.Drop || r.Scheduler == HTB, "proxy."+name+".refused",
			"is \"drop\", which takes a scheduler; set scheduler = \"htb\""))
	}
	return err
}

// Interfaces implements File.
func (r *Router) Interfaces() []string { return slices.Sorted(maps.Keys(r.Links)) }
