package reproduce

import (
	"fmt"
	"math"
	"slices"

	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

func pcnMarking() paper {
	return paper{
		name: "pcn-marking",
		citation: "Menth and Lehrieder, \"Comparison of Marking Algorithms for PCN-Based Admission Control\". It gives its curves only as figures, " +
			"so their points are judged against those of a separate model of the paper, which agree with its text.",
		simulated: []func(*experiment){levelCurves, levelMemory, levelByTraffic, responseTimes},
	}
}

const level = "path.in.out.level"

// meter is a virtual queue of 15 kB.
type meter struct{ label, scheme, threshold string }

var (
	clearDecisions = meter{"threshold at 5 kB (clear decisions)", "threshold", "5kB"}
	earlyWarning   = meter{"threshold at 1 kB (early warning)", "threshold", "1kB"}
	earliest       = meter{"threshold at 0.4 kB", "threshold", "400"}
	earlyRamp      = meter{"ramp to 1 kB", "ramp", "1kB"}
	lateRamp       = meter{"ramp to 5 kB", "ramp", "5kB"}
)

func (m meter) keys() string {
	return "link.metered.aqm.scheme=" + m.scheme + " & link.metered.aqm.threshold=" + m.threshold
}

// levels is the congestion level for each number of flows.
type levels struct {
	flows           []float64
	mean, low, high []samples
}

func (e *experiment) levels(m meter, seeds int, flows []float64, set ...string) levels {
	l := levels{flows: flows}
	for _, n := range flows {
		rs := e.run(seeds, "pcn-marking", slices.Concat([]string{m.keys(), fmt.Sprint("traffic.voice.count=", n), pick(e, "duration=110s", "duration=2020s")}, set)...)
		l.mean, l.low, l.high = append(l.mean, rs.series(level, mean)), append(l.low, rs.series(level, quantile(0.1))), append(l.high, rs.series(level, quantile(0.9)))
	}
	return l
}

func (l levels) at(n float64) int { return slices.Index(l.flows, n) }

func (l levels) width(n float64) samples { return l.high[l.at(n)].minus(l.low[l.at(n)]) }

func levelFigure(title string, lines ...report.Line) report.Figure {
	return report.Figure{Title: title, XLabel: "flows", YLabel: "congestion level", Marks: true, FreeX: true, Lines: lines}
}

func (l levels) figure(title string) report.Figure {
	return levelFigure(title, curve("mean", l.flows, l.mean), curve("10% quantile", l.flows, l.low), curve("90% quantile", l.flows, l.high))
}

func levelCurves(e *experiment) {
	e.Title = "The congestion level by load (4.3 and 4.4)"
	flows, margins := []float64{90, 95, 98, 99, 100, 101, 102, 105}, []float64{0.01, 0.03, 0.04, 0.08}
	found, all := map[meter]levels{}, levelFigure("Figures 5 and 6, mean levels")
	for _, c := range []struct {
		meter
		words Statement
		model []float64
	}{
		{clearDecisions, "close to 0", []float64{0, 0, 0, 0.005}},
		{earlyWarning, "rises gently", []float64{0.002, 0.018, 0.144, 0.381}},
		{earliest, "like the ramp to 1 kB", []float64{0.158, 0.323, 0.586, 0.759}},
		{earlyRamp, "higher and more linear", []float64{0.210, 0.318, 0.515, 0.688}},
		{lateRamp, "clearly above 0", []float64{0.042, 0.064, 0.114, 0.200}},
	} {
		l := e.levels(c.meter, 3, flows)
		for i, want := range c.model {
			e.claim(fmt.Sprintf("Level with a %s, at %g flows of 100", c.label, flows[i]), c.words, l.mean[i], between(max(result.Round(want-margins[i]), 0), result.Round(want+margins[i])))
		}
		e.claim(fmt.Sprintf("Level with a %s, at 101 to 105 flows (lowest)", c.label), "close to 1", least(l.mean[l.at(101):]...), atLeast(0.99))
		found[c.meter], all.Lines = l, append(all.Lines, curve(c.label, flows, l.mean))
		e.plot(l.figure("Level with a " + c.label))
	}
	e.plot(all)
	mcd := found[clearDecisions]
	e.claim("4.3.1: clear decisions are reliable (widest gap of the 10% and 90% quantiles, but at 100 flows)", "very close",
		most(mcd.width(95), mcd.width(98), mcd.width(99), mcd.width(101)), atMost(0.05))
	e.claim("4.3.2: early warnings are not (that gap at 98 flows)", "fluctuates considerably", found[earlyWarning].width(98), atLeast(0.2))
	e.claim("4.4: a threshold at 0.4 kB does what a ramp to 1 kB does (largest difference)", "very similar", furthest(found[earliest], found[earlyRamp]), atMost(0.1))
}

func furthest(a, b levels) samples {
	var gaps []samples
	for i := range a.mean {
		gaps = append(gaps, a.mean[i].with(b.mean[i], func(x, y float64) float64 { return math.Abs(x - y) }))
	}
	return most(gaps...)
}

func levelMemory(e *experiment) {
	e.Title = "The estimator's memory (4.5)"
	flows := []float64{90, 95, 98, 99, 101}
	none, long := e.levels(earlyWarning, 2, flows, "control.weight=0.0"), e.levels(earlyWarning, 2, flows, "control.weight=0.9998")
	e.claim("4.5: memory hardly moves the mean level (largest difference of 0 s and 1 s)", "hardly any influence", furthest(none, long), atMost(0.04))
	e.claim("4.5: it narrows the quantiles (their gap at 98 flows, 1 s over 0 s)", "significantly", long.width(98).over(none.width(98)), atMost(0.5))
	e.plot(none.figure("Figure 7a, early warning with no memory"))
	e.plot(long.figure("Figure 7b, early warning with 1 s of memory"))
}

func levelByTraffic(e *experiment) {
	e.Title = "Kinds of traffic (4.6)"
	const voice = "traffic.voice."
	flows := []float64{80, 90, 95, 98, 102}
	at90 := map[string]samples{}
	for _, kind := range []struct {
		name, set string
		scale     float64
	}{
		{"default traffic", voice + "cv=0.1", 1},
		{"equal sizes", voice + "packet_cv=0.0", 1},
		{"more varied sizes", voice + "packet_cv=1.0", 1},
		{"ten times the flows", "link.metered.aqm.admissible=24Mbit & control.weight=0.9998 & " + pick(e, "duration=20s", "duration=200s"), 10},
		{"Poisson packets", voice + "cv=1.0 & " + voice + "burst=100kB", 1},
		{"five times the packet", voice + "packet=300 & control.weight=0.99", 1},
		{"on and off for 10 s", voice + "source=onoff & " + voice + "on=10s & " + voice + "off=10s", 2},
	} {
		f := levelFigure("Figure 8, " + kind.name)
		for _, m := range []meter{clearDecisions, earliest, earlyRamp} {
			l := e.levels(m, 1, samples(flows).times(kind.scale), kind.set)
			f.Lines = append(f.Lines, curve(m.label, l.flows, l.mean))
			if m == earliest {
				at90[kind.name] = l.mean[1]
			}
		}
		e.plot(f)
	}
	ratio := func(kind string) samples { return at90[kind].over(at90["default traffic"]) }
	e.claim("4.6: equal sizes lower the early warning (at 90 flows, over the default)", "slightly lower", ratio("equal sizes"), atMost(1))
	e.claim("4.6: varied sizes or gaps raise it (the lesser)", "slightly higher", least(ratio("more varied sizes"), ratio("Poisson packets")), atLeast(1))
	e.claim("4.6: five times the packet raises it much more", "twice as high", ratio("five times the packet"), atLeast(2))
}

func responseTimes(e *experiment) {
	for _, c := range []struct {
		meter
		published, margin float64
	}{{clearDecisions, 33.3, 2}, {earliest, 2.7, 0.5}} {
		rs := e.run(pick(e, 400, 3000), "pcn-marking", c.keys(), "duration=60ms & warmup=0s & sample_every=1ms & gateways=[]",
			"traffic.voice.count=150 & traffic.voice.admit=none & traffic.voice.ecn=true")
		e.claim("4.7: time to the first mark at 50% overload, with a "+c.label+" (ms)", figure(c.published), rs.each(func(r *testbed.Result) float64 {
			// The middle of the first millisecond that has a mark.
			return 0.5 + float64(slices.IndexFunc(r.Series.Values("link.metered.marked"), func(share float64) bool { return share > 0 }))
		}), near(c.published, c.margin))
	}
}
