package netns

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

func (r *rig) runEvents(events []*scenario.Event) (err error) {
	if r.onBoxes && len(events) > 0 {
		_, err := r.order(hostOrder{Events: events[0].At})
		return err
	}
	for _, e := range events {
		if e.State != "" {
			err = errors.Join(err, r.route(e.At))
		}
		if e.Changed != nil && r.has(e.Port.Node) {
			err = errors.Join(err, r.reload(e.Port.Node, e.At))
		}
	}
	return err
}

// has reports whether a node is on this machine.
func (r *rig) has(node *scenario.Node) bool { return r.namespaces[node.Index].File != nil }

// reload gives a daemon its file as that is from a time on.
func (r *rig) reload(node *scenario.Node, now time.Duration) error {
	if _, _, err := r.writeDaemonFile(node, now); err != nil {
		return err
	}
	return r.daemons[slices.IndexFunc(r.daemons, func(p *process) bool { return p.node == node })].os.Signal(unix.SIGHUP)
}

// route installs the routes that have changed by a time.
func (r *rig) route(now time.Duration) error {
	network, before := r.scenario.Network, r.routes
	r.routes = r.scenario.RoutesAt(now)
	for _, node := range network.Nodes {
		if !r.has(node) {
			continue
		}
		if err := r.namespaces[node.Index].Do(func() error {
			conn, err := rtnetlink.Dial(nil)
			if err != nil {
				return err
			}
			defer conn.Close()
			for dst, ways := range r.routes[node.Index] {
				if before == nil && ways != nil || before != nil && !slices.Equal(ways, before[node.Index][dst]) {
					err = errors.Join(err, setRoutes(conn, network.Nodes[dst], ways))
				}
			}
			return err
		}); err != nil {
			return fmt.Errorf("set the routes of %s: %w", node.Name, err)
		}
	}
	return nil
}

// ownRoutes is a number that no routing daemon has, by which a box finds its routes again.
const ownRoutes = 146

// setRoutes leads to each of a node's addresses. With no way left, packets vanish.
func setRoutes(conn *rtnetlink.Conn, dst *scenario.Node, ways []*scenario.Port) (err error) {
	route := rtnetlink.RouteMessage{Family: unix.AF_INET, DstLength: 32, Table: unix.RT_TABLE_MAIN, Protocol: ownRoutes, Type: unix.RTN_UNICAST}
	for _, way := range ways {
		iface, err := net.InterfaceByName(way.Name)
		if err != nil {
			return err
		}
		route.Attributes.Multipath = append(route.Attributes.Multipath,
			rtnetlink.NextHop{Hop: rtnetlink.RTNextHop{IfIndex: uint32(iface.Index)}, Gateway: way.Peer.Addr.AsSlice()})
	}
	if len(ways) == 0 {
		route.Type = unix.RTN_BLACKHOLE
	}
	for _, far := range dst.Ports {
		route.Attributes.Dst = far.Addr.AsSlice()
		_, routeErr := conn.Execute(&route, unix.RTM_NEWROUTE, netlink.Request|netlink.Create|netlink.Replace|netlink.Acknowledge)
		err = errors.Join(err, routeErr)
	}
	return err
}
