package nfqueue

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
)

// bridgeOf returns the bridge that a link is a port of, if it is one.
func bridgeOf(link datapath.Link) (bridge net.Interface, isPort bool) {
	if name, kind := netdev.MasterOf(link.Interface); kind == "bridge" {
		if master, err := net.InterfaceByName(name); err == nil {
			return *master, true
		}
	}
	return bridge, false
}

// portsOf lists the indexes of the links that are ports of bridges.
func portsOf(plan datapath.Plan) (ports []int) {
	for _, link := range plan.Links {
		if _, isPort := bridgeOf(link); isPort {
			ports = append(ports, link.Interface.Index)
		}
	}
	return ports
}

// checkBridgeCalls is for a kernel whose bridge family cannot queue. Its br_netfilter can show
// bridged packets to the other rules. But a packet that is routed has no port yet when they see it.
func checkBridgeCalls(plan datapath.Plan) error {
	isOff := func(name string) bool {
		on, _ := os.ReadFile("/proc/sys/net/bridge/bridge-nf-call-" + name)
		return !strings.HasPrefix(string(on), "1")
	}
	isGlobal := func(a net.Addr) bool { own, ok := a.(*net.IPNet); return ok && own.IP.IsGlobalUnicast() }
	for _, link := range plan.Links {
		bridge, isPort := bridgeOf(link)
		if !isPort {
			continue
		}
		addrs, _ := bridge.Addrs()
		cure := ""
		if routes, _ := netdev.Forwards(bridge.Name); routes && slices.ContainsFunc(addrs, isGlobal) {
			cure = "name " + bridge.Name + " instead, since it routes"
		} else if isOff("iptables") || isOff("ip6tables") {
			cure = "load br_netfilter, and set net.bridge.bridge-nf-call-iptables and -ip6tables to 1"
		}
		if cure != "" {
			return fmt.Errorf("%s is a port of the bridge %s, and the kernel lacks nft_queue for bridges; %s, or use the bpf data path", link.Interface.Name, bridge.Name, cure)
		}
	}
	return nil
}
