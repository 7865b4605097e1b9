package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/bpf"
	"github.com/loadgate/loadgate/internal/datapath/htb"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/datapath/nfqueue"
)

func openDatapath(choice config.Datapath, plan datapath.Plan) (datapath.Path, config.Datapath, error) {
	if choice == config.Divert {
		return nil, choice, setting.Errorf("datapath", "is \"divert\", which is for FreeBSD; use \"auto\"")
	}
	if choice != config.NFQueue {
		path, err := bpf.Open(plan)
		if choice == config.BPF || !errors.Is(err, bpf.ErrUnavailable) {
			return path, config.BPF, err
		}
		plan.Log.Info("falling back to nfqueue", "reason", err)
	}
	if err := bpf.Sweep(); err != nil {
		return nil, config.NFQueue, err
	}
	path, err := nfqueue.Open(plan)
	return path, config.NFQueue, err
}

var openHTB, findInherited = htb.Open, bpf.Inherited

// inspect warns of what would spoil the figures.
func inspect(iface net.Interface, log *slog.Logger) {
	if iface.Flags&net.FlagUp == 0 {
		log.Warn("an interface is down", "interface", iface.Name, "fix", "ip link set "+iface.Name+" up")
	}
	if netdev.Merges(iface.Name) {
		log.Warn("an interface merges packets, which are then policed and marked in bursts", "interface", iface.Name, "fix", "ethtool -K "+iface.Name+" gro off lro off")
	}
}

// checkForwarding matters more than it seems: the kernel hands over a Path in
// transit only if it would have forwarded it.
func checkForwarding(interfaces []net.Interface) error {
	for _, iface := range interfaces {
		if on, err := netdev.Forwards(iface.Name); err == nil && !on {
			return fmt.Errorf("IP forwarding is off on %s; turn it on with \"sysctl -w net.ipv4.ip_forward=1\"", iface.Name)
		}
	}
	return nil
}
