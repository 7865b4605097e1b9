package netns

import (
	"errors"
	"net"

	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/nfqueue"
)

const trialScenario = `
duration = "1s"
hosts = ["a", "b"]
link.ab = { from = "a", to = "b", rate = "1Mbit", delay = "1ms" }
traffic.t = { from = "a", to = "b", rate = "1kbit" }
`

// try installs a data path on the trial network, which has been built.
func (r *rig) try() error {
	port := r.scenario.Network.Links[0]
	return r.namespaces[port.Node.Index].Do(func() error {
		iface, ifaceErr := net.InterfaceByName(port.Name)
		marker, markerErr := port.Link.NewMarker()
		if err := errors.Join(ifaceErr, markerErr); err != nil {
			return err
		}
		path, err := nfqueue.Open(datapath.Plan{Links: []datapath.Link{{Interface: *iface, Link: port.Link.Shape(), Marker: marker}}})
		if err != nil {
			return err
		}
		return path.Close()
	})
}
