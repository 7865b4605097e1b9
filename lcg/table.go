package lcg

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/ring"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Packet is what a Table needs to know of a data packet.
type Packet struct {
	Flow rsvp.Flow
	Size units.Size
	DSCP uint8
	ECN  ecn.Codepoint
}

// Table is a Datapath in Go (§4.2). Its caller brings the packets to Enter and
// Leave, which do not allocate. It is not safe for concurrent use.
type Table struct {
	config Config
	peers  map[netip.Addr]*tablePeer
	flows  map[rsvp.Flow]treatment
}

// treatment has a policer if the flow enters the domain here, and a peer if it leaves.
type treatment struct {
	policer *policer
	from    *tablePeer
	blocked bool
}

type tablePeer struct {
	*ring.Ring
	addr    netip.Addr
	scale   float64
	level   pcn.Level
	volumes pcn.Volumes
	excess  units.Size
}

func (p *tablePeer) count(now time.Duration, size units.Size, c ecn.Codepoint) {
	p.Add(now, size, c != ecn.ECT0)
	p.level.Add(c)
	p.volumes.Add(c, size)
}

type policer struct {
	peer   *tablePeer
	bucket atbr.Bucket
	usage  Usage
}

// NewTable returns an empty table for a valid config.
func NewTable(config Config) *Table {
	return &Table{config: config, peers: map[netip.Addr]*tablePeer{}, flows: map[rsvp.Flow]treatment{}}
}

// find returns the flow that a packet's belongs to.
func (t *Table) find(flow rsvp.Flow) (rsvp.Flow, treatment) {
	found, exact := t.flows[flow]
	if exact || !t.config.AnySourcePort {
		return flow, found
	}
	flow.Src = netip.AddrPortFrom(flow.Src.Addr(), 0)
	return flow, t.flows[flow]
}

// Enter treats a packet on its way into the domain, and reports whether it may
// go on. Only conforming packets of admitted flows do so as ECT of the controlled class.
func (t *Table) Enter(now time.Duration, p *Packet) (forward bool) {
	c := &t.config
	if !c.Classify && !c.Controls(p.DSCP) {
		return true
	}
	_, treatment := t.find(p.Flow)
	f := treatment.policer
	// Clearing CE would hide congestion from the packet's sender (RFC 6660 §5.1).
	if p.ECN == ecn.CE && (f != nil || !c.Classify) || treatment.blocked {
		return false
	}
	conforms := f != nil && f.conforms(now, p.Size)
	codepoint, forward := c.Excess.Treat(conforms)
	switch {
	case !c.Classify:
		p.ECN = codepoint
	case conforms:
		p.DSCP, p.ECN = *c.DSCP, codepoint
	case p.DSCP == *c.DSCP:
		p.DSCP = 0
	}
	return forward || f == nil
}

func (f *policer) conforms(now time.Duration, size units.Size) bool {
	conforms := f.bucket.Conforms(now, size, f.peer.scale)
	if conforms {
		f.usage.Conforming += size
	} else {
		f.usage.Excess += size
		f.peer.excess += size
	}
	return conforms
}

// Leave counts a packet on its way out of the domain, and clears its ECN field.
// It reports whether this was a watched flow's, and had CE.
func (t *Table) Leave(now time.Duration, p *Packet) (marked bool) {
	if !p.ECN.Capable() || !t.config.Controls(p.DSCP) {
		return false
	}
	if flow, treatment := t.find(p.Flow); treatment.from != nil {
		treatment.from.count(now, p.Size, p.ECN)
		p.Flow, marked = flow, p.ECN == ecn.CE
	}
	p.ECN = ecn.NotECT
	return marked
}

// AddPeer implements Datapath.
func (t *Table) AddPeer(peer netip.Addr) error {
	t.peers[peer] = &tablePeer{Ring: ring.New(t.config.Window, t.config.MaxAge), addr: peer, scale: 1, level: pcn.Level{Gain: 1}}
	return nil
}

// RemovePeer implements Datapath.
func (t *Table) RemovePeer(peer netip.Addr) { delete(t.peers, peer) }

// Tune implements Datapath.
func (t *Table) Tune(peer netip.Addr, tuning Tuning) {
	t.peers[peer].scale, t.peers[peer].level.Gain = min(tuning.Scale, atbr.MaxScale), tuning.Gain
}

// Police implements Datapath.
func (t *Table) Police(now time.Duration, flows []rsvp.Flow, peer netip.Addr, spec atbr.Spec) error {
	if !t.fit(flows...) {
		return rsvp.ErrTableFull
	}
	f := &policer{bucket: atbr.NewBucket(now, spec)}
	for _, flow := range flows {
		f = cmp.Or(t.flows[flow].policer, f)
	}
	f.peer = t.peers[peer]
	f.bucket.Change(now, spec)
	for _, flow := range flows {
		t.change(flow, func(x *treatment) { x.policer = f })
	}
	return nil
}

func (t *Table) fit(flows ...rsvp.Flow) bool {
	total := len(t.flows)
	for _, flow := range flows {
		if _, present := t.flows[flow]; !present {
			total++
		}
	}
	return total <= t.config.MaxFlows
}

func (t *Table) change(flow rsvp.Flow, f func(*treatment)) {
	to := t.flows[flow]
	f(&to)
	if to == (treatment{}) {
		delete(t.flows, flow)
	} else {
		t.flows[flow] = to
	}
}

// Unpolice implements Datapath.
func (t *Table) Unpolice(flows []rsvp.Flow) {
	for _, flow := range flows {
		t.change(flow, func(x *treatment) { x.policer = nil })
	}
}

// Block implements Datapath.
func (t *Table) Block(flow rsvp.Flow, blocked bool) error {
	if blocked && !t.fit(flow) {
		return rsvp.ErrTableFull
	}
	t.change(flow, func(x *treatment) { x.blocked = blocked })
	return nil
}

// Usage implements Datapath.
func (t *Table) Usage(flow rsvp.Flow) Usage {
	if f := t.flows[flow].policer; f != nil {
		return f.usage
	}
	return Usage{}
}

// Watch implements Datapath.
func (t *Table) Watch(flow rsvp.Flow, peer netip.Addr) error {
	if !t.fit(flow) {
		return rsvp.ErrTableFull
	}
	t.change(flow, func(x *treatment) { x.from = t.peers[peer] })
	return nil
}

// Unwatch implements Datapath.
func (t *Table) Unwatch(flow rsvp.Flow) (peer netip.Addr) {
	was := t.flows[flow]
	if was.from != nil {
		peer = was.from.addr
	}
	t.change(flow, func(x *treatment) { x.from = nil })
	return peer
}

// Observe implements Datapath.
func (t *Table) Observe(now time.Duration, peer netip.Addr, size units.Size, c ecn.Codepoint) {
	t.peers[peer].count(now, size, c)
}

// Sample implements Datapath.
func (t *Table) Sample(now time.Duration, peer netip.Addr) Sample {
	p := t.peers[peer]
	totals := p.Totals(now)
	return Sample{
		Packets: totals.Packets, Marks: totals.FlaggedPackets, Bytes: totals.Bytes, Interval: totals.Interval,
		Level: p.level.Value, Volumes: p.volumes, Excess: p.excess,
	}
}

// Len implements Datapath.
func (t *Table) Len() int { return len(t.flows) }
