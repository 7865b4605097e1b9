package bpf

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/rsvp"
)

const (
	maxProbes = 96
	flowWords = unsafe.Sizeof(gatewayFlow{}) / 4
)

// flowTable is the writer's side of c/flows.h. The programs read it meanwhile. An entry
// does nothing until its flow is whole, and nothing any more before that is cleared.
type flowTable struct {
	multipliers [flowWords]uint64
	used, limit int
	entries     []gatewayEntry
	mappings    [][]byte
}

func newFlowTable(limit int) flowTable {
	f := flowTable{limit: limit}
	for i := range f.multipliers {
		f.multipliers[i] = rand.Uint64()
	}
	return f
}

// A flow's search begins at one of so many homes, and may run on beyond the last.
func (f *flowTable) homes() uint32 { return uint32(2 * f.limit) }
func (f *flowTable) size() uint32  { return 1 + f.homes() + maxProbes }

func mapArray[T any](f *flowTable, m *ebpf.Map) ([]T, error) {
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries())*int(m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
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

// search returns where a flow's search begins, and where it is, or 0.
func (f *flowTable) search(key gatewayFlow) (home, index uint32) {
	var sum uint64
	for i, word := range (*[flowWords]uint32)(unsafe.Pointer(&key)) {
		sum += uint64(word) * f.multipliers[i]
	}
	sum = (sum ^ sum>>32) * 0x9e3779b97f4a7c15
	home = 1 + uint32(sum>>32*uint64(f.homes())>>32)
	for index = home; f.entries[index].Flow != key; index++ {
		if f.entries[index].Passed == 0 {
			return home, 0
		}
	}
	return home, index
}

// find returns the flow's entry. One that is absent has the entry at index 0,
// which stays zero.
func (f *flowTable) find(flow rsvp.Flow) *gatewayEntry {
	_, index := f.search(keyOf(flow))
	return &f.entries[index]
}

// add finds or adds a flow, and returns its index.
func (f *flowTable) add(flow rsvp.Flow) (uint32, error) {
	key := keyOf(flow)
	home, index := f.search(key)
	if index != 0 {
		return index, nil
	}
	for index = home; f.used < f.limit && index < home+maxProbes; index++ {
		if e := &f.entries[index]; e.Flow.Version == 0 {
			f.pass(home, index, +1)
			e.Flow = key
			f.used++
			return index, nil
		}
	}
	return 0, rsvp.ErrTableFull
}

func (f *flowTable) pass(home, index uint32, change int32) {
	for i := home; i < index; i++ {
		atomic.AddUint32(&f.entries[i].Passed, uint32(change))
	}
}

// removeIfUnused removes a flow that nothing is done to.
func (f *flowTable) removeIfUnused(flow rsvp.Flow) {
	home, index := f.search(keyOf(flow))
	if e := &f.entries[index]; index != 0 && e.Bucket|e.Peer|e.Blocked == 0 {
		e.Flow = gatewayFlow{}
		f.pass(home, index, -1)
		f.used--
	}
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
