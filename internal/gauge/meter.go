package gauge

import (
	"hash/crc32"
	"math"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/units"
)

// A meter counts bytes in bins of time, of which the newest is still filling.
const (
	binTime = 1 << 25 * time.Nanosecond
	bins    = 8
	// Window is about the time over which a link measures its load.
	Window = 250 * time.Millisecond
)

const (
	// So many deviations of the load are kept free for sources that may wake up. Such
	// sources then lose about 1 packet in 10,000. Steady flows are promised more, so
	// the margin grows with their load, until that is steadyShare of the link.
	deviations, steadyDeviations, steadyShare = 3, 1, 0.05
	// exchangeSize is that of a gauge and of a report, and signallingShare what they may take of a link.
	exchangeSize, signallingShare = 420 * units.Size(1), 0.025
	// guardFor is how long after a gauge a link keeps best effort out of half its buffer.
	guardFor = time.Minute
)

// Ceiling returns the load that no admission may take a link's mean beyond.
func Ceiling(threshold float64) float64 { return max(0.95, (1+threshold)/2) }

// Place tells a link from all others.
type Place struct {
	// Addr is for people, and may be unspecified.
	Addr netip.Addr
	ID   uint32
}

// PlaceOf returns the place of a node's interface.
func PlaceOf(addr netip.Addr, index int) Place {
	wide := addr.As16()
	return Place{addr, crc32.ChecksumIEEE(be.AppendUint32(wide[:], uint32(index)))}
}

// Meter is a link's side of the gauge. The zero value is an idle link's.
type Meter struct {
	bins [bins]bin

	sums   Sums
	faded  time.Duration // a whole number of ticks
	guards time.Duration // until then
}

type bin struct {
	start time.Duration
	bytes units.Size
}

// Count records a reserved packet that has reached the link, whether it is queued or not.
func (m *Meter) Count(now time.Duration, size units.Size) {
	b := &m.bins[now/binTime%bins]
	if now-b.start >= binTime {
		*b = bin{start: now.Truncate(binTime)}
	}
	b.bytes += size
}

// load is in bit/s.
func (m *Meter) load(now time.Duration) float64 {
	var total units.Size
	from := now.Truncate(binTime) - (bins-1)*binTime
	for _, b := range m.bins {
		if b.start >= from {
			total += b.bytes
		}
	}
	return float64(units.RateOf(total, now-from))
}

// Guards reports whether the link is in a domain that uses gauges. It then holds
// best effort to the BestEffortLimit, since early discard notices a burst too late.
func (m *Meter) Guards(now time.Duration) bool { return now < m.guards }

// BestEffortLimit returns how much of the buffer packets that are not reserved may fill.
func BestEffortLimit(link aqm.Link, marker *dqm.LBM) units.Size {
	return max(link.Buffer/2, marker.DiscardAbove)
}

// Pace returns the period at which one pair of gateways would take signalling's share of a link.
func Pace(rate units.Rate) time.Duration {
	return time.Duration(float64(rate.TimeFor(exchangeSize)) / signallingShare)
}

// Read takes a gauge's top-up, writes the link into its reading, and takes its claim.
func (m *Meter) Read(now time.Duration, g *Gauge, place Place, link aqm.Link, marker *dqm.LBM) {
	at := now.Truncate(Tick)
	m.sums = g.TopUp.Plus(Fading(at-m.faded), m.sums)
	m.faded, m.guards = at, now+guardFor

	s, rate, load := m.sums, float64(link.Rate), m.load(now)
	mean := load + max(s.Mean, 0)
	margin := (deviations + steadyDeviations*min(max(s.Steady, 0)/(steadyShare*rate), 1)) * math.Sqrt(max(s.Variance, 0))
	peak := load + min(s.Mean+margin, s.Peak)
	// Bursts seldom meet, so they add up as deviations do. Best effort holds a third of the buffer.
	depth := math.Sqrt(max(math.Pow(float64(link.Buffer)*2/3, 2)-max(s.Bursts, 0), 0))
	marked := 1.0
	if coming := (mean + float64(g.Claim.Rate)) / rate; coming < marker.Ceiling {
		marked = marker.Steepness.Probability(coming)
	}
	own := Reading{
		Links: 1, Unmarked: 1 - marked,
		Pace:    time.Duration(max(s.Gauges, 1) * float64(Pace(link.Rate))),
		Fullest: place.Addr, Rate: link.Rate, Load: units.Rate(load),
		SpareAt: place.Addr, Spare: units.Rate(g.Threshold*rate - mean),
		RoomAt: place.Addr, Room: units.Rate(min(Ceiling(g.Threshold)*rate-mean, rate-peak)),
		DepthAt: place.Addr, Depth: units.Size(depth),
	}
	before := g.Reading
	g.Reading = before.Worse(own)
	g.Links, g.Route = before.Links+1, 31*before.Route+place.ID
	if before.Links > 0 {
		g.Unmarked = before.Unmarked * own.Unmarked
	}
	m.sums = m.sums.Plus(1, g.Claim.Sums())
}
