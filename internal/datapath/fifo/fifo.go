// Package fifo is a link's queue as bookkeeping: it asks the marker, applies
// the buffer limit, and works out when each packet leaves. It holds no packets.
// The simulator uses it as the queue; a daemon uses it as the shadow of the
// kernel's.
package fifo

import (
	"math/rand/v2"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/units"
)

// Overflow is the reason given for a packet that did not fit into the buffer.
const Overflow = "overflow"

// Queue is a FIFO in front of a link.
type Queue struct {
	Gate
	rng *rand.Rand
	// packets is the most that may wait, or 0 if the buffer counts only bytes.
	packets int

	waiting []waiter // from head on
	head    int
	bytes   units.Size
	// The link is busy until busyUntil + lag. Correct changes lag, and so moves
	// all waiting packets at once.
	busyUntil, lag time.Duration

	counters     Counters
	marks, drops tally
	waits        histogram.Histogram
}

type waiter struct {
	start time.Duration // of its transmission, less lag
	size  int32
	ecn   ecn.Codepoint
}

// New returns an empty queue. The marker's Init has been called.
func New(link aqm.Link, marker aqm.Marker, rng *rand.Rand) *Queue {
	q := &Queue{rng: rng}
	q.Relink(link, marker)
	return q
}

// Relink changes the link and its marker. The packets that wait keep their times.
func (q *Queue) Relink(link aqm.Link, marker aqm.Marker) {
	marker, q.packets = PacketLimit(marker)
	q.Set(link, marker)
}

// Offer brings a packet to the queue. Unless it is dropped, it will have left
// completely at the time returned, with the codepoint returned. A packet that
// is not of the controlled class counts as not-ECT, and keeps its bits.
func (q *Queue) Offer(now time.Duration, size units.Size, c ecn.Codepoint, controlled bool) (sent time.Duration, _ ecn.Codepoint, ok bool) {
	p := aqm.Packet{Size: size}
	if controlled {
		p.ECN = c
	}
	q.drain(now)
	q.counters.Arrived++
	wait := q.busyUntil + q.lag - now
	verdict := q.Judge(now, p, aqm.Queue{Packets: len(q.waiting) - q.head, Bytes: q.bytes, Idle: max(-wait, 0)}, q.rng)
	switch {
	case verdict.Action == aqm.Drop:
		q.drops.add(verdict.Reason)
		return 0, c, false
	case wait > 0 && q.bytes+p.Size > q.link.Buffer, q.packets > 0 && len(q.waiting)-q.head >= q.packets:
		q.drops.add(Overflow)
		return 0, c, false
	}
	c = q.mark(verdict, p, c)
	if p.ECN.Capable() {
		q.counters.QueuedReserved++
	}
	wait = max(wait, 0)
	q.waits.Add(wait)
	q.counters.Waited += wait
	q.counters.LongestWait = max(q.counters.LongestWait, wait)

	start := now + wait - q.lag
	q.waiting = append(q.waiting, waiter{start, int32(p.Size), p.ECN})
	q.bytes += p.Size
	q.busyUntil = start + q.link.Rate.TimeFor(p.Size)
	return q.busyUntil + q.lag, c, true
}

// Skip accounts for a packet that goes into the real queue unjudged.
func (q *Queue) Skip(now time.Duration, size units.Size) {
	q.busyUntil = max(q.busyUntil, now-q.lag) + q.link.Rate.TimeFor(size)
}

// drain counts the packets whose transmission has begun.
func (q *Queue) drain(now time.Duration) {
	for ; q.head < len(q.waiting) && q.waiting[q.head].start+q.lag <= now; q.head++ {
		w := q.waiting[q.head]
		size := units.Size(w.size)
		q.bytes -= size
		q.counters.Carried.Add(size)
		if w.ecn.Capable() {
			q.counters.Reserved.Add(size)
		}
	}
	if q.head > len(q.waiting)/2 {
		q.waiting = q.waiting[:copy(q.waiting, q.waiting[q.head:])]
		q.head = 0
	}
}

// Correct brings a shadow into line with the real queue, which holds backlog.
// The real one may run ahead by up to burst without being wrong.
func (q *Queue) Correct(now time.Duration, backlog, burst units.Size) {
	q.drain(now)
	ahead := q.busyUntil + q.lag - now
	least, most := q.link.Rate.TimeFor(backlog), q.link.Rate.TimeFor(backlog+burst)
	if ahead > most || ahead < least && backlog > 0 {
		q.lag += min(max(ahead, least), most) - ahead
	}
}

// Watch is Offer for a link whose queue is somebody else's. It only measures and marks.
func (q *Queue) Watch(now time.Duration, size units.Size, c ecn.Codepoint, controlled bool) ecn.Codepoint {
	p := aqm.Packet{Size: size}
	if controlled {
		p.ECN = c
	}
	verdict := q.Judge(now, p, aqm.Queue{}, q.rng)
	q.counters.Arrived++
	q.counters.Carried.Add(size)
	if p.ECN.Capable() {
		q.counters.QueuedReserved++
		q.counters.Reserved.Add(size)
	}
	return q.mark(verdict, p, c)
}

// mark returns the codepoint that a packet leaves with.
func (q *Queue) mark(verdict aqm.Verdict, p aqm.Packet, c ecn.Codepoint) ecn.Codepoint {
	switch {
	case verdict.Action == aqm.Mark:
		c = ecn.CE
	case verdict.Action == aqm.Warn && p.ECN == ecn.ECT0:
		c = ecn.ECT1
	default:
		return c
	}
	q.marks.add(verdict.Reason)
	return c
}
