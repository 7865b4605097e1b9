package result

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

// flow is one that ran after the warm-up.
type flow struct {
	class *scenario.Traffic
	traffic.Record
	received traffic.Reception
	// measured is its time after the warm-up.
	measured time.Duration
}

// clockSlack is how far two hosts' ideas of a flow's start may lie apart.
const clockSlack = 50 * time.Millisecond

// flowsOf joins what the sender and the receiver know. Of the flows that have had a port, packets belong to the last that had begun.
func flowsOf(class *scenario.Traffic, t traffic.Tallies, warmup time.Duration) []flow {
	flows, byPort := make([]flow, len(t.Records)), map[uint16][]*flow{}
	for i, r := range t.Records {
		flows[i] = flow{class: class, Record: r, measured: r.End - max(r.Start, warmup)}
	}
	slices.SortFunc(flows, func(a, b flow) int { return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(b.Port, a.Port)) })
	for i := range flows {
		byPort[flows[i].Port] = append(byPort[flows[i].Port], &flows[i])
	}
	for _, r := range t.Receptions {
		for _, f := range slices.Backward(byPort[r.Port]) {
			if r.First >= f.Start-clockSlack && r.First <= f.End+clockSlack {
				f.received = *r
				break
			}
		}
	}
	return flows
}

func (f flow) goodput() float64 {
	return float64(units.RateOf(f.Acked+f.received.Bytes, f.measured))
}

// fairness is Jain's index of the flows' goodputs, or nil if there are not two to compare.
// It leaves out those of which the measured time has only a moment, since their rates are noise.
func fairness(flows []flow) *float64 {
	var n, sum, squares float64
	for _, f := range flows {
		if x := f.goodput(); f.measured >= time.Second || f.Completed && f.measured == f.End-f.Start {
			n, sum, squares = n+1, sum+x, squares+x*x
		}
	}
	if n < 2 || sum == 0 {
		return nil
	}
	return new(Round(sum * sum / (n * squares)))
}

func flowsCSV(flows []flow) []byte {
	records := [][]string{{
		"class", "port", "start_s", "end_s", "end", "goodput_bps", "sent", "received", "loss", "resent", "delay_mean_ms", "delay_max_ms", "jitter_ms", "rtt_ms",
	}}
	for _, f := range flows {
		r, none := f.received, math.NaN()
		received, loss, resent := float64(r.Received), ifAny(f.Sent, share(f.Sent-min(r.Received, f.Sent), f.Sent)), none
		if f.class.IsTCP() {
			received, loss, resent = none, none, float64(f.Resent)
		}
		record := []string{f.class.Name, strconv.Itoa(int(f.Port)), Cell(f.Start.Seconds()), Cell(f.End.Seconds()), f.ending()}
		for _, value := range []float64{
			f.goodput(), float64(f.Sent), received, loss, resent,
			meanTime(r.Delay, r.Received), ifAny(r.Received, milliseconds(r.LongestDelay)), meanTime(r.Swing, max(r.Received, 1)-1), meanTime(f.RTT, f.RTTSamples),
		} {
			record = append(record, Cell(value))
		}
		records = append(records, record)
	}
	return EncodeCSV(records)
}

func (f flow) ending() string {
	switch {
	case f.Terminated:
		return "terminated"
	case f.Completed:
		return "completed"
	}
	return "time"
}

// meanTime is in milliseconds, or NaN of nothing.
func meanTime(sum time.Duration, n uint64) float64 {
	return ifAny(n, share(float64(sum)/1e6, float64(n)))
}

// known turns a NaN into a figure that is absent.
func known(x float64) *float64 {
	if math.IsNaN(x) {
		return nil
	}
	return &x
}
