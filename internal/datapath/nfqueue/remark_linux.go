package nfqueue

import (
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/ecn"
)

// Recent kernels take no changed packet back from a queue in a user namespace;
// they drop it. There a verdict only names the codepoint and the class, in the top four
// bits of the packet's mark, and netfilter's own TOS target sets them.
const remarkBits = 0b1111 << 28

func remark(c ecn.Codepoint, inClass bool) uint32 {
	mark := (0b100 | uint32(c)) << 29
	if inClass {
		mark |= 1 << 28
	}
	return mark
}

// mayRewrite tries a rule that writes to packets, which the kernel refuses
// together with changed packets. Nothing of it is left.
func mayRewrite() bool {
	conn := &nftables.Conn{}
	conn.AddTable(table)
	conn.AddRule(&nftables.Rule{Table: table, Chain: conn.AddChain(&nftables.Chain{Name: "trial", Table: table}), Exprs: []expr.Any{
		&expr.Immediate{Register: 1, Data: []byte{0}},
		&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 1, Len: 1},
	}})
	conn.DelTable(table)
	return !errors.Is(conn.Flush(), unix.EPERM)
}

// remarkChains come just after the queue. The TOS target works only in tables
// of this name, which may hold other people's chains too.
func remarkChains() (chains []*nftables.Chain) {
	for _, family := range []nftables.TableFamily{nftables.TableFamilyIPv4, nftables.TableFamilyIPv6} {
		chains = append(chains, &nftables.Chain{
			Name: "loadgate", Table: &nftables.Table{Name: "mangle", Family: family}, Type: nftables.ChainTypeFilter,
			Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityRef(*nftables.ChainPriorityMangle + 1),
		})
	}
	return chains
}

// installRemarking takes the class that packets are moved into and out of, if they are.
func installRemarking(class *uint8) error {
	word := func(w uint32) []byte { return hostOrder.AppendUint32(nil, w) }
	maskedMark := func(mask uint32) []expr.Any {
		return []expr.Any{
			&expr.Meta{Key: expr.MetaKeyMARK, Register: 1},
			&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: word(mask), Xor: word(0)},
		}
	}
	conn := &nftables.Conn{}
	for _, chain := range remarkChains() {
		conn.AddTable(chain.Table)
		conn.FlushChain(conn.AddChain(chain))
		set := func(mark uint32, value, mask byte, only ...expr.Any) {
			conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: slices.Concat(only, maskedMark(remarkBits), []expr.Any{
				&expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: word(mark)},
				&expr.Target{Name: "TOS", Rev: 1, Info: &xt.Unknown{value, mask, 0, 0, 0, 0, 0, 0}},
			})})
		}
		for c := range ecn.Codepoint(4) {
			set(remark(c, false), byte(c), 0b11)
			if class != nil {
				set(remark(c, false), byte(c), 0xff, hasDSCP(chain.Table.Family, *class)...)
				set(remark(c, true), *class<<2|byte(c), 0xff)
			}
		}
		conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: append(maskedMark(^uint32(remarkBits)),
			&expr.Meta{Key: expr.MetaKeyMARK, Register: 1, SourceRegister: true},
		)})
	}
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("install the rules that set ECN in a user namespace (run as root, or load nft_compat and xt_DSCP): %w", err)
	}
	return nil
}

func hasDSCP(family nftables.TableFamily, dscp uint8) []expr.Any {
	shift := 2
	if family == nftables.TableFamilyIPv6 {
		shift = 6
	}
	return []expr.Any{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Len: 2},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 2, Mask: netOrder.AppendUint16(nil, 0x3f<<shift), Xor: []byte{0, 0}},
		&expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: netOrder.AppendUint16(nil, uint16(dscp)<<shift)},
	}
}

func hasRemarking() bool {
	return !slices.ContainsFunc(remarkChains(), func(c *nftables.Chain) bool {
		found, _ := new(nftables.Conn).GetRules(c.Table, c)
		return len(found) == 0
	})
}

func removeRemarking() error {
	conn := &nftables.Conn{}
	present, err := conn.ListChains()
	if err != nil {
		return err
	}
	for _, own := range remarkChains() {
		beside := slices.DeleteFunc(slices.Clone(present), func(c *nftables.Chain) bool {
			return c.Table.Name != own.Table.Name || c.Table.Family != own.Table.Family
		})
		if !slices.ContainsFunc(beside, func(c *nftables.Chain) bool { return c.Name == own.Name }) {
			continue
		}
		conn.DelChain(own)
		if len(beside) == 1 {
			conn.DelTable(own.Table)
		}
	}
	return conn.Flush()
}
