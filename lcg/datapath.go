package lcg

import (
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Datapath is the part of a gateway that handles data packets. Table is the one
// written in Go. A peer is added before any other call names it, and removed
// only when no flow refers to it.
type Datapath interface {
	AddPeer(peer netip.Addr) error
	RemovePeer(peer netip.Addr)
	Tune(peer netip.Addr, t Tuning)

	// Police lets flows into the domain through one shared bucket: the one that
	// some of them already share, or a new one. After an error nothing has changed.
	Police(now time.Duration, flows []rsvp.Flow, peer netip.Addr, spec atbr.Spec) error
	Unpolice(flows []rsvp.Flow)
	// Block has every packet of a flow dropped on its way into the domain, or ends that.
	Block(flow rsvp.Flow, blocked bool) error
	// Usage tells what has been offered to a flow's bucket.
	Usage(flow rsvp.Flow) Usage

	// Watch counts the flow's packets that come out of the domain as the peer's.
	Watch(flow rsvp.Flow, peer netip.Addr) error
	// Unwatch returns the peer that the flow had, if any.
	Unwatch(flow rsvp.Flow) (peer netip.Addr)
	// Observe counts one signalling packet as the peer's.
	Observe(now time.Duration, peer netip.Addr, size units.Size, c ecn.Codepoint)
	Sample(now time.Duration, peer netip.Addr) Sample
	// Len returns how many flows are policed, watched or blocked.
	Len() int
}

// Tuning is what a gateway adjusts for each peer. Both start at 1.
type Tuning struct {
	// Scale multiplies the rate of every bucket towards the peer.
	Scale float64
	// Gain is that of the pcn.Level of the packets from it.
	Gain float64
}

// Usage is the traffic that a bucket has seen.
type Usage struct {
	Conforming, Excess units.Size
}

// Sample is what a data path has seen of the traffic with a peer.
type Sample struct {
	// These sum the most recent reserved packets from it. Any mark counts.
	Packets, Marks int
	Bytes          units.Size
	Interval       time.Duration

	Level float64
	// These count from the start: all reserved traffic from the peer, and what
	// the buckets towards it have turned away.
	Volumes pcn.Volumes
	Excess  units.Size
}
