package reproduce

import (
	"fmt"
	"math"
	"slices"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// kellysTCP is that of section 5, in the ns-2 of its year.
const kellysTCP = `tcp_stack = "ns2-2001", packet = 1040, window = 20`

// mixedRow is a row of Table 3 or 4.
type mixedRow struct {
	label                                      string
	calls                                      float64
	tcp                                        string
	utilisation, drops, delay, blocking, share float64
}

// mixed judges every cell of a table. It asks why for the reason of one, given a way to measure that with more keys set.
func (e *experiment) mixed(name, title string, rows []mixedRow, why func(expected Range, again func(set ...string) samples) reason) {
	e.Title, e.Note = title+" ("+name+")", "Each cell has the published value, and then ours."
	t := table.New("load", "utilisation (%)", "drops", "queueing (ms)", "blocking", "TCP's share (%)")
	for _, row := range rows {
		with := func(set ...string) runs {
			return e.probing(probeSeeds, 360, slices.Concat(fiveSources(func(i int, host string) []string {
				return append(e.callKeys(nth("calls", i), host, "bob", talkSpurts, row.calls/5, 0.2/5), class("tcp", i, host, "%s, %s", kellysTCP, row.tcp))
			}), []string{"link.bottleneck.aqm.theta=0.9"}, set)...)
		}
		cells := []string{row.label}
		for i, c := range []struct {
			published float64
			tolerance Range
			measure   func(runs) samples
		}{
			{row.utilisation, near(row.utilisation, 5), func(rs runs) samples { return rs.link(bottleneck, utilisation).times(100) }},
			{row.drops, withinTwice(row.drops, 0.00005), func(rs runs) samples { return rs.link(bottleneck, dropped) }},
			{row.delay, between(row.delay/1.5, row.delay*1.5), func(rs runs) samples { return rs.link(bottleneck, queueing) }},
			{row.blocking, near(row.blocking, 0.02+row.blocking/8), func(rs runs) samples { return rs.blocking("calls") }},
			{row.share, near(row.share, 6), func(rs runs) samples { return rs.total(goodput, "tcp").over(rs.total(goodput, "")).times(100) }},
		} {
			measured := c.measure(with())
			cells = append(cells, beside(c.published, measured))
			e.claim(fmt.Sprintf("%s: %s at load %s", name, t.Header[i+1], row.label), figure(c.published), measured, c.tolerance,
				why(c.tolerance, func(set ...string) samples { return c.measure(with(set...)) }))
		}
		t.Add(cells...)
	}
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
	e.mixed("Table 3", "Calls and file transfers", rows, func(Range, func(...string) samples) reason {
		return guess("the round trips and the rates of the access links are inferred, and they set how bursty TCP is.")
	})
}

func withWeb(e *experiment) {
	var rows []mixedRow
	for _, r := range [][7]float64{
		{0.2, 250, 35.34, 0, 0.1718, 0.0004, 43.58}, {0.3, 500, 62.76, 0.0004, 0.6086, 0.0635, 54.88}, {0.4, 750, 71.91, 0.0018, 1.0282, 0.2796, 59.05},
		{0.5, 1000, 73.60, 0.0035, 1.2546, 0.4798, 63.69}, {0.6, 1250, 73.68, 0.0060, 1.4523, 0.6304, 69.60},
	} {
		rows = append(rows, mixedRow{fmt.Sprintf("%g, %g users", r[0], r[1]), r[0], fmt.Sprintf(`source = "web", count = %g`, r[1]/5), r[2], r[3], r[4], r[5], r[6]})
	}
	e.mixed("Table 4", "Calls and web users", rows, func(expected Range, again func(...string) samples) reason {
		return tested("By its Table 1 a page has 22 kB, as ours have. The flows and the traffic in its Table 4 imply 8 kB.", "The figure with such pages", expected,
			func() samples { return again("traffic.tcp*.size=11kB") }) // of whose heavy tail a run sees 8 kB
	})
}

// delaysOfTCP samples the queue with a thin stream of Poisson packets.
func delaysOfTCP(e *experiment) {
	e.Title, e.Note = "Delay with ECN and without (Appendix A)", "Packets that are dropped count as delayed for ever."
	const transmission = 1040 * 8 / 30e3 // ms
	for i, c := range []struct {
		label, aqm string
		ecn        bool
		published  float64
	}{{"ECN", `{scheme = "vq", theta = 0.9}`, true, 10}, {"drop-tail", `{scheme = "droptail"}`, false, 50}} {
		f := report.Figure{Title: fmt.Sprintf("Figure %d, %s", 12+i, c.label), XLabel: "wait in the queue (ms)", YLabel: "share of packets that wait no longer"}
		waits := func(r *testbed.Result) report.Line {
			delays := samples(r.Delays.Values("traffic.calls.delay_ms"))
			return report.Line{
				X: delays.with(delays, func(d, _ float64) float64 { return result.Round(max(d-transmission, 0)) }),
				Y: samples(r.Delays.Values(result.Quantile)).times(1 - named(r.Summary.Traffic, "calls").Loss),
			}
		}
		var rs runs
		for _, n := range []int{4, 16, 64} {
			keys := fiveSources(func(i int, host string) []string {
				return []string{class("tcp", i, host, `%s, source = "tcp", ecn = %t, count = %d, every = "50ms"`, kellysTCP, c.ecn, n)}
			})
			rs = e.run(seedsIf(n == 64), "ecn-probing", append(keys, "duration=180s & warmup=60s & link.bottleneck.aqm="+c.aqm,
				"hosts="+list("bob", "sampler", "alice", "alice-1", "alice-2", "alice-3", "alice-4"), `wires=[["east", "bob"], ["sampler", "west"]]`,
				class("calls", 0, "sampler", `admit = "none", source = "gamma", rate = "200kbit", packet = 1040, ecn = %t`, c.ecn))...)
			for _, r := range rs[:min(len(rs), 1)] {
				line := waits(r)
				line.Label = fmt.Sprint(n, " connections at each source")
				f.Lines = append(f.Lines, line)
			}
		}
		e.claim("Appendix A: packets that wait over 6 ms beside 64 connections at each source, with "+c.label+" (%)", figure(c.published), rs.each(func(r *testbed.Result) float64 {
			line := waits(r)
			within, _ := slices.BinarySearch(line.X, 6)
			return 100 * (1 - line.Y[max(within-1, 0)])
		}), between(c.published/1.5, c.published*1.5), guess("the paper may mean 64 connections in all, and its round trips are lost."))
		e.plot(f)
	}
}
