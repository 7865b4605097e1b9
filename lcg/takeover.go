package lcg

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/atbr"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
)

// Legacy is what a gateway leaves to the one that takes its place. That one lets
// the flows go on, and does not test them again when their refreshes come. Those
// that no refresh claims end after a lifetime of soft state.
type Legacy struct {
	// Flows that share a bucket share their Booking.
	Booked map[rsvp.Flow]*Booking
	// Watched gives the peer of each flow that leaves the domain here.
	Watched map[rsvp.Flow]netip.Addr
	Blocked map[rsvp.Flow]bool
}

// Booking is a bucket towards a peer.
type Booking struct {
	Peer netip.Addr
	Spec atbr.Spec
}

// NewLegacy returns an empty one.
func NewLegacy() *Legacy {
	return &Legacy{map[rsvp.Flow]*Booking{}, map[rsvp.Flow]netip.Addr{}, map[rsvp.Flow]bool{}}
}

func (l *Legacy) peers() map[netip.Addr]bool {
	peers := map[netip.Addr]bool{}
	for _, b := range l.Booked {
		peers[b.Peer] = true
	}
	for _, addr := range l.Watched {
		peers[addr] = true
	}
	return peers
}

// Install fills an empty data path, and forgets what does not fit. l may be nil.
func (l *Legacy) Install(now time.Duration, d Datapath) {
	if l == nil {
		return
	}
	added, sharers := l.peers(), map[*Booking][]rsvp.Flow{}
	maps.DeleteFunc(added, func(addr netip.Addr, _ bool) bool { return d.AddPeer(addr) != nil })
	for flow, b := range l.Booked {
		sharers[b] = append(sharers[b], flow)
	}
	maps.DeleteFunc(sharers, func(b *Booking, flows []rsvp.Flow) bool {
		return !added[b.Peer] || d.Police(now, flows, b.Peer, b.Spec) != nil
	})
	maps.DeleteFunc(l.Booked, func(_ rsvp.Flow, b *Booking) bool { return sharers[b] == nil })
	maps.DeleteFunc(l.Watched, func(flow rsvp.Flow, addr netip.Addr) bool { return !added[addr] || d.Watch(flow, addr) != nil })
	maps.DeleteFunc(l.Blocked, func(flow rsvp.Flow, _ bool) bool { return d.Block(flow, true) != nil })
}

// takeover is the part of a Legacy that has not been claimed yet.
type takeover struct {
	Legacy
	// counted has the bookings that still count towards their way's.
	counted map[*Booking]*way
	ends    time.Duration
}

// Inherit takes over a legacy that has been installed in the gateway's data
// path. It must be the first call after New.
func (g *Gateway) Inherit(now time.Duration, l *Legacy) {
	g.takeover = takeover{*l, map[*Booking]*way{}, now + engine.Lifetime(g.config.Refresh)}
	for addr := range l.peers() {
		g.addPeer(now, addr)
	}
	for flow, b := range l.Booked {
		if w := g.wayOf(g.peers[b.Peer], flow); w != nil && g.takeover.counted[b] == nil {
			g.takeover.counted[b] = w
			w.count(b.Spec.Rate, +1)
		}
	}
	for _, addr := range l.Watched {
		g.peers[addr].watched++
	}
	maps.Copy(g.blocked, l.Blocked)
}

// Legacy returns all that a gateway in this one's place would need.
func (g *Gateway) Legacy() *Legacy {
	l := NewLegacy()
	maps.Copy(l.Booked, g.takeover.Booked)
	maps.Copy(l.Watched, g.takeover.Watched)
	maps.Copy(l.Blocked, g.blocked)
	for f := range g.Flows() {
		if g.peers[f.PrevHop] != nil {
			l.Watched[f.Flow] = f.PrevHop
		}
		if r := f.Reservation; r != nil && g.isCore(r.Interface) {
			b := &Booking{r.NextHop, g.policedBy(*r)}
			for _, flow := range r.Flows {
				l.Booked[flow] = b
			}
		}
	}
	return l
}

// covers reports whether the last gateway had granted as much.
func (t *takeover) covers(want engine.Reservation) bool {
	return len(t.Booked) > 0 && slices.ContainsFunc(want.Flows, func(flow rsvp.Flow) bool {
		b := t.Booked[flow]
		return b != nil && b.Peer == want.NextHop && want.Bucket.Rate() <= b.Spec.Rate && want.Bucket.Depth() <= b.Spec.Depth
	})
}

// claimInherited takes flows out of the take-over.
func (g *Gateway) claimInherited(flows []rsvp.Flow) {
	for _, flow := range flows {
		if b := g.takeover.Booked[flow]; g.takeover.counted[b] != nil {
			g.takeover.counted[b].count(b.Spec.Rate, -1)
			delete(g.takeover.counted, b)
		}
		delete(g.takeover.Booked, flow)
	}
}

// endTakeover ends what nobody has claimed.
func (g *Gateway) endTakeover(now time.Duration) {
	unclaimed := slices.Collect(maps.Keys(g.takeover.Booked))
	g.datapath.Unpolice(unclaimed)
	g.claimInherited(unclaimed)
	for _, flow := range slices.Concat(slices.Collect(maps.Keys(g.takeover.Watched)), slices.Collect(maps.Keys(g.takeover.Blocked))) {
		if _, known := g.engine.Flow(flow); !known {
			g.followPath(now, engine.Event{Kind: engine.PathRemoved, Flow: flow})
		}
	}
	g.takeover = takeover{ends: engine.Never}
}
