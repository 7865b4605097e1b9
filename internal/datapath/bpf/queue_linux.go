package bpf

import (
	"time"

	"github.com/cilium/ebpf"

	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/held"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
)

// queue is a link's marker, and the rate limit behind it.
type queue struct {
	*ebpf.Collection
	shaper *netdev.Shaper
	// earlier sums the counts of the programs that this one has replaced.
	earlier      linkCounters
	earlierWaits histogram.Histogram
	// From the last reading:
	raw      linkCounters
	counters fifo.Counters
	stats    netdev.ShaperStats
	// reservedShare is that of the bytes queued lately.
	reservedShare float64
}

// loadMarker returns a link's program.
func loadMarker(l loader, link datapath.Link) (*ebpf.Collection, error) {
	s, err := l.prepare(loadLink, link.Interface)
	if err != nil {
		return nil, err
	}
	start, err := s.setMarker(link)
	if err != nil {
		return nil, err
	}
	set(s, "burst_time", uint64(link.Rate.TimeFor(netdev.Burst(link.Interface, link.Rate))))
	if childOf(link).Priority {
		set(s, "first_class", uint32(netdev.FirstClass))
		set(s, "second_class", uint32(netdev.SecondClass))
	}
	s.Maps["links"].Contents = []ebpf.MapKV{{Key: uint32(0), Value: &start}}
	return l.load(s, nil)
}

// childOf returns the queue that a link needs. The only scheme that orders its queue here is lbm with priority.
func childOf(link datapath.Link) netdev.Child {
	return netdev.Child{Priority: held.Is(link.Marker), Stock: link.Stock}
}

var reasons = map[linkVerdict]string{
	linkVerdictMARK_LOAD: "load", linkVerdictMARK_CEILING: "ceiling", linkVerdictMARK_EARLY: "early", linkVerdictMARK_VIRTUAL: "virtual",
	linkVerdictDROP_EARLY: "early", linkVerdictDROP_FORCED: "forced", linkVerdictDROP_OVERFLOW: fifo.Overflow,
	linkVerdictMARK_EXCESS: "excess", linkVerdictWARN_THRESHOLD: "threshold", linkVerdictDROP_PREFERENCE: "preference",
}

func (q *queue) total(resetPeak bool) (linkCounters, error) {
	var reading linkReading
	if resetPeak {
		reading.ResetPeak = 1
	}
	err := call(q.Programs["read_counters"], &reading)
	c, e := reading.Counters, q.earlier
	for i := range c.Passed {
		c.Passed[i], c.Dropped[i] = c.Passed[i]+e.Passed[i], c.Dropped[i]+e.Dropped[i]
	}
	c.Bytes, c.Waited, c.Lag = c.Bytes+e.Bytes, c.Waited+e.Waited, c.Lag+e.Lag
	c.ReservedPackets, c.ReservedBytes = c.ReservedPackets+e.ReservedPackets, c.ReservedBytes+e.ReservedBytes
	return c, err
}

// retire unloads the program, and keeps its counts.
func (q *queue) retire() (err error) {
	defer q.Close()
	q.earlier, err = q.total(false)
	q.earlierWaits = q.waits()
	return err
}

// waits adds up each CPU's buckets. If they cannot be read, the histogram is empty.
func (q *queue) waits() (all histogram.Histogram) {
	var perCPU []linkWaits
	if q.Maps["histogram"].Lookup(uint32(0), &perCPU) != nil {
		return all
	}
	all.Merge(q.earlierWaits)
	for i := range perCPU {
		used := perCPU[i].Buckets[:]
		for len(used) > 0 && used[len(used)-1] == 0 {
			used = used[:len(used)-1]
		}
		all.Merge(histogram.Histogram{Buckets: used})
	}
	return all
}

// read returns the counters, given the kernel's figures for the queue.
func (q *queue) read(stats netdev.ShaperStats, resetPeak bool) (fifo.Counters, error) {
	raw, err := q.total(resetPeak)
	if err != nil {
		return q.counters, err
	}
	c := fifo.Counters{
		Marks: map[string]uint64{}, Drops: map[string]uint64{}, QueuedReserved: raw.ReservedPackets,
		Waited: time.Duration(raw.Waited), LongestWait: time.Duration(raw.LongestWait), Lag: time.Duration(raw.Lag),
		Waits: q.waits().Buckets, Backlog: fifo.Volume{Packets: uint64(stats.Packets), Bytes: uint64(stats.Backlog)},
	}
	for verdict, reason := range reasons {
		if n := raw.Passed[verdict]; n > 0 {
			c.Marks[reason] += n
		}
		if n := raw.Dropped[verdict]; n > 0 {
			c.Drops[reason] += n
		}
	}
	queued := fifo.Volume{Packets: raw.Passed[linkVerdictPASS] + fifo.Sum(c.Marks), Bytes: raw.Bytes}
	c.Arrived = queued.Packets + fifo.Sum(c.Drops)

	// The program sees packets join the queue, but not leave it. Which of those
	// still waiting are reserved is an estimate, whose error does not add up.
	if more := raw.Bytes - q.raw.Bytes; more > 0 {
		q.reservedShare = float64(raw.ReservedBytes-q.raw.ReservedBytes) / float64(more)
	}
	c.Carried = carried(q.counters.Carried, queued, c.Backlog, 1)
	c.Reserved = carried(q.counters.Reserved, fifo.Volume{Packets: raw.ReservedPackets, Bytes: raw.ReservedBytes}, c.Backlog, q.reservedShare)
	q.raw, q.counters, q.stats = raw, c, stats
	return c, nil
}

// carried is what was queued less its share of the backlog, and never falls.
func carried(before, queued, backlog fifo.Volume, share float64) fifo.Volume {
	less := func(before, all, waiting uint64) uint64 {
		return max(before, all-min(all, uint64(share*float64(waiting))))
	}
	return fifo.Volume{Packets: less(before.Packets, queued.Packets, backlog.Packets), Bytes: less(before.Bytes, queued.Bytes, backlog.Bytes)}
}
