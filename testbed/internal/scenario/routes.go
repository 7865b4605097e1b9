package scenario

import "slices"

// Routes gives the ports that lead from one node to another, by their Index. There
// may be none, and with multipath several.
type Routes [][][]*Port

// routes finds the ways with the fewest hops that pass through no host.
func (n *Network) routes(down map[*Port]bool, multipath bool) Routes {
	routes := make(Routes, len(n.Nodes))
	for i := range routes {
		routes[i] = make([][]*Port, len(n.Nodes))
	}
	for _, dst := range n.Nodes {
		hops := make([]int, len(n.Nodes))
		for queue := []*Node{dst}; len(queue) > 0; queue = queue[1:] {
			for _, port := range queue[0].Ports {
				from := port.Peer.Node
				ways, distance := &routes[from.Index][dst.Index], hops[queue[0].Index]+1
				if from == dst || down[port] || *ways != nil && (!multipath || hops[from.Index] != distance) {
					continue
				}
				if *ways == nil && from.Role != Host {
					queue = append(queue, from)
				}
				*ways, hops[from.Index] = append(*ways, port.Peer), distance
			}
		}
	}
	return routes
}

// Path returns the ports that a packet leaves by between two nodes at the start, or nil.
func (n *Network) Path(from, to string) (path []*Port) {
	dst := n.byName[to].Index
	for ways := n.initial[n.byName[from].Index][dst]; ways != nil; ways = n.initial[ways[0].Peer.Node.Index][dst] {
		path = append(path, ways[0])
	}
	return path
}

// findCore marks the ports behind which, past internal nodes only, lies another
// gateway. It reports whether there is one.
func (node *Node) findCore() (found bool) {
	for _, port := range node.Ports {
		reached := []*Node{port.Peer.Node}
		for i := 0; i < len(reached); i++ {
			if reached[i].Role != Internal {
				port.Core = port.Core || reached[i].Role == Gateway && reached[i] != node
				continue
			}
			for _, next := range reached[i].Ports {
				if !slices.Contains(reached, next.Peer.Node) {
					reached = append(reached, next.Peer.Node)
				}
			}
		}
		found = found || port.Core
	}
	return found
}

// Crossing is a way through the domain, from one gateway to another.
type Crossing struct{ Ingress, Egress string }

// Crossings lists those that reserved flows take.
func (s *Scenario) Crossings() (all []Crossing) {
	for _, t := range s.Classes {
		var ingress string
		for _, port := range t.Path {
			if port.Core && !s.IsRouter(port.Node) {
				ingress = port.Node.Name
			}
			if c := (Crossing{ingress, port.Peer.Node.Name}); port.Peer.Core && ingress != "" && t.Reserves() && !slices.Contains(all, c) {
				all = append(all, c)
			}
		}
	}
	return all
}
