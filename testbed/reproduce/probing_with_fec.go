package reproduce

import (
	"fmt"
	"slices"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

func probingWithFEC() paper {
	return paper{
		name: "probing-with-fec",
		citation: "Probe-based admission control with error correction and ECN. Its figures come from ns-2, so TCP, RED, PI, REM and the buffers are here as ns-2.35 has them " +
			"wherever the paper does not say otherwise.",
		simulated: []func(*experiment){gainFromECN, byScheme, byPolicy, byPriority, lossyLink, twoRouters},
		omitted:   [][2]string{{"Table 3", "It lists the classes of flows, which the experiment for Table 4 uses."}},
		short:     effort{cpuMinutes: 6}, full: effort{cpuMinutes: 85},
	}
}

// streams is a class of probing flows that last 50 s. Without a markLimit they do not use ECN.
type streams struct {
	from, to              string
	kbit, mbitOffered     float64
	lossTarget, markLimit float64
}

func (s streams) keys(name string) string {
	limit := fmt.Sprintf(", mark_limit = %g", s.markLimit)
	if s.markLimit == 0 {
		limit = ""
	}
	return fmt.Sprintf(`traffic.%s={from = %q, to = %q, admit = "probe", ecn = %t, rate = "%gkbit", packet = 188, every = "%.0fms", arrivals = "poisson", hold = "50s", holding = "exponential", probe = {method = "fec", loss_target = %g%s}}`,
		name, s.from, s.to, s.markLimit > 0, s.kbit, 50*s.kbit/s.mbitOffered, s.lossTarget, limit)
}

// threeClasses shares a load among the paper's three loss targets.
func threeClasses(mbit float64, markLimits [3]float64) (keys []string) {
	for i, target := range []float64{0.005, 0.01, 0.015} {
		keys = append(keys, streams{"alice", "bob", 200, mbit / 3, target, markLimits[i]}.keys(nth("calls", i)))
	}
	return keys
}

// tcpKeys adds file transfers of some Mbit/s, and so many without end. The window is ns-2's default.
func tcpKeys(from, to string, mbit float64, endless int, ecn bool) []string {
	common := fmt.Sprintf(`from = %q, to = %q, source = "tcp", tcp_stack = "ns2", packet = 576, window = 20, ecn = %t`, from, to, ecn)
	keys := []string{fmt.Sprintf(`traffic.tcp-files-%s={%s, size = "160kB", size_cv = 2.5, arrivals = "poisson", every = "%.0fms"}`, to, common, 1280/mbit)}
	if endless > 0 {
		keys = append(keys, fmt.Sprintf(`traffic.tcp-endless-%s={%s, count = %d, every = "100ms"}`, to, common, endless))
	}
	return keys
}

func (e *experiment) fec(keys ...[]string) runs {
	length := pick(e, "duration=250s", "duration=2000s")
	return e.runShared(pick(e, 3, 10), "probing-with-fec", append([]string{length, "link.bottleneck.loss=0.0"}, slices.Concat(keys...)...)...)
}

// weighted is the mean of a figure over classes, by a count that each has.
func (rs runs) weighted(figure, weight func(testbed.Traffic) float64, prefixes ...string) samples {
	return rs.total(func(t testbed.Traffic) float64 { return figure(t) * weight(t) }, prefixes...).over(rs.total(weight, prefixes...))
}

func judged(t testbed.Traffic) float64 { return float64(t.Judged) }

// These are in percent.

func (rs runs) missed(prefixes ...string) samples {
	return rs.weighted(func(t testbed.Traffic) float64 { return 100 * t.MissedTarget }, judged, prefixes...)
}

func (rs runs) parity(prefixes ...string) samples {
	return rs.weighted(func(t testbed.Traffic) float64 { return 100 * t.Redundancy }, sent, prefixes...)
}

// rawLoss is that before recovery.
func (rs runs) rawLoss(prefixes ...string) samples {
	return rs.total(func(t testbed.Traffic) float64 { return 100 * (lost(t) + float64(t.Recovered)) }, prefixes...).over(rs.total(sent, prefixes...))
}

func (rs runs) refused(prefixes ...string) samples { return rs.blocking(prefixes...).times(100) }
func (rs runs) drops() samples                     { return rs.link(bottleneck, dropped).times(100) }
func (rs runs) marks() samples                     { return rs.link(bottleneck, marked).times(100) }
func (rs runs) used() samples                      { return rs.total(goodput, "").times(1e-5) }

const (
	dropTail      = `link.bottleneck.buffer=50p & link.bottleneck.aqm={scheme = "droptail"}`
	staticRED     = "link.bottleneck.aqm=ns2-red"
	oneAttempt    = "traffic.calls*.probe.attempts=1"
	unboundParity = "traffic.calls*.probe.max_parity=20"
)

// fewerProbes explains a figure by measuring it again with one attempt for each flow.
func fewerProbes(expected Range, measure func(set ...string) samples) reason {
	return tested("The paper allows three attempts, whose probes load the link. Its figure fits one.", "The figure with one attempt", expected,
		func() samples { return measure(oneAttempt) })
}

func percentFigure(title, xLabel, yLabel string) report.Figure {
	return report.Figure{Title: title, XLabel: xLabel, YLabel: yLabel + " (%)", Marks: true}
}

func gainFromECN(e *experiment) {
	e.Title = "The gain from ECN (III.C)"
	const xLabel = "offered load (% of the link's rate)"
	offers := []float64{45, 90, 135}
	losses, refusals := percentFigure("Figure 1, loss before recovery", xLabel, "loss"), percentFigure("Figure 2, blocking", xLabel, "blocking")
	var found [3][]runs
	var files []samples
	for i, c := range []struct {
		label, queue string
		limits       [3]float64
	}{{"drop-tail", dropTail, [3]float64{}}, {"RED", staticRED, [3]float64{}}, {"RED with ECN", staticRED, [3]float64{0.005, 0.01, 0.015}}} {
		var loss, blocking []samples
		for _, offer := range offers {
			rs := e.fec(threeClasses(offer/10, c.limits), tcpKeys("alice", "bob", 1, 0, c.limits[0] > 0), []string{c.queue})
			found[i], loss, blocking = append(found[i], rs), append(loss, rs.drops()), append(blocking, rs.refused("calls"))
			files = append(files, rs.total(func(t testbed.Traffic) float64 { return float64(t.Transfers) }, "tcp").over(rs.total(offered, "tcp")))
		}
		losses.Lines, refusals.Lines = append(losses.Lines, curve(c.label, offers, loss)), append(refusals.Lines, curve(c.label, offers, blocking))
	}
	tail, red, ecn := found[0], found[1], found[2]
	burstier := guess("the paper puts its drop-tail's figures down to losses that come in bursts. Our flows start at random phases, where ns-2's can fall into step.")
	for i, offer := range offers[1:] {
		at := fmt.Sprintf("at load %g", offer/100)
		e.claim("III.C: drop-tail loses more than RED (ratio "+at+")", "the highest loss", tail[i+1].drops().over(red[i+1].drops()), atLeast(1.05), burstier)
		e.claim("III.C: and blocks more (difference "+at+", %)", "substantially higher", tail[i+1].refused("calls").minus(red[i+1].refused("calls")), atLeast(3), burstier)
	}
	e.claim("III.C: ECN lowers the loss (RED with it over RED without, at load 1.35)", "further reduces", ecn[2].drops().over(red[2].drops()), atMost(0.5))
	e.claim("III.C: at the price of more blocking (difference, %)", "increased", ecn[2].refused("calls").minus(red[2].refused("calls")), atLeast(1))
	e.claimOfFew("III.C: flows that miss their target at load 0.9, with ECN (%)", "1", ecn[1].missed("calls"), ecn[1].total(judged, "calls"), withinTwice(1, 0))
	e.claim("III.C: and without (%)", "over 40", red[1].missed("calls"), atLeast(40))
	e.claim("III.C: TCP is not starved (transfers completed over those begun, in the worst setting)", "the same amount in all", least(files...), atLeast(0.9),
		tested("Without ECN, flows with parity hold the loss where TCP can hardly move.", "The worst share with ECN", atLeast(0.9), func() samples { return least(files[2*len(offers):]...) }))
	e.plot(losses)
	e.plot(refusals)
}

func byScheme(e *experiment) {
	e.Title = "AQM schemes (Table 1)"
	e.Note = "Each cell has the published value, and then ours, in percent. Utilisation is goodput. AVQ aims at ns-2's 0.98: at the paper's 0.9 it could not reach the paper's 94.8."
	t := &table.Table{Header: []string{"scheme", "offered load", "loss", "marks", "utilisation"}, Labels: 2}
	for _, c := range []struct {
		label, queue string
		published    [3][3]float64
	}{
		{"adaptive RED", `link.bottleneck.aqm={scheme = "ns2-red", adaptive = true, rtt = "150ms"}`, [3][3]float64{{0.9, 0.18, 90}, {32.2, 0, 80.9}, {33.8, 0, 80.9}}},
		{"static RED", staticRED, [3][3]float64{{0.45, 1.6, 89.2}, {1.2, 3.62, 88.1}, {1.48, 4.6, 84.1}}},
		{"PI", `link.bottleneck.buffer=50p & link.bottleneck.aqm={scheme = "ns2-pi"}`, [3][3]float64{{6.1, 0.42, 89.7}, {31.7, 0.01, 79.3}, {33.4, 0.01, 79.9}}},
		{"REM", `link.bottleneck.buffer=50p & link.bottleneck.aqm={scheme = "ns2-rem"}`, [3][3]float64{{0, 6.48, 46.1}, {0.03, 9.48, 33.3}, {0.17, 21.81, 18.1}}},
		{"AVQ", `link.bottleneck.buffer=50kB & link.bottleneck.aqm={scheme = "avq", gamma = 0.98, alpha = 0.15}`, [3][3]float64{{0, 0.81, 94.8}, {0.02, 4.86, 91}, {0.1, 6.94, 82.1}}},
	} {
		for i, offer := range []float64{60, 120, 180} {
			with := func(set ...string) runs {
				return e.fec(threeClasses(offer/10, [3]float64{0.02, 0.04, 0.06}), tcpKeys("alice", "bob", 1, 10, true), []string{c.queue}, set)
			}
			rs, p, setting := with(), c.published[i], fmt.Sprintf("Table 1: %s at load %g, ", c.label, offer/100)
			t.Add(c.label, fmt.Sprint(offer), beside(p[0], rs.drops()), beside(p[1], rs.marks()), beside(p[2], rs.used()))
			var whyLoss, whyMarks, whyUsed []reason
			switch {
			case p[0] > 30:
				whyLoss = append(whyLoss, tested("No flow is admitted at such a loss if parity is capped at 20%, so the paper's had no cap here.", "The loss without it", withinTwice(p[0], 0),
					func() samples { return with(unboundParity).drops() }))
			case c.label == "AVQ":
				why := []reason{guess("the paper prints neither how fast its AVQ adapts nor the size of its virtual queue. Ours are ns-2's defaults.")}
				whyLoss, whyMarks, whyUsed = why, why, why
			case offer == 180 && c.label != "REM":
				whyMarks = append(whyMarks, fewerProbes(withinTwice(p[1], 0), func(set ...string) samples { return with(set...).marks() }))
				whyUsed = append(whyUsed, fewerProbes(near(p[2], 5), func(set ...string) samples { return with(set...).used() }))
			}
			e.claim(setting+"loss (%)", figure(p[0]), rs.drops(), withinTwice(p[0], 0.05), whyLoss...)
			e.claim(setting+"marks (%)", figure(p[1]), rs.marks(), withinTwice(p[1], 0.05), whyMarks...)
			e.claim(setting+"utilisation (%)", figure(p[2]), rs.used(), near(p[2], 5), whyUsed...)
		}
	}
	e.Tables = append(e.Tables, t)
}

func byPolicy(e *experiment) {
	e.Title, e.Note = "Admission policies (Table 2)", "Each cell has the published value, and then ours, in percent."
	t := table.New("limit on marks", "loss", "blocking")
	var found []runs
	for _, c := range []struct {
		label          string
		limits         [3]float64
		loss, blocking float64
	}{
		{"the loss target", [3]float64{0.005, 0.01, 0.015}, 0.21, 39.3}, {"three times it", [3]float64{0.015, 0.03, 0.045}, 0.13, 39.9},
		{"1%", [3]float64{0.01, 0.01, 0.01}, 0.19, 39.6}, {"3%", [3]float64{0.03, 0.03, 0.03}, 0.12, 39.9},
	} {
		with := func(set ...string) runs {
			return e.fec(threeClasses(13.5, c.limits), tcpKeys("alice", "bob", 1, 0, true), []string{staticRED}, set)
		}
		loss := func(set ...string) samples { return with(set...).drops() }
		blocking := func(set ...string) samples { return with(set...).refused("calls") }
		e.claim("Table 2: loss with a limit of "+c.label+" (%)", figure(c.loss), loss(), withinTwice(c.loss, 0), fewerProbes(withinTwice(c.loss, 0), loss))
		e.claim("Table 2: blocking with a limit of "+c.label+" (%)", figure(c.blocking), blocking(), near(c.blocking, 4), fewerProbes(near(c.blocking, 4), blocking))
		found = append(found, with())
		t.Add(c.label, beside(c.loss, loss()), beside(c.blocking, blocking()))
	}
	e.claim("Table 2: a higher limit on marks lowers the loss (3% over 1%)", "0.63", found[3].drops().over(found[2].drops()), between(0.3, 0.95),
		guess("a higher limit admits flows at a longer queue, so we would expect more loss, as the paper itself does in IV.A."))
	e.Tables = append(e.Tables, t)
}

func byPriority(e *experiment) {
	e.Title = "Priorities (IV.A)"
	f := percentFigure("Figure 3, blocking by priority", "priority", "blocking")
	var gaps []samples
	var settings [][]string
	for i, published := range []float64{2.4, 3.4, 4.4} {
		keys, step := tcpKeys("alice", "bob", 1, 0, true), 0.005*float64(i+1)
		var blocking []samples
		for priority := range 3 {
			keys = append(keys, streams{"alice", "bob", 200, 4.5, 0.005, result.Round(step * float64(priority+1))}.keys(nth("calls", priority)))
		}
		rs := e.fec(keys)
		for priority := range 3 {
			blocking = append(blocking, rs.class(nth("calls", priority), blocked).over(rs.class(nth("calls", priority), offered)).times(100))
		}
		label := fmt.Sprintf("limits in steps of %g%%", result.Round(100*step))
		f.Lines, gaps = append(f.Lines, curve(label, []float64{1, 2, 3}, blocking)), append(gaps, blocking[0].minus(blocking[2]))
		settings = append(settings, keys)
		e.claim("IV.A: marks with "+label+" (%)", figure(published), rs.marks(), near(published, published/3))
	}
	e.claim("IV.A: a higher limit is a higher priority (blocking of the lowest less that of the highest, %, with the largest steps)", "differs substantially", gaps[2], atLeast(5))
	e.claim("IV.A: the more so, the higher the limits (that gap, less the gap with the smallest steps)", "more pronounced", gaps[2].minus(gaps[0]), atLeast(2))
	for _, c := range []struct {
		text    string
		limit   float64
		measure func(runs) samples
	}{
		{"the highest loss", 0.2, runs.drops},
		{"the most parity", 0.2, func(rs runs) samples { return rs.parity("calls") }},
		{"the most flows that miss their target", 0.5, func(rs runs) samples { return rs.missed("calls") }},
	} {
		worst := func(set ...string) samples {
			var each []samples
			for _, keys := range settings {
				each = append(each, c.measure(e.fec(keys, set)))
			}
			return most(each...)
		}
		e.claim("IV.A: "+c.text+" (%)", "under "+figure(c.limit), worst(), atMost(c.limit), fewerProbes(atMost(c.limit), worst))
	}
	e.plot(f)
}

func lossyLink(e *experiment) {
	e.Title = "A lossy link (IV.B)"
	const xLabel = "loss on the wireless link (%)"
	errors := []float64{0, 2, 5}
	losses, parities, refusals := percentFigure("Figure 4, loss before recovery", xLabel, "loss"), percentFigure("Figure 5, redundancy", xLabel, "parity"), percentFigure("Figure 6, blocking", xLabel, "blocking")
	var found [2][]runs
	for i, limit := range []float64{0, 0.02} {
		for _, percent := range errors {
			found[i] = append(found[i], e.fec(tcpKeys("alice", "bob", 1.35, 0, limit > 0), []string{
				streams{"alice", "bob", 200, 4.5, 0.005, limit}.keys("calls"), streams{"alice", "carol", 200, 4.5, 0.005, limit}.keys("wireless"), "hosts=" + list("alice", "bob", "carol"),
				fmt.Sprintf(`link.air={from = "east", to = "carol", delay = "1us", loss = %.2f}`, percent/100),
			}))
		}
		for _, way := range [][2]string{{"calls", "wired"}, {"wireless", "wireless"}} {
			add := func(f *report.Figure, figure func(runs, ...string) samples) {
				var ys []samples
				for _, rs := range found[i] {
					ys = append(ys, figure(rs, way[0]))
				}
				f.Lines = append(f.Lines, curve([]string{"no ECN, ", "ECN, "}[i]+way[1], errors, ys))
			}
			add(&losses, runs.rawLoss)
			add(&parities, runs.parity)
			add(&refusals, runs.refused)
		}
	}
	plain, ecn := found[0], found[1]
	gap := func(rs runs) samples { return rs.refused("wireless").minus(rs.refused("calls")) }
	e.claim("IV.B: with ECN, congestion loses little (highest, %)", "hardly any", most(ecn[0].drops(), ecn[1].drops(), ecn[2].drops()), atMost(0.5))
	e.claim("IV.B: the wireless flows' loss then follows their link's (%, at 5%)", "follows it quite well", ecn[2].rawLoss("wireless"), near(5, 0.5))
	e.claim("IV.B: without ECN, the wired flows lose less as the errors rise (change from none to 5%, %)", "drops", plain[2].rawLoss("calls").minus(plain[0].rawLoss("calls")), atMost(-0.2))
	e.claim("IV.B: without it, flows add much parity even with no errors (%)", "almost the maximum of 20", plain[0].parity("wireless"), atLeast(15))
	e.claim("IV.B: with it, they add parity only for the errors (%, with none)", "only for the wireless losses", ecn[0].parity("wireless"), atMost(2))
	e.claim("IV.B: ECN narrows the gap in blocking between the paths (change at 5% errors, %)", "smaller", gap(ecn[2]).minus(gap(plain[2])), atMost(-2))
	e.plot(losses)
	e.plot(parities)
	e.plot(refusals)
}

func twoRouters(e *experiment) {
	e.Title, e.Note = "An ECN router, then drop-tail (Table 4)", "Each cell has the published value, and then ours, in percent. Path 1 passes both routers."
	keys := slices.Concat(tcpKeys("alice", "bob", 0.5, 10, true), tcpKeys("dave", "carol", 0.5, 30, true), []string{
		"hosts=" + list("alice", "bob", "carol", "dave"), `wires=[["alice", "west"], ["east", "bob"], ["dave", "east"]]`,
		`link.second={from = "east", to = "carol", rate = "10Mbit", delay = "50ms", buffer = "50p"}`,
	})
	types := [][2]float64{{0.005, 0.01}, {0.005, 0.04}, {0.015, 0.01}, {0.015, 0.04}}
	name := func(i int) string { return fmt.Sprintf("path%d-type%d", i/4+1, i%4+1) }
	for i := range 8 {
		for _, kbit := range []float64{100, 200} {
			keys = append(keys, streams{"alice", []string{"carol", "bob"}[i/4], kbit, 8 * kbit / 1000, types[i%4][0], types[i%4][1]}.keys(fmt.Sprint(name(i), "-", kbit)))
		}
	}
	// The scenario's own class stays out of it.
	rs := e.fec(keys, []string{"traffic.calls.start=24h"})
	t := table.New("class", "redundancy", "blocking", "missed target")
	for i, p := range [][3]float64{
		{12.09, 80.09, 40.18}, {12.43, 61.05, 41.34}, {7.06, 80.40, 1.25}, {7.20, 59.32, 1.46}, {0.10, 73.47, 6.96}, {0.44, 48.49, 6.04}, {0.03, 73.82, 0.42}, {0.16, 45, 0.28},
	} {
		t.Add(name(i), beside(p[0], rs.parity(name(i))), beside(p[1], rs.refused(name(i))), beside(p[2], rs.missed(name(i))))
		e.claim("Table 4: blocking of "+name(i)+" (%)", figure(p[1]), rs.refused(name(i)), near(p[1], 8),
			guess("our marks are higher than the paper's, and steadier, so that few probes find a share under their limit."))
	}
	e.claim("IV.C: the share marked (%)", "4", rs.marks(), near(4, 4.0/3))
	e.claim("IV.C: loss behind the ECN router alone (%)", "0.9", rs.rawLoss("path2"), withinTwice(0.9, 0))
	e.claim("IV.C: loss behind both (%)", "3.2", rs.rawLoss("path1"), withinTwice(3.2, 0))
	e.claim("Table 4: behind the ECN router alone, flows add little parity (%)", "0.03 to 0.44", rs.parity("path2"), between(0.015, 0.88))
	e.claim("Table 4: behind both, strict flows add much (%)", "12.09 and 12.43", rs.parity("path1-type1", "path1-type2"), near(12.3, 4))
	e.claim("Table 4: and the others less (%)", "7.06 and 7.20", rs.parity("path1-type3", "path1-type4"), near(7.1, 2.4))
	e.claim("Table 4: strict flows behind both often miss their target (%)", "40.18 and 41.34", rs.missed("path1-type1", "path1-type2"), near(41, 14))
	e.claim("Table 4: a higher limit on marks is blocked less (difference, %)", "19 to 29",
		rs.refused("path1-type1", "path1-type3", "path2-type1", "path2-type3").minus(rs.refused("path1-type2", "path1-type4", "path2-type2", "path2-type4")), between(15, 33))
	e.Tables = append(e.Tables, t)
}
