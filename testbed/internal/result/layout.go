package result

import (
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// Layout is what a report needs to know of a scenario. With it, a result can be
// redrawn by a program that lacks the scenario's own markers or traces.
type Layout struct {
	Description string `json:"description,omitempty"`
	// Threshold is 0 if no gateway tested requests against one.
	Threshold float64 `json:"threshold,omitempty"`
	Admission string  `json:"admission,omitempty"`
	Nodes     []Node  `json:"nodes"`
	Cables    []Cable `json:"cables"`
	Classes   []Class `json:"classes"`
}

// Node is a machine.
type Node struct {
	Name string `json:"name"`
	Role string `json:"role"`
}

// Cable is a wire, or one direction of a link.
type Cable struct {
	From    string  `json:"from"`
	To      string  `json:"to"`
	Link    string  `json:"link,omitempty"`
	Scheme  string  `json:"scheme,omitempty"`
	RateBps int64   `json:"rate_bps,omitempty"`
	DelayMs float64 `json:"delay_ms,omitempty"`
}

// Class is a class of traffic, with the nodes and links on its way.
type Class struct {
	Name  string `json:"name"`
	Admit string `json:"admit"`
	// Congestion is its TCP's algorithm. The first release did not write it.
	Congestion string   `json:"congestion,omitempty"`
	Path       []string `json:"path"`
	Links      []string `json:"links"`
}

// Asks reports whether the class's flows can be refused.
func (c Class) Asks() bool { return c.Admit != string(scenario.Unasked) }

func layoutOf(s *scenario.Scenario) Layout {
	l := Layout{Description: s.Description}
	if len(s.Crossings()) > 0 && s.Control.Admission != lcg.AdmitAll {
		l.Threshold, l.Admission = s.Control.Limit(), string(s.Control.Admission)
	}
	for _, node := range s.Network.Nodes {
		l.Nodes = append(l.Nodes, Node{node.Name, string(node.Role)})
	}
	for _, port := range s.Network.Cables {
		if port.Link == nil && port.Peer.Link == nil {
			l.Cables = append(l.Cables, Cable{From: port.Node.Name, To: port.Peer.Node.Name, DelayMs: milliseconds(port.Delay)})
		}
	}
	for _, port := range s.Network.Links {
		link := port.Link
		l.Cables = append(l.Cables, Cable{link.From, link.To, link.Name, link.Scheme(), int64(link.Rate), milliseconds(link.Delay)})
	}
	for _, t := range s.Classes {
		class := Class{Name: t.Name, Admit: string(t.Admit), Path: []string{t.From}, Links: []string{}}
		if t.IsTCP() {
			class.Congestion = t.Congestion
		}
		for _, port := range t.Path {
			class.Path = append(class.Path, port.Peer.Node.Name)
			if port.Link != nil {
				class.Links = append(class.Links, port.Link.Name)
			}
		}
		l.Classes = append(l.Classes, class)
	}
	return l
}
