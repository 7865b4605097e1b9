package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// A bucket that is booked larger or faster than this works as one that is not.
const (
	maxDepth = units.GB
	maxRate  = 1000 * units.Gbit
)

// ringMemory bounds the rings of all peers together, which the kernel allocates at once.
const ringMemory = 32 << 20

// table is an lcg.Datapath in the kernel's maps. The programs read the kernel's
// clock, so the times given here are not used.
type table struct {
	config lcg.Config
	gatewayMaps
	gatewayPrograms

	peers                map[netip.Addr]uint32
	sharers              []uint32 // how many flows use each bucket
	peerPool, bucketPool pool
}

// pool hands out the indexes of an array.
type pool struct {
	free       []uint32
	next, size uint32
}

func (p *pool) take() (index uint32, ok bool) {
	if last := len(p.free) - 1; last >= 0 {
		index, p.free = p.free[last], p.free[:last]
		return index, true
	}
	if p.next == p.size {
		return 0, false
	}
	p.next++
	return p.next - 1, true
}

func (p *pool) give(index uint32) { p.free = append(p.free, index) }

func newTable(c lcg.Config) *table {
	return &table{
		config: c, peers: map[netip.Addr]uint32{}, sharers: make([]uint32, c.MaxFlows),
		peerPool: pool{size: uint32(min(lcg.MaxPeers, ringMemory/(c.Window*slotSize)))}, bucketPool: pool{size: uint32(c.MaxFlows)},
	}
}

// load returns the programs for one more core interface. All share the first one's maps.
func (t *table) load(l loader, iface net.Interface) (*ebpf.Collection, error) {
	s, err := l.prepare(loadGateway, iface)
	if err != nil {
		return nil, err
	}
	s.setRing(t.config.Window, t.config.MaxAge)
	set(s, "drop_excess", t.config.Excess == atbr.Drop)
	shared, first := map[string]*ebpf.Map{}, t.Policed == nil
	maps := map[string]struct {
		field   **ebpf.Map
		entries uint32
	}{
		"policed": {&t.Policed, t.bucketPool.size}, "watched": {&t.Watched, t.bucketPool.size}, "buckets": {&t.Buckets, t.bucketPool.size},
		"peers": {&t.Peers, t.peerPool.size}, "slots": {&t.Slots, t.peerPool.size}, "scales_q16": {&t.ScalesQ16, t.peerPool.size},
	}
	for name, m := range maps {
		if s.Maps[name].MaxEntries = m.entries; !first {
			shared[name] = *m.field
		}
	}
	loaded, err := l.load(s, shared)
	if err == nil && first {
		for name, m := range maps {
			*m.field = loaded.Maps[name]
		}
		t.gatewayPrograms = gatewayPrograms{Book: loaded.Programs["book"], Observe: loaded.Programs["observe"], Sample: loaded.Programs["sample"]}
	}
	return loaded, err
}

func keyOf(f rsvp.Flow) *gatewayFlow {
	key := &gatewayFlow{Protocol: f.Protocol, Version: 6}
	if f.Src.Addr().Is4() {
		key.Version = 4
	}
	for i, end := range []netip.AddrPort{f.Src, f.Dst} {
		words := [...]*[4]uint32{&key.Src, &key.Dst}[i]
		for j, addr := 0, end.Addr().AsSlice(); 4*j < len(addr); j++ {
			words[j] = binary.NativeEndian.Uint32(addr[4*j:])
		}
		key.Ports[i] = binary.NativeEndian.Uint16([]byte{byte(end.Port() >> 8), byte(end.Port())})
	}
	return key
}

func (t *table) AddPeer(peer netip.Addr) error {
	index, ok := t.peerPool.take()
	if !ok {
		return rsvp.ErrTableFull
	}
	t.peers[peer] = index
	t.Scale(peer, 1)
	return t.Peers.Update(index, &gatewayPeer{}, ebpf.UpdateLock)
}

func (t *table) RemovePeer(peer netip.Addr) {
	t.peerPool.give(t.peers[peer])
	delete(t.peers, peer)
}

func (t *table) Scale(peer netip.Addr, scale float64) {
	_ = t.ScalesQ16.Put(t.peers[peer], uint32(math.Round(min(scale, atbr.MaxScale)*(1<<16)))) // an array has every index
}

func (t *table) bucketOf(flow rsvp.Flow) (index uint32, found bool) {
	found = t.Policed.Lookup(unsafe.Pointer(keyOf(flow)), unsafe.Pointer(&index)) == nil
	return index, found
}

func (t *table) Police(_ time.Duration, flows []rsvp.Flow, peer netip.Addr, spec atbr.Spec) error {
	booking := gatewayBooking{Fresh: 1, Spec: gatewaySpec{
		Rate: uint64(min(spec.Rate, maxRate)), Depth: uint64(min(spec.Depth, maxDepth)) * 8e9,
		MinUnit: uint32(spec.MinUnit), MaxPacket: uint32(spec.MaxPacket), Peer: t.peers[peer],
	}}
	var joining []rsvp.Flow
	for _, flow := range flows {
		if index, found := t.bucketOf(flow); found {
			booking.Bucket, booking.Fresh = index, 0
		} else {
			joining = append(joining, flow)
		}
	}
	if booking.Fresh == 0 {
		if err := t.join(joining, booking.Bucket); err != nil {
			return err
		}
		return call(t.Book, &booking)
	}
	var ok bool
	if booking.Bucket, ok = t.bucketPool.take(); !ok {
		return rsvp.ErrTableFull
	}
	t.sharers[booking.Bucket]++ // holds the bucket until the flows do
	defer t.leave(booking.Bucket)
	if err := call(t.Book, &booking); err != nil {
		return err
	}
	return t.join(joining, booking.Bucket)
}

// join gives a bucket all of the flows, or none.
func (t *table) join(flows []rsvp.Flow, bucket uint32) error {
	for i, flow := range flows {
		if err := put(t.Policed, flow, bucket); err != nil {
			t.Unpolice(flows[:i])
			return err
		}
		t.sharers[bucket]++
	}
	return nil
}

func (t *table) leave(bucket uint32) {
	if t.sharers[bucket]--; t.sharers[bucket] == 0 {
		t.bucketPool.give(bucket)
	}
}

func put(m *ebpf.Map, flow rsvp.Flow, index uint32) error {
	err := m.Put(unsafe.Pointer(keyOf(flow)), unsafe.Pointer(&index))
	if errors.Is(err, unix.E2BIG) || errors.Is(err, unix.ENOMEM) {
		return fmt.Errorf("%w: %w", rsvp.ErrTableFull, err)
	}
	return err
}

func (t *table) Unpolice(flows []rsvp.Flow) {
	for _, flow := range flows {
		var bucket uint32
		if t.Policed.LookupAndDelete(unsafe.Pointer(keyOf(flow)), &bucket) == nil {
			t.leave(bucket)
		}
	}
}

func (t *table) Usage(flow rsvp.Flow) lcg.Usage {
	var b gatewayBucket
	if index, found := t.bucketOf(flow); !found || t.Buckets.LookupWithFlags(index, &b, ebpf.LookupLock) != nil {
		return lcg.Usage{}
	}
	return lcg.Usage{Conforming: units.Size(b.Conforming), Excess: units.Size(b.Excess)}
}

func (t *table) Watch(flow rsvp.Flow, peer netip.Addr) error {
	return put(t.Watched, flow, t.peers[peer])
}

func (t *table) Unwatch(flow rsvp.Flow) { _ = t.Watched.Delete(unsafe.Pointer(keyOf(flow))) } // if it is there

// Observe and Sample cannot fail on a peer that has been added. If they did, the
// report would be empty, and admit nothing.

func (t *table) Observe(_ time.Duration, peer netip.Addr, size units.Size, c ecn.Codepoint) {
	o := gatewayObservation{Peer: t.peers[peer], Size: uint32(size)}
	if c == ecn.CE {
		o.Marked = 1
	}
	_ = call(t.gatewayPrograms.Observe, &o)
}

func (t *table) Sample(_ time.Duration, peer netip.Addr) lcg.Sample {
	s := gatewaySampling{Peer: t.peers[peer]}
	_ = call(t.gatewayPrograms.Sample, &s)
	return lcg.Sample{
		Packets: int(s.Totals.Packets), Marks: int(s.Totals.Flagged), Bytes: units.Size(s.Totals.Bytes), Interval: time.Duration(s.Totals.Interval),
	}
}
