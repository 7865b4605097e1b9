package doctor

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/base/rtsock"
	"github.com/loadgate/loadgate/internal/datapath/divert"
	"github.com/loadgate/loadgate/internal/datapath/divert/ipfw"
)

func is(name string, value uint32) bool {
	found, err := unix.SysctlUint32(name)
	return err == nil && found == value
}

func isLoaded(module string) bool {
	name, _ := unix.BytePtrFromString(module)
	_, _, errno := unix.Syscall(unix.SYS_MODFIND, uintptr(unsafe.Pointer(name)), 0, 0)
	return errno == 0
}

// Forwarding finds what keeps the kernel from handing over a Path in transit.
func Forwarding([]net.Interface) (off Finding, found bool) {
	switch {
	case is("net.inet.ip.forwarding", 0):
		return Finding{true, "IP forwarding is off", `turn it on with "sysctl net.inet.ip.forwarding=1"`}, true
	case !is("net.inet.ip.process_options", 1):
		return Finding{true, "IP options are not processed, so Paths would pass untested", "sysctl net.inet.ip.process_options=1"}, true
	case isLoaded("ip_mroute"):
		return Finding{true, "ip_mroute is loaded, and swallows RSVP", "kldunload ip_mroute"}, true
	}
	return off, false
}

func ifconfig(args ...string) string {
	text, _ := exec.Command("/sbin/ifconfig", args...).Output() // with none, nothing is found
	return string(text)
}

// Port finds a member of a bridge or a lagg. IP sees only that, and so do routes.
func Port(iface net.Interface) (port Finding, found bool) {
	master := masterIn(ifconfig(), iface.Name)
	return Finding{true, iface.Name + " is a port of " + master, "name " + master + " instead"}, master != ""
}

func (e *examination) checkSystem() {
	for _, iface := range e.all {
		if port, found := Port(iface); found {
			e.findings = append(e.findings, port)
		}
		settings := ifconfig(iface.Name)
		if strings.Contains(settings, ",LRO") {
			e.doubt(iface.Name+" merges packets, which a router must not", "ifconfig "+iface.Name+" -lro")
		}
		if strings.HasPrefix(iface.Name, "vtnet") && strings.Contains(settings, "<RXCSUM") {
			e.doubt(iface.Name+" takes packets whose checksums are not finished, and FreeBSD forwards them so", "ifconfig "+iface.Name+" -rxcsum -txcsum -tso")
		}
	}
	hasIPv6 := slices.ContainsFunc(e.all, func(iface net.Interface) bool { return hasGlobal(iface, netip.Addr.Is6) })
	if hasIPv6 && is("net.inet6.ip6.forwarding", 0) {
		e.doubt("IPv6 forwarding is off, so no IPv6 flow gets through", "sysctl net.inet6.ip6.forwarding=1")
	}
	if hasIPv6 && is("net.inet6.ip6.fw.deny_unknown_exthdrs", 1) {
		e.doubt("ipfw drops all RSVP over IPv6, as a header that it does not know", "sysctl net.inet6.ip6.fw.deny_unknown_exthdrs=0")
	}
	for _, core := range e.core {
		if !slices.ContainsFunc(rtsock.Routes(), func(r rtsock.Route) bool { return r.Interface == core.Index }) {
			e.doubt("no route leads to a next hop on the core interface "+core.Name, swappedCure)
		}
	}
	if len(e.core) > 0 && is("net.inet.tcp.ecn.enable", 1) {
		e.doubt("this machine's own TCP asks for ECN, and so counts as reserved in the domain", "sysctl net.inet.tcp.ecn.enable=0")
	}
	if isRouter := e.signals() && len(e.core) == 0; !isRouter {
		e.checkDivert()
	} else if hasIPv6 {
		e.doubt("on FreeBSD a router sees no Path of IPv6, so those flows pass untested", "use IPv4, or Linux")
	}
	if isLoaded("pf") {
		e.doubt("the rules of pf have not been checked", "see that they translate no address, and pass IP protocol 46 with allow-opts")
	}
}

func (e *examination) checkDivert() {
	if !isLoaded("ipfw") || !isLoaded("ipdivert") {
		e.fault("ipfw or ipdivert is not loaded", divert.Loading)
		return
	}
	if is("net.inet.ip.fw.enable", 0) {
		e.fault("ipfw is turned off", `check that its rules let you in, and then run "sysctl net.inet.ip.fw.enable=1"`)
	}
	rules, err := ipfw.Firewall(ipfw.Run).Rules()
	if err != nil {
		e.doubt("the firewall has not been checked", "ask again as root")
	}
	all, _ := net.Interfaces()
	e.checkIPFW(rules, all)
}

// Leftovers names what is loadgate's in the kernel, in this jail.
func Leftovers() []string {
	if rules, _ := ipfw.Firewall(ipfw.Run).Rules(); len(ipfw.Own(rules)) > 0 {
		return []string{"the ipfw rules"}
	}
	return nil
}

// Clean removes what a killed daemon has left, and names it.
func Clean() (removed []string, err error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("only root can see and remove what a daemon has left")
	}
	claim, err := divert.Bind()
	if errors.Is(err, divert.ErrTaken) {
		return nil, errors.New("a daemon is running here; it removes its own parts when it is stopped")
	}
	if err == nil { // without ipdivert, no daemon can be
		defer claim.Close()
	}
	removed = Leftovers()
	ipfw.Firewall(ipfw.Run).Sweep()
	return removed, nil
}
