package scenario

import (
	"time"

	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/daemon/config"
	"github.com/loadgate/loadgate/internal/trust"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/units"
)

// Budget returns one that no host can use up. Each stands for any number of users, as it does in the simulator.
func (s *Scenario) Budget() lcg.Budget {
	return lcg.Budget{Flows: s.Control.MaxFlows, Signalling: 100 * units.Gbit, Burst: units.GB, Lifetime: trust.DefaultBudget.Lifetime}
}

// DaemonFile returns the loadgate command that a node runs and that command's
// file from a time on. The command is empty if the kernel's forwarding is all the node needs.
func (s *Scenario) DaemonFile(node *Node, datapath config.Datapath, budget lcg.Budget, now time.Duration) (command string, file []byte, err error) {
	daemon, gateway, router := config.Daemon{Datapath: datapath}, config.NewGateway(), config.NewRouter()
	gateway.Daemon, gateway.Control, gateway.Links = daemon, s.Control, config.Links{}
	router.Reservable, router.Links = s.Control.Threshold, map[string]*config.RouterLink{}
	router.Refresh, router.RefreshReduction, router.MaxFlows = s.Control.Refresh, s.Control.RefreshReduction, s.Control.MaxFlows
	gateway.Budget, router.Budget = budget, budget
	gateway.Config, router.Config = s.Proxy(node), s.Proxy(node)
	for _, port := range node.Ports {
		router.Links[port.Name] = new(config.RouterLink)
		if port.Link != nil {
			gateway.Links[port.Name], *router.Links[port.Name] = s.LinkAt(port, now), config.RouterLink{Rate: port.Link.Rate, Buffer: config.Buffer{Bytes: port.Link.Buffer.Size()}}
		}
		if port.Peer.Node.Role != Host {
			router.Trusted = append(router.Trusted, port.Name)
		}
		if port.Core {
			gateway.Core = append(gateway.Core, port.Name)
		} else {
			gateway.Edge = append(gateway.Edge, port.Name)
		}
	}
	switch {
	case s.IsRouter(node):
		file, err = tomlfile.Encode(router)
		return "router", file, err
	case node.Role == Gateway:
		file, err = tomlfile.Encode(gateway)
		return "gateway", file, err
	case len(gateway.Links) > 0:
		file, err = tomlfile.Encode(config.Node{DSCP: s.Control.DSCP, Daemon: daemon, Links: gateway.Links})
		return "node", file, err
	}
	return "", nil, nil
}

// IsRouter reports whether a node is an IntServ router, whatever its role.
func (s *Scenario) IsRouter(node *Node) bool {
	return s.Control.Admission == lcg.IntServ && node.Role != Host
}
