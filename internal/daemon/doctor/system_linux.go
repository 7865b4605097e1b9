package doctor

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/datapath/bpf"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/datapath/nfqueue"
)

// Forwarding matters more than it seems: the kernel hands over a Path in
// transit only if it would have forwarded it.
func Forwarding(interfaces []net.Interface) (off Finding, found bool) {
	for _, iface := range interfaces {
		if on, err := netdev.Forwards(iface.Name); err == nil && !on {
			return Finding{true, "IP forwarding is off on " + iface.Name, `turn it on with "sysctl -w net.ipv4.ip_forward=1"`}, true
		}
	}
	return off, false
}

// Port finds a port of a bridge or a bond. IP sees only the master, and so do routes.
func Port(iface net.Interface) (port Finding, found bool) {
	master, kind := netdev.MasterOf(iface)
	return Finding{true, fmt.Sprintf("%s is a port of the %s %s", iface.Name, kind, master), "name " + master + " instead"}, master != ""
}

// QueuedPort finds a port that nfqueue cannot limit. It can a bridge's, but would then treat a gateway's packets twice.
func QueuedPort(iface net.Interface, atGateway bool) (port Finding, found bool) {
	port, found = Port(iface)
	port.Cure += ", or use the bpf data path, which can limit any port"
	_, kind := netdev.MasterOf(iface)
	return port, found && (kind != "bridge" || atGateway)
}

func (e *examination) checkSystem() {
	for _, iface := range e.all {
		port, found := Port(iface)
		if !slices.ContainsFunc(slices.Concat(e.edge, e.core), func(routed net.Interface) bool { return routed.Index == iface.Index }) {
			port, found = QueuedPort(iface, len(e.core) > 0)
			found = found && e.Datapath == config.NFQueue
		}
		if found {
			e.findings = append(e.findings, port)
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
