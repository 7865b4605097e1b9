package datapath

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/held"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Verdict is what becomes of a packet.
type Verdict uint8

// The verdicts.
const (
	Unchanged Verdict = iota
	Rewritten         // in its ECN field or its DSCP
	Filled            // a gauge, whose payload has changed too
	Dropped
)

// Local is the incoming interface of a packet that this machine has sent, and the outgoing one of a packet for it.
const Local = 0

// Forwarder applies the Go algorithms to packets that are about to leave.
type Forwarder struct {
	// The lock is held around Judge and Correct, once for a whole batch.
	sync.Mutex
	core    []int
	own     map[netip.Addr]bool
	table   *lcg.Table
	parting []parting
	shaped  []int // the interface of each queue
	queues  []*fifo.Queue
	// A link whose scheme keeps the packets has one of these instead, by its number. Release applies what has changed.
	holding map[int]*held.Queue[waiting]
	changed map[int]Link
	links   []Link
	dscp    *uint8
	marks   chan<- Mark
	gauges  chan<- lcg.GaugePacket

	classify  bool
	edge      EdgeCounters
	datagrams [datagramSlots]datagram
	part      iphdr.Fragment // of the packet in hand, which spares an allocation
}

// NewForwarder returns a forwarder with empty tables and queues.
func NewForwarder(plan Plan, rng *rand.Rand) *Forwarder {
	f := &Forwarder{table: lcg.NewTable(plan.Control), dscp: plan.DSCP, classify: plan.Control.Classify, marks: plan.Marks, gauges: plan.Gauges}
	plan.Inherited.Install(clock.Now(), f.table)
	for _, iface := range plan.Core {
		f.core = append(f.core, iface.Index)
	}
	f.holding, f.changed = map[int]*held.Queue[waiting]{}, map[int]Link{}
	for i, l := range plan.Links {
		if held.Is(l.Marker) {
			f.holding[i] = held.New[waiting](l.Link, l.Marker, rng, exit{})
		}
		f.shaped, f.queues = append(f.shaped, l.Interface.Index), append(f.queues, fifo.New(l.Link, l.Marker, rng))
		f.links = append(f.links, l)
	}
	return f
}

// Judge treats an IP packet on its way between two interfaces, and may rewrite
// it in place.
func (f *Forwarder) Judge(now time.Duration, data []byte, in, out int) Verdict {
	verdict, _ := f.Schedule(now, data, in, out)
	return verdict
}

// Schedule is Judge for a data path that keeps the queues itself. The packet is to leave at the time returned.
func (f *Forwarder) Schedule(now time.Duration, data []byte, in, out int) (verdict Verdict, leaves time.Duration) {
	h, ok := iphdr.Parse(data)
	if !ok {
		return Dropped, now
	}
	f.settle(now)
	size := units.Size(len(data))
	p := lcg.Packet{Flow: rsvp.Flow{Src: h.Src, Dst: h.Dst, Protocol: h.Protocol}, Size: size, DSCP: h.DSCP, ECN: h.ECN}
	var part *iphdr.Fragment
	if h.IsFragment() && len(f.core) > 0 {
		f.part = iphdr.ParseFragment(data, &h)
		part = &f.part
	}
	// Netfilter shows the outer packet of a tunnel as having come in by that tunnel.
	if slices.Contains(f.core, in) && !f.own[h.Src.Addr()] && !f.leave(now, &h, &p, part) {
		return Dropped, now
	}
	if slices.Contains(f.core, out) && !f.enter(now, &h, &p, part, in == Local) {
		return Dropped, now
	}
	leaves = now
	switch i, controlled := slices.Index(f.shaped, out), f.controls(p.DSCP); {
	case i < 0:
	case in == Local && h.TTL == 255:
		// Neighbour discovery and BFD keep the link itself alive. Like ARP they go unjudged (§5 of the paper).
		f.queues[i].Skip(now, size)
	case f.Holds() && f.holding[i] != nil:
		leaves = Undecided
		if controlled && p.ECN.Capable() && gauge.Is(&h) && f.holding[i].Fill(now, gauge.PayloadOf(&h), f.links[i].Place) {
			verdict = Filled
		}
	default:
		if controlled && p.ECN.Capable() && gauge.Is(&h) && f.queues[i].Fill(now, gauge.PayloadOf(&h), f.links[i].Place) {
			verdict = Filled
		}
		if l := &f.links[i]; l.Unshaped {
			p.ECN = f.queues[i].Watch(now, size+l.Overhead, p.ECN, controlled)
			break
		}
		leaves, p.ECN, ok = f.queues[i].Offer(now, size, p.ECN, controlled)
		if !ok {
			return Dropped, now
		}
	}
	if p.ECN != h.ECN || p.DSCP != h.DSCP {
		iphdr.SetClass(data, p.DSCP, p.ECN)
		verdict = max(verdict, Rewritten)
	}
	return verdict, leaves
}

func (f *Forwarder) controls(dscp uint8) bool { return f.dscp == nil || *f.dscp == dscp }

// leave treats a packet from the core, and reports whether it goes on.
func (f *Forwarder) leave(now time.Duration, h *iphdr.Header, p *lcg.Packet, part *iphdr.Fragment) bool {
	if f.controls(p.DSCP) && gauge.Is(h) {
		offer(f.gauges, lcg.GaugePacket{Src: h.Src, Dst: h.Dst, DSCP: h.DSCP, ECN: h.ECN, Size: p.Size, Payload: bytes.Clone(gauge.PayloadOf(h))})
		return false
	}
	if part != nil {
		widen(p, part)
	}
	if f.table.Leave(now, p) {
		offer(f.marks, Mark{p.Flow, p.Size})
	}
	return true
}

// enter treats a packet for the core, and reports whether it goes on.
func (f *Forwarder) enter(now time.Duration, h *iphdr.Header, p *lcg.Packet, part *iphdr.Fragment, local bool) bool {
	switch {
	case !f.classify && !f.controls(p.DSCP), local && (h.Protocol == iphdr.RSVP || part != nil && part.Protocol == iphdr.RSVP):
		return true
	case gauge.Is(h): // links believe what it says, so no host may send one
		return local
	case part == nil:
		return f.police(now, p)
	}
	f.edge.Fragments++
	slot := &f.datagrams[part.ID%datagramSlots]
	rest, first := widen(p, part)
	if !part.First && p.ECN != ecn.CE && slot.take(p, part) {
		p.ECN = ecn.ECT0
		if f.classify {
			p.DSCP = *f.dscp
		}
		return true
	}
	forward := f.police(now, p)
	if first && forward && f.controls(p.DSCP) && p.ECN == ecn.ECT0 {
		*slot = rest
	}
	return forward
}

func (f *Forwarder) police(now time.Duration, p *lcg.Packet) (forward bool) {
	marked := p.ECN == ecn.CE
	forward = f.table.Enter(now, p)
	if marked && !forward {
		f.edge.DroppedCE++
	}
	return forward
}

// Edge implements Path.
func (f *Forwarder) Edge() EdgeCounters {
	f.Lock()
	defer f.Unlock()
	return f.edge
}

// offer never waits, and loses what the channel has no room for.
func offer[T any](to chan<- T, news T) {
	select {
	case to <- news:
	default:
	}
}

// SetOwn gives it this machine's addresses, as package net lists them.
func (f *Forwarder) SetOwn(addrs []net.Addr) {
	own := map[netip.Addr]bool{}
	for _, a := range addrs {
		prefix, _ := netip.ParsePrefix(a.String())
		own[prefix.Addr()] = true
	}
	f.Lock()
	defer f.Unlock()
	f.own = own
}

// Correct gives link i's shadow queue the kernel's backlog.
func (f *Forwarder) Correct(now time.Duration, i int, backlog, burst units.Size) {
	if !f.links[i].Unshaped {
		f.queues[i].Correct(now, backlog, burst)
	}
}

// Requeue gives the queue of link i another link and marker.
func (f *Forwarder) Requeue(i int, link Link) error {
	f.Lock()
	defer f.Unlock()
	switch holds := f.holding[i] != nil; {
	case holds != held.Is(link.Marker):
		return errors.New("only a restart can change between a plain marker and a scheme that orders its queue")
	case holds:
		f.changed[i] = link
	default:
		f.links[i] = link
		f.queues[i].Relink(link.Link, link.Marker)
	}
	return nil
}

// Queue implements Path.
func (f *Forwarder) Queue(i int, resetPeak bool) fifo.Counters {
	f.Lock()
	defer f.Unlock()
	if q := f.holding[i]; q != nil {
		if resetPeak {
			defer q.ResetPeak()
		}
		counters := q.Counters()
		counters.Waits = q.Waits()
		return counters
	}
	counters := f.queues[i].Counters(clock.Now())
	counters.Waits = f.queues[i].Waits()
	if resetPeak {
		f.queues[i].ResetPeak()
	}
	return counters
}

// Gateway implements Path.
func (f *Forwarder) Gateway() lcg.Datapath { return lockedTable{f} }
