package doctor

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/gauge"
)

// chain is somebody else's. Only the plain forms of its rules are understood.
type chain struct {
	*nftables.Chain
	rules []rule
}

type rule []expr.Any

func readChains() (chains []chain, err error) {
	conn, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, conn.CloseLasting()) }()
	found, err := conn.ListChains()
	for _, c := range found {
		if c.Table.Name == "loadgate" {
			continue
		}
		rules, _ := conn.GetRules(c.Table, c) // its policy tells something even without them
		read := chain{Chain: c}
		for _, r := range rules {
			read.rules = append(read.rules, r.Exprs)
		}
		chains = append(chains, read)
	}
	return chains, err
}

func (c chain) String() string {
	return fmt.Sprintf("the chain %s of the table %s", c.Name, c.Table.Name)
}

// compared returns what a rule wants the value of a load to equal.
func (r rule) compared(loads func(expr.Any) bool) []byte {
	for i, e := range r {
		if c, ok := e.(*expr.Cmp); ok && i > 0 && c.Op == expr.CmpOpEq && loads(r[i-1]) {
			return c.Data
		}
	}
	return nil
}

func meta(key expr.MetaKey) func(expr.Any) bool {
	return func(e expr.Any) bool { m, ok := e.(*expr.Meta); return ok && m.Key == key }
}

func payload(base expr.PayloadBase, length uint32, offsets ...uint32) func(expr.Any) bool {
	return func(e expr.Any) bool {
		p, ok := e.(*expr.Payload)
		return ok && p.Base == base && p.Len == length && slices.Contains(offsets, p.Offset)
	}
}

func (r rule) isForRSVP() bool {
	const protocol4, protocol6 = 9, 6
	return bytes.Equal(r.compared(meta(expr.MetaKeyL4PROTO)), []byte{iphdr.RSVP}) ||
		bytes.Equal(r.compared(payload(expr.PayloadBaseNetworkHeader, 1, protocol4, protocol6)), []byte{iphdr.RSVP})
}

func (r rule) isForGauges() bool {
	return bytes.Equal(r.compared(payload(expr.PayloadBaseTransportHeader, 2, 2)), binary.BigEndian.AppendUint16(nil, gauge.Port))
}

// outgoing returns the interface that a rule is limited to, or "".
func (r rule) outgoing() string {
	if index := r.compared(meta(expr.MetaKeyOIF)); len(index) == 4 {
		if iface, err := net.InterfaceByIndex(int(binary.NativeEndian.Uint32(index))); err == nil {
			return iface.Name
		}
	}
	name, _, whole := strings.Cut(string(r.compared(meta(expr.MetaKeyOIFNAME))), "\x00")
	if !whole { // it ends in a wildcard
		return ""
	}
	return name
}

// does returns "drop", "accept", "nat" or "".
func (r rule) does() string {
	for _, e := range r {
		switch e := e.(type) {
		case *expr.Verdict:
			return map[expr.VerdictKind]string{expr.VerdictDrop: "drop", expr.VerdictAccept: "accept"}[e.Kind]
		case *expr.Reject:
			return "drop"
		case *expr.Masq, *expr.NAT:
			return "nat"
		case *expr.Target:
			return map[string]string{"REJECT": "drop", "MASQUERADE": "nat", "SNAT": "nat", "DNAT": "nat"}[e.Name]
		}
	}
	return ""
}

func (e *examination) checkFirewall() {
	chains, err := readChains()
	if errors.Is(err, os.ErrPermission) {
		e.doubt("the firewall has not been checked", "ask again as root")
	}
	if tables, _ := os.ReadFile("/proc/thread-self/net/ip_tables_names"); len(tables) > 0 {
		e.doubt("the rules of iptables-legacy have not been checked", "see that they translate no address, and let IP protocol 46 through")
	}
	for _, c := range chains {
		for _, r := range c.rules {
			e.checkRule(c, r)
		}
		acceptsRSVP := func(other chain) bool {
			return other.Table.Name == c.Table.Name && (other.Name == c.Name || other.Hooknum == nil) &&
				slices.ContainsFunc(other.rules, func(r rule) bool { return r.isForRSVP() && r.does() == "accept" })
		}
		if c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop && (e.signals() || *c.Hooknum == *nftables.ChainHookForward) && !slices.ContainsFunc(chains, acceptsRSVP) {
			e.doubt(fmt.Sprintf("%v drops by default, and no rule of it names RSVP", c), rsvpCure)
		}
	}
}

func (e *examination) checkRule(c chain, r rule) {
	if out := r.outgoing(); out != "" && !e.uses(out) {
		return
	}
	switch does := r.does(); {
	case does == "nat":
		e.findings = append(e.findings, natFinding(c.String(), r.outgoing() != ""))
	case does == "drop" && r.isForRSVP():
		e.fault(fmt.Sprintf("%v drops RSVP", c), "accept IP protocol 46")
	case does == "drop" && r.isForGauges():
		e.fault(fmt.Sprintf("%v drops gauges", c), GaugeCure)
	}
}
