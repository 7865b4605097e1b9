package lcg

import (
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/rsvp/engine"
	"github.com/loadgate/loadgate/units"
)

const (
	// exploreWith is how many gauges, from different ports, look for a new way's lanes.
	// Where a router divides them, they miss one of two in under 1% of the cases, and the search goes on with each round.
	exploreWith = 8
	// Wireshark claims none of the ports that gauges come from.
	firstPort, ports = 48000, 256
	longestPeriod    = gauge.Memory
	// unansweredAfter is the longest that a gauge is waited for.
	unansweredAfter = 2 * time.Second
	longAgo         = -time.Hour
)

// GaugePacket is a UDP packet that reads the links on its way. An ingress sends it
// with the addresses of one of its flows, and the egress takes it off its way.
type GaugePacket struct {
	Src, Dst netip.AddrPort
	DSCP     uint8
	ECN      ecn.Codepoint
	// Route is that of the flow whose addresses a packet being sent has.
	Route engine.Route
	// Size is the IP length of a received packet.
	Size units.Size
	// Payload is only lent.
	Payload []byte
}

// gauging is an ingress's side of the gauge, for one way. It goes in rounds, one at
// a time: a gauge on each lane tells the links of the flows there are, and claims
// room for the requests that wait.
type gauging struct {
	timer   timers.Timer[*way]
	flights []*flight // oldest first
	// gaugeTrip is the round trip of gauges; answers counts those with new headers since the way was last unknown.
	gaugeTrip time.Duration
	answers   int
	// silentFrom is when the first gauge since the last answer was sent, or 0.
	silentFrom time.Duration

	hosts, ungauged []*hosts
	hostsByEnds     map[ends]*hosts
	lanes           []*lane
	forgotAt        time.Duration
	// moved is when the flows were last found on new links.
	moved time.Duration

	lastPort           uint16 // counted from firstPort
	rounds             int
	roundAt, exploreAt time.Duration
	inRound            bool
	claims

	// settled sums up the bookings from before youngFrom, as of the last poll.
	settled           gauge.Sums
	polled, youngFrom time.Duration
	// activity is the share of their bookings that the flows use, of those that have sent anything.
	activity float64

	hiddenLink
	shedding
}

// flight is a gauge that has not come back.
type flight struct {
	way    *way
	serial uint64
	sent   time.Duration
	header header
	// lane is the one that it is meant for, and nil if it only explores.
	lane *lane
	// repeats says that its header has been that lane's, and so can find no other.
	repeats bool
	added   gauge.Sums
}

// usesGauges reports whether the gateway sends and takes gauges.
func (g *Gateway) usesGauges() bool { return g.sendGauge != nil && g.config.gauged() }

// gauges reports whether both ends do.
func (g *Gateway) gauges(p *peer) bool { return g.usesGauges() && p.takesGauges }

// period is how often a way is gauged while nothing is asked of it.
func (g *Gateway) period(w *way) time.Duration {
	return max(g.config.ReportEvery, min(w.worst().Pace, longestPeriod))
}

// patience is how long a gauge may take before another goes in its place.
func (w *way) patience() time.Duration { return 2*max(w.gaugeTrip, w.roundTrip) + 100*time.Millisecond }

// hurry has the way looked at as soon as the caller has returned.
func (g *Gateway) hurry(now time.Duration, w *way) { g.wayTimers.Set(&w.timer, now) }

// advanceGauging sends the gauges that are due.
func (g *Gateway) advanceGauging(now time.Duration, w *way) {
	period := g.period(w)
	for len(w.flights) > 0 && now-w.flights[0].sent >= unansweredAfter {
		delete(g.flights, w.flights[0].serial)
		w.flights = w.flights[1:]
	}
	if w.inRound && now-w.roundAt >= w.patience() {
		w.abandonRound(now)
	}
	if !w.inRound && now-w.forgotAt >= period {
		w.forget(now, max(g.config.StaleAfter, 3*period))
	}
	if !g.gauges(w.peer) || len(w.hosts) == 0 {
		g.stopGauging(w)
		return
	}
	w.peer.ownPeriod = period
	if !w.inRound && len(w.lanes) > 0 && now >= g.nextRound(w, period) {
		g.startRound(now, w, period)
	}
	next := g.nextRound(w, period)
	if w.inRound {
		next = w.roundAt + w.patience()
	}
	if len(w.lanes) == 0 {
		next = now + period
	}
	g.wayTimers.Set(&w.timer, min(next, g.explore(now, w, period)))
}

// nextRound comes sooner for requests, but not so soon that they could fill a link with gauges.
func (g *Gateway) nextRound(w *way, period time.Duration) time.Duration {
	if w.asked {
		return w.roundAt + min(w.worst().Pace, g.config.ReportEvery/4)
	}
	return w.roundAt + period
}

func (g *Gateway) stopGauging(w *way) {
	for _, f := range w.flights {
		delete(g.flights, f.serial)
	}
	w.flights, w.lanes, w.answers, w.silentFrom, w.inRound = nil, nil, 0, 0, false
}

func (g *Gateway) startRound(now time.Duration, w *way, period time.Duration) {
	// The sums fade until the next round, and so are right on average.
	sums := g.unmeasured(now, w).Times(1 / float64(len(w.lanes)))
	sums.Gauges = 1
	sums = sums.Times(1 / gauge.Fading(period/2))
	w.rounds++
	w.roundAt, w.inRound = now, true
	w.beginClaim()
	for i, l := range w.lanes {
		f := &flight{header: l.header, lane: l, repeats: len(w.lanes) > 1}
		if !f.repeats { // any header will do, and may find another lane
			f.header = g.newHeader(now, w)
		}
		content := gauge.Gauge{TopUp: sums.Plus(-gauge.Fading(now-l.toldAt), l.told)}
		if i == len(w.lanes)-1 { // the links that the lanes share must take it once
			content.Claim = w.claimed
		}
		f.added = content.TopUp.Plus(1, content.Claim.Sums())
		l.tell(now, f.added)
		l.awaited = f
		g.launch(now, w, f, content, period)
	}
	if len(w.lanes) > 1 && w.rounds%4 == 0 {
		g.launch(now, w, &flight{header: g.newHeader(now, w)}, gauge.Gauge{}, period)
	}
}

// abandonRound gives up on the gauges that are out. If a claim has not reached the
// links, taking it back would hide as much of their real load. So it is left to
// fade, unless the losses go on and claims would pile up.
func (w *way) abandonRound(now time.Duration) {
	last := len(w.lanes) - 1
	for i, l := range w.lanes {
		if l.awaited != nil && !l.missed && i == last {
			l.tell(now, w.claimed.Sums().Times(-gauge.Fading(now-w.roundAt)))
		}
		l.missed, l.awaited = l.awaited != nil, nil
	}
	w.inRound, w.asked = false, w.asked || w.claiming
}

// explore sends a gauge that only looks, if one is needed and due. It returns when to try again.
func (g *Gateway) explore(now time.Duration, w *way, period time.Duration) time.Duration {
	out := 0
	for _, f := range w.flights {
		if f.lane == nil && now-f.sent < w.patience() {
			out++
		}
	}
	wanted, gap := max(exploreWith-w.answers, 0), max(w.worst().Pace/exploreWith, time.Millisecond)
	switch {
	case len(w.lanes) == 0:
		wanted, gap = 1, g.config.ReportEvery
	case now < w.sampleUntil:
		wanted, gap = g.sampleLacks(w), sampleGap
	case !w.read():
		gap = sampleGap
	}
	if wanted <= out && w.nextUngauged(now) == nil {
		if wanted > 0 {
			return now + w.patience()
		}
		return now + period
	}
	if now >= w.exploreAt {
		w.exploreAt = now + gap
		g.launch(now, w, &flight{header: g.newHeader(now, w)}, gauge.Gauge{}, period)
	}
	return w.exploreAt
}

// nextUngauged returns hosts that need a gauge and have none out, or nil.
func (w *way) nextUngauged(now time.Duration) *hosts {
	for _, h := range w.ungauged {
		if !h.gauged && now-h.lastSent >= w.patience() {
			return h
		}
	}
	return nil
}

func (g *Gateway) newHeader(now time.Duration, w *way) header {
	h := w.nextUngauged(now)
	if h == nil {
		h = w.hosts[g.rand.IntN(len(w.hosts))]
	}
	port := uint16(g.rand.IntN(ports))
	if w.answers < exploreWith && len(w.flights)+w.answers > 0 {
		port = (w.lastPort + 1) % ports // so that the search takes each of this gateway's own next hops
	}
	w.lastPort = port
	return header{h, firstPort + port}
}

func (g *Gateway) launch(now time.Duration, w *way, f *flight, content gauge.Gauge, period time.Duration) {
	f.way, f.serial, f.sent = w, g.rand.Uint64()|1, now
	g.flights[f.serial], w.flights = f, append(w.flights, f)
	if w.silentFrom == 0 {
		w.silentFrom = now
	}
	h := f.header.hosts
	h.lastSent = now
	if route, known := g.engine.RouteOf(h.flow); known {
		h.exit = route
	}
	content.Serial, content.Ingress, content.Period, content.Threshold = f.serial, w.local, period, g.config.Threshold
	packet := GaugePacket{
		Src: netip.AddrPortFrom(h.src, f.header.port), Dst: netip.AddrPortFrom(h.dst, gauge.Port), ECN: ecn.ECT0, Route: h.exit, Payload: content.Append(nil),
	}
	if g.config.DSCP != nil {
		packet.DSCP = *g.config.DSCP
	}
	g.counters.GaugesSent++
	g.sendGauge(now, packet)
}

// ReceiveGauge answers a gauge that has come from the core.
func (g *Gateway) ReceiveGauge(now time.Duration, packet GaugePacket) {
	content, ok := gauge.Parse(packet.Payload)
	p := g.peers[content.Ingress]
	// Only a gateway sends into the domain as ECT what is not a reserved flow's.
	if !ok || p == nil || content.Serial == 0 || !packet.ECN.Capable() || !g.config.Controls(packet.DSCP) {
		g.counters.GaugesIgnored++
		return
	}
	p.peersPeriod = min(content.Period, longestPeriod)
	g.observe(now, p, packet.Size, packet.ECN)
	g.sendLoad(now, p, gauge.Report{Enterprise: g.config.Enterprise, Serial: content.Serial, Reading: content.Reading}.Object())
}

// acceptGauge takes what a peer's message says of gauges.
func (g *Gateway) acceptGauge(now time.Duration, p *peer, m *rsvp.Message) {
	p.takesGauges = false
	for _, object := range m.Objects {
		r, ok := gauge.ParseReport(object)
		if !ok || r.Enterprise != g.config.Enterprise {
			continue
		}
		p.takesGauges, p.offered = true, now
		if f := g.flights[r.Serial]; f != nil {
			g.land(now, f, r.Reading)
		}
	}
}

// land takes a gauge's reading, and with the last of a round decides on the requests that wait.
func (g *Gateway) land(now time.Duration, f *flight, r gauge.Reading) {
	w := f.way
	delete(g.flights, f.serial)
	w.flights = slices.DeleteFunc(w.flights, func(other *flight) bool { return other == f })
	w.gaugeTrip, w.silentFrom = max(now-f.sent, w.gaugeTrip-w.gaugeTrip/8), 0
	if len(w.lanes) == 0 {
		w.exploreAt = now
	}
	w.file(now, f, r)
	w.expectMarks(now, r)
	complete := false
	if l := f.lane; l != nil && l.awaited == f {
		l.awaited, l.missed = nil, false
		complete = w.inRound && !slices.ContainsFunc(w.lanes, func(l *lane) bool { return l.awaited != nil })
	}
	if complete {
		w.inRound = false
		g.shed(now, w)
		g.grant(now, w)
	} else if w.waiting && !w.inRound {
		g.reconsider(now)
	}
	g.hurry(now, w)
}
