package datapath

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/loadgate/loadgate/internal/base/clock"
	"github.com/loadgate/loadgate/internal/base/iphdr"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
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
	Rewritten         // in its ECN field
	Filled            // a gauge, whose payload has changed too
	Dropped
)

// Local is the incoming interface of a packet that this machine has sent.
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
	places  []gauge.Place
	dscp    *uint8
	marks   chan<- Mark
	gauges  chan<- lcg.GaugePacket
}

// NewForwarder returns a forwarder with empty tables and queues.
func NewForwarder(plan Plan, rng *rand.Rand) *Forwarder {
	f := &Forwarder{table: lcg.NewTable(plan.Control), dscp: plan.DSCP, marks: plan.Marks, gauges: plan.Gauges}
	plan.Inherited.Install(clock.Now(), f.table)
	for _, iface := range plan.Core {
		f.core = append(f.core, iface.Index)
	}
	for _, l := range plan.Links {
		f.shaped, f.queues = append(f.shaped, l.Interface.Index), append(f.queues, fifo.New(l.Link, l.Marker, rng))
		f.places = append(f.places, l.Place)
	}
	return f
}

// Judge treats an IP packet on its way between two interfaces, and may rewrite
// it in place.
func (f *Forwarder) Judge(now time.Duration, data []byte, in, out int) Verdict {
	h, ok := iphdr.Parse(data)
	if !ok {
		return Dropped
	}
	f.settle(now)
	p := lcg.Packet{Flow: rsvp.Flow{Src: h.Src, Dst: h.Dst, Protocol: h.Protocol}, Size: units.Size(len(data)), DSCP: h.DSCP, ECN: h.ECN}
	controlled := f.dscp == nil || *f.dscp == p.DSCP
	isGauge := controlled && gauge.Is(&h)
	// Netfilter shows the outer packet of a tunnel as having come in by that tunnel.
	if slices.Contains(f.core, in) && !f.own[h.Src.Addr()] {
		if isGauge {
			offer(f.gauges, lcg.GaugePacket{Src: h.Src, Dst: h.Dst, DSCP: h.DSCP, ECN: h.ECN, Size: p.Size, Payload: bytes.Clone(gauge.PayloadOf(&h))})
			return Dropped
		}
		if f.table.Leave(now, &p) {
			offer(f.marks, Mark{p.Flow, p.Size})
		}
	}
	// Links believe what a gauge says, so no host may send one.
	own := in == Local && (h.Protocol == iphdr.RSVP || isGauge)
	if slices.Contains(f.core, out) && !own && (isGauge || !f.table.Enter(now, &p)) {
		return Dropped
	}
	verdict := Unchanged
	switch i := slices.Index(f.shaped, out); {
	case i < 0:
	case in == Local && h.TTL == 255:
		// Neighbour discovery and BFD keep the link itself alive. Like ARP they go unjudged (§5 of the paper).
		f.queues[i].Skip(now, p.Size)
	default:
		if isGauge && p.ECN.Capable() && f.queues[i].Fill(now, gauge.PayloadOf(&h), f.places[i]) {
			verdict = Filled
		}
		_, p.ECN, ok = f.queues[i].Offer(now, p.Size, p.ECN, controlled)
		if !ok {
			return Dropped
		}
	}
	if p.ECN != h.ECN {
		iphdr.SetECN(data, p.ECN)
		verdict = max(verdict, Rewritten)
	}
	return verdict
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
	f.queues[i].Correct(now, backlog, burst)
}

// Requeue gives the shadow queue of link i another link and marker.
func (f *Forwarder) Requeue(i int, link Link) {
	f.Lock()
	defer f.Unlock()
	f.queues[i].Relink(link.Link, link.Marker)
}

// Queue implements Path.
func (f *Forwarder) Queue(i int, resetPeak bool) fifo.Counters {
	f.Lock()
	defer f.Unlock()
	counters := f.queues[i].Counters(clock.Now())
	if resetPeak {
		f.queues[i].ResetPeak()
	}
	return counters
}

// Gateway implements Path.
func (f *Forwarder) Gateway() lcg.Datapath { return lockedTable{f} }
