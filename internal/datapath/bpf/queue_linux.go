package bpf

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"

	"github.com/loadgate/loadgate/aqm"
	"github.com/loadgate/loadgate/dqm"
	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/datapath"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/datapath/held"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/units"
)

// queue is a link's marker, and the rate limit behind it.
type queue struct {
	*ebpf.Collection
	shaper *netdev.Shaper
	// earlier sums the counts of the programs that this one has replaced.
	earlier      linkCounters
	earlierWaits histogram.Histogram
	period       uint64 // of the longest wait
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
	set(s, "shaped", !link.Unshaped)
	set(s, "overhead", uint32(link.Overhead))
	if !l.exact {
		set(s, "batch_bytes", uint32(batchBytes(link)))
	}
	if childOf(link).Priority {
		set(s, "first_class", uint32(netdev.FirstClass))
		set(s, "second_class", uint32(netdev.SecondClass))
	}
	s.Maps["links"].Contents = []ebpf.MapKV{{Key: uint32(0), Value: &start}}
	return l.load(s, nil)
}

// A batch takes batchTime of the link at most, and a ring of batches ringTime.
const batchTime, ringTime = 64 * time.Microsecond, 64 * time.Millisecond

// batchBytes is 0 for a scheme whose state must follow each packet, and for a link too slow to gain by it.
func batchBytes(link datapath.Link) (size units.Size) {
	switch marker, _ := fifo.PacketLimit(link.Marker); m := marker.(type) {
	case *aqm.DropTail:
		size = link.Rate.SizeIn(batchTime)
	case *dqm.LBM:
		size = link.Rate.SizeIn(min(batchTime, ringTime/time.Duration(m.Window)))
	}
	if size < 3*units.KB || childOf(link).Priority {
		return 0
	}
	return size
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

// sums is what all CPUs have counted.
type sums struct {
	linkCounters
	waits   histogram.Histogram
	longest time.Duration
}

func (q *queue) total(resetPeak bool) (s sums, err error) {
	period := q.period
	if resetPeak {
		q.period++
		err = q.Variables["period"].Set(q.period)
	}
	var tallies []linkTally
	err = errors.Join(err, q.Maps["tallies"].Lookup(uint32(0), &tallies))
	s.linkCounters = q.earlier
	s.waits.Merge(q.earlierWaits)
	for i := range tallies {
		s.add(&tallies[i], period)
	}
	return s, err
}

func (s *sums) add(t *linkTally, period uint64) {
	c := &t.Counters
	for i := range c.Passed {
		s.Passed[i], s.Dropped[i] = s.Passed[i]+c.Passed[i], s.Dropped[i]+c.Dropped[i]
	}
	s.Bytes, s.Waited, s.Lag = s.Bytes+c.Bytes, s.Waited+c.Waited, s.Lag+c.Lag
	s.ReservedPackets, s.ReservedBytes = s.ReservedPackets+c.ReservedPackets, s.ReservedBytes+c.ReservedBytes
	if peak := t.Peaks[period%2]; peak.Period == period {
		s.longest = max(s.longest, time.Duration(peak.Wait))
	}
	used := t.Waits[:]
	for len(used) > 0 && used[len(used)-1] == 0 {
		used = used[:len(used)-1]
	}
	s.waits.Merge(histogram.Histogram{Buckets: used})
}

// retire unloads the program, and keeps its counts.
func (q *queue) retire() error {
	defer q.Close()
	s, err := q.total(false)
	q.earlier, q.earlierWaits, q.period = s.linkCounters, s.waits, 0
	return err
}

// read returns the counters, given the kernel's figures for the queue.
func (q *queue) read(stats netdev.ShaperStats, resetPeak bool) (fifo.Counters, error) {
	raw, err := q.total(resetPeak)
	if err != nil {
		return q.counters, err
	}
	c := fifo.Counters{
		Marks: map[string]uint64{}, Drops: map[string]uint64{}, QueuedReserved: raw.ReservedPackets,
		Waited: time.Duration(raw.Waited), LongestWait: raw.longest, Lag: time.Duration(raw.Lag),
		Waits: raw.waits.Buckets, Backlog: fifo.Volume{Packets: uint64(stats.Packets), Bytes: uint64(stats.Backlog)},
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
	q.raw, q.counters, q.stats = raw.linkCounters, c, stats
	return c, nil
}

// carried is what was queued less its share of the backlog, and never falls.
func carried(before, queued, backlog fifo.Volume, share float64) fifo.Volume {
	less := func(before, all, waiting uint64) uint64 {
		return max(before, all-min(all, uint64(share*float64(waiting))))
	}
	return fifo.Volume{Packets: less(before.Packets, queued.Packets, backlog.Packets), Bytes: less(before.Bytes, queued.Bytes, backlog.Bytes)}
}
