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
		citation: "Probe-based admission control with error correction and ECN. Its figures depend on ns-2's TCP and on settings that it does not print, " +
			"so its conclusions are judged, and its tables are set beside ours. Our buffers count bytes, where its hold 50 packets. " +
			"Each offered session probes once: the utilisation in its Table 1 leaves no room for more, so its offered load must include the repeated attempts.",
		simulated: []func(*experiment){gainFromECN, byScheme, byPolicy, lossyLink, twoRouters},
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
	return fmt.Sprintf(`traffic.%s={from = %q, to = %q, admit = "probe", ecn = %t, rate = "%gkbit", packet = 188, every = "%.0fms", arrivals = "poisson", hold = "50s", holding = "exponential", probe = {method = "fec", attempts = 1, loss_target = %g%s}}`,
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
	common := fmt.Sprintf(`from = %q, to = %q, source = "tcp", packet = 576, window = 20, ecn = %t`, from, to, ecn)
	keys := []string{fmt.Sprintf(`traffic.tcp-files-%s={%s, size = "160kB", size_cv = 2.5, arrivals = "poisson", every = "%.0fms"}`, to, common, 1280/mbit)}
	if endless > 0 {
		keys = append(keys, fmt.Sprintf(`traffic.tcp-endless-%s={%s, count = %d, every = "100ms"}`, to, common, endless))
	}
	return keys
}

func (e *experiment) fec(keys ...[]string) runs {
	length := pick(e, "duration=400s", "duration=2000s")
	return e.run(pick(e, 3, 10), "probing-with-fec", append([]string{length, "link.bottleneck.loss=0.0"}, slices.Concat(keys...)...)...)
}

// weighted is the mean of a figure over classes, by the flows that each had admitted.
func (rs runs) weighted(figure func(testbed.Traffic) float64, prefixes ...string) samples {
	return rs.total(func(t testbed.Traffic) float64 { return figure(t) * admitted(t) }, prefixes...).over(rs.total(admitted, prefixes...))
}

func missed(t testbed.Traffic) float64     { return t.MissedTarget }
func redundancy(t testbed.Traffic) float64 { return t.Redundancy }

func percentFigure(title, xLabel, yLabel string) report.Figure {
	return report.Figure{Title: title, XLabel: xLabel, YLabel: yLabel + " (%)", Marks: true}
}

func gainFromECN(e *experiment) {
	e.Title = "The gain from ECN (III.C)"
	const xLabel = "offered load (% of the link's rate)"
	offers := []float64{45, 90, 135}
	losses, refusals := percentFigure("Figure 1, loss before recovery", xLabel, "loss"), percentFigure("Figure 2, blocking", xLabel, "blocking")
	var loss, blocking, failing [3][]samples
	for i, c := range []struct {
		label, aqm string
		limits     [3]float64
	}{{"drop-tail", `link.bottleneck.aqm={scheme = "droptail"}`, [3]float64{}}, {"RED", "seed=1", [3]float64{}}, {"RED with ECN", "seed=1", [3]float64{0.005, 0.01, 0.015}}} {
		for _, offer := range offers {
			rs := e.fec(threeClasses(offer/10, c.limits), tcpKeys("alice", "bob", 1, 0, c.limits[0] > 0), []string{c.aqm})
			loss[i], blocking[i] = append(loss[i], rs.link(bottleneck, dropped).times(100)), append(blocking[i], rs.blocking("calls").times(100))
			failing[i] = append(failing[i], rs.weighted(missed, "calls").times(100))
		}
		losses.Lines, refusals.Lines = append(losses.Lines, curve(c.label, offers, loss[i])), append(refusals.Lines, curve(c.label, offers, blocking[i]))
	}
	e.claim("III.C: ECN lowers the loss (RED with it over RED without, at load 1.35)", "further reduces", loss[2][2].over(loss[1][2]), atMost(0.5))
	e.claim("III.C: at the price of more blocking (difference, %)", "increased", blocking[2][2].minus(blocking[1][2]), atLeast(0))
	e.claim("III.C: drop-tail loses more than RED (ratio)", "the highest loss", loss[0][2].over(loss[1][2]), atLeast(1))
	e.claim("III.C: flows that miss their target at load 0.9, with ECN (%)", "1", failing[2][1], atMost(10))
	e.claim("III.C: and without (%)", "over 40", failing[1][1], atLeast(25))
	e.plot(losses)
	e.plot(refusals)
}

func byScheme(e *experiment) {
	e.Title, e.Note = "AQM schemes (Table 1)", "Each cell has the published value, and then ours, in percent. Utilisation is goodput."
	t := &table.Table{Header: []string{"scheme", "offered load", "loss", "marks", "utilisation"}, Labels: 2}
	loss, used := map[string]samples{}, map[string]samples{}
	for _, c := range []struct {
		label, aqm string
		published  [3][3]float64
	}{
		{"adaptive RED", `scheme = "ared", packet = 250`, [3][3]float64{{0.9, 0.18, 90}, {32.2, 0, 80.9}, {33.8, 0, 80.9}}},
		{"static RED", `scheme = "red", min = 10.0, max = 50.0, max_p = 0.5, weight = 0.002, packet = 250`, [3][3]float64{{0.45, 1.6, 89.2}, {1.2, 3.62, 88.1}, {1.48, 4.6, 84.1}}},
		{"PI", `scheme = "pi", packet = 250`, [3][3]float64{{6.1, 0.42, 89.7}, {31.7, 0.01, 79.3}, {33.4, 0.01, 79.9}}},
		{"REM", `scheme = "rem", packet = 250`, [3][3]float64{{0, 6.48, 46.1}, {0.03, 9.48, 33.3}, {0.17, 21.81, 18.1}}},
		{"AVQ", `scheme = "avq", gamma = 0.9`, [3][3]float64{{0, 0.81, 94.8}, {0.02, 4.86, 91}, {0.1, 6.94, 82.1}}},
	} {
		for i, offer := range []float64{60, 120, 180} {
			rs := e.fec(threeClasses(offer/10, [3]float64{0.02, 0.04, 0.06}), tcpKeys("alice", "bob", 1, 10, true), []string{"link.bottleneck.aqm={" + c.aqm + "}"})
			loss[c.label], used[c.label] = rs.link(bottleneck, dropped).times(100), rs.total(goodput, "").times(1e-5)
			p := c.published[i]
			t.Add(c.label, fmt.Sprint(offer), beside(p[0], loss[c.label]), beside(p[1], rs.link(bottleneck, marked).times(100)), beside(p[2], used[c.label]))
		}
	}
	const keepsMarking = "The paper's stops marking under overload, and so lets every probe through. Ours goes on marking, and the probes hold the load down."
	e.claim("Table 1: static RED keeps the loss low at load 1.8 (%)", "1.48", loss["static RED"], atMost(3))
	e.claim("Table 1: AVQ keeps it lower still (%)", "0.1", loss["AVQ"], atMost(0.5))
	e.claim("Table 1: adaptive RED stops marking, and drops (%)", "33.8", loss["adaptive RED"], atLeast(10), keepsMarking)
	e.claim("Table 1: so does PI (%)", "33.4", loss["PI"], atLeast(10), keepsMarking)
	e.claim("Table 1: REM leaves the link idle (utilisation, %)", "18.1", used["REM"], atMost(50),
		"The paper does not print REM's settings. With ours, the price settles at a short queue and a few percent of marks.")
	e.Tables = append(e.Tables, t)
}

func byPolicy(e *experiment) {
	e.Title, e.Note = "Admission policies (Table 2)", "Each cell has the published value, and then ours, in percent."
	t := table.New("limit on marks", "loss", "blocking")
	var loss, blocking, apart []samples
	for i, c := range []struct {
		label          string
		limits         [3]float64
		loss, blocking float64
	}{
		{"the loss target", [3]float64{0.005, 0.01, 0.015}, 0.21, 39.3}, {"three times it", [3]float64{0.015, 0.03, 0.045}, 0.13, 39.9},
		{"1%", [3]float64{0.01, 0.01, 0.01}, 0.19, 39.6}, {"3%", [3]float64{0.03, 0.03, 0.03}, 0.12, 39.9},
	} {
		rs := e.fec(threeClasses(13.5, c.limits), tcpKeys("alice", "bob", 1, 0, true))
		loss, blocking = append(loss, rs.link(bottleneck, dropped).times(100)), append(blocking, rs.blocking("calls").times(100))
		apart = append(apart, rs.blocking("calls").minus(rs.blocking("calls-2")).times(100))
		t.Add(c.label, beside(c.loss, loss[i]), beside(c.blocking, blocking[i]))
	}
	e.claim("Table 2: every policy keeps the loss low (highest, %)", "0.21", most(loss...), atMost(0.5))
	e.claim("Table 2: the policy hardly changes the blocking (span, %)", "0.6", span(blocking...), atMost(6))
	e.claim("Table 2: a higher limit on marks lowers the loss (3% over 1%)", "0.63", loss[3].over(loss[2]), atMost(1),
		"Our losses are a hundredth of a percent under every policy, too few to be in order.")
	e.claim("IV.A: a higher limit is a higher priority (mean blocking less that of the highest class, %)", "differs substantially", apart[1], atLeast(3))
	e.Tables = append(e.Tables, t)
}

func lossyLink(e *experiment) {
	e.Title = "A lossy link (IV.B)"
	const xLabel = "loss on the wireless link (%)"
	errors := []float64{0, 1, 3, 5}
	figures := []report.Figure{percentFigure("Figure 4, loss by congestion", xLabel, "loss"), percentFigure("Figure 5, redundancy", xLabel, "parity"), percentFigure("Figure 6, blocking", xLabel, "blocking")}
	var loss, parity, gap [2][]samples
	for i, limit := range []float64{0, 0.02} {
		var wired, wireless []samples
		for _, percent := range errors {
			rs := e.fec(tcpKeys("alice", "bob", 1.35, 0, limit > 0), []string{
				streams{"alice", "bob", 200, 4.5, 0.005, limit}.keys("calls"), streams{"alice", "carol", 200, 4.5, 0.005, limit}.keys("wireless"), "hosts=" + list("alice", "bob", "carol"),
				fmt.Sprintf(`link.air={from = "east", to = "carol", rate = "100Mbit", loss = %.2f, aqm = {scheme = "droptail"}}`, percent/100),
			})
			loss[i], parity[i] = append(loss[i], rs.link(bottleneck, dropped).times(100)), append(parity[i], rs.weighted(redundancy, "wireless").times(100))
			wired, wireless = append(wired, rs.blocking("calls").times(100)), append(wireless, rs.blocking("wireless").times(100))
		}
		label := []string{"no ECN", "ECN"}[i]
		figures[0].Lines, figures[1].Lines = append(figures[0].Lines, curve(label, errors, loss[i])), append(figures[1].Lines, curve(label+", wireless", errors, parity[i]))
		figures[2].Lines = append(figures[2].Lines, curve(label+", wired", errors, wired), curve(label+", wireless", errors, wireless))
		gap[i] = []samples{wireless[3].minus(wired[3])}
	}
	e.claim("IV.B: with ECN, congestion loses little (highest, %)", "hardly any", most(loss[1]...), atMost(0.5))
	e.claim("IV.B: without it, flows add much parity even with no errors (%)", "almost the maximum of 20", parity[0][0], atLeast(12),
		"Flows add the parity that their loss needs, and congestion alone does not bring that near the most here; see the plot of Figure 4.")
	e.claim("IV.B: with it, they add parity only for the errors (%, with none)", "only for the wireless losses", parity[1][0], atMost(2))
	e.claim("IV.B: ECN narrows the gap in blocking between the paths (change at 5% errors, %)", "smaller", gap[1][0].minus(gap[0][0]), atMost(0))
	for _, f := range figures {
		e.plot(f)
	}
}

func twoRouters(e *experiment) {
	e.Title, e.Note = "An ECN router, then drop-tail (Table 4)", "Each cell has the published value, and then ours, in percent."
	keys := slices.Concat(tcpKeys("alice", "bob", 0.5, 10, true), tcpKeys("dave", "carol", 0.5, 30, true), []string{
		"hosts=" + list("alice", "bob", "carol", "dave"), `wires=[["alice", "west"], ["east", "bob"], ["dave", "east"]]`,
		`link.second={from = "east", to = "carol", rate = "10Mbit", delay = "50ms", buffer = "20kB", aqm = {scheme = "droptail"}}`,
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
		t.Add(name(i), beside(p[0], rs.weighted(redundancy, name(i)).times(100)), beside(p[1], rs.blocking(name(i)).times(100)), beside(p[2], rs.weighted(missed, name(i)).times(100)))
	}
	parity := func(prefix string) samples { return rs.weighted(redundancy, prefix).times(100) }
	e.claim("Table 4: behind the ECN router alone, flows add little parity (%)", "0.03 to 0.44", parity("path2"), atMost(3))
	e.claim("Table 4: behind both, a stricter target adds more (difference, %)", figure(result.Round(12.43-7.20)), parity("path1-type2").minus(parity("path1-type4")), atLeast(1))
	e.claim("Table 4: a higher limit on marks is blocked less (difference, %)", "19 to 29",
		rs.blocking("path1-type1", "path1-type3", "path2-type1", "path2-type3").minus(rs.blocking("path1-type2", "path1-type4", "path2-type2", "path2-type4")).times(100), atLeast(5))
	e.claim("Table 4: strict flows behind both often miss their target (%)", "over 25", rs.weighted(missed, "path1-type1", "path1-type2").times(100), atLeast(25),
		"It is near, and rests on few flows. Beside ten endless TCP flows our RED never marks as little as 1%, so the classes with that limit get none in.")
	e.Tables = append(e.Tables, t)
}
