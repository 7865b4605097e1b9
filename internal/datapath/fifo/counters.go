package fifo

import (
	"slices"
	"time"

	"github.com/loadgate/loadgate/units"
)

// Counters tell what a queue has done since it started.
type Counters struct {
	Arrived uint64 `json:"arrived"`
	// Reserved is the part of Carried that was ECN-capable.
	Carried  Volume `json:"carried"`
	Reserved Volume `json:"reserved"`
	// Marks and Drops are counted by reason.
	Marks map[string]uint64 `json:"marks"`
	Drops map[string]uint64 `json:"drops"`
	// QueuedReserved counts the ECN-capable arrivals that were not dropped.
	QueuedReserved uint64 `json:"queued_reserved"`
	// Waited sums the time from arrival to the start of transmission.
	Waited time.Duration `json:"waited_ns"`
	// LongestWait is the longest since the last call of ResetPeak.
	LongestWait time.Duration `json:"longest_wait_ns"`
	// Waits is the buckets of their histogram. It is absent unless it is asked for, and where waits are not known one by one.
	Waits   []uint64 `json:"waits,omitempty"`
	Backlog Volume   `json:"backlog"`
	// Lag is how much longer the real link has taken than its rate would say.
	Lag time.Duration `json:"lag_ns"`
}

// Volume is an amount of traffic.
type Volume struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// Add counts a packet.
func (v *Volume) Add(size units.Size) {
	v.Packets++
	v.Bytes += uint64(size)
}

// Sum adds up counts by reason.
func Sum(byReason map[string]uint64) (sum uint64) {
	for _, n := range byReason {
		sum += n
	}
	return sum
}

// Counters returns the counts so far.
func (q *Queue) Counters(now time.Duration) Counters {
	q.drain(now)
	c := q.counters
	c.Lag = q.lag
	c.Marks, c.Drops = q.marks.byReason(), q.drops.byReason()
	c.Backlog = Volume{Packets: uint64(len(q.waiting) - q.head), Bytes: uint64(q.bytes)}
	return c
}

// Waits returns a copy for Counters.Waits.
func (q *Queue) Waits() []uint64 { return slices.Clone(q.waits.Buckets) }

// ResetPeak starts a new period for LongestWait.
func (q *Queue) ResetPeak() { q.counters.LongestWait = 0 }

// tally counts by reason. There are so few that a search beats a map.
type tally []count

type count struct {
	reason string
	n      uint64
}

func (t *tally) add(reason string) {
	for i := range *t {
		if c := &(*t)[i]; c.reason == reason {
			c.n++
			return
		}
	}
	*t = append(*t, count{reason, 1})
}

func (t tally) byReason() map[string]uint64 {
	m := make(map[string]uint64, len(t))
	for _, c := range t {
		m[c.reason] = c.n
	}
	return m
}
