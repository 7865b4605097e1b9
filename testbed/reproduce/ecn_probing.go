package reproduce

import (
	"fmt"
	"math"
	"slices"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

func ecnProbing() paper {
	return paper{
		name: "ecn-probing",
		citation: "Kelly, \"An ECN Probe-Based Connection Acceptance Control\". Its drawings of the topologies are lost, so the round trips are inferred. " +
			"Unless the full length is asked for, runs are shorter than its 4800 s, and start with the calls that would be running by then.",
		simulated: []func(*experiment){multiHop, probeCost, byTheta, byRoundTrip, holdingTimes, withTransfers, withWeb, delaysOfTCP, probeLengths},
		omitted: [][2]string{
			{"Figure 1, Figure 2 and Figure 11", "The drawings of the topologies are lost, so ours are inferred."},
			{"Table 1", "It lists the web users' distributions, which source = \"web\" uses."},
			{"Marking as packets leave the queue", "A marker sees only arrivals, so our marks come one queueing delay later than the paper's."},
		},
		short: effort{cpuMinutes: 6}, full: effort{cpuMinutes: 80},
	}
}

// voiceModel is a call of 80 kbit/s.
type voiceModel struct {
	source string
	// fill is how many of them use all of 30 Mbit/s.
	fill float64
}

var constant, talkSpurts = voiceModel{"cbr", 375}, voiceModel{"onoff", 750}

// callKeys offers a load between two hosts, and begins with a share of the link already in use.
func (e *experiment) callKeys(name, from, to string, v voiceModel, load, running float64) []string {
	common := fmt.Sprintf(`from = %q, to = %q, source = %q, rate = "80kbit", hold = "200s", holding = "exponential"`, from, to, v.source)
	keys := []string{fmt.Sprintf(`traffic.%s={%s, admit = "probe", arrivals = "poisson", every = "%.3fms"}`, name, common, 200e3/(load*v.fill))}
	if e.options.Full {
		return keys
	}
	return append(keys, fmt.Sprintf(`traffic.running-%s={%s, admit = "none", ecn = true, count = %.0f}`, name, common, running*v.fill))
}

func (e *experiment) probing(seeds, seconds int, keys ...string) runs {
	length := pick(e, fmt.Sprintf("duration=%ds & warmup=%ds", seconds, min(seconds/3, 200)), "duration=4800s & warmup=1200s")
	return e.runShared(seeds, "ecn-probing", append(keys, length)...)
}

// probeSeeds is for the settings that claims rest on. Those that are only plotted run once, as in the paper.
const probeSeeds = 3

func seedsIf(judged bool) int {
	if judged {
		return probeSeeds
	}
	return 1
}

func multiHop(e *experiment) {
	e.Title, e.Note = "Three bottlenecks (Table 2)", "Round trips of 30, 20 and 20 ms over one link, and 70 ms over all three."
	network := []string{
		"hosts=" + list("alice", "bob", "h1", "h2"), "link.bottleneck.delay=15ms & link.bottleneck.to=n1",
		`wires=[["alice", "west"], ["h1", "n1"], ["h2", "n2"], ["east", "bob"]]`,
	}
	for _, hop := range [][4]string{{"centre", "n1", "n2", "10ms"}, {"right", "n2", "east", "10ms"}} {
		network = append(network, fmt.Sprintf(`link.%s={from = %q, to = %q, delay = %q, rate = "30Mbit", buffer = "32kB", aqm = {scheme = "vq", theta = 0.8}}`, hop[0], hop[1], hop[2], hop[3]))
	}
	t := table.New("load", "left", "centre", "right", "all three", "product")
	var ratios []samples
	for _, row := range []struct{ load, single, singleMargin, long, longMargin float64 }{
		{0.3, 0, 0.002, 0, 0.002}, {0.4, 0.0357, 0.02, 0.0963, 0.03}, {0.5, 0.1424, 0.03, 0.3172, 0.04}, {0.6, 0.231, 0.04, 0.4865, 0.04},
	} {
		rs := e.probing(probeSeeds, 600, slices.Concat(network, e.callKeys("calls", "alice", "bob", talkSpurts, row.load, min(row.load, 0.35)),
			e.callKeys("hop1", "alice", "h1", talkSpurts, row.load, min(row.load, 0.4)), e.callKeys("hop2", "h1", "h2", talkSpurts, row.load, min(row.load, 0.4)),
			e.callKeys("hop3", "h2", "bob", talkSpurts, row.load, min(row.load, 0.4)))...)
		either := func(a, b float64) float64 { return 1 - (1-a)*(1-b) }
		product := rs.blocking("hop1").with(rs.blocking("hop2"), either).with(rs.blocking("hop3"), either)
		e.claim(fmt.Sprintf("Table 2: blocking over one link at load %g (mean of the three)", row.load), figure(row.single), rs.blocking("hop"), near(row.single, row.singleMargin))
		e.claim(fmt.Sprintf("Table 2: blocking over all three at load %g", row.load), figure(row.long), rs.blocking("calls"), near(row.long, row.longMargin))
		t.Add(fmt.Sprint(row.load), rs.blocking("hop1").String(), rs.blocking("hop2").String(), rs.blocking("hop3").String(), rs.blocking("calls").String(), product.String())
		ratios = append(ratios, product.over(rs.blocking("calls")))
	}
	e.claim("6.2: the product of the single links overstates the blocking of the long path (their ratio at load 0.6)", "by around 20%", ratios[3], between(1.15, 1.25),
		guess("the paper's own Table 2 gives 1.12 at this load, so its words round up."))
	e.Tables = append(e.Tables, t)
}

func probeCost(e *experiment) {
	probes := func(t testbed.Traffic) float64 { return float64(t.ProbeBps) }
	for _, c := range []struct {
		voiceModel
		published, margin float64
	}{{constant, 0.21, 0.04}, {talkSpurts, 0.43, 0.07}} {
		rs := e.oneLink(probeSeeds, c.voiceModel, 1.5, 0.8)
		e.claim("6.1: probes as a share of all traffic, for "+c.source+" calls at load 1.5 (%)", figure(c.published),
			rs.total(probes, "calls").over(rs.link(bottleneck, utilisation)).times(100/30e6), near(c.published, c.margin))
	}
	setup := func(set ...string) samples {
		// With no steepness, LBM marks at random as large a share as the load is: a tenth.
		return e.run(5, "ecn-probing", append(set, "duration=200s & warmup=10s & traffic.calls.hold=1ms & traffic.calls.every=100ms", `link.bottleneck.aqm={scheme = "lbm", steepness = 0.0}`,
			`traffic.tenth={from = "alice", to = "bob", admit = "none", ecn = true, rate = "2.8Mbit", packet = 1000}`)...).class("calls", func(t testbed.Traffic) float64 { return t.Setup.Mean / 1000 })
	}
	measured := setup()
	e.claim("4: the time to admit a call, at 50 ms and 10% marks (s)", "0.2", measured, near(0.2, 0.05),
		tested("0.2 s is the value of Eq. 2, which leaves out the ten echoes that the final round waits for.", "The time with a mark_limit of 1, which needs one echo", near(0.2, 0.05),
			func() samples { return setup("traffic.calls.probe.mark_limit=1.0") }))
	e.model("The time to admit a call, at 50 ms and 10% marks (s)", measured, between(0.33, 0.42))
}

func (e *experiment) oneLink(seeds int, v voiceModel, load, theta float64) runs {
	return e.probing(seeds, map[bool]int{true: 120, false: 300}[seeds == 1], append(e.callKeys("calls", "alice", "bob", v, load, min(load, theta-0.04)), fmt.Sprint("link.bottleneck.aqm.theta=", theta))...)
}

// running is the mean number of calls.
func running(rs runs) samples {
	calls := rs.series("traffic.calls.sessions", mean)
	if early := rs.series("traffic.running-calls.sessions", mean); !math.IsNaN(early.mean()) {
		return calls.plus(early)
	}
	return calls
}

func holdingTimes(e *experiment) {
	blocking := func(holding string) samples {
		return e.run(probeSeeds, "ecn-probing", pick(e, "duration=1200s & warmup=700s", "duration=4800s & warmup=1200s"), "traffic.calls.holding="+holding).blocking("calls")
	}
	e.claim("5: lognormal holding times change nothing (difference in blocking at load 1.5; we take a coefficient of variation of 2)", "negligible",
		blocking("lognormal").minus(blocking("exponential")), near(0, 0.05))
}

func byLoad(title, yLabel string) report.Figure {
	return report.Figure{Title: title, XLabel: "offered load (times the link's rate)", YLabel: yLabel, Marks: true, FreeX: true}
}

func (e *experiment) offeredLoads() []float64 {
	return pick(e, []float64{0.5, 0.8, 1.1, 1.5}, []float64{0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.2, 1.3, 1.4, 1.5})
}

func byTheta(e *experiment) {
	e.Title = "The virtual queue's speed (6.1)"
	for i, v := range []voiceModel{constant, talkSpurts} {
		refused := byLoad(fmt.Sprintf("Figure %d, blocking, %s", 3+i, v.source), "blocking")
		carried := byLoad(fmt.Sprintf("Figure %d, calls carried, %s", 5+i, v.source), "call seconds in an hour (millions)")
		waits := byLoad(fmt.Sprintf("Figure %d, delay, %s", 7+i, v.source), "mean wait in the queue (ms)")
		for _, theta := range []float64{0.75, 0.8, 0.85, 0.9, 0.95} {
			var blocking, seconds, delay []samples
			for _, load := range e.offeredLoads() {
				rs := e.oneLink(seedsIf(load == 1.5 && (theta <= 0.8 || theta == 0.95)), v, load, theta)
				blocking, seconds, delay = append(blocking, rs.blocking("calls")), append(seconds, running(rs).times(3600/1e6)), append(delay, rs.link(bottleneck, queueing))
			}
			label := fmt.Sprint("theta ", theta)
			refused.Lines, waits.Lines = append(refused.Lines, curve(label, e.offeredLoads(), blocking)), append(waits.Lines, curve(label, e.offeredLoads(), delay))
			carried.Lines = append(carried.Lines, curve(label, e.offeredLoads(), seconds))
		}
		low, high := e.oneLink(probeSeeds, v, 1.5, 0.75), e.oneLink(probeSeeds, v, 1.5, 0.95)
		e.claim("6.1: a higher theta blocks fewer "+v.source+" calls (0.95 less 0.75, at load 1.5)", "decreases", high.blocking("calls").minus(low.blocking("calls")), atMost(-0.05))
		e.claim("6.1: and delays them more (0.95 over 0.75)", "increases", high.link(bottleneck, queueing).over(low.link(bottleneck, queueing)), atLeast(1.5))
		e.plot(refused)
		e.plot(carried)
		e.plot(waits)
	}
	e.claim("6.1: twice as many on/off calls are carried as constant ones (ratio at load 1.5 and theta 0.8)", "about twice",
		running(e.oneLink(probeSeeds, talkSpurts, 1.5, 0.8)).over(running(e.oneLink(probeSeeds, constant, 1.5, 0.8))), near(2, 0.25))
	e.claim("6.1: the highest loss, of on/off calls at load 1.5 and theta 0.95 (%)", "0.005", e.oneLink(probeSeeds, talkSpurts, 1.5, 0.95).link(bottleneck, dropped).times(100), withinTwice(0.005, 0))
}

var roundTrips = []int{10, 30, 50, 100, 200} // ms

// fiveSources returns the keys of the paper's Figure 2: a host for each round trip.
func fiveSources(classes func(i int, host string) []string) []string {
	hosts := []string{"bob"}
	keys := []string{"link.bottleneck.delay=0s", `wires=[["east", "bob"]]`}
	for i, ms := range roundTrips {
		host := nth("alice", i)
		hosts = append(hosts, host)
		keys = append(append(keys, classes(i, host)...), fmt.Sprintf(`link.%s={from = %q, to = "west", rate = "1Gbit", buffer = "1MB", delay = "%dms", aqm = {scheme = "droptail"}}`, host, host, ms/2))
	}
	return append(keys, "hosts="+list(hosts...))
}

func byRoundTrip(e *experiment) {
	e.Title = "Round trips (6.1)"
	for n, v := range []voiceModel{constant, talkSpurts} {
		blocking := make([][]samples, len(roundTrips))
		for _, load := range e.offeredLoads() {
			rs := e.probing(seedsIf(load == 1.5), 300, fiveSources(func(i int, host string) []string {
				return e.callKeys(nth("calls", i), host, "bob", v, load/5, min(load, 0.76)/5)
			})...)
			for i := range roundTrips {
				blocking[i] = append(blocking[i], rs.class(nth("calls", i), blocked).over(rs.class(nth("calls", i), offered)))
			}
		}
		refused := byLoad(fmt.Sprintf("Figure %d, blocking by round trip, %s", 9+n, v.source), "blocking")
		for i, ms := range roundTrips {
			refused.Lines = append(refused.Lines, curve(fmt.Sprint(ms, " ms"), e.offeredLoads(), blocking[i]))
		}
		fullest := len(e.offeredLoads()) - 1
		e.claim("6.1: long round trips are blocked more, for "+v.source+" calls (200 ms less 10 ms, at load 1.5)", "generally", blocking[4][fullest].minus(blocking[0][fullest]), atLeast(0.01))
		e.plot(refused)
	}
}

func probeLengths(e *experiment) {
	e.Title, e.Note = "The length of a probe (Appendix B)", "The lines are Eq. 4 worked out. Nothing is measured here."
	for i, limit := range []float64{0.05, 0.1, 0.25} {
		f := report.Figure{Title: fmt.Sprintf("Figure %d, a limit of %g", 14+i, limit), XLabel: "probes answered", YLabel: "blocking"}
		for _, p := range []float64{0.02, 0.05, 0.1, 0.2, 0.3} {
			line := report.Line{Label: fmt.Sprintf("%g marked", p)}
			for echoes := 1; echoes <= 60; echoes++ {
				_, refused := probe.Blocking(limit, echoes, p)
				line.X, line.Y = append(line.X, float64(echoes)), append(line.Y, result.Round(refused))
			}
			f.Lines = append(f.Lines, line)
		}
		e.plot(f)
	}
}
