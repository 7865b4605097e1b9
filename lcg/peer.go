package lcg

import (
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

const (
	// MaxPeers bounds the memory that senders of RSVP in the core can claim.
	MaxPeers = 1024
	// forgetAfter is how long a silent peer with no flows is kept.
	forgetAfter = time.Minute
)

// peer is another gateway. Each of a pair reports to the other whether or not
// flows run both ways, since the reports themselves sample the idle direction.
type peer struct {
	addr      netip.Addr
	lastHeard time.Duration
	tick      timers.Timer[*peer]

	// proven says that it has sent ECT, and token is what its other messages bear.
	proven bool
	token  uint64
	// announceUntil is how long it is still sent this gateway's token.
	announceUntil time.Duration

	// The path from the peer.
	watched  int
	hops     uint8
	lastSent time.Duration
	// The data path may be a system call away, so it is asked once in an instant.
	sample                  Sample
	sampleFrom, observeFrom time.Duration

	// The paths to the peer.
	ways         []*way
	lastAsked    *way
	reservations int
	booked       units.Rate
	scaler       scaler

	// takesGauges is what its last report has said, at the time offered.
	takesGauges bool
	offered     time.Duration
	// How often gauges last went to it, and came from it.
	ownPeriod, peersPeriod time.Duration

	precongestion
}

// peer finds or adds a peer.
func (g *Gateway) peer(now time.Duration, addr netip.Addr) (*peer, error) {
	if p := g.peers[addr]; p != nil {
		return p, nil
	}
	if len(g.peers) >= MaxPeers {
		return nil, rsvp.ErrTableFull
	}
	if err := g.datapath.AddPeer(addr); err != nil {
		return nil, err
	}
	return g.addPeer(now, addr), nil
}

// addPeer adds a peer that the data path has.
func (g *Gateway) addPeer(now time.Duration, addr netip.Addr) *peer {
	p := &peer{addr: addr, lastHeard: now, lastSent: now, scaler: scaler{scale: 1}}
	c := &g.config
	p.began, p.terminator = now, pcn.Terminator{Method: c.Termination, Order: c.TerminationOrder, Pace: c.Pace, Rand: g.rand}
	p.terminator.MeanRate = func() units.Rate { return g.meanRateFrom(addr) }
	g.rescale(now, p)
	p.tick.Value = p
	g.peers[addr] = p
	g.ticks.Set(&p.tick, now+g.config.ReportEvery)
	return p
}

// loadPeriod is the longest that a peer is left without a report. One that takes
// gauges gets a report for each, and asks for more when it needs them.
func (g *Gateway) loadPeriod(p *peer) time.Duration {
	if !g.gauges(p) {
		return g.config.ReportEvery
	}
	return 2 * max(g.config.ReportEvery, p.ownPeriod, p.peersPeriod)
}

func (g *Gateway) tick(now time.Duration, p *peer) {
	if p.watched == 0 && p.reservations == 0 && len(g.takeover.Booked) == 0 && now-p.lastHeard >= forgetAfter {
		for _, w := range p.ways {
			g.stopGauging(w)
			g.wayTimers.Stop(&w.timer)
		}
		delete(g.peers, p.addr)
		g.datapath.RemovePeer(p.addr)
		return
	}
	for _, w := range p.ways {
		w.review()
	}
	g.rescale(now, p)
	// The RFCs' intervals are each reported, however many Resvs there are.
	if g.config.UsesPCN() {
		g.endInterval(now, p)
	}
	if now-p.lastSent >= g.loadPeriod(p) || g.config.UsesPCN() {
		g.sendLoad(now, p)
	}
	g.ticks.Set(&p.tick, min(p.lastSent+g.loadPeriod(p), now+g.config.ReportEvery))
}

// PeerState is what a Gateway knows of the paths to and from another.
type PeerState struct {
	Addr netip.Addr

	// Report is the peer's last about the path to it; zero if there is none.
	Report    rsvp.LoadReport
	ReportAge time.Duration
	Stale     bool
	// Estimate is what the Report says, and Adapted the same after Eq. 1.
	Estimate, Adapted float64
	Reservations      int
	Booked            units.Rate
	Scale             float64
	// Gauged says that links on the path fill in gauges. Room is then the largest
	// request that would be admitted, and Lanes counts the equal-cost paths.
	Gauged bool
	Room   rsvp.Room
	Lanes  int
	// Unanswered says that the peer takes gauges, but that none comes back.
	Unanswered bool

	// Observed is what this gateway would now report about the path from the peer.
	Observed rsvp.LoadReport
	// Level is PCN's moving average of the marks on that path.
	Level float64
}

// Peers returns the peers in the order of their addresses.
func (g *Gateway) Peers(now time.Duration) []PeerState {
	states := make([]PeerState, 0, len(g.peers))
	for _, p := range g.peers {
		w := g.mainWay(now, p)
		s := PeerState{
			Addr: p.addr, Report: w.report, Stale: g.stale(now, w), Gauged: w.read(), Unanswered: w.unanswered(now),
			Reservations: p.reservations, Booked: p.booked, Scale: p.scaler.scale, Observed: g.observed(now, p), Level: g.sample(now, p).Level,
		}
		if w.report.Packets > 0 {
			s.ReportAge = now - w.reported
			s.Estimate, s.Adapted = g.level(now, w), g.adapted(now, w)
		}
		if s.Gauged {
			s.Room, s.Lanes = g.describeRoom(g.room(w, gauge.Claim{})), len(w.lanes)
		}
		states = append(states, s)
	}
	slices.SortFunc(states, func(a, b PeerState) int { return a.Addr.Compare(b.Addr) })
	return states
}
