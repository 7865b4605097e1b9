package lcg

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/ring"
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
}

type tablePeer struct {
	*ring.Ring
	addr  netip.Addr
	scale float64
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

// Enter treats a packet on its way into the domain, and reports whether it may
// go on. Only conforming packets of admitted flows do so as ECT.
func (t *Table) Enter(now time.Duration, p *Packet) (forward bool) {
	if !t.config.Controls(p.DSCP) {
		return true
	}
	if p.ECN == ecn.CE {
		return false // clearing it would hide congestion from its sender (RFC 6660 §5.1)
	}
	f := t.flows[p.Flow].policer
	if f == nil {
		p.ECN = ecn.NotECT
		return true
	}
	conforms := f.bucket.Conforms(now, p.Size, f.peer.scale)
	if conforms {
		f.usage.Conforming += p.Size
	} else {
		f.usage.Excess += p.Size
	}
	p.ECN, forward = t.config.Excess.Treat(conforms)
	return forward
}

// Leave counts a packet on its way out of the domain, and clears its ECN field.
func (t *Table) Leave(now time.Duration, p *Packet) {
	if !p.ECN.Capable() || !t.config.Controls(p.DSCP) {
		return
	}
	if r := t.flows[p.Flow].from; r != nil {
		r.Add(now, p.Size, p.ECN == ecn.CE)
	}
	p.ECN = ecn.NotECT
}

// AddPeer implements Datapath.
func (t *Table) AddPeer(peer netip.Addr) error {
	t.peers[peer] = &tablePeer{ring.New(t.config.Window, t.config.MaxAge), peer, 1}
	return nil
}

// RemovePeer implements Datapath.
func (t *Table) RemovePeer(peer netip.Addr) { delete(t.peers, peer) }

// Scale implements Datapath.
func (t *Table) Scale(peer netip.Addr, scale float64) {
	t.peers[peer].scale = min(scale, atbr.MaxScale)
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
		t.set(flow, treatment{f, t.flows[flow].from})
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

func (t *Table) set(flow rsvp.Flow, to treatment) {
	if to == (treatment{}) {
		delete(t.flows, flow)
	} else {
		t.flows[flow] = to
	}
}

// Unpolice implements Datapath.
func (t *Table) Unpolice(flows []rsvp.Flow) {
	for _, flow := range flows {
		t.set(flow, treatment{from: t.flows[flow].from})
	}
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
	t.set(flow, treatment{t.flows[flow].policer, t.peers[peer]})
	return nil
}

// Unwatch implements Datapath.
func (t *Table) Unwatch(flow rsvp.Flow) (peer netip.Addr) {
	was := t.flows[flow]
	if was.from != nil {
		peer = was.from.addr
	}
	t.set(flow, treatment{policer: was.policer})
	return peer
}

// Observe implements Datapath.
func (t *Table) Observe(now time.Duration, peer netip.Addr, size units.Size, c ecn.Codepoint) {
	t.peers[peer].Add(now, size, c == ecn.CE)
}

// Sample implements Datapath.
func (t *Table) Sample(now time.Duration, peer netip.Addr) Sample {
	totals := t.peers[peer].Totals(now)
	return Sample{Packets: totals.Packets, Marks: totals.FlaggedPackets, Bytes: totals.Bytes, Interval: totals.Interval}
}
