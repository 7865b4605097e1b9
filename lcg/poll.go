package lcg

import (
	"time"

	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/units"
)

// pollAtOnce keeps a poll from delaying reports. Of a way with more flows, a round takes several polls.
const pollAtOnce = 4096

// round is what the flows that have been measured so far add up to.
type round struct {
	next                 *booking // nil once it is over
	sums                 gauge.Sums
	heardMean, heardRate float64
}

// unmeasured returns what the links must be told of the way's flows, since their
// meters do not show it.
func (g *Gateway) unmeasured(now time.Duration, w *way) gauge.Sums {
	if now-w.polled >= gauge.Window {
		w.poll(now, g.datapath, g.config.Overbooking == 0)
	}
	sums := w.settled
	// A young flow has sent all its packets within the meters' window, or nearly.
	for b := range w.newestFirst {
		if b.since < w.youngFrom {
			break
		}
		seen := units.RateOf(g.datapath.Usage(b.flow).Conforming-b.atStart, gauge.Window)
		sums = sums.Plus(1, gauge.Claim{Rate: max(b.rate-seen, 0), Burst: b.burst}.Sums())
	}
	return sums
}

// poll measures the flows, newest first, and sums up those that are no longer young.
func (w *way) poll(now time.Duration, d Datapath, expectWaking bool) {
	r, wasYoungFrom := &w.round, w.youngFrom
	w.polled, w.youngFrom = now, now-2*gauge.Window
	begins := r.next == nil
	if begins {
		*r = round{}
	}
	// Those that come of age count at once, since the round may take several polls more.
	b := w.bookings.newest
	for ; b != nil && b.since >= wasYoungFrom; b = b.older {
		w.settled = w.settled.Plus(1, w.measure(now, b, d, expectWaking))
	}
	if begins {
		r.next = b
	}
	for i := 0; i < pollAtOnce && r.next != nil; i++ {
		w.measure(now, r.next, d, expectWaking)
		r.next = r.next.older
	}
	if r.next != nil {
		return
	}
	w.settled, w.activity = r.sums, 1
	if r.heardRate > 0 {
		w.activity = r.heardMean / r.heardRate
	}
}

// measure returns what it has added to the round.
func (w *way) measure(now time.Duration, b *booking, d Datapath, expectWaking bool) (sums gauge.Sums) {
	if b.hosts != nil {
		b.hosts.flow = b.flow // the last one may have ended
	}
	if now == b.polled {
		return sums
	}
	sent, elapsed := d.Usage(b.flow).Conforming, now-b.polled
	b.used = float64(units.RateOf(max(sent-b.atPoll, 0), elapsed))
	b.atPoll, b.polled = sent, now
	if b.since >= w.youngFrom {
		b.mean = b.used // it takes a round trip to start, which says nothing of its habits
		return sums
	}
	b.mean += (b.used - b.mean) * min(float64(elapsed)/float64(min(now-b.since-gauge.Window, activityMemory)), 1)
	// A scaled flow gives way by itself, and Eq. 1 has its own account of silence.
	if expectWaking && (w.peer.scaler.scale == 1 || b.used < float64(b.rate)) {
		sums = b.dormant(now, w.activity)
	}
	sums.Bursts = float64(b.burst) * float64(b.burst)
	w.round.sums = w.round.sums.Plus(1, sums)
	if b.heard() {
		w.round.heardMean, w.round.heardRate = w.round.heardMean+b.mean, w.round.heardRate+float64(b.rate)
	}
	return sums
}

func (b *booking) heard() bool { return b.atPoll > b.atStart }

// dormant takes the flow to be either silent or at its booked rate, which is the
// worst that it can do with its mean.
func (b *booking) dormant(now time.Duration, othersActivity float64) gauge.Sums {
	rate, mean := float64(b.rate), b.mean
	switch {
	case b.heard():
	case now-b.since < expectedWithin:
		mean = rate
	default:
		mean = othersActivity * rate
	}
	mean = min(max(mean, leastActivity*rate), rate)
	sums := gauge.Sums{Mean: mean - b.used, Peak: rate - b.used, Variance: mean * (rate - mean)}
	if b.mean >= steadyActivity*rate && now-b.since >= steadyAfter {
		sums.Steady = rate
	}
	return sums
}
