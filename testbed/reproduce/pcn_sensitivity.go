package reproduce

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/pcn"
	"github.com/loadgate/loadgate/rsvp"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/units"
)

// studySeeds is enough for curves that are read by eye.
const studySeeds = 20

func trafficKinds(e *experiment) {
	e.Title = "Kinds of traffic (5.4.7)"
	for _, method := range markedMethods {
		var lines []report.Line
		var times []samples
		for _, c := range [][2]string{{"constant", ""}, {"varied sizes", `, packet_cv = 0.5, burst = "50kB"`}, {"Poisson packets", `, source = "gamma", burst = "50kB"`}} {
			o := standard(method)
			o.kinds = []kind{{"voice", 200, 80 * units.Kbit, 200, c[1]}}
			d := e.overload(studySeeds, o)
			lines, times = append(lines, d.line(c[0])), append(times, d.cleared())
		}
		o := standard(method)
		o.kinds = []kind{{"voice", 200, 80 * units.Kbit, 200, `, source = "onoff", reserve = "80kbit", burst = "1MB"`}}
		pausing := e.overload(studySeeds, o)
		lines = append(lines, pausing.line("on and off for 500 ms"))
		e.claim("5.4.7: pauses matter little to "+method+" (time to clear, on/off over constant)", "negligible", pausing.cleared().over(times[0]), theSameSpeed,
			guess("a flow that is on sends at twice the rate that the methods reckon with, and it is those flows that are marked and ended."))
		e.claim("5.4.7: varied sizes and gaps matter little to "+method+" (span of the time to clear, s)", "negligible", span(times...), atMost(0.2))
		e.plotDecay("Kinds of traffic, "+method, lines...)
	}
}

func terminationDelays(e *experiment) {
	e.Title = "Termination delays (5.4.1)"
	for _, method := range markedMethods {
		var lines []report.Line
		var times []samples
		for _, ms := range []int{50, 200, 500} {
			o, delay := standard(method), fmt.Sprintf("termination_delay=%dms", ms)
			o.seconds = 6
			d := e.overload(studySeeds, o, fmt.Sprintf("link.metered.delay=%dms", ms/2), "control."+delay, "link.metered.aqm."+delay)
			lines, times = append(lines, d.line(fmt.Sprint(ms, " ms"))), append(times, d.cleared())
		}
		e.claim("5.4.1: the time to clear is linear in the delay, for "+method+" (rise from 200 to 500 ms over that from 50 to 200)", "linear",
			times[2].minus(times[1]).over(times[1].minus(times[0])), near(2, 0.4))
		o := standard(method)
		late := e.overload(2*studySeeds, o, "link.metered.delay=200ms")
		o.alpha = 2
		e.claim("5.4.1: for "+method+", twice the delay that is configured acts as twice the alpha (difference in Mbit/s left)", "proportional",
			late.final().minus(e.overload(2*studySeeds, o).final()), near(0, 0.4))
		e.plotDecay("Termination delays, "+method, lines...)
	}
}

func mixedDelays(e *experiment) {
	e.Title, e.Note = "Mixed termination delays (5.4.1)", "Half of the flows have 50 ms and half 500 ms. All is configured for 275 ms."
	nearby, far := kind{name: "voice", rate: 80 * units.Kbit}, kind{name: "far", rate: 80 * units.Kbit}
	for _, method := range markedMethods {
		// Each starts so that its first packets reach the link with the other's.
		keys := append(ingresses(2, func(i int, host string) []string {
			return []string{
				class([]string{nearby.name, far.name}[i], 0, host, `count = 100, rate = "80kbit", jitter = "1ms", start = "%dms"`, []int{675, 0}[i]),
				fmt.Sprintf(`link.%s={from = %[1]q, to = "in%d", delay = "%dms"}`, host, i, []int{25, 250}[i]),
			}
		}), "variant="+method, "duration=6s & link.metered.delay=0s & control.termination_delay=275ms & link.metered.aqm.termination_delay=275ms")
		d := decay{e.run(2*studySeeds*pick(e, 1, 2), "pcn-termination", keys...), []kind{nearby, far}, 8}
		e.claim("5.4.1: "+method+" ends near and far flows equally often (difference of their shares)", "the same", d.ended(nearby.name).minus(d.ended(far.name)), near(0, 0.05))
		e.plot(overTime("Figure 7, "+method+", first seed", "flows running", d.timeline("50 ms", "traffic.voice.sessions", 1), d.timeline("500 ms", "traffic.far.sessions", 1), guide("fair share", 50, 6)))
	}
}

func manyAggregates(e *experiment) {
	var times []samples
	for _, n := range []int{1, 10, 50} {
		o := standard("aggregate")
		o.aggregates = n
		times = append(times, e.overload(studySeeds, o).cleared())
	}
	times = append(times, e.overload(studySeeds, standard("flow")).cleared())
	e.claim("5.3.3: 1, 10 or 50 aggregates, or one for each flow, clear alike (longest time over shortest)", "about the same", most(times...).over(least(times...)), theSameSpeed)
}

func aggregation(e *experiment) {
	for _, method := range markedMethods {
		with := func(flows, seeds int) decay {
			o, factor := standard(method), float64(flows)/200
			o.kinds, o.seconds = []kind{{name: "voice", count: flows, rate: 80 * units.Kbit, packet: 200}}, 3
			d := e.overload(seeds, o, fmt.Sprintf("link.metered.rate=1Gbit & link.metered.aqm.supportable=%gMbit & link.metered.aqm.depth=%gkB", 8*factor, 50*factor))
			d.supportable *= factor
			return d
		}
		few, usual, many := with(20, 5*studySeeds), with(200, 2*studySeeds), with(2000, 5)
		e.claim("5.4.2: "+method+" clears 2000 flows as fast as 200 (ratio of the times)", "the same", many.cleared().times(1/usual.cleared().mean()), theSameSpeed)
		e.claim("5.4.2: and ends no more than it must of them (tenths of the Mbit/s left of 80)", "no significant overtermination", many.final().times(0.1), noOvertermination)
		e.claim("5.4.2: with 20 flows "+method+" is a little slower (ratio of the times)", "slightly delayed", few.cleared().times(1/usual.cleared().mean()), between(1.01, 1.5),
			guess("we scale the bucket down with the flows, to 5 kB. It then empties as fast, and for mfr it cannot hold the tokens that a mark earns."))
	}
}

func variability(e *experiment) {
	e.Title = "Variability (5.4.5)"
	spread := map[string]samples{}
	for _, method := range markedMethods {
		o := standard(method)
		o.kinds = mix(1, true)
		d := e.overload(100, o)
		if d.runs == nil {
			return
		}
		mean := d.line("mean")
		low, high := report.Line{Label: "5% quantile", X: mean.X}, report.Line{Label: "95% quantile", X: mean.X}
		rates := make([][]float64, len(mean.Y))
		spread[method] = d.each(func(r *testbed.Result) (sum float64) {
			_, mbits := rate(r, d.kinds)
			for i := range rates {
				rates[i], sum = append(rates[i], mbits[i]), sum+math.Abs(mbits[i]-mean.Y[i])
			}
			return sum / float64(len(rates))
		})
		for _, values := range rates {
			low.Y, high.Y = append(low.Y, quantile(0.05)(values)), append(high.Y, quantile(0.95)(values))
		}
		e.plotDecay("Figure 10, "+method, mean, low, high)
	}
	e.claim("5.4.5: termination is predictable (a run's mean distance from the mean rate, Mbit/s, for the worst method)", "rather small", most(spread["mfr"], spread["flow"], spread["aggregate"]), atMost(0.8))
	e.claim("5.4.5: flow varies most (that distance, less the larger of the others')", "more variable", spread["flow"].minus(most(spread["mfr"], spread["aggregate"])), atLeast(0.01))
}

// credits counts the marked bytes after which the method flow ends each of many.
func credits(e *experiment) {
	e.Title = "The credits of flows (5.2.2)"
	const flows, mark, sigma = 2000, 20, 4000
	f := report.Figure{Title: "Figure 5, the credits", XLabel: "credit (times its mean)", YLabel: "share of the flows with more"}
	var gaps samples
	for seed := range uint64(10) {
		t := pcn.Terminator{Method: pcn.PerFlow, Pace: pcn.DefaultPace, Rand: rand.New(rand.NewPCG(seed, 0))}
		drawn := make([]float64, flows)
		for i := range drawn {
			flow := pcn.Flow{Flow: rsvp.Flow{Src: netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(i))}, Rate: 80 * units.Kbit}
			for _, end := t.Mark(0, flow, mark); !end; _, end = t.Mark(0, flow, mark) {
				drawn[i] += float64(mark) / sigma
			}
		}
		slices.Sort(drawn)
		line, gap := report.Line{Label: "ours", X: drawn}, 0.0
		for i, x := range drawn {
			line.Y = append(line.Y, 1-float64(i+1)/flows)
			gap = max(gap, math.Abs(line.Y[i]-math.Exp(-x)))
		}
		f.Lines, gaps = []report.Line{line}, append(gaps, gap)
	}
	for _, n := range []float64{10, 30} {
		line, credit := report.Line{Label: fmt.Sprintf("Eq. 5 for %g flows", n)}, 0.0
		for left := n; left > 0; left-- {
			credit += 1 / left
			line.X, line.Y = append(line.X, credit), append(line.Y, (left-1)/n)
		}
		f.Lines = append(f.Lines, line)
	}
	e.model("Credits follow Eq. 6 (largest gap between the two distributions)", gaps, atMost(0.03))
	e.plot(f)
}

func overloads(e *experiment) {
	e.Title = "The size of the overload (5.4.3)"
	var twice []samples
	for _, method := range markedMethods {
		var lines []report.Line
		var finals, times []samples
		for _, flows := range []int{150, 200, 300} {
			o := standard(method)
			o.kinds = []kind{{name: "voice", count: flows, rate: 80 * units.Kbit, packet: 200}}
			d := e.overload(studySeeds, o)
			lines, finals = append(lines, d.line(fmt.Sprint(flows-100, "% over"))), append(finals, d.final())
			times = append(times, d.cleared())
		}
		e.claim("5.4.3: "+method+" ends no more than it must of 50% to 200% overload (lowest Mbit/s left)", "no overtermination", least(finals...), noOvertermination)
		e.claim("5.4.3: four times the overload takes "+method+" two termination delays longer (s)", "0.4", times[2].minus(times[0]), near(0.4, 0.15))
		twice = append(twice, times[1])
		e.plotDecay("Figure 8, "+method, lines...)
	}
	e.claim("5.4.3: the three methods clear alike (longest time over shortest)", "the same", most(twice...).over(least(twice...)), theSameSpeed)
}

func packetLoss(e *experiment) {
	e.Title, e.Note = "Packet loss (5.4.4)", "The link carries 9 Mbit/s. Its queue lengthens the termination delay, and RSVP shares it."
	found := map[string][]decay{}
	for _, c := range [][2]string{{"aggregate", "neither"}, {"aggregate", "unmarked"}, {"aggregate", "marked"}, {"mfr", "marked"}} {
		var lines []report.Line
		name := c[0] + ", dropping " + c[1] + " packets first"
		for _, ms := range []int{50, 250, 500} {
			o := standard(c[0])
			o.seconds = 8
			d := e.overload(studySeeds/2, o, fmt.Sprint("link.metered.rate=9Mbit & link.metered.buffer=", 1125*ms), "link.metered.aqm.drop="+c[1])
			lines, found[c[0]+c[1]] = append(lines, d.line(fmt.Sprint(ms, " ms of buffer"))), append(found[c[0]+c[1]], d)
		}
		e.plotDecay("Figure 9, "+name, lines...)
	}
	plain := found["aggregateneither"]
	e.claim("5.4.4: with no preference, the overload is cleared (s, with 50 ms of buffer)", "removed after 2 s", plain[0].cleared(), atMost(2))
	e.claim("5.4.4: dropping unmarked packets is faster (over that time)", "visibly", found["aggregateunmarked"][0].cleared().over(plain[0].cleared()), atMost(0.9))
	e.claim("5.4.4: overtermination grows with the buffer (Mbit/s left with 500 ms, less that with 50 ms)", "increases", plain[2].final().minus(plain[0].final()), atMost(-0.2))
	e.claim("5.4.4: dropping marked packets slows aggregate down (s)", "3.5", found["aggregatemarked"][0].cleared(), near(3.5, 1))
	e.claim("5.4.4: and stops mfr short (Mbit/s left)", "stops without being completed", found["mfrmarked"][0].final(), atLeast(9))
}

func fairness(e *experiment) {
	e.Title = "Fairness among aggregates (5.4.6)"
	f := report.Figure{Title: "Figure 11, what each aggregate loses", XLabel: "share of an aggregate's traffic ended", YLabel: "share of aggregates that lose more"}
	unfair := map[string]samples{}
	for _, method := range markedMethods {
		o := standard(method)
		o.aggregates, o.kinds = 10, []kind{{name: "voice", count: 200, rate: 40 * units.Kbit, packet: 100}, {name: "high", count: 50, rate: 160 * units.Kbit, packet: 400}}
		var shares []float64
		unfair[method] = e.overload(2*studySeeds, o).each(func(r *testbed.Result) (outside float64) {
			for i := range o.aggregates {
				share := (terminated(named(r.Summary.Traffic, nth("voice", i))) + 4*terminated(named(r.Summary.Traffic, nth("high", i)))) / 40
				shares = append(shares, share)
				if math.Abs(share-0.5) > 0.1001 {
					outside += 0.1
				}
			}
			return outside
		})
		line := report.Line{Label: method, X: slices.Sorted(slices.Values(shares))}
		for i := range shares {
			line.Y = append(line.Y, 1-float64(i)/float64(len(shares)))
		}
		f.Lines = append(f.Lines, line)
	}
	e.claim("5.4.6: aggregate is fairer (share of aggregates that lose under 40% or over 60%, less that of the better other method)", "significantly fewer",
		unfair["aggregate"].minus(least(unfair["mfr"], unfair["flow"])), atMost(-0.1))
	e.plot(f)
}

func priorities(e *experiment) {
	e.Title = "Priorities (5.2.4)"
	o := standard("flow")
	o.kinds = []kind{{"voice", 100, 80 * units.Kbit, 200, ""}, {"high", 100, 80 * units.Kbit, 200, ", priority = 3"}}
	d := e.overload(studySeeds, o)
	e.claim("5.2.4: flows with a quarter of the aggressiveness are ended less often (their share over the others')", "lower", d.ended("high").over(d.ended("voice")), atMost(0.6))
	e.plotDecay("Figure 6, priorities", d.line("all"), d.only(o.kinds[0]).line("low priority"), d.only(o.kinds[1]).line("high priority"))
}

func endToEnd(e *experiment) {
	rs := e.run(2*studySeeds, "pcn-end-to-end")
	e.claim("5.4.3: receivers and gateways end flows alike on one link (difference of their shares)", "the same", decay{runs: rs}.ended("ends").minus(decay{runs: rs}.ended("edge")), near(0, 0.05))
}

func linkFailure(e *experiment) {
	e.Title, e.Note = "A link fails", "At 6 s the load doubles on a link that supports 8 Mbit/s."
	var lines []report.Line
	var before []samples
	for _, method := range append([]string{"mrt", "mrt-sm"}, markedMethods...) {
		rs := e.run(5, "pcn-failure", "variant="+method, "warmup=9s")
		before = append(before, rs.each(func(r *testbed.Result) float64 {
			at := slices.Index(r.Series.Values(result.Time), 6)
			return 20 * (r.Series.Values("link.left.reserved_load")[at] + r.Series.Values("link.lost.reserved_load")[at])
		}))
		e.target("Failure: "+method+" leaves, from 3 s later on (Mbit/s)", rs.link("left", reserved).times(20), between(6.8, 8.8))
		lines = append(lines, rs.timeline(method, "link.left.reserved_load", 20))
	}
	e.target("Failure: what the one link is left with at first (Mbit/s, the least of those runs)", least(before...), atLeast(15))
	e.plot(overTime("A link fails", "rate on the other link (Mbit/s)", append(lines, guide("supportable", 8, 12))...))
}

func multipath(e *experiment) {
	e.Title, e.Note = "Equal-cost paths", "The narrow path supports 4 Mbit/s, and the wide one 16. Only the narrow one is overloaded."
	t := table.New("method", "narrow path, at the end (Mbit/s)", "wide path, at its fullest", "wide path, at the end")
	for _, method := range append([]string{"mrt"}, markedMethods...) {
		rs := e.run(5, "pcn-multipath", "variant="+method, "sample_every=200ms")
		lastSecond := func(values []float64) float64 { return 20 * mean(values[max(len(values)-5, 0):]) }
		before, after := rs.series("link.wide.reserved_load", highest).times(20), rs.series("link.wide.reserved_load", lastSecond)
		t.Add(method, rs.series("link.narrow.reserved_load", lastSecond).String(), before.String(), after.String())
		if method == "mrt" {
			e.claim("5.5.1: mrt ends flows on the path that is not overloaded (share of its rate left)", "requires single-path routing", after.over(before), atMost(0.8))
		} else {
			e.claim("5.5.1: "+method+" ends none there (the same)", "copes with multipath routing", after.over(before), atLeast(0.97))
		}
	}
	e.Tables = append(e.Tables, t)
}
