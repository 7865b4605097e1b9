package scenario

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
)

// Role is what a node does.
type Role string

// The roles.
const (
	Host     Role = "host"
	Gateway  Role = "gateway"
	Internal Role = "internal node"
)

// Network is a scenario's nodes, with their addresses and routes.
type Network struct {
	Nodes []*Node
	// Cables has one end of each cable, and Links the ports with a queue.
	Cables, Links []*Port

	initial Routes
	byName  map[string]*Node
	byAddr  map[netip.Addr]*Port
}

// Node is a machine.
type Node struct {
	Name  string
	Role  Role
	Index int
	Ports []*Port
}

// Port is a node's end of a cable. It also describes the way out through it.
type Port struct {
	Node *Node
	Peer *Port
	Name string // such as eth0
	Addr netip.Addr
	// Link is nil unless this direction has a rate limit.
	Link  *Link
	Delay time.Duration
	Loss  float64
	// Core says that a gateway's port faces the domain.
	Core bool
}

// PrefixLength is that of each cable's subnet, all within 198.18.0.0/15.
const PrefixLength = 30

const maxCables = 1000

func newNetwork(s *Scenario) (*Network, error) {
	n := &Network{byName: map[string]*Node{}, byAddr: map[netip.Addr]*Port{}}
	if err := cmp.Or(n.declare("hosts", s.Hosts, Host), n.declare("gateways", s.Gateways, Gateway), n.addWires(s.Wires), n.addLinks(s.Links)); err != nil {
		return nil, err
	}
	for _, node := range n.Nodes {
		if err := node.checkPorts(); err != nil {
			return nil, err
		}
	}
	n.initial = n.routes(nil, false)
	for _, node := range n.Nodes {
		if node.Role == Gateway && !node.findCore() {
			return nil, setting.Errorf("gateways", "%s leads to no other gateway; a domain needs one where traffic enters and one where it leaves", node.Name)
		}
	}
	return n, nil
}

func (n *Network) declare(key string, names []string, role Role) error {
	for _, name := range names {
		if n.byName[name] != nil {
			return setting.Errorf(key, "%s is listed twice; a node is a host or a gateway, once", name)
		}
		node, err := n.add(name)
		if err != nil {
			return setting.Within(key, err)
		}
		node.Role = role
	}
	return nil
}

// add returns the named node. A new name is an internal node.
func (n *Network) add(name string) (*Node, error) {
	if node := n.byName[name]; node != nil {
		return node, nil
	}
	node := &Node{Name: name, Role: Internal, Index: len(n.Nodes)}
	n.Nodes, n.byName[name] = append(n.Nodes, node), node
	return node, cmp.Or(checkName("", name), setting.Require(len(n.Nodes) <= MaxNodes, "", "there are more than %d nodes, which is the limit", MaxNodes))
}

func (n *Network) addWires(wires [][]string) error {
	for _, chain := range wires {
		if len(chain) < 2 {
			return setting.Errorf("wires", "%q joins nothing; a chain has at least two nodes", chain)
		}
		for i := range chain[1:] {
			if _, err := n.connect(chain[i], chain[i+1]); err != nil {
				return setting.Within("wires", err)
			}
		}
	}
	return nil
}

func (n *Network) addLinks(links map[string]*Link) error {
	described := map[*Port]*Link{}
	for _, name := range slices.Sorted(maps.Keys(links)) {
		l := links[name]
		port, err := n.connect(l.From, l.To)
		if err != nil {
			return setting.Within("link."+name, err)
		}
		if other := described[port]; other != nil {
			return setting.Errorf("link."+name, "goes from %s to %s, as %s does; remove one", l.From, l.To, other.Name)
		}
		described[port], l.port, port.Delay, port.Loss = l, port, l.Delay, l.Loss
		if described[port.Peer] == nil {
			port.Peer.Delay, port.Peer.Loss = l.Delay, l.Loss
		}
		if l.Rate != 0 {
			port.Link, n.Links = l, append(n.Links, port)
		}
	}
	return nil
}

// connect returns from's end of the one cable between two nodes.
func (n *Network) connect(from, to string) (*Port, error) {
	a, errA := n.add(from)
	b, errB := n.add(to)
	if err := cmp.Or(errA, errB,
		setting.Require(a != b, "", "joins %s to itself; name two nodes", from),
		setting.Require(len(n.Cables) < maxCables, "", "there are more than %d cables, which is the limit", maxCables),
	); err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(a.Ports, func(p *Port) bool { return p.Peer.Node == b }); i >= 0 {
		return a.Ports[i], nil
	}
	var subnet [4]byte
	binary.BigEndian.PutUint32(subnet[:], 198<<24|18<<16|uint32(4*len(n.Cables)))
	near := n.addPort(a, netip.AddrFrom4(subnet).Next())
	far := n.addPort(b, near.Addr.Next())
	near.Peer, far.Peer = far, near
	n.Cables = append(n.Cables, near)
	return near, nil
}

func (n *Network) addPort(node *Node, addr netip.Addr) *Port {
	p := &Port{Node: node, Name: fmt.Sprintf("eth%d", len(node.Ports)), Addr: addr}
	node.Ports, n.byAddr[addr] = append(node.Ports, p), p
	return p
}

// checkPorts catches misspelt names, which would otherwise be new internal nodes.
func (node *Node) checkPorts() error {
	switch {
	case len(node.Ports) == 0:
		return setting.Errorf("wires", "the %s %s is not connected; put it into a chain or a link", node.Role, node.Name)
	case len(node.Ports) == 1 && node.Role != Host:
		return setting.Errorf("wires", "the %s %s has only one cable, to %s; check its spelling, or list it under hosts",
			node.Role, node.Name, node.Ports[0].Peer.Node.Name)
	}
	return nil
}

// Node returns the named node, or nil.
func (n *Network) Node(name string) *Node { return n.byName[name] }

// Owner returns the port that has an address, or nil.
func (n *Network) Owner(addr netip.Addr) *Port { return n.byAddr[addr] }
