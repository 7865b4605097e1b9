package nfqueue

import (
	"errors"
	"fmt"
	"net"
	"reflect"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/internal/datapath"
)

var (
	table = &nftables.Table{Name: "loadgate", Family: nftables.TableFamilyINet}
	// This family sees all that leaves by the port of a bridge.
	bridgeTable = &nftables.Table{Name: "loadgate", Family: nftables.TableFamilyBridge}
)

// chain is a base chain with its rules. No name is one of nft's own words, so that a saved firewall loads again.
type chain struct {
	*nftables.Chain
	rules [][]expr.Any
}

func newChain(t *nftables.Table, name string, hook *nftables.ChainHook) chain {
	return chain{Chain: &nftables.Chain{Name: name, Table: t, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityMangle}}
}

// installRules queues each packet once, when both its interfaces are known: just
// before it leaves, or is delivered here. With no daemon listening, packets pass. It returns
// the rules' last expression.
func installRules(plan datapath.Plan, queues uint16) (queue expr.Any, err error) {
	// A kernel may have either of these without the other.
	native := &expr.Queue{Num: firstQueue, Total: queues, Flag: expr.QueueFlagBypass}
	const bypass = 1
	info := xt.Unknown(hostOrder.AppendUint16(hostOrder.AppendUint16(hostOrder.AppendUint16(nil, firstQueue), queues), bypass))
	info = append(info, 0, 0) // struct xt_NFQ_info_v3, padded
	xtables := &expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info}

	nativeErr := install(plan, native)
	if nativeErr == nil {
		return native, nil
	}
	if err := checkBridgeCalls(plan); err != nil {
		return nil, err
	}
	if err := install(plan, xtables); err != nil {
		return nil, fmt.Errorf("install the netfilter rules (the kernel needs nft_queue, or nft_compat and xt_NFQUEUE): %w", errors.Join(nativeErr, err))
	}
	return xtables, nil
}

func install(plan datapath.Plan, queue expr.Any) error {
	conn := &nftables.Conn{}
	deleteTables(conn) // a killed daemon leaves its rules
	for _, c := range chains(plan, queue) {
		conn.AddTable(c.Table)
		conn.AddChain(c.Chain)
		for _, exprs := range c.rules {
			conn.AddRule(&nftables.Rule{Table: c.Table, Chain: c.Chain, Exprs: exprs})
		}
	}
	return conn.Flush()
}

func equals(key expr.MetaKey, value ...byte) []expr.Any {
	return []expr.Any{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: value}}
}

func chains(plan datapath.Plan, queue expr.Any) []chain {
	leaving, delivered := newChain(table, "leaving", nftables.ChainHookPostrouting), newChain(table, "delivered", nftables.ChainHookInput)
	bridged := newChain(bridgeTable, "bridged", nftables.ChainHookPostrouting)
	match := func(c *chain, key expr.MetaKey, iface net.Interface, more ...expr.Any) {
		c.rules = append(c.rules, slices.Concat(equals(key, hostOrder.AppendUint32(nil, uint32(iface.Index))...), more, []expr.Any{queue}))
	}
	if len(plan.Core) > 0 {
		leaving.rules = holdPaths()
		// The daemon reads the marks on RSVP itself.
		delivered.rules = [][]expr.Any{append(equals(expr.MetaKeyL4PROTO, unix.IPPROTO_RSVP), &expr.Verdict{Kind: expr.VerdictAccept})}
	}
	for _, iface := range plan.Core {
		match(&leaving, expr.MetaKeyOIF, iface)
		match(&leaving, expr.MetaKeyIIF, iface)
		match(&delivered, expr.MetaKeyIIF, iface)
	}
	for _, link := range plan.Links {
		switch bridge, isPort := bridgeOf(link); {
		case !isPort:
			match(&leaving, expr.MetaKeyOIF, link.Interface)
		case !isNative(queue):
			match(&leaving, expr.MetaKeyOIF, bridge)
		default:
			for _, ethertype := range []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6} {
				match(&bridged, expr.MetaKeyOIF, link.Interface, equals(expr.MetaKeyPROTOCOL, netOrder.AppendUint16(nil, ethertype)...)...)
			}
		}
	}
	return slices.DeleteFunc([]chain{leaving, delivered, bridged}, func(c chain) bool { return len(c.rules) == 0 })
}

func isNative(queue expr.Any) bool {
	_, native := queue.(*expr.Queue)
	return native
}

// queuesOf returns how many queues a rule's last expression spreads packets over.
func queuesOf(last expr.Any) uint16 {
	switch last := last.(type) {
	case *expr.Queue:
		return max(last.Total, 1)
	case *expr.Target:
		if info, ok := last.Info.(*xt.Unknown); ok && len(*info) >= 4 {
			return hostOrder.Uint16((*info)[2:])
		}
	}
	return 0
}

// hasRules also notices those of a saved firewall, if they are for other interfaces, or for queues that nobody reads.
func hasRules(plan datapath.Plan, queue expr.Any) bool {
	return !slices.ContainsFunc(chains(plan, queue), func(c chain) bool {
		found, _ := new(nftables.Conn).GetRules(c.Table, c.Chain)
		return !slices.EqualFunc(found, c.rules, func(rule *nftables.Rule, want []expr.Any) bool {
			_, holds := want[len(want)-1].(*expr.Verdict) // nft saves such a rule in other words
			return holds || len(rule.Exprs) == len(want) && reflect.DeepEqual(rule.Exprs[:2], want[:2]) && queuesOf(rule.Exprs[len(want)-1]) == queuesOf(queue)
		})
	})
}

// holdPaths drops forwarded RSVP with Router Alert, which there is only while the
// daemon is dead. The nodes on either side would take each other for neighbours.
func holdPaths() (rules [][]expr.Any) {
	// The first byte of IPv4 with one word of options; IPv6's next header being hop-by-hop.
	for _, alert := range []struct{ family, offset, value byte }{{unix.NFPROTO_IPV4, 0, 0x46}, {unix.NFPROTO_IPV6, 6, 0}} {
		rules = append(rules, []expr.Any{
			&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, &expr.Cmp{Register: 1, Data: []byte{unix.IPPROTO_RSVP}},
			&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: 1}, &expr.Cmp{Register: 1, Data: []byte{alert.family}},
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: uint32(alert.offset), Len: 1}, &expr.Cmp{Register: 1, Data: []byte{alert.value}},
			&expr.Meta{Key: expr.MetaKeyIIF, Register: 1}, &expr.Cmp{Register: 1, Op: expr.CmpOpNeq, Data: make([]byte, 4)},
			&expr.Verdict{Kind: expr.VerdictDrop},
		})
	}
	return rules
}

// presentTables asks first, since a kernel need not have the bridge family.
func presentTables() []*nftables.Table {
	return slices.DeleteFunc([]*nftables.Table{table, bridgeTable}, func(t *nftables.Table) bool {
		found, _ := new(nftables.Conn).ListTableOfFamily(t.Name, t.Family)
		return found == nil
	})
}

func deleteTables(conn *nftables.Conn) {
	for _, t := range presentTables() {
		conn.DelTable(t)
	}
}

func removeRules() error {
	conn := &nftables.Conn{}
	deleteTables(conn)
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("remove the netfilter rules: %w", err)
	}
	return nil
}

// Leftovers names loadgate's rules in this network namespace.
func Leftovers() (names []string) {
	if len(presentTables()) > 0 {
		names = append(names, "the netfilter rules")
	}
	if hasRemarking() {
		names = append(names, "the rules that set ECN")
	}
	return names
}

// Sweep removes them. No daemon may be running.
func Sweep() (err error) {
	if len(Leftovers()) > 0 {
		err = errors.Join(removeRules(), removeRemarking())
	}
	return err
}
