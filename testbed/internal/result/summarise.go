package result

import (
	"fmt"
	"strconv"
	"time"

	"github.com/loadgate/loadgate/internal/base/histogram"
	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

// Finish returns the result, given all hosts' tallies for each class.
func (r *Recorder) Finish(tallies []traffic.Tallies) *Result {
	s := r.scenario
	result := &Result{Series: r.series, Delays: newDelays(), Summary: Summary{
		Format: scenario.Format, Partial: r.last.At < s.Duration, From: r.base.At.Seconds(), To: r.last.At.Seconds(),
		Traffic: map[string]Traffic{}, Links: map[string]Link{},
	}}
	var flows []flow
	for i, class := range s.Classes {
		own := flowsOf(class, tallies[i], s.Warmup)
		flows = append(flows, own...)
		r.addClass(result, class, tallies[i], own)
	}
	for i, class := range s.Classes {
		if times := tallies[i].Measured.Transfer; times.Count > 0 {
			result.Delays.addQuantiles(times, "traffic", class.Name, "transfer_ms")
		}
	}
	for i, port := range s.Network.Links {
		r.addLink(result, port.Link.Name, i)
	}
	result.Summary.NoData = result.Summary.lacking()
	result.Run, result.Flows = Run{Format: scenario.Format, Seed: s.Seed, Layout: layoutOf(s)}, flowsCSV(flows)
	return result
}

func (r *Recorder) addClass(result *Result, class *scenario.Traffic, all traffic.Tallies, flows []flow) {
	tally, summary := all.Measured, &result.Summary
	if r.base.At < r.scenario.Warmup {
		tally.Merge(all.Warmup)
	}
	if class.Admit == scenario.ByProxy { // its host never learns the answers
		from, to := r.base.Proxies[class.Name], r.last.Proxies[class.Name]
		tally.Admitted, tally.Blocked = to.Admitted-from.Admitted, to.Refused-from.Refused
		tally.Unanswered, tally.Terminated = to.Unanswered-from.Unanswered, to.Terminated-from.Terminated
	}
	t, tcp := trafficOf(tally, r.last.At-r.base.At), r.tcp[class.Index]
	t.Jitter, t.RTT, t.Fairness = known(meanTime(all.Swing, all.Swings)), known(meanTime(tcp.RTT, tcp.Connections)), fairness(flows)
	summary.Traffic[class.Name], summary.NoData = t, append(summary.NoData, unmeasured(class, tally)...)
	result.Delays.addQuantiles(tally.Delay, "traffic", class.Name, "delay_ms")
	if early := all.Warmup; early.Blocked > 0 && tally.Admitted+tally.Blocked == 0 {
		summary.Warnings = append(summary.Warnings, fmt.Sprintf(
			"traffic.%s: %d of its %d requests were refused in the warm-up, which the figures leave out", class.Name, early.Blocked, early.Admitted+early.Blocked))
	}
	if all.Unlisted > 0 {
		summary.Warnings = append(summary.Warnings, fmt.Sprintf(
			"traffic.%s: its fairness and flows.csv cover the first %d flows to end, and leave out %d", class.Name, len(flows), all.Unlisted))
	}
}

func (r *Recorder) addLink(result *Result, name string, i int) {
	l, buckets := linkBetween(r.capacities[i], r.base.Links[i], r.last.Links[i], r.peaks[i]), r.last.Links[i].Waits
	for bucket, before := range r.base.Links[i].Waits[:min(len(buckets), len(r.base.Links[i].Waits))] {
		buckets[bucket] -= min(before, buckets[bucket])
	}
	if waits := histogram.Of(buckets, r.peaks[i]); waits.Count > 0 {
		at := func(q float64) *float64 { return new(milliseconds(waits.Quantile(q))) }
		l.Queue.P50, l.Queue.P90, l.Queue.P99 = at(0.5), at(0.9), at(0.99)
		result.Delays.addQuantiles(waits, "link", name, "queue_ms")
	}
	result.Summary.Links[name] = l
}

// unmeasured lists the figures with no data that a summary's own counts do not give away.
func unmeasured(class *scenario.Traffic, t traffic.Tally) (paths []string) {
	fec := class.Probe != nil && class.Probe.Method == probe.FEC
	for name, lacks := range map[string]bool{"setup_ms": class.Admit == scenario.ByProxy, "redundancy": fec && t.Sent == 0, "missed_target": fec && t.Judged == 0} {
		if lacks {
			paths = append(paths, Column("traffic", class.Name, name))
		}
	}
	return paths
}

func trafficOf(t traffic.Tally, period time.Duration) Traffic {
	offered := t.Admitted + t.Blocked
	return Traffic{
		Offered: offered, Admitted: t.Admitted, Blocked: t.Blocked, Unanswered: t.Unanswered, Terminated: t.Terminated,
		Blocking: share(t.Blocked, offered), Sent: t.Sent, Received: t.Received, ReceivedECN: t.ReceivedECN,
		Loss: share(t.Sent-min(t.Received, t.Sent), t.Sent), GoodputBps: int64(units.RateOf(t.ReceivedBytes, period)),
		Delay: spreadIfAny(t.Delay), Setup: SpreadOf(t.Setup), Transfers: t.Transfer.Count, Transfer: spreadIfAny(t.Transfer), Resent: t.Resent,
		ProbeBps: int64(units.RateOf(t.ProbeBytes, period)), Redundancy: share(t.Parity, t.Sent), Recovered: t.Recovered, MissedTarget: share(t.MissedTarget, t.Judged), Judged: t.Judged,
	}
}

func linkBetween(capacity float64, a, b LinkSample, peak time.Duration) Link {
	marks, drops := since(a.Marks, b.Marks), since(a.Drops, b.Drops)
	arrived, dropped := b.Arrived-a.Arrived, fifo.Sum(drops)
	return Link{
		Utilisation:  share(float64(b.Carried.Bytes-a.Carried.Bytes), capacity),
		ReservedLoad: share(float64(b.Reserved.Bytes-a.Reserved.Bytes), capacity),
		Marked:       share(fifo.Sum(marks), b.QueuedReserved-a.QueuedReserved),
		Dropped:      share(dropped, arrived),
		Queue:        Wait{Mean: share(float64(b.Waited-a.Waited)/1e6, float64(arrived-dropped)), Max: milliseconds(peak)},
		Marks:        marks, Drops: drops,
	}
}

func since(before, after map[string]uint64) map[string]uint64 {
	change := map[string]uint64{}
	for reason, n := range after {
		if n > before[reason] {
			change[reason] = n - before[reason]
		}
	}
	return change
}

// newDelays has a row for every percent, and finer ones in the tail.
func newDelays() Sheet {
	sheet := Sheet{Columns: []string{Quantile}}
	for percent := range 100 {
		sheet.Rows = append(sheet.Rows, []float64{float64(percent) / 100})
	}
	for _, q := range []float64{0.995, 0.998, 0.999, 0.9995, 0.9999, 1} {
		sheet.Rows = append(sheet.Rows, []float64{q})
	}
	return sheet
}

func (s *Sheet) addQuantiles(h histogram.Histogram, name ...string) {
	s.Columns = append(s.Columns, Column(name...))
	var shares []float64
	for _, row := range s.Rows {
		shares = append(shares, row[0])
	}
	for i, d := range h.Quantiles(shares...) {
		s.Rows[i] = append(s.Rows[i], ifAny(h.Count, milliseconds(d)))
	}
}

// SpreadOf sums up a histogram.
func SpreadOf(h histogram.Histogram) Spread {
	return Spread{Mean: milliseconds(h.Mean()), P99: milliseconds(h.Quantile(0.99)), Max: milliseconds(h.Max)}
}

func spreadIfAny(h histogram.Histogram) *Spread {
	if h.Count == 0 {
		return nil
	}
	return new(SpreadOf(h))
}

func milliseconds(d time.Duration) float64 { return Round(float64(d) / 1e6) }

// share is part/whole, and 0 of nothing.
func share[T uint64 | float64](part, whole T) float64 {
	if whole == 0 {
		return 0
	}
	return Round(float64(part) / float64(whole))
}

// Round keeps six significant digits, so that a tiny loss stays above zero.
func Round(x float64) float64 {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 6, 64), 64)
	return rounded
}
