package reproduce

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/probe"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/units"
)

func ecnProbing() paper {
	return paper{
		name: "ecn-probing",
		citation: "Kelly, \"An ECN Probe-Based Connection Acceptance Control\". Its drawings of the topologies are lost, so the round trips are inferred. " +
			"Unless the full length is asked for, runs are shorter than its 4800 s, and start with the calls that would be running by then.",
		simulated: []func(*experiment){multiHop, probeCost, byTheta, byRoundTrip, withTransfers, withWeb},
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
	return e.run(seeds, "ecn-probing", append(keys, length)...)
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
		rs := e.probing(pick(e, 2, 4), 1000, slices.Concat(network, e.callKeys("calls", "alice", "bob", talkSpurts, row.load, min(row.load, 0.35)),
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
		"The paper's own Table 2 gives 1.07 to 1.17, and a separate model of it 0.90 to 1.11.")
	e.Tables = append(e.Tables, t)
}

func probeCost(e *experiment) {
	probes := func(t testbed.Traffic) float64 { return float64(t.ProbeBps) }
	for _, c := range []struct {
		voiceModel
		published, margin float64
	}{{constant, 0.21, 0.04}, {talkSpurts, 0.43, 0.07}} {
		rs := e.probing(3, 600, e.callKeys("calls", "alice", "bob", c.voiceModel, 1.5, 0.75)...)
		e.claim("6.1: probes as a share of all traffic, for "+c.source+" calls at load 1.5 (%)", figure(c.published),
			rs.total(probes, "calls").over(rs.link(bottleneck, utilisation)).times(100/30e6), near(c.published, c.margin))
	}
	// With no steepness, LBM marks at random as large a share as the load is: a tenth.
	rs := e.run(5, "ecn-probing", "duration=200s & warmup=10s & traffic.calls.hold=1ms & traffic.calls.every=100ms",
		`link.bottleneck.aqm={scheme = "lbm", steepness = 0.0}`, `traffic.tenth={from = "alice", to = "bob", admit = "none", ecn = true, rate = "2.8Mbit", packet = 1000}`)
	setup := rs.total(func(t testbed.Traffic) float64 { return t.Setup.Mean / 1000 }, "calls")
	e.claim("4: Eq. 2's time to a verdict, at 50 ms and 10% marks (s)", "0.2", samples{probe.NominalTime(80*units.Kbit, 200, 50*time.Millisecond, 0.1).Seconds()}, near(0.2, 0.001))
	e.claim("4: the protocol's own time to admit a call there (s)", "0.2", setup, near(0.2, 0.05),
		"0.2 s is Eq. 2's value. It leaves out the ten echoes that the final round waits for, which alone take 0.2 s.")
	e.claim("4: that time, against a separate model of the protocol (s)", "none", setup, between(0.33, 0.42))
}

func byLoad(title, yLabel string) report.Figure {
	return report.Figure{Title: title, XLabel: "offered load (times the link's rate)", YLabel: yLabel, Marks: true, FreeX: true}
}

func (e *experiment) offeredLoads() []float64 {
	return pick(e, []float64{0.5, 0.8, 1, 1.2, 1.5}, []float64{0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.2, 1.3, 1.4, 1.5})
}

func byTheta(e *experiment) {
	e.Title = "The virtual queue's speed (6.1)"
	var losses []samples
	for _, v := range []voiceModel{constant, talkSpurts} {
		refused, waits := byLoad("Blocking by theta, "+v.source, "blocking"), byLoad("Delay by theta, "+v.source, "mean wait in the queue (ms)")
		var fullest [][2]samples
		for _, theta := range []float64{0.75, 0.8, 0.85, 0.9, 0.95} {
			var blocking, delay []samples
			for _, load := range e.offeredLoads() {
				rs := e.probing(1, 180, append(e.callKeys("calls", "alice", "bob", v, load, min(load, theta-0.04)), fmt.Sprint("link.bottleneck.aqm.theta=", theta))...)
				blocking, delay, losses = append(blocking, rs.blocking("calls")), append(delay, rs.link(bottleneck, queueing)), append(losses, rs.link(bottleneck, dropped))
			}
			label := fmt.Sprint("theta ", theta)
			refused.Lines, waits.Lines = append(refused.Lines, curve(label, e.offeredLoads(), blocking)), append(waits.Lines, curve(label, e.offeredLoads(), delay))
			fullest = append(fullest, [2]samples{blocking[len(blocking)-1], delay[len(delay)-1]})
		}
		e.claim("6.1: a higher theta blocks fewer "+v.source+" calls (0.95 less 0.75, at load 1.5)", "decreases", fullest[4][0].minus(fullest[0][0]), atMost(-0.05))
		e.claim("6.1: and delays them more (0.95 over 0.75)", "increases", fullest[4][1].over(fullest[0][1]), atLeast(1.5))
		e.plot(refused)
		e.plot(waits)
	}
	e.claim("6.1: the highest loss of all those runs (%)", "0.005", most(losses...).times(100), atMost(0.05))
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
	for _, v := range []voiceModel{constant, talkSpurts} {
		blocking, delay := make([][]samples, len(roundTrips)), make([][]samples, len(roundTrips))
		for _, load := range e.offeredLoads() {
			rs := e.probing(1, 600, fiveSources(func(i int, host string) []string {
				return e.callKeys(nth("calls", i), host, "bob", v, load/5, min(load, 0.76)/5)
			})...)
			for i, ms := range roundTrips {
				own := func(figure func(testbed.Traffic) float64) samples {
					return rs.each(func(r *testbed.Result) float64 { return figure(named(r.Summary.Traffic, nth("calls", i))) })
				}
				blocking[i] = append(blocking[i], own(blocked).over(own(offered)))
				delay[i] = append(delay[i], own(func(t testbed.Traffic) float64 { return t.Delay.Mean - float64(ms/2) }))
			}
		}
		refused, waits := byLoad("Blocking by round trip, "+v.source, "blocking"), byLoad("Delay by round trip, "+v.source, "mean delay beyond the cable's (ms)")
		for i, ms := range roundTrips {
			label := fmt.Sprint(ms, " ms")
			refused.Lines, waits.Lines = append(refused.Lines, curve(label, e.offeredLoads(), blocking[i])), append(waits.Lines, curve(label, e.offeredLoads(), delay[i]))
		}
		fullest := len(e.offeredLoads()) - 1
		e.claim("6.1: long round trips are blocked more, for "+v.source+" calls (200 ms less 10 ms, at load 1.5)", "generally", blocking[4][fullest].minus(blocking[0][fullest]), atLeast(0))
		e.plot(refused)
		e.plot(waits)
	}
}

// mixedRow is a row of Table 3 or 4.
type mixedRow struct {
	label                                      string
	calls                                      float64
	tcp                                        string
	utilisation, drops, delay, blocking, share float64
}

const otherTCP = "The round trips are inferred, and our TCP is not ns-2's: its SYNs and repeats carry no ECT (RFC 3168), so a virtual queue drops them."

const heavierWeb = "Our users follow the paper's Table 1, by which a page has 2.7 files of 8 kB. Its Table 4 implies 8 kB for a whole page, so ours offer far more load."

func (e *experiment) mixed(title, reason string, rows []mixedRow) {
	e.Title, e.Note = title, "Each cell has the published value, and then ours. "+reason
	t := table.New("load", "utilisation (%)", "drops", "queueing (ms)", "blocking", "TCP's share (%)")
	var drops, delays, blocking, used []samples
	for _, row := range rows {
		rs := e.probing(2, 450, append(fiveSources(func(i int, host string) []string {
			return append(e.callKeys(nth("calls", i), host, "bob", talkSpurts, row.calls/5, 0.2/5), class("tcp", i, host, "packet = 1040, window = 20, %s", row.tcp))
		}), "link.bottleneck.aqm.theta=0.9")...)
		drops, delays = append(drops, rs.link(bottleneck, dropped)), append(delays, rs.link(bottleneck, queueing))
		blocking, used = append(blocking, rs.blocking("calls")), append(used, rs.link(bottleneck, utilisation).times(100))
		i := len(drops) - 1
		t.Add(row.label, beside(row.utilisation, used[i]), beside(row.drops, drops[i]), beside(row.delay, delays[i]), beside(row.blocking, blocking[i]),
			beside(row.share, rs.total(goodput, "tcp").over(rs.total(goodput, "")).times(100)))
	}
	name, end := strings.Split(title, ":")[0], len(rows)-1
	e.claim(name+": queueing stays controlled (highest mean, ms)", figure(rows[end].delay), most(delays...), atMost(3), reason)
	e.claim(name+": drops stay low (highest share)", figure(rows[end].drops), most(drops...), atMost(0.015), reason)
	e.claim(name+": TCP shuts calls out under overload (blocking)", figure(rows[end].blocking), blocking[end], near(rows[end].blocking, 0.15), reason)
	e.claim(name+": at the cost of utilisation (%)", figure(rows[end].utilisation), used[end], near(rows[end].utilisation, 10), reason)
	e.Tables = append(e.Tables, t)
}

func beside(published float64, ours samples) string {
	if math.IsNaN(ours.mean()) {
		return string(figure(published)) + " / none"
	}
	return string(figure(published)) + " / " + significant(ours.mean(), 3)
}

func withTransfers(e *experiment) {
	var rows []mixedRow
	for _, r := range [][6]float64{
		{0.4, 41.99, 0, 0.2090, 0.0040, 50.79}, {0.6, 59.69, 0, 0.4031, 0.0605, 52.45}, {0.8, 70.58, 0.0002, 0.7531, 0.2838, 59.91},
		{1, 71.76, 0.0019, 1.1735, 0.6268, 73.62}, {1.2, 72.94, 0.0061, 1.5166, 0.8476, 86.56},
	} {
		tcp := fmt.Sprintf(`source = "tcp", size = "1MB", arrivals = "poisson", every = "%.0fms"`, 5*8000/(30*r[0]/2))
		rows = append(rows, mixedRow{fmt.Sprint(r[0]), r[0] / 2, tcp, r[1], r[2], r[3], r[4], r[5]})
	}
	e.mixed("Table 3: calls and file transfers", otherTCP, rows)
}

func withWeb(e *experiment) {
	var rows []mixedRow
	for _, r := range [][7]float64{
		{0.2, 250, 35.34, 0, 0.1718, 0.0004, 43.58}, {0.3, 500, 62.76, 0.0004, 0.6086, 0.0635, 54.88}, {0.4, 750, 71.91, 0.0018, 1.0282, 0.2796, 59.05},
		{0.5, 1000, 73.60, 0.0035, 1.2546, 0.4798, 63.69}, {0.6, 1250, 73.68, 0.0060, 1.4523, 0.6304, 69.60},
	} {
		rows = append(rows, mixedRow{fmt.Sprintf("%g, %g users", r[0], r[1]), r[0], fmt.Sprintf(`source = "web", count = %g`, r[1]/5), r[2], r[3], r[4], r[5], r[6]})
	}
	e.mixed("Table 4: calls and web users", heavierWeb, rows)
}
