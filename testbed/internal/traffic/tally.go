package traffic

import "github.com/loadgate/loadgate/units"

// Tally is what became of a class of traffic in one period. A request belongs
// to the period in which it was made, and a packet to that in which it was
// sent, so the sender's and the receiver's tallies add up.
type Tally struct {
	Admitted, Blocked uint64
	// Unanswered is the part of Blocked that never heard back.
	Unanswered uint64
	// Terminated flows lost their reservation before their time.
	Terminated uint64
	Setup      Histogram

	Sent, Received uint64
	ReceivedBytes  units.Size
	// ReceivedECN packets reached the receiver with an ECN bit set.
	ReceivedECN uint64
	Delay       Histogram
	// Transfer is the time from a TCP connection's start to its last byte's acknowledgement.
	Transfer Histogram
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
type Tallies struct{ Warmup, Measured Tally }

// Merge adds other's counts.
func (t *Tallies) Merge(other Tallies) {
	t.Warmup.Merge(other.Warmup)
	t.Measured.Merge(other.Measured)
}

// Gauge is a class's state at one moment.
type Gauge struct {
	Flows         int
	ReceivedBytes units.Size // since the start
}

// Merge adds other's counts.
func (g *Gauge) Merge(other Gauge) {
	g.Flows += other.Flows
	g.ReceivedBytes += other.ReceivedBytes
}
