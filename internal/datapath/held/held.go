// Package held is the queue of a link whose scheme keeps the packets itself. It
// applies the buffer's limit, paces the link and counts, in the simulator and in a daemon alike.
package held

import (
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/ecn"
	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/base/timers"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/units"
)

// Scheme lets a discipline travel where a link's marker does.
type Scheme struct{ aqm.Discipline }

// Arrive is never called.
func (Scheme) Arrive(time.Duration, aqm.Packet, aqm.Queue, *rand.Rand) aqm.Verdict {
	return aqm.Verdict{}
}

// Is reports whether a link's marker needs a Queue: it stands for a discipline, or lets reserved packets go first.
func Is(marker aqm.Marker) bool {
	scheme, _ := fifo.PacketLimit(marker)
	if lbm, ok := scheme.(*dqm.LBM); ok {
		return lbm.Priority
	}
	_, is := scheme.(Scheme)
	return is
}

// Exit takes the packets that a Queue is done with. Its methods must not call the Queue.
type Exit[T any] interface {
	// Send is called as a packet's transmission begins. It will have left at the time given.
	// The mark is its new codepoint, or NotECT if it keeps its own.
	Send(packet T, mark ecn.Codepoint, left time.Duration)
	Discard(packet T)
}

// Queue holds packets of any type. Its owner calls Advance when the Deadline has come.
type Queue[T any] struct {
	fifo.Gate // unless the scheme is a discipline
	link      aqm.Link
	most      int // packets, or 0
	scheme    aqm.Discipline
	exit      Exit[T]
	rng       *rand.Rand
	salt      uint64

	slots []*slot[T]
	free  []int
	// idle is how long the link had been so when the last packet came.
	busyUntil, idle time.Duration
	counters        fifo.Counters
	waits           histogram.Histogram
}

type slot[T any] struct {
	aqm.Held
	packet T
	used   bool
	mark   ecn.Codepoint
	reason string // of the mark
	// size and capable are kept apart from what a scheme could change.
	size    units.Size
	capable bool
}

// New returns an empty queue. The marker's Init has been called.
func New[T any](link aqm.Link, marker aqm.Marker, rng *rand.Rand, exit Exit[T]) *Queue[T] {
	q := &Queue[T]{exit: exit, rng: rng, salt: rng.Uint64(), counters: fifo.Counters{Marks: map[string]uint64{}, Drops: map[string]uint64{}}}
	q.Relink(0, link, marker)
	return q
}

// Relink changes the link and its scheme, which takes over the packets that wait.
func (q *Queue[T]) Relink(now time.Duration, link aqm.Link, marker aqm.Marker) {
	q.Advance(now)
	marker, q.most = fifo.PacketLimit(marker)
	q.Set(link, marker)
	q.link, q.scheme = link, &marked[T]{queue: q, priority: Is(marker)}
	if s, ok := marker.(Scheme); ok {
		q.scheme = s.Discipline
	}
	waiting := slices.DeleteFunc(slices.Clone(q.slots), func(s *slot[T]) bool { return !s.used })
	slices.SortStableFunc(waiting, func(a, b *slot[T]) int { return int(a.Arrived - b.Arrived) })
	for _, s := range waiting {
		q.scheme.Enqueue(now, &s.Held, q)
	}
}

// SetRate changes how fast the link sends, without a word to its scheme.
func (q *Queue[T]) SetRate(now time.Duration, rate units.Rate) {
	q.Advance(now)
	q.link.Rate = rate
}

// Offer brings a packet. One that is not of the controlled class is to be given as not-ECT.
func (q *Queue[T]) Offer(now time.Duration, p aqm.Packet, flow rsvp.Flow, packet T) {
	q.Advance(now)
	q.counters.Arrived++
	if len(q.free) == 0 {
		q.free, q.slots = append(q.free, len(q.slots)), append(q.slots, &slot[T]{})
	}
	i := q.free[len(q.free)-1]
	q.free = q.free[:len(q.free)-1]
	s := q.slots[i]
	*s = slot[T]{Held: aqm.Held{Packet: p, Flow: q.hash(flow), Arrived: now, Slot: i}, packet: packet, used: true, size: p.Size, capable: p.ECN.Capable()}
	q.counters.Backlog.Add(p.Size)
	q.idle, q.busyUntil = max(now-q.busyUntil, 0), max(q.busyUntil, now)

	evicter, evicts := q.scheme.(aqm.Evicter)
	if !evicts && q.overflows() {
		q.Drop(&s.Held, fifo.Overflow)
		return
	}
	q.scheme.Enqueue(now, &s.Held, q)
	for evicts && q.overflows() {
		q.Drop(evicter.Evict(), fifo.Overflow)
	}
	q.Advance(now)
}

func (q *Queue[T]) overflows() bool {
	b := q.counters.Backlog
	return b.Packets > 1 && (units.Size(b.Bytes) > q.link.Buffer || q.most > 0 && b.Packets > uint64(q.most))
}

func (q *Queue[T]) hash(f rsvp.Flow) uint64 {
	src, dst := f.Src.Addr().As16(), f.Dst.Addr().As16()
	h, be := q.salt, binary.BigEndian
	for _, word := range [...]uint64{be.Uint64(src[:]), be.Uint64(src[8:]), be.Uint64(dst[:]), be.Uint64(dst[8:]), uint64(f.Src.Port())<<24 | uint64(f.Dst.Port())<<8 | uint64(f.Protocol), 0} {
		h = (h ^ word) * 0x9e3779b97f4a7c15
		h ^= h >> 32
	}
	return h
}

// Deadline returns when the next packet is to leave.
func (q *Queue[T]) Deadline() time.Duration {
	if q.counters.Backlog.Packets == 0 {
		return timers.Never
	}
	return q.busyUntil
}

// Advance sends the packets whose turn has come. The scheme is told the time of each turn, however late this call is.
func (q *Queue[T]) Advance(now time.Duration) {
	for start := q.Deadline(); start <= now; start = q.Deadline() {
		p := q.scheme.Dequeue(start, q)
		if p == nil {
			if q.counters.Backlog.Packets > 0 {
				panic("aqm: Dequeue returned nil, though the scheme still holds packets")
			}
			return
		}
		s, c := q.release(p), &q.counters
		c.Carried.Add(s.size)
		if s.capable {
			c.Reserved.Add(s.size)
			c.QueuedReserved++
		}
		if s.mark != ecn.NotECT {
			c.Marks[s.reason]++
		}
		q.waits.Add(start - s.Arrived)
		c.Waited, c.LongestWait = c.Waited+start-s.Arrived, max(c.LongestWait, start-s.Arrived)
		q.busyUntil = start + q.link.Rate.TimeFor(s.size)
		q.exit.Send(s.packet, s.mark, q.busyUntil)
	}
}

func (q *Queue[T]) release(p *aqm.Held) *slot[T] {
	s := q.slots[p.Slot]
	if !s.used {
		panic("aqm: a scheme has returned or dropped a packet twice")
	}
	s.used, q.free = false, append(q.free, p.Slot)
	q.counters.Backlog.Packets--
	q.counters.Backlog.Bytes -= uint64(s.size)
	return s
}

// Drop implements aqm.Actions.
func (q *Queue[T]) Drop(p *aqm.Held, reason string) {
	q.counters.Drops[reason]++
	q.exit.Discard(q.release(p).packet)
}

// Mark implements aqm.Actions.
func (q *Queue[T]) Mark(p *aqm.Held, reason string) bool {
	s := q.slots[p.Slot]
	if s.capable && s.mark != ecn.CE {
		q.rewrite(p, ecn.CE, reason)
	}
	return s.capable
}

func (q *Queue[T]) rewrite(p *aqm.Held, mark ecn.Codepoint, reason string) {
	s := q.slots[p.Slot]
	s.mark, s.reason, p.ECN = mark, reason, mark
}

// Rand implements aqm.Actions.
func (q *Queue[T]) Rand() *rand.Rand { return q.rng }

// Counters returns the counts so far. A packet's wait and its mark count once it is sent.
func (q *Queue[T]) Counters() fifo.Counters {
	c := q.counters
	c.Marks, c.Drops = maps.Clone(c.Marks), maps.Clone(c.Drops)
	return c
}

// Waits returns a copy for fifo.Counters.Waits.
func (q *Queue[T]) Waits() []uint64 { return slices.Clone(q.waits.Buckets) }

// ResetPeak starts a new period for LongestWait.
func (q *Queue[T]) ResetPeak() { q.counters.LongestWait = 0 }
