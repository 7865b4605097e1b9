package bpf

import (
	"errors"
	"math"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// A bucket that is booked larger or faster than this works as one that is not.
const (
	maxDepth = units.GB
	maxRate  = 1000 * units.Gbit
)

const newsBuffer, datagramSlots = 1 << 20, 1024 // as in the C

// ringMemory bounds the rings of all peers together, which the kernel allocates at once.
const ringMemory = 32 << 20

// table is an lcg.Datapath in the kernel's maps. The programs read the kernel's
// clock, so the times given here are not used.
type table struct {
	config lcg.Config
	gatewayMaps
	gatewayPrograms

	flows    flowTable
	peers    map[netip.Addr]uint32
	addrs    []netip.Addr // by the index of the peer
	buckets  []gatewayBucket
	tunings  []gatewayTuning
	sharers  []uint16 // how many flows use each bucket
	peerPool pool
}

func newTable(c lcg.Config) *table {
	t := &table{
		config: c, flows: newFlowTable(c.MaxFlows), peers: map[netip.Addr]uint32{}, addrs: make([]netip.Addr, lcg.MaxPeers+1),
		peerPool: pool{size: uint32(min(lcg.MaxPeers, ringMemory/(c.Window*slotSize)))},
	}
	t.sharers = make([]uint16, t.flows.size())
	return t
}

// maxStride is the most packets that one slot of a peer's ring may stand for. A weight that is given for each packet allows none.
func (t *table) maxStride() int {
	if t.config.Weight != nil {
		return 1
	}
	return min(1<<16/t.config.Window, 64)
}

// load returns the programs for one more interface. All share the first one's maps.
func (t *table) load(l loader, iface net.Interface) (*ebpf.Collection, error) {
	s, err := l.prepare(loadGateway, iface)
	if err != nil {
		return nil, err
	}
	s.setRing(t.config.Window, t.config.MaxAge)
	set(s, "drop_excess", t.config.Excess == atbr.Drop)
	set(s, "tell_marks", t.config.Termination.ByMarks())
	set(s, "any_source_port", t.config.AnySourcePort)
	set(s, "classify", t.config.Classify)
	set(s, "multipliers", t.flows.multipliers)
	set(s, "homes", t.flows.homes())
	if !l.exact {
		set(s, "max_stride", uint32(t.maxStride()))
	}
	set(s, "cpus", uint32(ebpf.MustPossibleCPU()))
	flows, peers := t.flows.size(), t.peerPool.size+1
	shared, first := map[string]*ebpf.Map{}, t.Buckets == nil
	maps := map[string]struct {
		field   **ebpf.Map
		entries uint32
	}{
		"entries": {&t.Entries, flows}, "buckets": {&t.Buckets, flows},
		"peers": {&t.Peers, peers}, "slots": {&t.Slots, peers}, "tunings": {&t.Tunings, peers},
		"marks": {&t.Marks, newsBuffer}, "gauges": {&t.Gauges, newsBuffer}, "shares": {&t.Shares, peers},
		"datagrams": {&t.Datagrams, datagramSlots}, "edge": {&t.Edge, 1},
	}
	for name, m := range maps {
		s.Maps[name].MaxEntries = m.entries
		if !first {
			shared[name] = *m.field
		}
	}
	loaded, err := l.load(s, shared)
	if err == nil && first {
		for name, m := range maps {
			*m.field = loaded.Maps[name]
		}
		t.gatewayPrograms = gatewayPrograms{Book: loaded.Programs["book"], Observe: loaded.Programs["observe"], Sample: loaded.Programs["sample"]}
		t.flows.entries, err = mapArray[gatewayEntry](&t.flows, t.Entries)
		if err == nil {
			t.buckets, err = mapArray[gatewayBucket](&t.flows, t.Buckets)
		}
		if err == nil {
			t.tunings, err = mapArray[gatewayTuning](&t.flows, t.Tunings)
		}
		if err != nil {
			loaded.Close()
		}
	}
	return loaded, err
}

func (t *table) AddPeer(peer netip.Addr) error {
	index := t.peerPool.take()
	if index == 0 {
		return rsvp.ErrTableFull
	}
	t.peers[peer], t.addrs[index] = index, peer
	t.tunings[index].Address = peer.As16()
	t.Tune(peer, lcg.Tuning{Scale: 1, Gain: 1})
	return errors.Join(t.Peers.Update(index, &gatewayPeer{}, ebpf.UpdateLock), t.Shares.Put(index, make([]gatewayShare, ebpf.MustPossibleCPU())))
}

func (t *table) RemovePeer(peer netip.Addr) {
	t.peerPool.give(t.peers[peer])
	delete(t.peers, peer)
}

func (t *table) Tune(peer netip.Addr, to lcg.Tuning) {
	tuning := &t.tunings[t.peers[peer]]
	atomic.StoreUint32(&tuning.ScaleQ16, uint32(fixed(min(to.Scale, atbr.MaxScale), 16)))
	atomic.StoreUint32(&tuning.GainQ31, uint32(fixed(to.Gain, 31)))
}

func (t *table) Block(flow rsvp.Flow, blocked bool) error {
	if !blocked {
		atomic.StoreUint32(&t.flows.find(flow).Blocked, 0)
		t.flows.removeIfUnused(flow)
		return nil
	}
	index, err := t.flows.add(flow)
	if err == nil {
		atomic.StoreUint32(&t.flows.entries[index].Blocked, 1)
	}
	return err
}

func (t *table) Police(_ time.Duration, flows []rsvp.Flow, peer netip.Addr, spec atbr.Spec) (err error) {
	booking := gatewayBooking{Spec: gatewaySpec{
		Rate: uint64(min(spec.Rate, maxRate)), Depth: uint64(min(spec.Depth, maxDepth)) * 8e9,
		MinUnit: uint32(spec.MinUnit), MaxPacket: uint32(spec.MaxPacket), Peer: t.peers[peer],
	}}
	defer func() {
		for i := 0; err != nil && i < len(flows); i++ {
			t.flows.removeIfUnused(flows[i])
		}
	}()
	var index uint32
	for _, flow := range flows {
		index, err = t.flows.add(flow)
		if err != nil {
			return err
		}
		booking.Bucket = max(booking.Bucket, t.flows.entries[index].Bucket)
	}
	if booking.Bucket == 0 {
		booking.Bucket = t.freeBucket(index)
		t.buckets[booking.Bucket] = gatewayBucket{Spec: booking.Spec}
	} else if err := call(t.Book, &booking); err != nil {
		return err
	}
	for _, flow := range flows {
		t.sharers[booking.Bucket]++
		t.leave(atomic.SwapUint32(&t.flows.find(flow).Bucket, booking.Bucket))
	}
	return nil
}

// freeBucket prefers the one with its flow's index. At most half are in use.
func (t *table) freeBucket(index uint32) uint32 {
	for t.sharers[index] > 0 {
		index = index%t.flows.homes() + 1
	}
	return index
}

func (t *table) leave(bucket uint32) {
	if bucket != 0 {
		t.sharers[bucket]--
	}
}

func (t *table) Unpolice(flows []rsvp.Flow) {
	for _, flow := range flows {
		t.leave(atomic.SwapUint32(&t.flows.find(flow).Bucket, 0))
		t.flows.removeIfUnused(flow)
	}
}

func (t *table) Usage(flow rsvp.Flow) lcg.Usage {
	b := &t.buckets[t.flows.find(flow).Bucket]
	return lcg.Usage{Conforming: units.Size(atomic.LoadUint64(&b.Conforming)), Excess: units.Size(atomic.LoadUint64(&b.Excess))}
}

func (t *table) Watch(flow rsvp.Flow, peer netip.Addr) error {
	index, err := t.flows.add(flow)
	if err == nil {
		atomic.StoreUint32(&t.flows.entries[index].Peer, t.peers[peer])
	}
	return err
}

func (t *table) Unwatch(flow rsvp.Flow) netip.Addr {
	defer t.flows.removeIfUnused(flow)
	return t.addrs[atomic.SwapUint32(&t.flows.find(flow).Peer, 0)]
}

// Observe and Sample cannot fail on a peer that has been added. If they did, the
// report would be empty, and admit nothing.

func (t *table) Observe(_ time.Duration, peer netip.Addr, size units.Size, c ecn.Codepoint) {
	_ = call(t.gatewayPrograms.Observe, &gatewayObservation{Peer: t.peers[peer], Size: uint32(size), Ecn: uint32(c)})
}

func (t *table) Sample(_ time.Duration, peer netip.Addr) lcg.Sample {
	s := gatewaySampling{Peer: t.peers[peer]}
	_ = call(t.gatewayPrograms.Sample, &s)
	volume := func(c ecn.Codepoint) units.Size { return units.Size(s.Precongestion.Bytes[c]) }
	return lcg.Sample{
		Packets: int(s.Totals.Packets), Marks: int(s.Totals.Flagged), Bytes: units.Size(s.Totals.Bytes), Interval: time.Duration(s.Totals.Interval),
		Level: min(math.Ldexp(float64(s.Precongestion.LevelQ31), -31), 1), Excess: units.Size(s.Excess),
		Volumes: pcn.Volumes{NotMarked: volume(pcn.NotMarked), ThresholdMarked: volume(pcn.ThresholdMarked), ExcessMarked: volume(pcn.ExcessMarked)},
	}
}

func (t *table) Len() int { return t.flows.used }

func (t *table) edgeCounters() datapath.EdgeCounters {
	var c gatewayEdgeCounters
	_ = t.Edge.Lookup(uint32(0), &c) // an array has all its entries
	return datapath.EdgeCounters{DroppedCE: c.DroppedCe, Fragments: c.Fragments}
}
