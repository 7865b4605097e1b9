package nfqueue

import (
	"errors"
	"fmt"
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
	// Its name is none of nft's own words, so that a saved firewall loads again.
	chain = &nftables.Chain{
		Name: "leaving", Table: table, Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityMangle,
	}
)

// installRules queues each packet once, just before it leaves, when both its
// interfaces are known. With no daemon listening, packets pass.
func installRules(plan datapath.Plan) error {
	// A kernel may have either of these without the other.
	native := &expr.Queue{Num: queueNumber, Total: 1, Flag: expr.QueueFlagBypass}
	const bypass = 1
	info := xt.Unknown(hostOrder.AppendUint16(hostOrder.AppendUint16(hostOrder.AppendUint16(nil, queueNumber), 1), bypass))
	info = append(info, 0, 0) // struct xt_NFQ_info_v3, padded
	xtables := &expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info}

	nativeErr := install(plan, native)
	if nativeErr == nil {
		return nil
	}
	if err := install(plan, xtables); err != nil {
		return fmt.Errorf("install the netfilter rules (the kernel needs nft_queue, or nft_compat and xt_NFQUEUE): %w", errors.Join(nativeErr, err))
	}
	return nil
}

func install(plan datapath.Plan, queue expr.Any) error {
	conn := &nftables.Conn{}
	emptyTable(conn) // a killed daemon leaves its rules
	conn.AddTable(table)
	conn.AddChain(chain)
	for _, exprs := range rules(plan, queue) {
		conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: exprs})
	}
	return conn.Flush()
}

func rules(plan datapath.Plan, queue expr.Any) (all [][]expr.Any) {
	if len(plan.Core) > 0 {
		all = holdPaths()
	}
	match := func(key expr.MetaKey, index int) {
		all = append(all, []expr.Any{
			&expr.Meta{Key: key, Register: 1},
			&expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: hostOrder.AppendUint32(nil, uint32(index))},
			queue,
		})
	}
	for _, iface := range plan.Core {
		match(expr.MetaKeyOIF, iface.Index)
		match(expr.MetaKeyIIF, iface.Index)
	}
	for _, link := range plan.Links {
		match(expr.MetaKeyOIF, link.Interface.Index)
	}
	return all
}

// hasRules also notices those of a saved firewall, if they are for other interfaces.
func hasRules(plan datapath.Plan) bool {
	found, _ := new(nftables.Conn).GetRules(table, chain)
	return slices.EqualFunc(found, rules(plan, nil), func(rule *nftables.Rule, want []expr.Any) bool {
		_, holds := want[len(want)-1].(*expr.Verdict) // nft saves such a rule in other words
		return holds || len(rule.Exprs) == len(want) && reflect.DeepEqual(rule.Exprs[:2], want[:2])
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

// emptyTable deletes the table whether or not it exists.
func emptyTable(conn *nftables.Conn) {
	conn.AddTable(table)
	conn.DelTable(table)
}

func removeRules() error {
	conn := &nftables.Conn{}
	emptyTable(conn)
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("remove the netfilter rules: %w", err)
	}
	return nil
}

// Leftovers names loadgate's rules in this network namespace.
func Leftovers() (names []string) {
	if found, _ := new(nftables.Conn).ListTableOfFamily(table.Name, table.Family); found != nil {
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
