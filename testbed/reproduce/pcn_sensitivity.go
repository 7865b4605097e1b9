package reproduce

import (
	"fmt"
	"math"
	"slices"

	"github.com/loadgate/loadgate/internal/base/table"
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
			samples{times[2].minus(times[1]).mean() / times[1].minus(times[0]).mean()}, near(2, 0.4))
		e.plotDecay("Termination delays, "+method, lines...)
	}
}

func overloads(e *experiment) {
	e.Title = "The size of the overload (5.4.3)"
	for _, method := range markedMethods {
		var lines []report.Line
		var finals []samples
		for _, flows := range []int{150, 200, 300} {
			o := standard(method)
			o.kinds = []kind{{name: "voice", count: flows, rate: 80 * units.Kbit, packet: 200}}
			d := e.overload(studySeeds, o)
			lines, finals = append(lines, d.line(fmt.Sprint(flows-100, "% over"))), append(finals, d.final())
		}
		e.claim("5.4.3: "+method+" ends no more than it must of 50% to 200% overload (lowest Mbit/s left)", "no overtermination", least(finals...), atLeast(7.6))
		e.plotDecay("Figure 8, "+method, lines...)
	}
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
	e.claim("5.4.4: with no preference, the overload is cleared (s, with 50 ms of buffer)", "2", plain[0].cleared(), atMost(2))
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
	e.plotDecay("Figure 6, priorities", d.line("all"), decay{d.runs, o.kinds[:1]}.line("low priority"), decay{d.runs, o.kinds[1:]}.line("high priority"))
}

func endToEnd(e *experiment) {
	rs := e.run(studySeeds, "pcn-end-to-end")
	e.claim("5.4.3: receivers and gateways end flows alike on one link (difference of their shares)", "the same", decay{runs: rs}.ended("ends").minus(decay{runs: rs}.ended("edge")), near(0, 0.1))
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
		e.claim("Failure: "+method+" leaves, from 3 s later on (Mbit/s)", ours, rs.link("left", reserved).times(20), between(6.8, 8.8))
		lines = append(lines, rs.timeline(method, "link.left.reserved_load", 20))
	}
	e.claim("Failure: what the one link is left with at first (Mbit/s, the least of those runs)", ours, least(before...), atLeast(15))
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
			e.claim("Multipath: mrt ends flows on the path that is not overloaded (share of its rate left)", "requires single-path routing", after.over(before), atMost(0.8))
		} else {
			e.claim("Multipath: "+method+" ends none there (the same)", "copes with multipath routing", after.over(before), atLeast(0.97))
		}
	}
	e.Tables = append(e.Tables, t)
}
