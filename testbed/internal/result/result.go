// Package result turns an engine's measurements into figures, and stores them.
package result

import "time"

// Result is all that a run leaves.
type Result struct {
	Summary Summary
	Run     Run
	// Series has a row for each sample, and Delays each class's distribution.
	Series, Delays Sheet
	// Scenario is the scenario's file with every default written out.
	Scenario []byte
	// Flows is the content of flows.csv. It is not read back, and a study keeps only its first run's in memory.
	Flows []byte
}

// Summary covers the time after the warm-up. Fractions run from 0 to 1.
type Summary struct {
	Format   int    `json:"format"`
	Engine   string `json:"engine"`
	Datapath string `json:"datapath"`
	// Partial says that the run was stopped early. If that was during the
	// warm-up, the figures cover all of the run.
	Partial bool               `json:"partial,omitempty"`
	From    float64            `json:"from_s"`
	To      float64            `json:"to_s"`
	Traffic map[string]Traffic `json:"traffic"`
	Links   map[string]Link    `json:"links"`
	// NoData lists the figures that stand at 0 only because nothing was there to
	// measure, such as "traffic.voice.blocking" without a request.
	NoData []string `json:"no_data,omitempty"`
	// Warnings say why the figures may not be the scenario's own.
	Warnings []string `json:"warnings,omitempty"`
}

// Traffic is what became of a class.
type Traffic struct {
	// Offered counts the requests whose outcome is known.
	Offered  uint64 `json:"offered"`
	Admitted uint64 `json:"admitted"`
	Blocked  uint64 `json:"blocked"`
	// Unanswered is the part of Blocked whose signalling was lost.
	Unanswered uint64  `json:"unanswered"`
	Terminated uint64  `json:"terminated"`
	Blocking   float64 `json:"blocking"`
	Sent       uint64  `json:"sent"`
	Received   uint64  `json:"received"`
	// ReceivedECN packets reached the receiver with an ECN bit set.
	ReceivedECN uint64  `json:"received_ecn"`
	Loss        float64 `json:"loss"`
	GoodputBps  int64   `json:"goodput_bps"`
	// Delay is absent for TCP, and if nothing arrived.
	Delay *Spread `json:"delay_ms,omitempty"`
	Setup Spread  `json:"setup_ms"`
	// Jitter is the mean change in delay from one packet of a flow to its next, and RTT the mean of TCP's smoothed round trip.
	Jitter *float64 `json:"jitter_ms,omitempty"`
	RTT    *float64 `json:"rtt_ms,omitempty"`
	// Fairness is Jain's index of the flows' goodputs. It is absent without two flows to compare.
	Fairness *float64 `json:"fairness,omitempty"`
	// Transfers counts the TCP transfers that were completed, and Transfer times them.
	Transfers uint64  `json:"transfers,omitempty"`
	Transfer  *Spread `json:"transfer_ms,omitempty"`
	// Resent is the part of Sent that TCP had sent before.
	Resent uint64 `json:"resent,omitempty"`
	// ProbeBps is the rate of the probes. Redundancy is the parity as a share of the data.
	ProbeBps   int64   `json:"probe_bps,omitempty"`
	Redundancy float64 `json:"redundancy,omitempty"`
	// Recovered packets were lost and made good, and do not count as Loss.
	Recovered uint64 `json:"recovered,omitempty"`
	// MissedTarget is the share of the Judged flows that lost more than their target.
	MissedTarget float64 `json:"missed_target,omitempty"`
	Judged       uint64  `json:"judged,omitempty"`
}

// Spread describes times, in milliseconds.
type Spread struct {
	Mean float64 `json:"mean"`
	P99  float64 `json:"p99"`
	Max  float64 `json:"max"`
}

// Link is what a link did, in the direction of its queue.
type Link struct {
	Utilisation float64 `json:"utilisation"`
	// ReservedLoad is the ECN-capable traffic carried, as a share of the rate.
	ReservedLoad float64 `json:"reserved_load"`
	// Marked is the share of ECN-capable packets that this link marked, and
	// Dropped the share of all arrivals that its queue dropped.
	Marked  float64 `json:"marked"`
	Dropped float64 `json:"dropped"`
	Queue   Wait    `json:"queue_ms"`
	// Marks and Drops count packets by reason.
	Marks map[string]uint64 `json:"marks"`
	Drops map[string]uint64 `json:"drops"`
}

// Wait is the time that packets spent queued, in milliseconds.
type Wait struct {
	Mean float64 `json:"mean"`
	Max  float64 `json:"max"`
	// The percentiles are absent where the waits are not known one by one.
	P50 *float64 `json:"p50,omitempty"`
	P90 *float64 `json:"p90,omitempty"`
	P99 *float64 `json:"p99,omitempty"`
}

// Run says what a result was measured on.
type Run struct {
	Format  int       `json:"format"`
	Name    string    `json:"name"`
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	Seed    int64     `json:"seed"`
	System  string    `json:"system"`
	Kernel  string    `json:"kernel,omitempty"`
	CPUs    int       `json:"cpus"`
	Rig     *Rig      `json:"rig,omitempty"`
	Layout  Layout    `json:"layout"`
}

// Rig is the error of the apparatus in a run on real packets.
type Rig struct {
	// SendLate is how late sources sent, and DelayLate how much longer than
	// their delay the links held packets.
	SendLate  Spread `json:"send_late_ms"`
	DelayLate Spread `json:"delay_late_ms"`
	// Stall is the longest that a source, a link or any CPU was held up.
	Stall float64 `json:"stall_ms"`
	// SampleLate is the most by which the nodes were read late.
	SampleLate float64 `json:"sample_late_ms"`
	// LinkRate is the share of its rate that each link achieved while busy.
	LinkRate map[string]float64 `json:"link_rate"`
	// Lost counts the packets dropped by neither an AQM nor a link's loss.
	Lost uint64 `json:"lost"`
	// Boxes describes each node's machine, if they were several.
	Boxes map[string]Box `json:"boxes,omitempty"`
}

// Box is one of several machines. Delays have been corrected by its clock's offset.
type Box struct {
	Kernel string `json:"kernel"`
	// Offset is how far its clock was ahead at the start, give or take Uncertainty, and Drift how much that had changed by the end.
	Offset      float64 `json:"clock_offset_ms"`
	Uncertainty float64 `json:"clock_uncertainty_ms"`
	Drift       float64 `json:"clock_drift_ms"`
}
