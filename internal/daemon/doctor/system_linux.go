package doctor

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/jsimonetti/rtnetlink/v2"

	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/datapath/bpf"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/datapath/nfqueue"
)

// Forwarding matters more than it seems: the kernel hands over a Path in
// transit only if it would have forwarded it.
func Forwarding(interfaces []net.Interface) error {
	for _, iface := range interfaces {
		if on, err := netdev.Forwards(iface.Name); err == nil && !on {
			return fmt.Errorf("IP forwarding is off on %s; turn it on with \"sysctl -w net.ipv4.ip_forward=1\"", iface.Name)
		}
	}
	return nil
}

// Port fails for a port of a bridge or a bond. IP sees only the master, and so do routes and netfilter.
func Port(iface net.Interface) error {
	if master, kind := netdev.MasterOf(iface); master != "" {
		return fmt.Errorf("%s is a port of the %s %s; name %[3]s instead", iface.Name, kind, master)
	}
	return nil
}

func (e *examination) checkSystem() {
	routed := slices.Concat(e.edge, e.core)
	if e.Datapath == config.NFQueue {
		routed = e.all
	}
	for _, iface := range routed {
		if err := Port(iface); err != nil {
			problem, cure, _ := strings.Cut(err.Error(), "; ")
			e.fault(problem, cure)
		}
	}
	for _, iface := range e.all {
		if netdev.Merges(iface.Name) {
			e.doubt(iface.Name+" merges packets, which are then policed and marked in bursts", "ethtool -K "+iface.Name+" gro off lro off")
		}
	}
	for _, iface := range e.limited {
		if kind := netdev.ForeignQdisc(iface); kind != "" && !e.ReplaceQdisc {
			e.fault(fmt.Sprintf("%s has a %s qdisc that loadgate did not make", iface.Name, kind), "tc qdisc del dev "+iface.Name+" root, or set replace_qdisc = true")
		}
	}
	on, err := os.ReadFile("/proc/sys/net/ipv6/conf/all/forwarding")
	if err == nil && strings.HasPrefix(string(on), "0") && slices.ContainsFunc(e.all, func(iface net.Interface) bool { return hasGlobal(iface, netip.Addr.Is6) }) {
		e.doubt("IPv6 forwarding is off, so no IPv6 flow gets through", "sysctl -w net.ipv6.conf.all.forwarding=1")
	}
	e.checkRoutes()
	e.checkFirewall()
}

func (e *examination) checkRoutes() {
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return
	}
	defer conn.Close()
	routes, err := conn.Route.List()
	for _, core := range e.core {
		leadsOn := func(r rtnetlink.RouteMessage) bool {
			a := r.Attributes
			return int(a.OutIface) == core.Index && (a.Gateway != nil || a.Via != nil || core.Flags&net.FlagPointToPoint != 0) ||
				slices.ContainsFunc(a.Multipath, func(hop rtnetlink.NextHop) bool { return int(hop.Hop.IfIndex) == core.Index })
		}
		if err == nil && !slices.ContainsFunc(routes, leadsOn) {
			e.doubt("no route leads to a next hop on the core interface "+core.Name, "add routes to the other gateways' hosts, or check that edge and core are not swapped")
		}
	}
}

// Leftovers names all that is loadgate's in the kernel, in this network namespace.
func Leftovers() []string {
	return slices.Concat(bpf.Leftovers(), nfqueue.Leftovers(), netdev.Leftovers())
}

// Clean removes what a killed daemon has left, and names it.
func Clean() (removed []string, err error) {
	running := errors.New("a daemon is running in this network namespace; it removes its own parts when it is stopped")
	// One of an earlier release answers, but makes no claim that this one sees.
	if _, err := control.Ask("", control.Request{}); err == nil {
		return nil, running
	}
	claim, err := control.ClaimNamespace()
	if errors.Is(err, control.ErrTaken) {
		return nil, running
	}
	if err != nil {
		return nil, err
	}
	defer claim.Close()
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	if _, err := readChains(); errors.Is(err, os.ErrPermission) || bpf.CheckVisible(all) != nil {
		return nil, errors.New("only root can see and remove what a daemon has left")
	}
	return Leftovers(), errors.Join(bpf.Sweep(), nfqueue.Sweep(), netdev.Sweep())
}
