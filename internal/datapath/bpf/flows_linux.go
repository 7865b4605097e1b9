package bpf

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/rsvp"
)

const (
	maxChain  = 16
	flowWords = unsafe.Sizeof(gatewayFlow{}) / 4
)

// flowTable is the writer's side of c/flows.h. The programs read it meanwhile,
// so an entry is filled in before it is linked, and left intact when it is unlinked.
type flowTable struct {
	multipliers [flowWords]uint64
	shift       uint32
	pool        pool
	chains      []atomic.Uint64
	entries     []gatewayEntry
	mappings    [][]byte
}

func newFlowTable(size int) flowTable {
	f := flowTable{shift: uint32(64 - bits.Len(uint(2*size-1))), pool: pool{size: uint32(size)}}
	for i := range f.multipliers {
		f.multipliers[i] = rand.Uint64()
	}
	return f
}

func (f *flowTable) mapIn(chains, entries *ebpf.Map) (err error) {
	f.chains, err = mapArray[atomic.Uint64](f, chains)
	if err == nil {
		f.entries, err = mapArray[gatewayEntry](f, entries)
	}
	return err
}

func mapArray[T any](f *flowTable, m *ebpf.Map) ([]T, error) {
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	f.mappings = append(f.mappings, memory)
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), m.MaxEntries()), nil
}

func (f *flowTable) close() (err error) {
	for _, memory := range f.mappings {
		err = errors.Join(err, unix.Munmap(memory))
	}
	return err
}

func keyOf(f rsvp.Flow) gatewayFlow {
	key := gatewayFlow{Protocol: f.Protocol, Version: 6}
	if f.Src.Addr().Is4() {
		key.Version = 4
	}
	key.Src, key.Ports[0] = networkOrder(f.Src)
	key.Dst, key.Ports[1] = networkOrder(f.Dst)
	return key
}

func networkOrder(end netip.AddrPort) (words [4]uint32, port uint16) {
	wide := end.Addr().As16()
	for i, addr := 0, wide[16-end.Addr().BitLen()/8:]; 4*i < len(addr); i++ {
		words[i] = binary.NativeEndian.Uint32(addr[4*i:])
	}
	return words, binary.NativeEndian.Uint16([]byte{byte(end.Port() >> 8), byte(end.Port())})
}

// place is where a flow is in its chain, or would be.
type place struct {
	chain         *atomic.Uint64
	before, index uint32
	depth         int
}

func (f *flowTable) search(key gatewayFlow) (p place) {
	var sum uint64
	for i, word := range (*[flowWords]uint32)(unsafe.Pointer(&key)) {
		sum += uint64(word) * f.multipliers[i]
	}
	p.chain = &f.chains[sum>>f.shift]
	for p.index = uint32(p.chain.Load()); p.index != 0 && f.entries[p.index].Flow != key; p.depth++ {
		p.before, p.index = p.index, f.entries[p.index].Next
	}
	return p
}

// find returns the flow's entry. One that is absent has the entry at index 0,
// which stays zero.
func (f *flowTable) find(flow rsvp.Flow) *gatewayEntry {
	return &f.entries[f.search(keyOf(flow)).index]
}

// add finds or adds a flow.
func (f *flowTable) add(flow rsvp.Flow) (*gatewayEntry, error) {
	key := keyOf(flow)
	p := f.search(key)
	if p.index == 0 {
		if p.depth < maxChain {
			p.index = f.pool.take()
		}
		if p.index == 0 {
			return nil, rsvp.ErrTableFull
		}
		f.entries[p.index] = gatewayEntry{Flow: key, Next: uint32(p.chain.Load())}
		p.chain.Store(uint64(p.index))
	}
	return &f.entries[p.index], nil
}

// removeIfUnused removes a flow that nothing is done to.
func (f *flowTable) removeIfUnused(flow rsvp.Flow) {
	p := f.search(keyOf(flow))
	switch e := &f.entries[p.index]; {
	case p.index == 0 || e.Bucket|e.Peer|e.Blocked != 0:
		return
	case p.before == 0:
		p.chain.Store(uint64(e.Next))
	default:
		atomic.StoreUint32(&f.entries[p.before].Next, e.Next)
	}
	f.pool.give(p.index)
}

// pool hands out the indexes from 1 to size. The one given back first is taken
// first, so that a packet under way is long done with it.
type pool struct {
	free       []uint32
	used, size uint32
}

// take returns 0 if none is left.
func (p *pool) take() (index uint32) {
	if len(p.free) > 64 || p.used == p.size && len(p.free) > 0 {
		index, p.free = p.free[0], p.free[1:]
	} else if p.used < p.size {
		p.used++
		index = p.used
	}
	return index
}

func (p *pool) give(index uint32) { p.free = append(p.free, index) }
