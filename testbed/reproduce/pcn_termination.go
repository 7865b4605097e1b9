package reproduce

import (
	"fmt"
	"slices"
	"strings"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/units"
)

func pcnTermination() paper {
	return paper{
		name: "pcn-termination",
		citation: "Menth and Lehrieder, \"PCN-Based Marked Flow Termination\". The flows are reserved through RSVP, and ended by the gateways' own code. " +
			"Its MFT-MFR, MFT-IF and MFT-IEA are the methods mfr, flow and aggregate.",
		real: []func(*experiment){linkFailure, multipath},
		simulated: []func(*experiment){
			aggressiveness, reduction, table2, credits, equalChances, priorities, manyAggregates, table3, table4,
			terminationDelays, mixedDelays, aggregation, overloads, endToEnd, packetLoss, variability, fairness, trafficKinds,
		},
		omitted: [][2]string{
			{"Figure 1 and Figure 2", "They are drawings of PCN."},
			{"Table 1", "It lists the mixes of traffic, which the experiments use."},
			{"Credits dealt out by Eq. 5", "That needs all flows of a link to be known in one place. Eq. 6 draws them, as the paper proposes."},
			{"200 aggregates (5.3.3)", "A scenario has at most 200 nodes. With one flow each, aggregate is the method flow."},
			{"Each flow's own termination delay (5.4.1)", "A gateway has one for all flows, as the paper recommends."},
			{"Dropping that takes a packet out of the queue (5.4.4)", "A marker sees only arrivals. Ours keeps the last eighth of the buffer from the packets that are to go first."},
		},
		short: effort{4, 2}, full: effort{10, 2},
	}
}

var markedMethods = []string{"mfr", "flow", "aggregate"}

// kind is so many flows, over all ingresses.
type kind struct {
	name   string
	count  int
	rate   units.Rate
	packet units.Size
	keys   string
}

// sendsAt returns the rate of a flow while it sends.
func (k kind) sendsAt() units.Rate {
	if strings.Contains(k.keys, "onoff") {
		return 2 * k.rate
	}
	return k.rate
}

// overload is a setting of the scenario pcn-termination.
type overload struct {
	method     string
	alpha      float64
	aggregates int
	kinds      []kind
	seconds    float64
}

var homogeneous = []kind{{name: "voice", count: 200, rate: 80 * units.Kbit, packet: 200}}

// standard is the paper's default, which has ten aggregates where they matter.
func standard(method string) overload {
	o := overload{method: method, alpha: 1, aggregates: 1, kinds: homogeneous, seconds: 4}
	if method == "aggregate" {
		o.aggregates = 10
	}
	return o
}

// mix is Table 1. The flows differ in their packets' size, or else in their gaps.
func mix(t float64, bySize bool) (kinds []kind) {
	for _, k := range []kind{
		{name: "voice", count: int(160 * t), rate: 20 * units.Kbit}, {name: "medium", count: int(200 * (1 - t)), rate: 80 * units.Kbit}, {name: "high", count: int(40 * t), rate: 320 * units.Kbit},
	} {
		k.packet = 200
		if bySize {
			k.packet = units.Size(k.rate / 400)
		}
		if k.count > 0 {
			kinds = append(kinds, k)
		}
	}
	kinds[0].name = "voice" // which replaces the scenario's own class
	return kinds
}

// decay is runs of an overload.
type decay struct {
	runs
	kinds []kind
	// supportable is in Mbit/s.
	supportable float64
}

func (e *experiment) overload(seeds int, o overload, set ...string) decay {
	keys := ingresses(o.aggregates, func(i int, host string) (classes []string) {
		for _, k := range o.kinds {
			classes = append(classes, class(k.name, i, host, `count = %d, rate = "%dbit", packet = %d, jitter = "1ms"%s`, k.count/o.aggregates, k.sendsAt(), k.packet, k.keys))
		}
		return classes
	})
	alpha := fmt.Sprintf("aggressiveness=%.2f", o.alpha)
	keys = append(keys, "variant="+o.method, "control."+alpha, "link.metered.aqm."+alpha, fmt.Sprintf("duration=%gs & control.window=16", o.seconds))
	return decay{e.run(seeds*pick(e, 1, 2), "pcn-termination", append(keys, set...)...), o.kinds, 8}
}

// rate returns the times since the flows began, and the Mbit/s that those of some kinds then send.
func rate(r *testbed.Result, kinds []kind) (times, mbits []float64) {
	times = r.Series.Values(result.Time)
	mbits = make([]float64, len(times))
	for _, class := range r.Run.Layout.Classes {
		for _, k := range kinds {
			if strings.HasPrefix(class.Name, k.name) {
				mbits = samples(mbits).plus(samples(r.Series.Values("traffic", class.Name, "sessions")).times(float64(k.rate) / 1e6))
			}
		}
	}
	began := named(r.Summary.Traffic, "voice").Setup.Mean / 1000
	first := slices.Index(mbits, slices.Max(mbits))
	return samples(times).with(times, func(t, _ float64) float64 { return result.Round(t - began) })[first:], mbits[first:]
}

func (d decay) final() samples {
	return d.each(func(r *testbed.Result) float64 {
		_, mbits := rate(r, d.kinds)
		return last(mbits)
	})
}

// noOvertermination is our reading of that: 95% of the supportable rate is left.
var noOvertermination = atLeast(7.6)

// only returns the same runs, for one kind of flow.
func (d decay) only(k kind) decay { return decay{d.runs, []kind{k}, d.supportable} }

// cleared is the time until the rate is down to 10% above the supportable. If it never is, that is the run's length.
func (d decay) cleared() samples {
	limit := 1.1 * d.supportable
	return d.each(func(r *testbed.Result) float64 {
		times, mbits := rate(r, d.kinds)
		i := slices.IndexFunc(mbits, func(x float64) bool { return x <= limit+1e-9 })
		if i < 1 {
			return last(times)
		}
		return times[i] - (times[i]-times[i-1])*(limit-mbits[i])/(mbits[i-1]-mbits[i])
	})
}

// line is the mean rate over the runs.
func (d decay) line(label string) report.Line {
	line := report.Line{Label: label}
	for i, r := range d.runs {
		times, mbits := rate(r, d.kinds)
		if i == 0 {
			line.X, line.Y = times, make([]float64, len(mbits))
		}
		line.Y = samples(line.Y).plus(samples(mbits).times(1 / float64(len(d.runs))))
	}
	return line
}

func (d decay) ended(name string) samples {
	return d.total(terminated, name).over(d.total(admitted, name))
}

func (e *experiment) plotDecay(title string, lines ...report.Line) {
	e.plot(overTime(title, "rate sent (Mbit/s)", append(lines, guide("supportable", 8, 4))...))
}

func aggressiveness(e *experiment) {
	e.Title = "Aggressiveness (5.1.5)"
	for _, method := range markedMethods {
		var lines []report.Line
		found := map[float64]decay{}
		for _, c := range []struct {
			alpha, seconds float64
			cleared, final Range
		}{
			{0.25, 9, near(3.6, 0.3), atLeast(7.9)},
			{0.5, 6, near(1.7, 0.2), atLeast(7.9)},
			{1, 4, near(0.9, 0.15), atLeast(7.75)},
			{alpha: 2, seconds: 2, final: near(6.7, 0.3)},
			{alpha: 4, seconds: 2, final: between(3.8, 4.9)},
		} {
			o := standard(method)
			o.alpha, o.seconds = c.alpha, c.seconds
			d, setting := e.overload(3*studySeeds, o), fmt.Sprintf("%s at alpha %g", method, c.alpha)
			if c.alpha <= 1 {
				e.model("Time until the overload is down to 10%, "+setting+" (s)", d.cleared(), c.cleared)
			}
			e.model("Rate left of 8 Mbit/s, "+setting, d.final(), c.final)
			found[c.alpha], lines = d, append(lines, d.line(fmt.Sprint("alpha ", c.alpha)))
		}
		e.claim("5.1.5: a higher alpha speeds "+method+" up (time to clear, alpha 1 over 0.25)", "increases the speed", found[1].cleared().over(found[0.25].cleared()), atMost(0.8))
		e.claim("5.1.5: below alpha 1, "+method+" ends no more than it must (lowest Mbit/s left of 8)", "no overtermination", least(found[0.25].final(), found[0.5].final()), noOvertermination)
		e.claim("5.1.5: above, it ends more and more (Mbit/s left at alpha 4, less those at 2)", "increases with alpha", found[4].final().minus(found[2].final()), atMost(-0.4))
		if method == "mfr" {
			e.claim("5.1.8: time until the overload is down to 10%, mfr at alpha 0.5 (s)", "1.7", found[0.5].cleared(), near(1.7, 0.2))
		}
		e.plotDecay("Figure 3, "+method, lines...)
	}
}

func reduction(e *experiment) {
	bySize := func(reduction string) samples {
		var times []samples
		for _, packet := range []units.Size{100, 400} {
			o := standard("mfr")
			o.kinds = []kind{{name: "voice", count: int(40_000 / packet), rate: units.Rate(400 * packet), packet: packet}}
			times = append(times, e.overload(studySeeds, o, "link.metered.aqm.reduction="+reduction).cleared())
		}
		return times[0].over(times[1])
	}
	e.claim("5.1.6: plain reduction depends on the packets' size (time to clear, 100 B over 400 B)", "significantly", bySize("plain"), atLeast(1.5))
	e.claim("5.1.6: proportional reduction does not (the same)", "independent", bySize("proportional"), theSameSpeed)
}

// theSameSpeed is for the ratio of two times to clear, and theSameChance for the span of some shares ended.
var theSameSpeed, theSameChance = between(0.8, 1.25), atMost(0.03)

// probabilities judges a table whose rows are the mixes 0, 0.5 and 1.
func (e *experiment) probabilities(title string, o overload, bySize bool, margin float64, published [3][]float64, set ...string) (rows []decay) {
	for i, t := range []float64{0, 0.5, 1} {
		o.kinds = mix(t, bySize)
		d := e.overload(100, o, set...)
		for j, k := range o.kinds {
			e.claim(fmt.Sprintf("%s: share ended of the flows of %v, in mix %g", title, k.rate, t), figure(published[i][j]), d.ended(k.name), near(published[i][j], margin))
		}
		rows = append(rows, d)
	}
	return rows
}

func table2(e *experiment) {
	e.Title = "Mixed traffic (5.1.7 and 5.1.8)"
	o := standard("mfr")
	e.probabilities("Table 2, by size", o, true, 0.03, [3][]float64{{0.501}, {0.023, 0.247, 0.942}, {0.006, 0.625}}, "link.metered.aqm.size_independent=false")
	o.alpha, o.seconds = 0.5, 6
	rows := e.probabilities("Table 2, by gap", o, false, 0.04, [3][]float64{{0.494}, {0.119, 0.348, 0.792}, {0.077, 0.630}})
	e.claim("5.1.8: varied gaps speed mfr up (time to clear, mix 1 over mix 0)", "faster", rows[2].cleared().over(rows[0].cleared()), atMost(0.9))
	e.claim("5.1.8: at alpha 0.5 it still ends hardly more than it must (Mbit/s left of 8, in mix 1)", "almost fully avoided", rows[2].final(), noOvertermination,
		tested("The paper's own Table 2 implies as much: 160 flows of 20 kbit/s and 40 of 320 keep 7.69 Mbit/s, and we end a few more of the large.", "The share ended of those, less the published", between(0.005, 0.04),
			func() samples { return rows[2].ended("high").minus(slices.Repeat(samples{0.630}, len(rows[2].runs))) }))
	e.plotDecay("Figure 4, mfr with mixed gaps", rows[0].line("mix 0"), rows[1].line("mix 0.5"), rows[2].line("mix 1"))
}

func equalChances(e *experiment) {
	e.Title, e.Note = "Equal chances (5.1.7 and 5.2.3)", "The share of the flows that are ended, in mix 0.5."
	t := table.New("method, and how flows differ", "20 kbit/s", "80 kbit/s", "320 kbit/s")
	for _, c := range []struct {
		section, method, by string
	}{{"5.1.7", "mfr", "size"}, {"5.2.3", "flow", "size"}, {"5.2.3", "flow", "gap"}} {
		o := standard(c.method)
		o.kinds = mix(0.5, c.by == "size")
		d := e.overload(100, o)
		shares := []samples{d.ended("voice"), d.ended("medium"), d.ended("high")}
		t.Add(c.method+", by "+c.by, shares[0].String(), shares[1].String(), shares[2].String())
		e.claim(fmt.Sprintf("%s: %s ends flows that differ by %s equally often (span of their shares)", c.section, c.method, c.by), "the same", span(shares...), theSameChance,
			guess("the paper speaks loosely. A separate model of it has spans of 0.08 for mfr, and 0.11 for flow by gap."))
	}
	e.Tables = append(e.Tables, t)
}

func table3(e *experiment) {
	rows := e.probabilities("Table 3", standard("aggregate"), false, 0.03, [3][]float64{{0.507}, {0.096, 0.317, 0.861}, {0.060, 0.647}})
	e.claim("5.3.4: varied gaps hardly change the speed of aggregate (time to clear, mix 1 over mix 0)", "hardly differs", rows[2].cleared().over(rows[0].cleared()), theSameSpeed)
}

func table4(e *experiment) {
	o := standard("aggregate")
	o.kinds = []kind{{name: "voice", count: 200, rate: 40 * units.Kbit, packet: 200}, {name: "high", count: 50, rate: 160 * units.Kbit, packet: 200}}
	for _, row := range []struct {
		aggregates int
		published  [3][2]float64
	}{
		{1, [3][2]float64{{0.286, 0.721}, {0.037, 1}, {0.987, 0.067}}},
		{10, [3][2]float64{{0.275, 0.741}, {0.029, 0.986}, {0.962, 0.132}}},
		{50, [3][2]float64{{0.186, 0.827}, {0.047, 0.929}, {0.809, 0.379}}},
	} {
		for i, order := range []string{"any", "large-first", "small-first"} {
			o.aggregates = row.aggregates
			d := e.overload(100, o, "control.termination_order="+order)
			for j, k := range o.kinds {
				want := row.published[i][j]
				e.claim(fmt.Sprintf("Table 4: share ended of the flows of %v, order %s, %d flows in each aggregate", k.rate, order, 250/o.aggregates), figure(want), d.ended(k.name), near(want, 0.03))
			}
		}
	}
}
