package daemon

import (
	"fmt"
	"net"

	"github.com/loadgate/loadgate/internal/config"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/nfqueue"
	"github.com/loadgate/loadgate/internal/netdev"
)

func openDatapath(_ config.Datapath, plan datapath.Plan) (datapath.Path, config.Datapath, error) {
	path, err := nfqueue.Open(plan)
	return path, config.NFQueue, err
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
