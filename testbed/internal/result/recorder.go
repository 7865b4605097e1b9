package result

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/lcg"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

// Sample is the state of a run at one of the scenario's sampling times.
type Sample struct {
	At      time.Duration
	Traffic []traffic.Gauge // as the scenario's Classes
	Links   []LinkSample    // as its network's Links
	// Estimates holds what each ingress makes of its last fresh report.
	Estimates map[scenario.Crossing]float64
	// Scales holds each ingress's scale, and Levels each egress's congestion level.
	Scales, Levels map[scenario.Crossing]float64
	// Proxies has the counts of the classes that a proxy asks for, by name.
	Proxies map[string]proxy.Counters
}

// LinkSample is a queue's counters, whose peak is that since the last sample.
type LinkSample struct {
	// Read is when they were read, on any one clock.
	Read time.Duration
	fifo.Counters
}

// NewSample returns an empty sample.
func NewSample(s *scenario.Scenario, at time.Duration) Sample {
	return Sample{
		At: at, Traffic: make([]traffic.Gauge, len(s.Classes)), Links: make([]LinkSample, len(s.Network.Links)),
		Estimates: map[scenario.Crossing]float64{}, Scales: map[scenario.Crossing]float64{}, Levels: map[scenario.Crossing]float64{},
		Proxies: map[string]proxy.Counters{},
	}
}

// AddPeer enters what a gateway knows of another.
func (s Sample) AddPeer(gateway, peer string, stale bool, estimate, scale, level float64) {
	to := scenario.Crossing{Ingress: gateway, Egress: peer}
	s.Scales[to], s.Levels[scenario.Crossing{Ingress: peer, Egress: gateway}] = scale, level
	if !stale {
		s.Estimates[to] = estimate
	}
}

// Progress is how far a run has come.
type Progress struct {
	At, Duration time.Duration
	Flows        int
	// Utilisation is that of the busiest link.
	Utilisation float64
}

// Recorder builds a Result from samples. It keeps only the time series.
type Recorder struct {
	scenario   *scenario.Scenario
	crossings  []scenario.Crossing
	series     Sheet
	base, last Sample // base begins the period that the summary covers
	peaks      []time.Duration
	capacities []float64 // the bytes that each link could have carried since base
}

// NewRecorder starts with the sample at time 0.
func NewRecorder(s *scenario.Scenario, first Sample) *Recorder {
	return &Recorder{scenario: s, crossings: s.Crossings(), base: first, last: first, peaks: make([]time.Duration, len(first.Links)), capacities: make([]float64, len(first.Links))}
}

// Add records the next sample.
func (r *Recorder) Add(now Sample) Progress {
	s := r.scenario
	if r.last.At == s.Warmup {
		r.base = r.last
		clear(r.peaks)
		clear(r.capacities)
	}
	progress := Progress{At: now.At, Duration: s.Duration}
	r.series.Rows = append(r.series.Rows, make([]float64, 0, len(r.series.Columns)))
	r.put(now.At.Seconds(), Time)
	for i, class := range s.Classes {
		g := now.Traffic[i]
		progress.Flows += g.Flows
		r.put(float64(g.Flows), "traffic", class.Name, "sessions")
		r.put(float64(units.RateOf(g.ReceivedBytes-r.last.Traffic[i].ReceivedBytes, now.At-r.last.At)), "traffic", class.Name, "goodput_bps")
	}
	for i, port := range s.Network.Links {
		r.peaks[i] = max(r.peaks[i], now.Links[i].LongestWait)
		capacity := s.LinkAt(port, r.last.At).Rate.BytesPerSecond() * (now.Links[i].Read - r.last.Links[i].Read).Seconds()
		r.capacities[i] += capacity
		l, name := linkBetween(capacity, r.last.Links[i], now.Links[i], now.Links[i].LongestWait), port.Link.Name
		progress.Utilisation = max(progress.Utilisation, l.Utilisation)
		r.put(l.Utilisation, "link", name, "utilisation")
		r.put(l.ReservedLoad, "link", name, "reserved_load")
		r.put(Round(l.Utilisation-l.ReservedLoad), "link", name, "background_load")
		arrived := now.Links[i].Arrived - r.last.Links[i].Arrived
		queued := arrived - fifo.Sum(l.Drops)
		r.put(ifAny(now.Links[i].QueuedReserved-r.last.Links[i].QueuedReserved, l.Marked), "link", name, "marked")
		r.put(ifAny(arrived, l.Dropped), "link", name, "dropped")
		r.put(ifAny(queued, l.Queue.Mean), "link", name, "queue_mean_ms")
		r.put(ifAny(queued, l.Queue.Max), "link", name, "queue_max_ms")
	}
	for _, c := range r.crossings {
		put := func(values map[scenario.Crossing]float64, name string) {
			value, known := values[c]
			if !known {
				value = math.NaN()
			}
			r.put(Round(value), "path", c.Ingress, c.Egress, name)
		}
		put(now.Estimates, "estimate")
		if s.Control.Scaling != lcg.NoScaling {
			put(now.Scales, "scale")
		}
		if s.Control.UsesPCN() {
			put(now.Levels, "level")
		}
	}
	r.last = now
	return progress
}

// ifAny returns a figure about some packets, or NaN if there were none.
func ifAny(packets uint64, figure float64) float64 {
	if packets == 0 {
		return math.NaN()
	}
	return figure
}

func (r *Recorder) put(value float64, name ...string) {
	rows := r.series.Rows
	if len(rows) == 1 {
		r.series.Columns = append(r.series.Columns, Column(name...))
	}
	rows[len(rows)-1] = append(rows[len(rows)-1], value)
}

// Finish returns the result, given all hosts' tallies for each class.
func (r *Recorder) Finish(tallies []traffic.Tallies) *Result {
	s := r.scenario
	result := &Result{Series: r.series, Summary: Summary{
		Format: scenario.Format, Partial: r.last.At < s.Duration, From: r.base.At.Seconds(), To: r.last.At.Seconds(),
		Traffic: map[string]Traffic{}, Links: map[string]Link{},
	}}
	delays := make([]traffic.Histogram, len(s.Classes))
	for i, class := range s.Classes {
		tally := tallies[i].Measured
		if r.base.At < s.Warmup {
			tally.Merge(tallies[i].Warmup)
		}
		if class.Admit == scenario.ByProxy { // its host never learns the answers
			from, to := r.base.Proxies[class.Name], r.last.Proxies[class.Name]
			tally.Admitted, tally.Blocked = to.Admitted-from.Admitted, to.Refused-from.Refused
			tally.Unanswered, tally.Terminated = to.Unanswered-from.Unanswered, to.Terminated-from.Terminated
		}
		result.Summary.Traffic[class.Name], delays[i] = trafficOf(tally, r.last.At-r.base.At), tally.Delay
		result.Summary.NoData = append(result.Summary.NoData, unmeasured(class, tally)...)
		if early := tallies[i].Warmup; early.Blocked > 0 && tally.Admitted+tally.Blocked == 0 {
			result.Summary.Warnings = append(result.Summary.Warnings, fmt.Sprintf(
				"traffic.%s: %d of its %d requests were refused in the warm-up, which the figures leave out", class.Name, early.Blocked, early.Admitted+early.Blocked))
		}
	}
	for i, port := range s.Network.Links {
		result.Summary.Links[port.Link.Name] = linkBetween(r.capacities[i], r.base.Links[i], r.last.Links[i], r.peaks[i])
	}
	result.Summary.NoData = result.Summary.lacking()
	result.Delays = delaySheet(s.Classes, delays)
	result.Run = Run{Format: scenario.Format, Seed: s.Seed, Layout: layoutOf(s)}
	return result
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

// delaySheet gives each class's delay at every percent, and finer in the tail.
func delaySheet(classes []*scenario.Traffic, delays []traffic.Histogram) Sheet {
	sheet := Sheet{Columns: []string{Quantile}}
	for _, class := range classes {
		sheet.Columns = append(sheet.Columns, Column("traffic", class.Name, "delay_ms"))
	}
	var quantiles []float64
	for percent := range 100 {
		quantiles = append(quantiles, float64(percent)/100)
	}
	for _, q := range append(quantiles, 0.995, 0.998, 0.999, 0.9995, 0.9999, 1) {
		row := []float64{q}
		for _, h := range delays {
			if h.Count == 0 {
				row = append(row, math.NaN())
			} else {
				row = append(row, milliseconds(h.Quantile(q)))
			}
		}
		sheet.Rows = append(sheet.Rows, row)
	}
	return sheet
}

// SpreadOf sums up a histogram.
func SpreadOf(h traffic.Histogram) Spread {
	return Spread{Mean: milliseconds(h.Mean()), P99: milliseconds(h.Quantile(0.99)), Max: milliseconds(h.Max)}
}

func spreadIfAny(h traffic.Histogram) *Spread {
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
