package scenario

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/proxy"
)

// speakers lists the gateways or routers on a class's way.
func (s *Scenario) speakers(t *Traffic) (nodes []*Node) {
	for _, port := range t.Path {
		if port.Node.Role == Gateway || s.IsRouter(port.Node) {
			nodes = append(nodes, port.Node)
		}
	}
	return nodes
}

func only(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func (t *Traffic) proxyRule() *proxy.Rule {
	rule := &proxy.Rule{
		From: []netip.Prefix{only(t.Src())}, To: []netip.Prefix{only(t.Dst().Addr())}, Ports: proxy.Ports{{First: t.Dst().Port(), Last: t.Dst().Port()}},
		Reserve: t.Reserve, Burst: t.Burst, Idle: t.Idle, Retry: t.Retry, Refused: t.Refused,
	}
	if t.IsTCP() {
		rule.Protocol = "tcp"
	}
	return rule
}

func (t *Traffic) validateProxy(s *Scenario) error {
	if t.Admit != ByProxy {
		const problem = "has no effect; set admit = \"proxy\""
		return cmp.Or(setting.Require(t.Idle == 0, "idle", problem), setting.Require(t.Refused == "", "refused", problem))
	}
	terminates := slices.ContainsFunc(slices.Collect(maps.Values(s.Traffic)), func(other *Traffic) bool { return other.To == t.To && other.Termination.ByMarks() })
	rule := t.proxyRule()
	err := cmp.Or(
		setting.Require(len(s.speakers(t)) > 0, "admit", "is \"proxy\", but no gateway or router lies between %s and %s", t.From, t.To),
		setting.Require(!terminates, "admit", "is \"proxy\", so %s hears no RSVP and cannot terminate flows; send one of the classes to another host", t.To),
		setting.Require(t.Priority == 0, "priority", "is not one of a proxy's keys; remove it"),
		rule.Validate(),
	)
	t.Idle, t.Retry, t.Refused = rule.Idle, rule.Retry, rule.Refused
	return err
}

// Proxy returns a node's, with a rule named after each class that it asks for.
func (s *Scenario) Proxy(node *Node) proxy.Config {
	c := proxy.Config{Rules: map[string]*proxy.Rule{}}
	for _, t := range s.Classes {
		if t.Admit != ByProxy {
			continue
		}
		nodes := s.speakers(t)
		if nodes[0] == node {
			c.Rules[t.Name] = t.proxyRule()
		}
		if nodes[len(nodes)-1] == node {
			c.Receivers = append(c.Receivers, only(t.Dst().Addr()))
		}
	}
	_ = c.Validate() // as each class has been
	return c
}
