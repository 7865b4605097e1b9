package daemon

import (
	"net"
	"net/netip"
	"slices"

	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/daemon/doctor"
	"github.com/loadgate/loadgate/internal/daemon/policy"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// rules returns what the trust boundary is to go by, on these interfaces.
func (d *daemon) rules(c config.RSVP, served []net.Interface) trust.Rules {
	d.budget, d.policy, d.refused = c.Budget, &policy.Gate{}, map[trust.Reason]uint64{}
	for _, reason := range trust.Reasons {
		d.refused[reason] = 0
	}
	trusted := slices.DeleteFunc(slices.Clone(served), func(iface net.Interface) bool { return !slices.Contains(c.Trusted, iface.Name) })
	allows := func(flow rsvp.Flow) bool {
		if flow.Src.Port() == 0 && flow.Dst.Port() != 0 && !c.AnySourcePort {
			d.log.Warn("a sender has port 0, so its reservation will match no packet", "flow", flow.String(), "fix", "set any_source_port = true")
		}
		return d.policy.Allows(flow)
	}
	return trust.Rules{Trusted: indexes(trusted), Budget: &d.budget, Allows: allows, Refused: d.noteRefusal}
}

// policyBefore puts the daemon's policy in front of a role's own admission.
func (d *daemon) policyBefore(next engine.Admission) engine.Admission {
	d.policy.Next = next
	return d.policy
}

func (d *daemon) noteRefusal(r trust.Refusal) {
	d.refused[r.Reason]++
	details := []any{"type", r.Type}
	if fix := doctor.Cures[r.Reason]; fix != "" {
		details = append(details, "fix", fix)
	}
	d.logDrop(string(r.Reason), r.Source, r.Interface, details...)
}

// logDrop gives each reason a message of its own, and so its own share of the log.
func (d *daemon) logDrop(reason string, source netip.Addr, iface int, details ...any) {
	d.log.Warn("dropped RSVP: "+reason, append([]any{"source", source, "interface", d.conn.InterfaceName(iface)}, details...)...)
}

// standing lists each reservation once.
func (d *daemon) standing() (all []engine.Reservation) {
	for f := range d.flows() {
		if r := f.Reservation; r != nil && r.Flows[0] == f.Flow {
			all = append(all, *r)
		}
	}
	return all
}
