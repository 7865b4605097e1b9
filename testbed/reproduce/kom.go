package reproduce

import (
	"fmt"
	"slices"

	"github.com/loadgate/loadgate/internal/base/table"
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
		simulated: []func(*experiment){komRings, komReaction, komSessions, komAdaptive, komRandom, komThresholds, bursts, guardCost, scaling, hotHop, scaledTCP, overbooking},
		omitted: [][2]string{
			{"Figure 1, Figure 2, Figure 3 and Figure 4", "They are drawings of the design."},
			{"Figure 5", "The drawing of the topology is lost, so ours is inferred."},
			{"IntServ with HFSC", "Our routers schedule with HTB, which gives the same rates but other delays."},
			{"LBM driven by a node's processing load", "The paper proposes it and measures nothing of it, and a simulated node has no processor."},
		},
		short: effort{3, 14}, full: effort{7, 31},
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
	return e.runShared(pick(e, 4, 10), name, set...)
}

// bothLinks sets a key of the marker on both links of a KOM scenario.
func bothLinks(assignment string) string {
	return "link.*.aqm." + assignment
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
		tested("The paper does not say whether it had background traffic here.", "The loss with it", atLeast(0.01),
			func() samples { return e.komRun("kom-red-default", withBackground).loss(calls...) }))
	e.claim("5.1.1: aggressive RED manages a link of its own (the calls' loss)", "successful", quiet.loss(calls...), atMost(0.001))
	aThousand := between(300, 3000)
	e.claim("5.1.1: with background traffic, aggressive RED loses reserved packets (their number)", "in the order of a thousand", busy.total(lost, calls...), aThousand,
		tested("The paper does not give its threshold, and the number depends on it.", "The number at 0.6 and not 0.05", aThousand,
			func() samples {
				return e.komRun("kom-red-aggressive", withBackground, "control.threshold=0.6").total(lost, calls...)
			}))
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

// variedCalls explains AVQ's swings by a figure that it measures again with calls of all lengths.
func variedCalls(figure string, expected Range, measure func(set ...string) samples) reason {
	return tested("With calls of one fixed length, those admitted together also end together, and AVQ at alpha 1 swings with them.",
		"With exponential lengths, "+figure, expected, func() samples { return measure("traffic.*.holding=exponential") })
}

func komAVQ(e *experiment) {
	e.Title = "AVQ (5.1.3)"
	all, ect := e.komRun("kom-avq", withBackground), e.komRun("kom-avq", withBackground, bothLinks("arrivals=ect"))
	quiet := e.komRun("kom-avq", alone)
	e.claim("5.1.3: if AVQ counts all packets, background traffic keeps calls out (their load)", "a relatively small number", carried(all), atMost(0.6))
	e.claim("5.1.3: the link is then poorly used (utilisation)", "not appropriate", all.link(bottleneck, utilisation), atMost(0.8))
	e.claim("5.1.3: if it counts only ECT, the real queue overflows (reserved packets lost)", "forced drops of both kinds", ect.total(lost, calls...), atLeast(1))
	load := func(set ...string) samples { return carried(e.komRun("kom-avq", append(set, alone)...)) }
	e.claim("5.1.3: on a link of its own, the virtual queue's speed sets the load", "0.9", load(), near(0.9, 0.03), variedCalls("the load", near(0.9, 0.03), load))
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
		tested("Only the largest of them lags enough to make the load swing.", "The same for 500 to 2000", atMost(0.03), func() samples { return most(peak[at(500):at(4000)]...) }))
	e.claim("5.1: smaller rings are nervous (deviation of the estimate, 125 packets over 1000)", "very nervous", noise[at(125)].over(noise[at(1000)]), atLeast(1.5))
	e.claim("5.1: larger rings react too late (deviation of the load, 16000 packets over 1000)", "significantly worse", peak[at(16000)].over(peak[at(1000)]), atLeast(1.5))
	e.plot(report.Figure{
		Title: "Steadiness by the size of the rings", XLabel: "packets in each ring", YLabel: "standard deviation", Marks: true, LogX: true,
		Lines: []report.Line{curve("estimate", sizes, noise), curve("load", sizes, peak)},
	})
}

func komReaction(e *experiment) {
	overLBM := func(set ...string) samples {
		swing := func(name string) samples {
			return e.komRun(name, append(set, alone)...).series(reservedLoad, deviation)
		}
		return swing("kom-avq").over(swing("kom-lbm"))
	}
	overRED := func(set ...string) samples {
		swing := func(name string) samples { return e.komRun(name, append(set, alone)...).each(sessionSwing) }
		return swing("kom-avq").over(swing("kom-red-aggressive"))
	}
	const words = "faster and more deterministic"
	e.claim("5.1.3: AVQ is steadier than LBM (deviation of the load, AVQ over LBM)", words, overLBM(), atMost(0.95), variedCalls("that ratio", atMost(0.95), overLBM))
	e.claim("5.1.3: AVQ is steadier than RED (deviation of the calls running, AVQ over RED)", words, overRED(), atMost(0.95), variedCalls("that ratio", atMost(0.95), overRED))
	published, small := e.komRun("kom-avq", alone), e.komRun("kom-avq", alone, "link.*.buffer=16kB")
	e.claim("5.1.3: AVQ's real queue matters little (change in load from 64 kB to 16 kB)", "little influence", carried(small).minus(carried(published)), near(0, 0.02))

	e.Title, e.Note = "What steadies AVQ", "On a link of its own. The deviation is that of the load over each second."
	t := table.New("scheme", "mean load", "deviation")
	fast := e.komRun("kom-avq", alone, bothLinks("alpha=30.0"))
	for _, row := range []struct {
		label string
		runs
	}{
		{"AVQ, alpha 1, calls of 50 s", published}, {"AVQ, alpha 30, calls of 50 s", fast},
		{"AVQ, alpha 1, exponential calls", e.komRun("kom-avq", "traffic.*.holding=exponential", alone)}, {"LBM, calls of 50 s", e.komRun("kom-lbm", alone)},
	} {
		t.Add(row.label, carried(row.runs).String(), row.series(reservedLoad, deviation).String())
	}
	e.Tables = append(e.Tables, t)
	e.target("AVQ: with alpha at 30, the virtual queue's speed sets the load", carried(fast), near(0.9, 0.03))
	e.target("AVQ: and it is steadier than with alpha at 1 (deviation of the load, ratio)", fast.series(reservedLoad, deviation).over(published.series(reservedLoad, deviation)), atMost(0.5))
}

func komSessions(e *experiment) {
	sessions := func(name string, set ...string) samples {
		return e.komRun(name, append(set, alone, "warmup=0s")...).total(admitted, calls...)
	}
	around480 := near(480, 24)
	e.target("Fit: the inferred rates and times give the paper's 480 sessions, with LBM at 0.95", sessions("kom-lbm"), near(480, 15))
	e.target("Fit: and with IntServ at the same share", sessions("kom-intserv"), near(480, 15))
	e.claim("5.4: sessions accepted with aggressive RED", "around 480", sessions("kom-red-aggressive"), around480)
	e.claim("5.4: sessions accepted with AVQ", "around 480", sessions("kom-avq"), around480,
		tested("The scenario is fitted to give 480 at a load of 0.95, and AVQ aims at 0.9.", "The sessions with gamma at 0.95 and alpha at 30", around480,
			func() samples { return sessions("kom-avq", bothLinks("gamma=0.95"), bothLinks("alpha=30.0")) }))
}

func sessionSwing(r *testbed.Result) float64 {
	running := samples(r.Series.Values("traffic.alice.sessions")).plus(r.Series.Values("traffic.carol.sessions"))
	return deviation(running[slices.Index(r.Series.Values(result.Time), r.Summary.From):])
}

func komAdaptive(e *experiment) {
	e.Title = "Load-adaptive regulation (5.2)"
	rs, late := e.komRun("kom-adaptive"), e.komRun("kom-adaptive", "warmup=65s")
	e.claim("5.2: flows that book 20% of a link get more while there is room (their ECT load)", "regulated by the load", late.link(bottleneck, reserved), between(0.25, 0.8))
	e.claim("5.2: the regulation is nervous (deviation of that load)", "quite nervous", late.series(reservedLoad, deviation), atLeast(0.02))
	e.claim("3.4: the rule brings the load to the threshold less a margin", "0.75", late.link(bottleneck, reserved), near(0.75, 0.05),
		tested("The rule ignores the scale that caused the load, so it settles at the square root of 0.75 times the booked load.", "The load, for a booked load of 0.2", near(0.387, 0.03),
			func() samples { return late.link(bottleneck, reserved) }))
	e.plot(loads("Figure 11, the rule as printed", rs))
}

func komRandom(e *experiment) {
	e.Title = "Random arrivals (5.3)"
	lbm, intserv := e.komRun("kom-random", withBackground), e.komRun("kom-random", withBackground, "control.admission=intserv")
	delay := func(t testbed.Traffic) float64 { return t.Delay.Mean }
	e.claim("5.3: LBM carries as much as IntServ (difference in the calls' load)", "very similar", carried(lbm).minus(carried(intserv)), near(0, 0.03))
	e.claim("5.3: and loses as little (the calls' loss)", "very similar", lbm.loss(calls...), atMost(0.001),
		tested("The paper does not give its time between tries. At the 2 s that we infer, refused flows pile up, and are let in together.", "The loss with 20 s", atMost(0.001),
			func() samples {
				return e.komRun("kom-random", withBackground, "traffic.alice.retry=20s & traffic.carol.retry=20s").loss(calls...)
			}))
	e.target("Retries: with the surge guard, LBM loses as little as IntServ (the calls' loss)", e.komRun("kom-random", withBackground, "control.surge_guard=true").loss(calls...), atMost(0.001))
	e.claim("5.3: but cannot keep their delay apart (mean delay, LBM over IntServ)", "no delay guarantees", lbm.total(delay, "alice").over(intserv.total(delay, "alice")), atLeast(2))
	e.plot(overTime("Figure 12 and Figure 13, random arrivals", "alice's calls running",
		lbm.timeline("LBM", "traffic.alice.sessions", 1), intserv.timeline("IntServ", "traffic.alice.sessions", 1)))
}

// tradeOff is one scheme's figures at each value of a setting.
type tradeOff struct{ load, delay, longest []samples }

func (e *experiment) sweep(name string, set func(value float64) string, values []float64, others ...string) (t tradeOff) {
	for _, value := range values {
		rs := e.komRun(name, append(others, alone, set(value))...)
		t.load, t.delay = append(t.load, rs.link(bottleneck, utilisation)), append(t.delay, rs.link(bottleneck, queueing))
		t.longest = append(t.longest, rs.link(bottleneck, func(l testbed.Link) float64 { return l.Queue.Max }))
	}
	return t
}

func komThresholds(e *experiment) {
	e.Title = "Thresholds (5.4)"
	threshold := func(x float64) string { return fmt.Sprint("control.threshold=", x) }
	ofLoad, ofMarks := []float64{0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99}, []float64{0.01, 0.05, 0.1, 0.2, 0.4, 0.8}
	lbm, red, avq := e.sweep("kom-lbm", threshold, ofLoad), e.sweep("kom-red-aggressive", threshold, ofMarks), e.sweep("kom-avq", threshold, ofMarks)
	bySpeed := func(set ...string) samples {
		return span(e.sweep("kom-avq", func(x float64) string { return bothLinks(fmt.Sprint("gamma=", x)) }, []float64{0.5, 0.9}, set...).load...)
	}
	byThreshold := func(set ...string) samples { return span(e.sweep("kom-avq", threshold, ofMarks, set...).load...) }

	e.claim("5.4: LBM's threshold gives the full range (span of utilisation)", "the full range", span(lbm.load...), atLeast(0.8))
	e.claim("5.4: RED's gives only part of it (span of utilisation)", "a part", span(red.load...), between(0.03, 0.4))
	e.claim("5.4: RED's delay follows its threshold (highest over lowest)", "sensitive", most(red.delay...).over(least(red.delay...)), atLeast(1.2))
	e.claim("5.4: AVQ's threshold changes nothing (span of utilisation)", "insensitive", byThreshold(), atMost(0.03), variedCalls("the span", atMost(0.03), byThreshold))
	e.claim("5.4: AVQ's virtual speed does (span of utilisation from 0.5 to 0.9)", "depends on it", bySpeed(), near(0.4, 0.05), variedCalls("the span", near(0.4, 0.05), bySpeed))
	e.claim("5.4: LBM's delay rises with utilisation (share of the threshold's steps at which both rise; by chance, half)", "directly", rising(lbm.load, lbm.delay), atLeast(0.75))
	e.claim("5.4: its longest queue rises with utilisation too (the same)", "correspondingly", rising(lbm.load, lbm.longest), atLeast(0.75))

	e.plot(report.Figure{
		Title: "Figure 14, delay against utilisation", XLabel: "utilisation", YLabel: "mean wait in the queue (ms)", Marks: true,
		Lines: []report.Line{curve("LBM", means(lbm.load), lbm.delay), curve("RED", means(red.load), red.delay), curve("AVQ", means(avq.load), avq.delay)},
	})
	e.plot(report.Figure{
		Title: "Utilisation by threshold", XLabel: "threshold (LBM: of load; others: of marks)", YLabel: "utilisation", Marks: true,
		Lines: []report.Line{curve("LBM", ofLoad, lbm.load), curve("RED", ofMarks, red.load), curve("AVQ", ofMarks, avq.load)},
	})
}

// rising is the share of the steps at which both x and y go up.
func rising(x, y []samples) samples {
	var steps []samples
	for i := range x[1:] {
		steps = append(steps, x[i+1].minus(x[i]).with(y[i+1].minus(y[i]), func(dx, dy float64) float64 {
			if dx > 0 && dy > 0 {
				return 1
			}
			return 0
		}))
	}
	return average(steps...)
}
