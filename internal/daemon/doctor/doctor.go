// Package doctor finds what keeps a machine from protecting flows. It changes nothing, but for Clean.
package doctor

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"

	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/gauge"
)

// Finding is something that is wrong, or may be.
type Finding struct {
	// Certain is false if it depends on what the doctor cannot know.
	Certain bool   `json:"certain"`
	Problem string `json:"problem"`
	Cure    string `json:"cure"`
}

func (f Finding) Error() string { return f.Problem + "; " + f.Cure }

// examination is of one machine, for one file.
type examination struct {
	config.Daemon
	// edge has a router's links, and limited those that have a rate. all has each once.
	edge, core, limited, all []net.Interface
	findings                 []Finding
}

func (e *examination) fault(problem, cure string) {
	e.findings = append(e.findings, Finding{true, problem, cure})
}

func (e *examination) doubt(problem, cure string) {
	e.findings = append(e.findings, Finding{false, problem, cure})
}

// signals reports whether the daemon speaks RSVP, and so routes.
func (e *examination) signals() bool { return len(e.edge) > 0 }

func (e *examination) uses(name string) bool {
	return slices.ContainsFunc(e.all, func(iface net.Interface) bool { return iface.Name == name })
}

// Machine examines the interfaces, routes and firewall that a daemon with this file would work with.
func Machine(file config.File) []Finding {
	e := &examination{Daemon: file.Common()}
	switch c := file.(type) {
	case *config.Gateway:
		e.edge, e.core, e.limited = e.find(c.Edge...), e.find(c.Core...), e.find(slices.Sorted(maps.Keys(c.Links))...)
	case *config.Node:
		e.limited = e.find(slices.Sorted(maps.Keys(c.Links))...)
	case *config.Router:
		e.edge = e.find(slices.Sorted(maps.Keys(c.Links))...)
		e.limited = slices.DeleteFunc(slices.Clone(e.edge), func(iface net.Interface) bool { return c.Links[iface.Name].Rate == 0 || c.Scheduler != config.HTB })
	}
	e.checkStates()
	e.checkMTUs()
	e.checkUnlisted()
	if off, found := Forwarding(e.all); found {
		off.Certain = e.signals() // a node may be a bridge, or limit a host's own traffic
		e.findings = append(e.findings, off)
	}
	e.checkSystem()
	return e.findings
}

func (e *examination) find(names ...string) (found []net.Interface) {
	for _, name := range names {
		iface, err := net.InterfaceByName(name)
		if err != nil {
			e.fault(fmt.Sprintf("this machine has no interface %q", name), `use a name that "ip link" or ifconfig shows`)
			continue
		}
		found = append(found, *iface)
		if !e.uses(name) {
			e.all = append(e.all, *iface)
		}
	}
	return found
}

// hasGlobal reports whether an interface has a global address of that kind.
func hasGlobal(iface net.Interface, wanted func(netip.Addr) bool) bool {
	addrs, _ := iface.Addrs()
	return slices.ContainsFunc(addrs, func(a net.Addr) bool {
		prefix, _ := netip.ParsePrefix(a.String())
		return prefix.Addr().IsGlobalUnicast() && wanted(prefix.Addr())
	})
}

func (e *examination) checkStates() {
	for _, iface := range e.all {
		switch {
		case iface.Flags&net.FlagUp == 0:
			e.fault(iface.Name+" is down", "ip link set "+iface.Name+" up, or on FreeBSD ifconfig "+iface.Name+" up")
		case iface.Flags&net.FlagRunning == 0:
			e.fault(iface.Name+" has no carrier", "check its cable, and the other end")
		}
	}
}

func (e *examination) checkMTUs() {
	for _, core := range e.core {
		if i := slices.IndexFunc(e.edge, func(edge net.Interface) bool { return edge.MTU > core.MTU }); i >= 0 {
			e.doubt(fmt.Sprintf("%s takes packets of %d bytes and %s only of %d; of fragmented datagrams, a reservation covers only those of UDP", e.edge[i].Name, e.edge[i].MTU, core.Name, core.MTU),
				fmt.Sprintf("have the hosts send %d bytes at most, or raise the core's MTU", core.MTU))
		}
	}
}

func (e *examination) checkUnlisted() {
	all, _ := net.Interfaces()
	for _, iface := range all {
		if len(e.core) > 0 && !e.uses(iface.Name) && iface.Flags&net.FlagLoopback == 0 && hasGlobal(iface, netip.Addr.IsValid) {
			e.doubt(iface.Name+" is neither edge nor core, so hosts behind it cannot reserve", `if they should, list it under "edge"`)
		}
	}
}

const swappedCure = "add routes to the other gateways' hosts, or check that edge and core are not swapped"

var rsvpCure = fmt.Sprintf("accept IP protocol 46, and UDP to the ports 1698 and %d", gauge.Port)

// natFinding is certain of a rule that names one of the file's interfaces.
func natFinding(rule string, certain bool) Finding {
	return Finding{certain, rule + " does NAT, and a flow whose addresses change between the gateways cannot be protected", "leave RSVP and the reserved flows out of that rule"}
}
