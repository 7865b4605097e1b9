package netns

import (
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/jsimonetti/rtnetlink/v2/driver"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// build makes the namespaces, the cables and the routes.
func (r *rig) build() error {
	if err := silenceKernel(); err != nil {
		return err
	}
	for _, node := range r.scenario.Network.Nodes {
		ns, err := netdev.NewNamespace()
		if err == nil {
			err = ns.Do(silenceKernel)
		}
		if err != nil {
			return fmt.Errorf("make %s: %w", node.Name, err)
		}
		r.namespaces = append(r.namespaces, ns)
	}
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	for i, end := range r.scenario.Network.Cables {
		if err := r.lay(conn, i, end); err != nil {
			return fmt.Errorf("join %s to %s: %w", end.Node.Name, end.Peer.Node.Name, err)
		}
	}
	for _, node := range r.scenario.Network.Nodes {
		if err := r.namespaces[node.Index].Do(func() error { return configure(r.scenario, node) }); err != nil {
			return fmt.Errorf("set up %s: %w", node.Name, err)
		}
	}
	return r.route(0)
}

// silenceKernel keeps the kernel's own packets out of the measurements, and lets
// routes be asymmetric.
func silenceKernel() error {
	for _, setting := range [][2]string{
		{"ipv6/conf/default/disable_ipv6", "1"}, {"ipv4/conf/all/rp_filter", "0"}, {"ipv4/conf/default/rp_filter", "0"},
	} {
		if err := netdev.SetSysctl(setting[0], setting[1]); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return nil
}

// lay makes a cable. One with delay or loss is two veth pairs with a relay
// between them in the rig's own namespace, well apart from the link's queue.
func (r *rig) lay(conn *rtnetlink.Conn, number int, end *scenario.Port) error {
	a, b := r.device(end), r.device(end.Peer)
	if end.Delay+end.Peer.Delay == 0 && end.Loss+end.Peer.Loss == 0 {
		return addVeth(conn, a, b)
	}
	var taps [2]*tap
	for i, outer := range []*rtnetlink.LinkAttributes{a, b} {
		name := fmt.Sprintf("cable%d-%d", number, i)
		err := addVeth(conn, outer, &rtnetlink.LinkAttributes{Name: name})
		if err == nil {
			_, err = bringUp(conn, name)
		}
		if err == nil {
			taps[i], err = openTap(name, false)
		}
		if err != nil {
			return err
		}
	}
	for i, port := range []*scenario.Port{end, end.Peer} {
		rng := r.scenario.Rand("loss " + port.Addr.String())
		r.relays = append(r.relays, &relay{in: taps[i], out: taps[1-i], delay: port.Delay, loss: port.Loss, rng: rng})
	}
	return nil
}

func (r *rig) device(port *scenario.Port) *rtnetlink.LinkAttributes {
	fd := uint32(r.namespaces[port.Node.Index].Fd())
	return &rtnetlink.LinkAttributes{Name: port.Name, Address: hardwareAddr(port), NetNS: rtnetlink.NetNSForFD(fd)}
}

func hardwareAddr(port *scenario.Port) net.HardwareAddr {
	return append(net.HardwareAddr{0x02, 0}, port.Addr.AsSlice()...)
}

func addVeth(conn *rtnetlink.Conn, a, b *rtnetlink.LinkAttributes) error {
	a.Info = &rtnetlink.LinkInfo{Kind: "veth", Data: &driver.Veth{PeerInfo: &rtnetlink.LinkMessage{Attributes: b}}}
	return conn.Link.New(&rtnetlink.LinkMessage{Attributes: a})
}

func bringUp(conn *rtnetlink.Conn, name string) (index uint32, err error) {
	iface, err := net.InterfaceByName(name)
	if err != nil {
		return 0, err
	}
	if err := netdev.DisableOffloads(name); err != nil {
		return 0, err
	}
	index = uint32(iface.Index)
	return index, conn.Link.Set(&rtnetlink.LinkMessage{Index: index, Flags: unix.IFF_UP, Change: unix.IFF_UP})
}

// configure runs in the node's namespace.
func configure(s *scenario.Scenario, node *scenario.Node) error {
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	forward := "1"
	if node.Role == scenario.Host {
		forward = "0"
	}
	err = errors.Join(netdev.SetSysctl("ipv4/ip_forward", forward), tuneTCP(s, node))
	if s.Multipath {
		err = errors.Join(err, netdev.SetSysctl("ipv4/fib_multipath_hash_policy", "1")) // by ports too
	}
	for _, port := range node.Ports {
		err = errors.Join(err, configurePort(conn, port))
	}
	return err
}

func configurePort(conn *rtnetlink.Conn, port *scenario.Port) error {
	index, err := bringUp(conn, port.Name)
	if err != nil {
		return err
	}
	own, peer := net.IP(port.Addr.AsSlice()), net.IP(port.Peer.Addr.AsSlice())
	return errors.Join(
		conn.Address.New(&rtnetlink.AddressMessage{
			Family: unix.AF_INET, PrefixLength: scenario.PrefixLength, Index: index,
			Attributes: &rtnetlink.AddressAttributes{Address: own, Local: own},
		}),
		// With no ARP, the first packets are not held up, nor a lossy link cut off.
		conn.Neigh.New(&rtnetlink.NeighMessage{
			Family: unix.AF_INET, Index: index, State: unix.NUD_PERMANENT,
			Attributes: &rtnetlink.NeighAttributes{Address: peer, LLAddress: hardwareAddr(port.Peer)},
		}),
	)
}
