package lcg

import (
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Datapath is the part of a gateway that handles data packets. Table is the one
// written in Go. A peer is added before any other call names it, and removed
// only when no flow refers to it.
type Datapath interface {
	AddPeer(peer netip.Addr) error
	RemovePeer(peer netip.Addr)
	// Scale multiplies the rate of every bucket towards the peer. It starts at 1.
	Scale(peer netip.Addr, scale float64)

	// Police lets flows into the domain through one shared bucket: the one that
	// some of them already share, or a new one. After an error nothing has changed.
	Police(now time.Duration, flows []rsvp.Flow, peer netip.Addr, spec atbr.Spec) error
	Unpolice(flows []rsvp.Flow)
	// Usage tells what has been offered to a flow's bucket.
	Usage(flow rsvp.Flow) Usage

	// Watch counts the flow's packets that come out of the domain as the peer's.
	Watch(flow rsvp.Flow, peer netip.Addr) error
	// Unwatch returns the peer that the flow had, if any.
	Unwatch(flow rsvp.Flow) (peer netip.Addr)
	// Observe counts one signalling packet as the peer's.
	Observe(now time.Duration, peer netip.Addr, size units.Size, c ecn.Codepoint)
	Sample(now time.Duration, peer netip.Addr) Sample
}

// Usage is the traffic that a bucket has seen.
type Usage struct {
	Conforming, Excess units.Size
}

// Sample sums the most recent reserved packets from a peer.
type Sample struct {
	Packets, Marks int
	Bytes          units.Size
	Interval       time.Duration
}
