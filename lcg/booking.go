package lcg

import (
	"container/list"
	"net/netip"
	"time"

	"github.com/loadgate/loadgate/internal/gauge"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

const (
	// A bucket holds jitterTime of its rate, and two packets, for a sender that is
	// woken late. Only the rest of its depth counts as a burst.
	jitterTime, jitterSize = 100 * time.Millisecond, 3 * units.KB
	// activityMemory is how far back a flow's mean rate looks.
	activityMemory = time.Minute
	// leastActivity is what even a long silence does not bring a flow's mean below.
	leastActivity = 0.1
	// A flow that has sent nothing counts in full for expectedWithin, and then as the others on its way do.
	expectedWithin = 5 * time.Second
	// A flow is steady once it has used steadyActivity of its booking for steadyAfter.
	steadyActivity, steadyAfter = 0.9, 10 * time.Second
)

// booking is a reservation into the domain, with what its flows have made of it.
type booking struct {
	flow  rsvp.Flow  // the first of those that share it
	payer netip.Addr // whose budget for signalling it adds to
	way   *way
	hosts *hosts
	item  *list.Element
	rate  units.Rate
	burst units.Size
	since time.Duration

	// The bucket had let so much through when it last grew, and at the last poll.
	atStart, atPoll units.Size
	polled          time.Duration
	// used is the rate between the last two polls, and mean its slow average.
	used, mean float64
	audit      audit
}

func slackOf(rate units.Rate) units.Size { return rate.SizeIn(jitterTime) + jitterSize }

func burstOf(b rsvp.TokenBucket) units.Size { return max(b.Depth()-slackOf(b.Rate()), 0) }

// book records a reservation that is in effect.
func (g *Gateway) book(now time.Duration, w *way, flow rsvp.Flow, bucket rsvp.TokenBucket) {
	b := &booking{flow: flow, payer: flow.Src.Addr(), way: w, rate: bucket.Rate(), burst: burstOf(bucket), since: now, polled: now}
	b.audit.usage = g.datapath.Usage(flow)
	b.atStart = b.audit.usage.Conforming
	b.atPoll, b.item = b.atStart, w.bookings.PushBack(b)
	if g.gauges(w.peer) {
		b.hosts = w.hostsOf(now, flow)
		b.hosts.bookings++
	}
	g.boundary.Reserved(now, b.payer, +1)
	g.bookings[flow] = b
	w.count(b.rate, +1)
}

// rebook records a change that asks for no more, and so leaves the booking its age.
func (g *Gateway) rebook(b *booking, flow rsvp.Flow, bucket rsvp.TokenBucket) {
	delete(g.bookings, b.flow)
	b.way.count(b.rate, -1)
	b.flow, b.rate, b.burst = flow, bucket.Rate(), burstOf(bucket)
	b.way.count(b.rate, +1)
	g.bookings[flow] = b
}

func (g *Gateway) unbook(now time.Duration, b *booking) {
	delete(g.bookings, b.flow)
	g.boundary.Reserved(now, b.payer, -1)
	g.countDoubt(b.audit.doubt, -1)
	b.way.bookings.Remove(b.item)
	b.way.count(b.rate, -1)
	if b.hosts != nil {
		b.hosts.bookings--
		b.hosts.lastUsed = now
	}
}

func (w *way) count(rate units.Rate, sign int) {
	w.peer.reservations += sign
	w.peer.booked += units.Rate(sign) * rate
	w.booked += units.Rate(sign) * rate
}

// newestFirst yields the way's bookings. The one yielded may be removed.
func (w *way) newestFirst(yield func(*booking) bool) {
	for item := w.bookings.Back(); item != nil; {
		b, _ := item.Value.(*booking)
		item = item.Prev()
		if !yield(b) {
			return
		}
	}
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

// poll measures every flow, and sums up those that are no longer young.
func (w *way) poll(now time.Duration, d Datapath, expectWaking bool) {
	w.polled, w.youngFrom, w.settled = now, now-2*gauge.Window, gauge.Sums{}
	var heardMean, heardRate float64
	for b := range w.newestFirst {
		if b.hosts != nil {
			b.hosts.flow = b.flow // the last one may have ended
		}
		if now == b.polled {
			continue
		}
		sent, elapsed := d.Usage(b.flow).Conforming, now-b.polled
		b.used = float64(units.RateOf(max(sent-b.atPoll, 0), elapsed))
		b.atPoll, b.polled = sent, now
		if b.since >= w.youngFrom {
			b.mean = b.used // it takes a round trip to start, which says nothing of its habits
			continue
		}
		b.mean += (b.used - b.mean) * min(float64(elapsed)/float64(min(now-b.since-gauge.Window, activityMemory)), 1)
		w.settled.Bursts += float64(b.burst) * float64(b.burst)
		// A scaled flow gives way by itself, and Eq. 1 has its own account of silence.
		if expectWaking && (w.peer.scaler.scale == 1 || b.used < float64(b.rate)) {
			w.settled = w.settled.Plus(1, b.dormant(now, w.activity))
		}
		if b.heard() {
			heardMean, heardRate = heardMean+b.mean, heardRate+float64(b.rate)
		}
	}
	w.activity = 1
	if heardRate > 0 {
		w.activity = heardMean / heardRate
	}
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
