package scenario

import (
	"github.com/loadgate/loadgate/internal/config"
	"github.com/loadgate/loadgate/internal/tomlfile"
)

// DaemonFile returns the loadgate command that a node runs and that command's
// file. The command is empty if the kernel's forwarding is all the node needs.
func (s *Scenario) DaemonFile(node *Node, datapath config.Datapath) (command string, file []byte, err error) {
	daemon := config.Daemon{Datapath: datapath, Links: map[string]*config.Link{}}
	gateway := config.Gateway{Control: s.Control}
	for _, port := range node.Ports {
		if port.Link != nil {
			daemon.Links[port.Name] = &port.Link.Link
		}
		if port.Core {
			gateway.Core = append(gateway.Core, port.Name)
		} else {
			gateway.Edge = append(gateway.Edge, port.Name)
		}
	}
	switch {
	case node.Role == Gateway:
		gateway.Daemon = daemon
		file, err = tomlfile.Encode(gateway)
		return "gateway", file, err
	case len(daemon.Links) > 0:
		file, err = tomlfile.Encode(config.Node{DSCP: s.Control.DSCP, Daemon: daemon})
		return "node", file, err
	}
	return "", nil, nil
}
