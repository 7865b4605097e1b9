package result

import (
	"math"
	"time"

	"github.com/loadgate/loadgate/internal/datapath/fifo"
	"github.com/loadgate/loadgate/internal/proxy"
	"github.com/loadgate/loadgate/lcg"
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
	tcp        []traffic.Gauge // each class's, summed since base
	capacities []float64       // the bytes that each link could have carried since base
}

// NewRecorder starts with the sample at time 0.
func NewRecorder(s *scenario.Scenario, first Sample) *Recorder {
	return &Recorder{
		scenario: s, crossings: s.Crossings(), base: first, last: first,
		tcp: make([]traffic.Gauge, len(s.Classes)), peaks: make([]time.Duration, len(first.Links)), capacities: make([]float64, len(first.Links)),
	}
}

// Add records the next sample.
func (r *Recorder) Add(now Sample) Progress {
	s := r.scenario
	if r.last.At == s.Warmup {
		r.base = r.last
		clear(r.peaks)
		clear(r.tcp)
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
		if class.IsTCP() {
			r.tcp[i].Merge(g)
			r.put(meanTime(g.RTT, g.Connections), "traffic", class.Name, "rtt_ms")
			r.put(ifAny(g.Connections, share(g.Window, g.Connections)), "traffic", class.Name, "window")
		}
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
