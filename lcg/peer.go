package lcg

import (
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/internal/base/timers"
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

	// The path from the peer.
	watched  int
	hops     uint8
	lastSent time.Duration
	// The data path may be a system call away, so it is asked once in an instant.
	sample                  Sample
	sampleFrom, observeFrom time.Duration

	// The path to the peer.
	report       rsvp.LoadReport // the last with any packets in it
	reported     time.Duration
	reservations int
	booked       units.Rate
	surge        surge
	scaler       scaler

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

// accept takes a report. An empty one says that not even signalling gets
// through, which is no reason to think the path idle.
func (p *peer) accept(now time.Duration, r rsvp.LoadReport) {
	if r.Packets > 0 {
		p.report, p.reported = r, now
	}
}

func (g *Gateway) stale(now time.Duration, p *peer) bool {
	return p.report.Packets == 0 || now-p.reported >= g.config.StaleAfter
}

func (g *Gateway) tick(now time.Duration, p *peer) {
	if p.watched == 0 && p.reservations == 0 && len(g.takeover.Booked) == 0 && now-p.lastHeard >= forgetAfter {
		delete(g.peers, p.addr)
		g.datapath.RemovePeer(p.addr)
		return
	}
	p.surge.review(p.reported, p.report.Interval)
	g.rescale(now, p)
	// The RFCs' intervals are each reported, however many Resvs there are.
	if g.config.UsesPCN() {
		g.endInterval(now, p)
	}
	if now-p.lastSent >= g.config.ReportEvery || g.config.UsesPCN() {
		g.sendLoad(now, p)
	}
	g.ticks.Set(&p.tick, p.lastSent+g.config.ReportEvery)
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

	// Observed is what this gateway would now report about the path from the peer.
	Observed rsvp.LoadReport
	// Level is PCN's moving average of the marks on that path.
	Level float64
}

// Peers returns the peers in the order of their addresses.
func (g *Gateway) Peers(now time.Duration) []PeerState {
	states := make([]PeerState, 0, len(g.peers))
	for _, p := range g.peers {
		s := PeerState{
			Addr: p.addr, Report: p.report, Stale: g.stale(now, p),
			Reservations: p.reservations, Booked: p.booked, Scale: p.scaler.scale, Observed: g.observed(now, p), Level: g.sample(now, p).Level,
		}
		if p.report.Packets > 0 {
			s.ReportAge = now - p.reported
			s.Estimate, s.Adapted = g.config.level(p), g.config.adapted(p)
		}
		states = append(states, s)
	}
	slices.SortFunc(states, func(a, b PeerState) int { return a.Addr.Compare(b.Addr) })
	return states
}
