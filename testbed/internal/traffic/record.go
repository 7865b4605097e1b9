package traffic

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/units"
)

// MaxRecords is how many of a class's flows are listed one by one: those that end first.
const MaxRecords = 100_000

// maxReceptions leaves room for all the flows that begin before those have ended.
const maxReceptions = MaxRecords + 1<<16

// Record is what a sender knows of one flow. Its counts cover the time after the warm-up.
type Record struct {
	Port       uint16
	Start, End time.Duration
	// A flow that is neither has had its time, or has outlasted the run.
	Terminated, Completed bool
	Sent                  uint64
	// The rest is TCP's. RTT sums so many samples.
	Resent     uint64
	Acked      units.Size
	RTT        time.Duration
	RTTSamples uint64
}

// Reception is what a receiver knows of one flow over UDP, of the packets sent after the warm-up.
type Reception struct {
	Port uint16
	// First is when the first of them was sent.
	First    time.Duration
	Received uint64
	Bytes    units.Size
	// Delay sums the packets' delays, and Swing the changes from one to the next.
	Delay, LongestDelay, Swing time.Duration

	class     *scenario.Traffic
	src       netip.AddrPort
	lastDelay time.Duration
}

// NewReception returns what Deliver needs for the packets of one flow.
func NewReception(class *scenario.Traffic, src netip.AddrPort) *Reception {
	return &Reception{Port: src.Port(), class: class, src: src}
}

func (h *Host) countReception(r *Reception, sent, delay time.Duration, size units.Size) {
	t := &h.tallies[r.class.Index]
	if r.Received > 0 {
		swing := (delay - r.lastDelay).Abs()
		r.Swing, t.Swing, t.Swings = r.Swing+swing, t.Swing+swing, t.Swings+1
	} else if len(t.Receptions) < maxReceptions {
		r.First, t.Receptions = sent, append(t.Receptions, r)
	}
	r.Received++
	r.Bytes += size
	r.Delay, r.LongestDelay, r.lastDelay = r.Delay+delay, max(r.LongestDelay, delay), delay
}

// file ends the record of a flow that was admitted.
func (h *Host) file(now time.Duration, f *flow) {
	delete(h.running, f)
	f.record.End = min(now, h.end)
	switch t := &h.tallies[f.class.Index]; {
	case f.record.End <= max(h.scenario.Warmup, f.record.Start):
	case len(t.Records) < MaxRecords:
		t.Records = append(t.Records, f.record)
	default:
		t.Unlisted++
	}
}

// Sample returns each class's state. It must be called at the end of the warm-up, and of the run.
func (h *Host) Sample(at time.Duration) []Gauge {
	for i := range h.gauges {
		g := &h.gauges[i]
		g.Connections, g.RTT, g.Window = 0, 0, 0
	}
	if h.sendsTCP {
		for f := range h.running {
			if c, ok := f.sender.(*connections); ok {
				c.sample(at)
			}
		}
	}
	return slices.Clone(h.gauges)
}

// Finish returns the tallies, once nothing is on its way any more.
func (h *Host) Finish() []Tallies {
	for src := range h.recoveries {
		h.judge(src)
	}
	for _, f := range slices.SortedFunc(maps.Keys(h.running), func(a, b *flow) int { return cmp.Compare(a.record.Port, b.record.Port) }) {
		h.file(h.end, f)
	}
	return h.tallies
}
