package lcg

import (
	"time"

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
	flow         rsvp.Flow // the first of those that share it, whose sender's budget for signalling it adds to
	way          *way
	hosts        *hosts
	older, newer *booking // on its way
	rate         units.Rate
	burst        units.Size
	since        time.Duration

	// The bucket had let so much through when it last grew, and at the last poll.
	atStart, atPoll units.Size
	polled          time.Duration
	// used is the rate between the last two polls, and mean its slow average.
	used, mean float64
	audit      audit
}

func (b *booking) Key() rsvp.Flow { return b.flow }

func slackOf(rate units.Rate) units.Size { return rate.SizeIn(jitterTime) + jitterSize }

func burstOf(b rsvp.TokenBucket) units.Size { return max(b.Depth()-slackOf(b.Rate()), 0) }

// book records a reservation that is in effect.
func (g *Gateway) book(now time.Duration, w *way, flow rsvp.Flow, bucket rsvp.TokenBucket) {
	b := &booking{flow: flow, way: w, rate: bucket.Rate(), burst: burstOf(bucket), since: now, polled: now}
	b.audit.usage = g.datapath.Usage(flow)
	b.atStart = b.audit.usage.Conforming
	b.atPoll = b.atStart
	w.bookings.add(b)
	if g.gauges(w.peer) {
		b.hosts = w.hostsOf(now, flow)
		b.hosts.bookings++
	}
	g.boundary.Reserved(now, b.flow.Src.Addr(), +1)
	g.bookings.Add(b)
	w.count(b.rate, +1)
}

// rebook records a change that asks for no more, and so leaves the booking its age.
func (g *Gateway) rebook(now time.Duration, b *booking, flow rsvp.Flow, bucket rsvp.TokenBucket) {
	g.bookings.Remove(b)
	b.way.count(b.rate, -1)
	g.boundary.Reserved(now, flow.Src.Addr(), +1)
	g.boundary.Reserved(now, b.flow.Src.Addr(), -1)
	b.flow, b.rate, b.burst = flow, bucket.Rate(), burstOf(bucket)
	b.way.count(b.rate, +1)
	g.bookings.Add(b)
}

func (g *Gateway) unbook(now time.Duration, b *booking) {
	g.bookings.Remove(b)
	g.boundary.Reserved(now, b.flow.Src.Addr(), -1)
	g.countDoubt(b.audit.doubt, -1)
	if b.way.round.next == b {
		b.way.round.next = b.older
	}
	b.way.bookings.remove(b)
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
	for b := w.bookings.newest; b != nil; {
		next := b.older
		if !yield(b) {
			return
		}
		b = next
	}
}

// bookings is a list that costs no memory beyond its members.
type bookings struct {
	newest *booking
	count  int
}

func (l *bookings) add(b *booking) {
	b.older = l.newest
	if b.older != nil {
		b.older.newer = b
	}
	l.newest = b
	l.count++
}

func (l *bookings) remove(b *booking) {
	if b.newer == nil {
		l.newest = b.older
	} else {
		b.newer.older = b.older
	}
	if b.older != nil {
		b.older.newer = b.newer
	}
	l.count--
}
