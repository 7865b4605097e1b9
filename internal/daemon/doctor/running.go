package doctor

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/lcg"
)

// Cures are for the refusals that an honest network can run into.
var Cures = map[trust.Reason]string{
	trust.WrongSide:  `check that edge and core are not swapped; if the routes are asymmetric and only routers are there, list the interface under "trusted"`,
	trust.NoStanding: `if the source is an RSVP router and only routers are there, list the interface under "trusted"`,
	trust.NotAPeer:   `if the source is a receiver, no egress gateway runs before it; if it is a gateway, list its interface under "core", give both the same dscp, and let ECN bits through the core`,
	trust.Unlisted:   `list the interface under "edge"`,
	trust.Translated: "leave RSVP and the reserved flows out of the NAT rules of both gateways and of the core",
	trust.OverBudget: "raise budget.flows or max_flows",
}

// GaugeCure is for a peer from which no gauge comes back.
var GaugeCure = fmt.Sprintf("let UDP to port %d through the core, with its ECN bits", gauge.Port)

// Daemon asks the daemon that has this file how it fares.
func Daemon(file config.File) []Finding {
	e := &examination{}
	status, err := control.Ask(file.Common().Socket, control.Request{Peers: true})
	if err != nil {
		if left := Leftovers(); len(left) > 0 {
			e.fault("a killed daemon has left "+strings.Join(left, ", "), `start it again, or run "loadgate clean"`)
		} else {
			e.doubt("no daemon answers, so its peers have not been checked", "start it, and ask again as root")
		}
		return e.findings
	}
	gateway, _ := file.(*config.Gateway)
	for _, p := range status.Peers {
		switch {
		case p.Stale:
			e.fault(fmt.Sprintf("no reports come from %v, so it gets no new flows", p.Addr),
				`run a gateway there that has this side as "core" and the same enterprise and dscp, and let IP protocol 46 through with its ECN bits`)
		case p.GaugesUnanswered:
			e.fault(fmt.Sprintf("no gauge comes back from %v, so requests are not judged by their size", p.Addr), GaugeCure)
		case p.Room == nil && p.Reservations > 0 && gateway != nil && gateway.Control.PathLoad == lcg.Gauge && gateway.Control.Admission == lcg.ByLoad:
			e.fault(fmt.Sprintf("no link on the way to %v fills in gauges, so requests are not judged by their size", p.Addr),
				`run a node with aqm = "lbm" on each link that can fill`)
		}
	}
	if g := status.Gateway; g != nil && g.Unseen+g.Exceeding+g.Uncounted > 0 {
		e.doubt(fmt.Sprintf("reservations seem not to protect their flows (count: %d)", g.Unseen+g.Exceeding+g.Uncounted), `"loadgate show sessions" names them, with the likely causes`)
	}
	for _, reason := range slices.Sorted(maps.Keys(Cures)) {
		if n := status.Refused[reason]; n > 0 {
			e.doubt(fmt.Sprintf("RSVP has been refused as %s (count: %d); the log names the sources", reason, n), Cures[reason])
		}
	}
	if t := status.Transport; t != nil && t.Unsigned+t.WrongKey > 0 {
		e.doubt(fmt.Sprintf("RSVP has come without the right key (count: %d)", t.Unsigned+t.WrongKey), "give the neighbours the same file of keys")
	}
	return e.findings
}
