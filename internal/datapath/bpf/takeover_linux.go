package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/units"
)

// Inherited returns the flows that a killed gateway's programs are still treating in
// this network namespace, or nil if there are no such programs.
func Inherited() (l *lcg.Legacy, err error) {
	for _, a := range attached() {
		if l == nil && nameOf(a.program) == "loadgate_enter" {
			l, err = readFlows(a.program)
		}
		_ = a.program.Close()
	}
	return l, err
}

func readFlows(program *ebpf.Program) (*lcg.Legacy, error) {
	var memory flowTable
	defer func() { _ = memory.close() }()
	entries, entriesErr := findArray[gatewayEntry](&memory, program, "entries")
	buckets, bucketsErr := findArray[gatewayBucket](&memory, program, "buckets")
	tunings, tuningsErr := findArray[gatewayTuning](&memory, program, "tunings")
	if err := errors.Join(entriesErr, bucketsErr, tuningsErr); err != nil {
		return nil, err
	}
	peer := func(index uint32) netip.Addr { return netip.AddrFrom16(tunings[index].Address).Unmap() }
	l, bookings := lcg.NewLegacy(), map[uint32]*lcg.Booking{}
	for _, e := range entries { // one that is out of use does nothing
		if e.Bucket != 0 {
			if spec := buckets[e.Bucket].Spec; bookings[e.Bucket] == nil {
				bookings[e.Bucket] = &lcg.Booking{Peer: peer(spec.Peer), Spec: atbr.Spec{
					Rate: units.Rate(spec.Rate), Depth: units.Size(spec.Depth / 8e9), MinUnit: units.Size(spec.MinUnit), MaxPacket: units.Size(spec.MaxPacket),
				}}
			}
			l.Booked[flowOf(e.Flow)] = bookings[e.Bucket]
		}
		if e.Peer != 0 {
			l.Watched[flowOf(e.Flow)] = peer(e.Peer)
		}
		if e.Blocked != 0 {
			l.Blocked[flowOf(e.Flow)] = true
		}
	}
	return l, nil
}

// findArray maps one of a program's arrays into memory.
func findArray[T any](memory *flowTable, program *ebpf.Program, name string) ([]T, error) {
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	ids, _ := info.MapIDs()
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return nil, err
		}
		defer m.Close()
		if info, err := m.Info(); err == nil && info.Name == name && uintptr(m.ValueSize()) == unsafe.Sizeof(*new(T)) {
			return mapArray[T](memory, m)
		}
	}
	return nil, fmt.Errorf("the table of %s is that of another version", name)
}
