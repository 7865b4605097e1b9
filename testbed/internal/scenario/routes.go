package scenario

import "slices"

// route finds the ways with the fewest hops that pass through no host.
func (n *Network) route() {
	for _, node := range n.Nodes {
		node.Toward = make([]*Port, len(n.Nodes))
	}
	for _, dst := range n.Nodes {
		for queue := []*Node{dst}; len(queue) > 0; queue = queue[1:] {
			for _, port := range queue[0].Ports {
				from := port.Peer.Node
				if from == dst || from.Toward[dst.Index] != nil {
					continue
				}
				from.Toward[dst.Index] = port.Peer
				if from.Role != Host {
					queue = append(queue, from)
				}
			}
		}
	}
}

// Path returns the ports that a packet leaves by between two nodes, or nil.
func (n *Network) Path(from, to string) (path []*Port) {
	dst := n.byName[to]
	for port := n.byName[from].Toward[dst.Index]; port != nil; port = port.Peer.Node.Toward[dst.Index] {
		path = append(path, port)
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
			if c := (Crossing{ingress, port.Peer.Node.Name}); port.Peer.Core && ingress != "" && t.Admit == ByRSVP && !slices.Contains(all, c) {
				all = append(all, c)
			}
		}
	}
	return all
}
