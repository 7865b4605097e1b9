package reproduce

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
	"github.com/loadgate/loadgate/testbed/internal/traffic"
	"github.com/loadgate/loadgate/units"
)

func pcnMarking() paper {
	return paper{
		name: "pcn-marking",
		citation: "Menth and Lehrieder, \"Comparison of Marking Algorithms for PCN-Based Admission Control\". It gives its curves only as figures, " +
			"so its words are judged, and the curves' points are set beside those of a separate model.",
		simulated: []func(*experiment){packetSizes, queueSizes, levelCurves, levelMemory, levelByTraffic, onAndOff, responseTimes},
		omitted:   [][2]string{{"Figure 1, Figure 2 and Figure 3", "They are drawings of the markers and of the set-up."}},
		short:     effort{cpuMinutes: 3}, full: effort{cpuMinutes: 15},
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

// levelSeeds is for the curves that claims rest on. The paper gives neither its lengths nor its numbers of runs.
const levelSeeds = 4

// levels is the congestion level for each number of flows.
type levels struct {
	flows           []float64
	mean, low, high []samples
}

func (e *experiment) levels(m meter, seeds int, flows []float64, set ...string) levels {
	l := levels{flows: flows}
	for _, n := range flows {
		rs := e.run(seeds, "pcn-marking", slices.Concat([]string{m.keys(), fmt.Sprint("traffic.voice.count=", n), pick(e, "duration=70s", "duration=410s")}, set)...)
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

func packetSizes(e *experiment) {
	e.Title, e.Note = "Packet sizes (Table 1)", "Each cell has the published value, and then ours, in bytes."
	t := table.New("mean, and coefficient of variation", "1%", "10%", "90%", "99%")
	for _, c := range []struct {
		mean      units.Size
		cv        float64
		published [4]float64
	}{{60, 0.5, [4]float64{30, 33, 99, 167}}, {60, 1, [4]float64{30, 30, 120, 319}}, {300, 0.5, [4]float64{72, 134, 501, 762}}} {
		var quantiles [4]samples
		for seed := range uint64(10) {
			draw, sizes := traffic.NewSizes(&scenario.Traffic{Packet: c.mean, PacketCV: c.cv, PacketMin: 30}, rand.New(rand.NewPCG(seed, 0))), make([]float64, 100_000)
			for i := range sizes {
				sizes[i] = float64(draw())
			}
			slices.Sort(sizes)
			for i, q := range []float64{0.01, 0.1, 0.9, 0.99} {
				quantiles[i] = append(quantiles[i], stat.Quantile(q, stat.Empirical, sizes, nil))
			}
		}
		row := []string{fmt.Sprintf("%d, %g", c.mean, c.cv)}
		for i, published := range c.published {
			row = append(row, beside(published, quantiles[i]))
		}
		t.Add(row...)
		e.claim("Table 1: the 99% quantile of the sizes with the mean and variation "+row[0], figure(c.published[3]), quantiles[3], near(c.published[3], 0.02*c.published[3]))
	}
	e.Tables = append(e.Tables, t)
}

func queueSizes(e *experiment) {
	e.Title = "The threshold and the size of the queue (4.2)"
	flows := []float64{95, 98, 102, 105}
	try := func(f *report.Figure, threshold, size int) levels {
		l := e.levels(meter{scheme: "threshold", threshold: fmt.Sprint(threshold)}, levelSeeds, flows, fmt.Sprint("link.metered.aqm.size=", size), pick(e, "duration=30s", "duration=210s"))
		f.Lines = append(f.Lines, curve(fmt.Sprintf("threshold %d B, size %d B", threshold, size), flows, l.mean))
		return l
	}
	a, b := levelFigure("Figure 4a, the threshold"), levelFigure("Figure 4b, the room above it")
	low, _, high := try(&a, 400, 1400), try(&a, 1000, 2000), try(&a, 5000, 6000)
	small, _, large := try(&b, 1000, 1500), try(&b, 1000, 3000), try(&b, 1000, 15000)
	e.claim("4.2: a large threshold keeps the level low below the rate (at 98 flows, 5 kB less 0.4 kB)", "decreases", high.mean[1].minus(low.mean[1]), atMost(-0.05))
	e.claim("4.2: much room above it keeps the level high above the rate (at 102 flows, 14 kB less 0.5 kB)", "increases", large.mean[2].minus(small.mean[2]), atLeast(0.05))
	e.plot(a)
	e.plot(b)
}

func levelCurves(e *experiment) {
	e.Title = "The congestion level by load (4.3 and 4.4)"
	flows, margins := []float64{90, 95, 98, 99, 100, 101}, []float64{0.01, 0.03, 0.04, 0.08}
	found, all := map[meter]levels{}, levelFigure("Figure 5 and Figure 6, mean levels")
	for _, c := range []struct {
		meter
		model []float64
	}{
		{clearDecisions, []float64{0, 0, 0, 0.005}},
		{earlyWarning, []float64{0.002, 0.018, 0.144, 0.381}},
		{earliest, []float64{0.158, 0.323, 0.586, 0.759}},
		{earlyRamp, []float64{0.210, 0.318, 0.515, 0.688}},
		{lateRamp, []float64{0.042, 0.064, 0.114, 0.200}},
	} {
		l := e.levels(c.meter, levelSeeds, flows)
		for i, want := range c.model {
			e.model(fmt.Sprintf("Level with a %s, at %g flows of 100", c.label, flows[i]), l.mean[i], near(want, margins[i]))
		}
		found[c.meter], all.Lines = l, append(all.Lines, curve(c.label, flows, l.mean))
		e.plot(l.figure("Level with a " + c.label))
	}
	e.plot(all)
	mcd, mew, above := found[clearDecisions], found[earlyWarning], len(flows)-1
	e.claim("4.3.1: with clear decisions the level is near 0 below the rate (highest, up to 99 flows)", "close to 0", most(mcd.mean[:mcd.at(100)]...), atMost(0.05))
	e.claim("4.3.1: and near 1 above it (at 101 flows)", "close to 1", mcd.mean[above], atLeast(0.95))
	e.claim("4.3.1: they are reliable (widest gap of the 10% and 90% quantiles, but at 100 flows)", "very close",
		most(mcd.width(95), mcd.width(98), mcd.width(99), mcd.width(101)), atMost(0.05))
	e.claim("4.3.2: an early warning rises before the rate is reached (at 99 flows)", "rises gently", mew.mean[mew.at(99)], between(0.1, 0.9))
	e.claim("4.3.2: and is near 1 above it (at 101 flows)", "close to 1", mew.mean[above], atLeast(0.95))
	e.claim("4.3.2: it is not reliable (gap of the quantiles at 98 flows)", "fluctuates considerably", mew.width(98), atLeast(0.2))
	e.claim("4.4: a ramp to 5 kB spoils clear decisions (its level at 90 flows)", "clearly above 0", found[lateRamp].mean[0], atLeast(0.02))
	e.claim("4.4: a ramp to 1 kB warns earlier than a threshold there (difference at 95 flows)", "higher", found[earlyRamp].mean[1].minus(mew.mean[1]), atLeast(0.05))
	e.claim("4.4: a threshold at 0.4 kB does what that ramp does (largest difference)", "very similar", furthest(found[earliest], found[earlyRamp]), atMost(0.1))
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
	flows := []float64{95, 98, 101}
	both := func(m meter) (none, long levels) {
		none, long = e.levels(m, levelSeeds, flows, "control.weight=0.0"), e.levels(m, levelSeeds, flows, "control.weight=0.9998")
		e.plot(none.figure("Figure 7a, no memory, " + m.label))
		e.plot(long.figure("Figure 7b, 1 s of memory, " + m.label))
		return none, long
	}
	none, long := both(earlyWarning)
	e.claim("4.5: memory hardly moves the mean level (largest difference of 0 s and 1 s)", "hardly any influence", furthest(none, long), atMost(0.04))
	e.claim("4.5: it narrows the quantiles of an early warning (their gap at 98 flows, 1 s over 0 s)", "significantly", long.width(98).over(none.width(98)), atMost(0.5))
	none, long = both(clearDecisions)
	e.claim("4.5: clear decisions need none (widest gap of the quantiles, with 0 s and 1 s)", "almost coincide",
		most(none.width(95), none.width(98), none.width(101), long.width(95), long.width(98), long.width(101)), atMost(0.05))
}

const voice, talksAndPauses = "traffic.voice.", "traffic.voice.source=onoff & traffic.voice.on=10s & traffic.voice.off=10s"

func levelByTraffic(e *experiment) {
	e.Title, e.Note = "Kinds of traffic (4.6)", "The height of an early warning is its mean level at 80, 90, 95 and 98 flows, with the threshold at 0.4 kB."
	flows := []float64{80, 90, 95, 98, 102}
	height := map[string]samples{}
	var apart []samples
	for _, kind := range []struct {
		name, set string
		scale     float64
	}{
		{"default traffic", voice + "cv=0.1", 1},
		{"equal sizes", voice + "packet_cv=0.0 & " + voice + "packet_min=0", 1},
		{"more varied sizes", voice + "packet_cv=1.0", 1},
		{"ten times the flows", "link.metered.aqm.admissible=24Mbit & control.weight=0.9998 & warmup=3s & " + pick(e, "duration=6s", "duration=30s"), 10},
		{"Poisson packets", voice + "cv=1.0 & " + voice + "burst=100kB", 1},
		{"five times the packet", voice + "packet=300 & control.weight=0.99", 1},
		{"on and off for 10 s", talksAndPauses + " & " + pick(e, "duration=110s", "duration=610s"), 2},
	} {
		f, found := levelFigure("Figure 8, "+kind.name), map[meter]levels{}
		for _, m := range []meter{clearDecisions, earliest, earlyRamp} {
			l := e.levels(m, map[bool]int{true: 1, false: 3}[m == clearDecisions], samples(flows).times(kind.scale), pick(e, "duration=35s", "duration=210s"), kind.set)
			found[m], f.Lines = l, append(f.Lines, curve(m.label, l.flows, l.mean))
			if m != earlyRamp {
				f.Lines = append(f.Lines, curve("its 10% quantile", l.flows, l.low), curve("its 90% quantile", l.flows, l.high))
			}
		}
		height[kind.name], apart = average(found[earliest].mean[:4]...), append(apart, furthest(found[earliest], found[earlyRamp]))
		e.plot(f)
	}
	for _, c := range []struct {
		kind  string
		words Statement
		ratio Range
	}{
		{"equal sizes", "slightly lower", between(0.7, 0.99)}, {"more varied sizes", "slightly higher", between(1.01, 1.4)},
		{"ten times the flows", "slightly higher", between(1.01, 1.4)}, {"Poisson packets", "slightly higher", between(1.01, 1.4)},
		{"five times the packet", "twice as high", between(1.6, 2.5)},
	} {
		e.claim("4.6: the height of the early warning with "+c.kind+" (over the default's)", c.words, height[c.kind].over(height["default traffic"]), c.ratio,
			guess("the paper's words describe a plot whose range of flows is lost, and the ratio depends on that range."))
	}
	e.claim("4.6: ramp and threshold warn alike for every kind (largest difference)", "very similar", most(apart...), atMost(0.1))
}

func onAndOff(e *experiment) {
	exceeding := func(flows int) samples {
		rs := e.run(levelSeeds, "pcn-marking", clearDecisions.keys(), talksAndPauses, fmt.Sprint(voice, "count=", flows), "sample_every=250ms", pick(e, "duration=610s", "duration=4010s"))
		return rs.series(level, func(values []float64) float64 {
			return float64(len(slices.DeleteFunc(slices.Clone(values), func(level float64) bool { return level < 0.5 }))) / float64(len(values))
		})
	}
	e.claim("4.6: 184 on/off flows exceed the rate now and then (share of the time)", "0.1", exceeding(184), withinTwice(0.1, 0))
	over := exceeding(214)
	e.claim("4.6: and 214 now and then stay under it (the same)", "0.1", over.with(over, func(share, _ float64) float64 { return 1 - share }), withinTwice(0.1, 0))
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
