// Package ring keeps running totals over the most recent packets, as internal
// nodes and egress gateways do in §4.2 of Karsten and Schmitt (2002).
package ring

import (
	"time"

	"github.com/loadgate/loadgate/units"
)

// Totals sums the packets in a ring. What a flag means is the caller's choice.
type Totals struct {
	Packets, FlaggedPackets int
	Bytes, FlaggedBytes     units.Size
	// Interval is the time in which exactly these packets arrived.
	Interval time.Duration
}

type entry struct {
	at      time.Duration
	size    int32
	flagged bool
}

// Ring remembers a fixed number of packets, each for a limited time.
type Ring struct {
	entries []entry
	oldest  int
	maxAge  time.Duration
	totals  Totals
	// displaced is the arrival time of the last packet pushed out by a newer one.
	displaced time.Duration
}

// New returns a ring of the given number of packets.
func New(packets int, maxAge time.Duration) *Ring {
	return &Ring{entries: make([]entry, packets), maxAge: maxAge, displaced: -maxAge}
}

// Add records a packet.
func (r *Ring) Add(now time.Duration, size units.Size, flagged bool) {
	if r.totals.Packets == len(r.entries) {
		r.displaced = r.entries[r.oldest].at
		r.removeOldest()
	}
	e := entry{at: now, size: int32(size), flagged: flagged}
	r.entries[r.wrap(r.oldest+r.totals.Packets)] = e
	r.count(e, +1)
}

// Totals forgets the packets that are too old, and sums the rest.
func (r *Ring) Totals(now time.Duration) Totals {
	for r.totals.Packets > 0 && now-r.entries[r.oldest].at >= r.maxAge {
		r.removeOldest()
	}
	// Counting from the oldest packet kept would leave out the gap before it,
	// and so overstate the rate.
	r.totals.Interval = min(now-r.displaced, r.maxAge)
	return r.totals
}

func (r *Ring) removeOldest() {
	r.count(r.entries[r.oldest], -1)
	r.oldest = r.wrap(r.oldest + 1)
}

func (r *Ring) wrap(i int) int {
	if i >= len(r.entries) {
		return i - len(r.entries)
	}
	return i
}

func (r *Ring) count(e entry, sign int) {
	size := units.Size(sign * int(e.size))
	r.totals.Packets += sign
	r.totals.Bytes += size
	if e.flagged {
		r.totals.FlaggedPackets += sign
		r.totals.FlaggedBytes += size
	}
}
