package traffic

import (
	"time"

	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/units"
)

// Tally is what became of a class of traffic in one period. A request belongs
// to the period in which it was made, and a packet to that in which it was
// sent, so the sender's and the receiver's tallies add up.
type Tally struct {
	Admitted, Blocked uint64
	// Unanswered is the part of Blocked that never heard back.
	Unanswered uint64
	// Terminated flows lost their reservation before their time.
	Terminated uint64
	Setup      histogram.Histogram

	Sent, Received uint64
	ReceivedBytes  units.Size
	// ReceivedECN packets reached the receiver with an ECN bit set.
	ReceivedECN uint64
	Delay       histogram.Histogram
	// Transfer is the time from a TCP connection's start to its last byte's acknowledgement.
	Transfer histogram.Histogram
	// Resent is the part of Sent that TCP had sent before.
	Resent uint64

	ProbeBytes units.Size
	// Parity packets are not among those Sent; Recovered ones are among those Received.
	Parity, Recovered uint64
	// Of the flows with a target for their loss, these have been Judged and have missed it.
	Judged, MissedTarget uint64
}

// Merge adds other's counts.
func (t *Tally) Merge(other Tally) {
	t.Admitted += other.Admitted
	t.Blocked += other.Blocked
	t.Unanswered += other.Unanswered
	t.Terminated += other.Terminated
	t.Setup.Merge(other.Setup)
	t.Sent += other.Sent
	t.Received += other.Received
	t.ReceivedBytes += other.ReceivedBytes
	t.ReceivedECN += other.ReceivedECN
	t.Delay.Merge(other.Delay)
	t.Transfer.Merge(other.Transfer)
	t.Resent += other.Resent
	t.ProbeBytes += other.ProbeBytes
	t.Parity += other.Parity
	t.Recovered += other.Recovered
	t.Judged += other.Judged
	t.MissedTarget += other.MissedTarget
}

// Tallies are a class's tallies for a whole run.
type Tallies struct {
	Warmup, Measured Tally
	// The rest covers the time after the warm-up. Unlisted flows have no record.
	Records    []Record
	Receptions []*Reception
	Unlisted   uint64
	// Swing sums so many changes in delay, from one packet of a flow to its next.
	Swing  time.Duration
	Swings uint64
}

// Merge adds other's counts.
func (t *Tallies) Merge(other Tallies) {
	t.Warmup.Merge(other.Warmup)
	t.Measured.Merge(other.Measured)
	t.Records, t.Receptions = append(t.Records, other.Records...), append(t.Receptions, other.Receptions...)
	t.Unlisted += other.Unlisted
	t.Swing += other.Swing
	t.Swings += other.Swings
}

// Gauge is a class's state at one moment.
type Gauge struct {
	Flows         int
	ReceivedBytes units.Size // since the start
	// RTT and Window are sums over so many open connections.
	Connections uint64
	RTT         time.Duration
	Window      uint64
}

// Merge adds other's counts.
func (g *Gauge) Merge(other Gauge) {
	g.Flows += other.Flows
	g.ReceivedBytes += other.ReceivedBytes
	g.Connections += other.Connections
	g.RTT += other.RTT
	g.Window += other.Window
}
