package reproduce

import (
	"fmt"
	"slices"

	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

func kom() paper {
	return paper{
		name: "kom",
		citation: "Karsten and Schmitt, \"Admission Control based on Packet Marking and Feedback Signalling\" (2002), section 5, and the questions that it leaves open. " +
			"Its figures are lost, so the topology and most rates are inferred; \"loadgate lab list kom-lbm\" says which.",
		real:      []func(*experiment){komIntServ, komRED, komLBM, komAVQ, oneBurst},
		simulated: []func(*experiment){komRings, komReaction, komAdaptive, komRandom, komThresholds, bursts, guardCost, scaling, hotHop, scaledTCP, overbooking},
	}
}

const (
	bottleneck   = "bottleneck"
	reservedLoad = "link.bottleneck.reserved_load"
	loadAxis     = "load (% of the link's rate)"

	alone, withBackground = "variant=alone", "variant=background"
)

// calls names the reserved classes of the KOM scenarios.
var calls = []string{"alice", "carol"}

func (e *experiment) komRun(name string, set ...string) runs {
	if e.options.Engine != testbed.Sim && !e.options.Full {
		set = append(set, "duration=90s")
	}
	return e.run(pick(e, 3, 10), name, set...)
}

// bothLinks sets a key of the marker on both links of a KOM scenario.
func bothLinks(assignment string) string {
	return "link.bottleneck.aqm." + assignment + " & link.last.aqm." + assignment
}

func loads(title string, rs runs) report.Figure {
	return overTime(title, loadAxis, rs.timeline("reserved", reservedLoad, 100), rs.timeline("background", "link.bottleneck.background_load", 100))
}

// carried is the calls' goodput, as a share of the link's rate.
func carried(rs runs) samples { return rs.total(goodput, calls...).times(1e-7) }

func komIntServ(e *experiment) {
	e.Title = "IntServ (5.1)"
	rs := e.komRun("kom-intserv", withBackground)
	e.claim("5.1: IntServ shields calls from background traffic (their loss)", "perfect discrimination", rs.loss(calls...), atMost(1e-5))
	e.plot(overTime("Figure 6, IntServ", loadAxis, rs.timeline("alice's calls", "traffic.alice.goodput_bps", 1e-5),
		rs.timeline("carol's calls", "traffic.carol.goodput_bps", 1e-5), rs.timeline("background", "traffic.background.goodput_bps", 1e-5)))
}

func komRED(e *experiment) {
	e.Title = "RED (5.1.1)"
	standard := e.komRun("kom-red-default", alone)
	quiet, busy := e.komRun("kom-red-aggressive", alone), e.komRun("kom-red-aggressive", withBackground)
	e.claim("5.1.1: default RED lets too many calls in, even at a threshold of 1% (their loss)", "massive losses", standard.loss(calls...), atLeast(0.01),
		"It does lose packets where the aggressive settings lose none. But requests come only four to a second, so admission stops before the overload is large.")
	e.claim("5.1.1: aggressive RED manages a link of its own (the calls' loss)", "successful", quiet.loss(calls...), atMost(0.001))
	e.claim("5.1.1: with background traffic, aggressive RED loses reserved packets (their number)", "in the order of a thousand", busy.total(lost, calls...), between(300, 3000),
		"The paper does not give its threshold. At the inferred one, marks caused by the background keep calls out before any is dropped; from about 0.5 on, calls lose packets.")
	e.plot(loads("Default RED", standard))
	e.plot(loads("Figure 7, aggressive RED with background", busy))
	e.plot(loads("Figure 8, aggressive RED alone", quiet))
}

func komLBM(e *experiment) {
	e.Title = "DQM/LBM (5.1.2)"
	quiet, busy := e.komRun("kom-lbm", alone), e.komRun("kom-lbm", withBackground)
	e.claim("5.1.2: LBM admits many calls beside background traffic (their load)", "a high number", carried(busy), near(0.95, 0.03))
	e.claim("5.1.2: DQM shields them from it (their loss)", "effective discrimination", busy.loss(calls...), atMost(1e-4))
	e.claim("5.1.2: background traffic makes no difference (change in the calls' load)", "equally well", carried(busy).minus(carried(quiet)), near(0, 0.01))
	e.plot(loads("Figure 9, LBM with background", busy))
}

const avqLags = "With alpha at 1 per second, the virtual rate takes tens of seconds to fall and to recover, so the load swings about its aim. The rows with alpha at 30 show that."

func komAVQ(e *experiment) {
	e.Title = "AVQ (5.1.3)"
	all, ect := e.komRun("kom-avq", withBackground), e.komRun("kom-avq", withBackground, bothLinks("arrivals=ect"))
	quiet := e.komRun("kom-avq", alone)
	e.claim("5.1.3: if AVQ counts all packets, background traffic keeps calls out (their load)", "a relatively small number", carried(all), atMost(0.6))
	e.claim("5.1.3: the link is then poorly used (utilisation)", "not appropriate", all.link(bottleneck, utilisation), atMost(0.8))
	e.claim("5.1.3: if it counts only ECT, the real queue overflows (reserved packets lost)", "forced drops of both kinds", ect.total(lost, calls...), atLeast(1))
	e.claim("5.1.3: on a link of its own, the virtual queue's speed sets the load", "0.9", carried(quiet), near(0.9, 0.03), avqLags)
	e.plot(loads("Figure 10, AVQ alone", quiet))
	e.plot(loads("AVQ with background, counting all packets", all))
}

func komRings(e *experiment) {
	e.Title = "The size of the rings (5.1)"
	sizes := []float64{50, 125, 250, 500, 1000, 2000, 4000, 8000, 16000}
	var noise, peak []samples
	for _, size := range sizes {
		window := fmt.Sprintf("window=%g", size)
		rs := e.komRun("kom-lbm", alone, "duration=100s & control.threshold=0.8 & control.max_age=20s & control."+window, bothLinks(window), bothLinks("max_age=20s"))
		noise, peak = append(noise, rs.series("path.in1.out.estimate", deviation)), append(peak, rs.series(reservedLoad, deviation))
	}
	at := func(size float64) int { return slices.Index(sizes, size) }
	e.claim("5.1: rings of 500 to 4000 packets are feasible (largest deviation of the load)", "feasible", most(peak[at(500):at(8000)]...), atMost(0.03),
		"The steadiest size is 1000, as in the paper. At 4000 the lag already makes the load swing.")
	e.claim("5.1: smaller rings are nervous (deviation of the estimate, 125 packets over 1000)", "very nervous", noise[at(125)].over(noise[at(1000)]), atLeast(1.5))
	e.claim("5.1: larger rings react too late (deviation of the load, 16000 packets over 1000)", "significantly worse", peak[at(16000)].over(peak[at(1000)]), atLeast(1.5))
	e.plot(report.Figure{
		Title: "Steadiness by the size of the rings", XLabel: "packets in each ring", YLabel: "standard deviation", Marks: true, LogX: true,
		Lines: []report.Line{curve("estimate", sizes, noise), curve("load", sizes, peak)},
	})
}

func komReaction(e *experiment) {
	swing := func(name string, set ...string) samples {
		return e.komRun(name, append(set, alone)...).series(reservedLoad, deviation)
	}
	red := e.komRun("kom-red-aggressive", alone)
	e.claim("5.1.3: AVQ is steadier than LBM (deviation of the load, AVQ over LBM)", "faster and more deterministic", swing("kom-avq").over(swing("kom-lbm")), atMost(1), avqLags)
	e.claim("5.1.3: AVQ is steadier than RED (deviation of the calls running, AVQ over RED)", "faster and more deterministic",
		e.komRun("kom-avq", alone).each(sessionSwing).over(red.each(sessionSwing)), atMost(1), avqLags)
	fast := e.komRun("kom-avq", alone, bothLinks("alpha=30.0"))
	e.claim("5.1.3: with alpha at 30, the virtual queue's speed sets the load", "0.9", carried(fast), near(0.9, 0.03))
	e.claim("5.1.3: and it is steadier than with alpha at 1 (deviation of the load, ratio)", "none", fast.series(reservedLoad, deviation).over(swing("kom-avq")), atMost(0.5))
	small := e.komRun("kom-avq", alone, "link.bottleneck.buffer=16kB & link.last.buffer=16kB")
	e.claim("5.1.3: AVQ's real queue matters little (change in load from 64 kB to 16 kB)", "little influence", carried(small).minus(carried(e.komRun("kom-avq", alone))), near(0, 0.02))
}

func sessionSwing(r *testbed.Result) float64 {
	running := samples(r.Series.Values("traffic.alice.sessions")).minus(samples(r.Series.Values("traffic.carol.sessions")).times(-1))
	return deviation(running[slices.Index(r.Series.Values(result.Time), r.Summary.From):])
}

func komAdaptive(e *experiment) {
	e.Title = "Load-adaptive regulation (5.2)"
	rs, late := e.komRun("kom-adaptive"), e.komRun("kom-adaptive", "warmup=65s")
	e.claim("5.2: flows that book 20% of a link get more while there is room (their ECT load)", "regulated by the load", late.link(bottleneck, reserved), between(0.25, 0.8))
	e.claim("5.2: the regulation is nervous (deviation of that load)", "quite nervous", late.series(reservedLoad, deviation), atLeast(0.02))
	e.claim("3.4: the rule brings the load to the threshold less a margin", "0.75", late.link(bottleneck, reserved), near(0.75, 0.05),
		"The rule ignores the scale that caused the load, so it settles at the square root of 0.75 times the booked load, 0.39. scaling = \"steady\" cures that.")
	e.plot(loads("Figure 11, the rule as printed", rs))
}

func komRandom(e *experiment) {
	e.Title = "Random arrivals (5.3)"
	lbm, intserv := e.komRun("kom-random", withBackground), e.komRun("kom-random", withBackground, "control.admission=intserv")
	delay := func(t testbed.Traffic) float64 { return t.Delay.Mean }
	e.claim("5.3: LBM carries as much as IntServ (difference in the calls' load)", "very similar", carried(lbm).minus(carried(intserv)), near(0, 0.03))
	e.claim("5.3: and loses as little (the calls' loss)", "very similar", lbm.loss(calls...), atMost(0.001),
		"Refused flows pile up and ask again together, and the published design admits a burst whole. The next row has the surge guard.")
	e.claim("5.3: with the surge guard it does (the calls' loss)", ours, e.komRun("kom-random", withBackground, "control.surge_guard=true").loss(calls...), atMost(0.001))
	e.claim("5.3: but cannot keep their delay apart (mean delay, LBM over IntServ)", "no delay guarantees", lbm.total(delay, "alice").over(intserv.total(delay, "alice")), atLeast(2))
	e.plot(overTime("Figures 12 and 13, random arrivals", "alice's calls running",
		lbm.timeline("LBM", "traffic.alice.sessions", 1), intserv.timeline("IntServ", "traffic.alice.sessions", 1)))
}

// tradeOff is one scheme's figures at each value of a setting.
type tradeOff struct{ load, delay, longest []samples }

func (e *experiment) sweep(name string, set func(value float64) string, values ...float64) (t tradeOff) {
	for _, value := range values {
		rs := e.komRun(name, alone, set(value))
		t.load, t.delay = append(t.load, rs.link(bottleneck, utilisation)), append(t.delay, rs.link(bottleneck, queueing))
		t.longest = append(t.longest, rs.link(bottleneck, func(l testbed.Link) float64 { return l.Queue.Max }))
	}
	return t
}

func komThresholds(e *experiment) {
	e.Title = "Thresholds (5.4)"
	threshold := func(x float64) string { return fmt.Sprint("control.threshold=", x) }
	ofLoad, ofMarks := []float64{0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99}, []float64{0.01, 0.05, 0.1, 0.2, 0.4, 0.8}
	lbm, red, avq := e.sweep("kom-lbm", threshold, ofLoad...), e.sweep("kom-red-aggressive", threshold, ofMarks...), e.sweep("kom-avq", threshold, ofMarks...)
	speeds := e.sweep("kom-avq", func(x float64) string { return bothLinks(fmt.Sprint("gamma=", x)) }, 0.5, 0.7, 0.9)

	e.claim("5.4: sessions accepted at very high utilisation (LBM at 0.95)", "480", e.komRun("kom-lbm", alone, "warmup=0s").total(admitted, calls...), near(480, 15))
	e.claim("5.4: LBM's threshold gives the full range (span of utilisation)", "the full range", span(lbm.load...), atLeast(0.8))
	e.claim("5.4: RED's gives only part of it (span of utilisation)", "a part", span(red.load...), atMost(0.4))
	e.claim("5.4: RED's delay follows its threshold (highest over lowest)", "sensitive", most(red.delay...).over(least(red.delay...)), atLeast(1.2))
	e.claim("5.4: AVQ's threshold changes nothing (span of utilisation)", "insensitive", span(avq.load...), atMost(0.03), avqLags)
	e.claim("5.4: AVQ's virtual speed does (span of utilisation from 0.5 to 0.9)", "depends on it", span(speeds.load...), near(0.4, 0.05), avqLags)
	e.claim("5.4: LBM's delay rises with utilisation (share of the steps of the threshold at which both rise)", "directly", rising(lbm.load, lbm.delay), atLeast(1))
	e.claim("5.4: its longest queue rises with utilisation too (the same)", "correspondingly", rising(lbm.load, lbm.longest), atLeast(1),
		"The longest wait is that of one chance meeting of packets, and needs more runs than the default to be in order.")

	e.plot(report.Figure{
		Title: "Figure 14, delay against utilisation", XLabel: "utilisation", YLabel: "mean wait in the queue (ms)", Marks: true,
		Lines: []report.Line{curve("LBM", means(lbm.load), lbm.delay), curve("RED", means(red.load), red.delay), curve("AVQ", means(avq.load), avq.delay)},
	})
	e.plot(report.Figure{
		Title: "Utilisation by threshold", XLabel: "threshold (LBM: of load; others: of marks)", YLabel: "utilisation", Marks: true,
		Lines: []report.Line{curve("LBM", ofLoad, lbm.load), curve("RED", ofMarks, red.load), curve("AVQ", ofMarks, avq.load)},
	})
}

// rising is the share of the steps at which the means of both x and y go up.
func rising(x, y []samples) samples {
	steps := 0.0
	for i := range x[1:] {
		if x[i+1].mean() > x[i].mean() && y[i+1].mean() > y[i].mean() {
			steps++
		}
	}
	return samples{steps / float64(len(x)-1)}
}
