package reproduce

import (
	"fmt"

	"github.com/loadgate/loadgate/internal/base/table"
	"github.com/loadgate/loadgate/testbed"
)

// byMarks keeps the paper's own reading of the marks in a scenario that has the gauge.
const byMarks = "control.path_load=average"

func oneBurst(e *experiment) {
	e.Title = "A burst of requests"
	guarded, open := e.run(5, "burst", "variant=guarded"), e.run(5, "burst", "variant=unguarded")
	e.target("Burst: 200 requests at once, with the surge guard (highest load of any second; threshold 0.8)", guarded.series(reservedLoad, highest), between(0.7, 0.86))
	e.target("Burst: the published design lets them all in (flows admitted)", open.total(admitted, "voice"), atLeast(200))
	e.plot(overTime("200 requests at once", "flows running", guarded.timeline("surge guard", "traffic.voice.sessions", 1),
		open.timeline("as published", "traffic.voice.sessions", 1), guide("threshold", 100, 14)))
}

func bursts(e *experiment) {
	e.Title, e.Note = "Bursts of 200 requests", "The load is the highest of any second; the threshold is 0.8."
	t := &table.Table{Header: []string{"ingresses", "load before", "spread over", "highest load", "packets lost"}, Labels: 3}
	var peaks, losses []samples
	try := func(n, before int, label string, classes func(i int, host string) []string) {
		rs := e.run(pick(e, 5, 20), "one-link", append(ingresses(n, func(i int, host string) []string {
			if before == 0 {
				return classes(i, host)
			}
			return append(classes(i, host), class("early", i, host, `rate = "80kbit", count = %d, every = "%dms"`, (62+i)/n, 100*n))
		}), byMarks, "duration=22s & warmup=8s & sample_every=1s")...)
		peaks, losses = append(peaks, rs.series(reservedLoad, highest)), append(losses, rs.total(lost, ""))
		t.Add(fmt.Sprint(n), fmt.Sprint(before, "%"), label, peaks[len(peaks)-1].String(), losses[len(losses)-1].String())
	}
	for _, n := range []int{1, 2, 4} {
		for _, before := range []int{0, 50} {
			for _, seconds := range []int{0, 1, 5} {
				try(n, before, fmt.Sprint(seconds, " s"), func(i int, host string) []string {
					return []string{class("voice", i, host, `rate = "80kbit", start = "8s", count = %d, every = "%dms"`, 200/n, 5*seconds*n)}
				})
			}
		}
	}
	e.target("Burst: with 1, 2 or 4 ingresses, idle or half full, over 0, 1 or 5 s (highest load of any run)", worstRun(peaks), atMost(0.86))
	e.target("Burst: none of those loses a packet (most lost in any run)", worstRun(losses), atMost(0))
	for _, n := range []int{1, 4} {
		try(n, 0, "0 s, at 16 to 400 kbit/s", func(i int, host string) []string {
			return []string{
				class("voice", i, host, `rate = "80kbit", start = "8s", count = %d`, 80/n),
				class("small", i, host, `rate = "16kbit", start = "8s", count = %d`, 100/n),
				class("large", i, host, `rate = "400kbit", packet = 1000, start = "8s", count = %d`, 20/n),
			}
		})
	}
	e.target("Burst: with rates from 16 to 400 kbit/s (highest load)", most(peaks[len(peaks)-2:]...), atMost(0.86))
	e.Tables = append(e.Tables, t)

	const short = "variant=guarded & duration=8s & "
	e.target("Burst: of 50 calls at once on an idle path, all get through", e.run(5, "burst", short+"traffic.voice.count=50").total(admitted, "voice"), atLeast(50))
	e.target("Burst: so does one first request for half of the link", e.run(5, "burst", short+"traffic.voice.count=1 & traffic.voice.rate=5Mbit").total(admitted, "voice"), atLeast(1))
}

func worstRun(all []samples) samples {
	var each []samples
	for _, s := range all {
		for _, value := range s {
			each = append(each, samples{value})
		}
	}
	return most(each...)
}

func guardCost(e *experiment) {
	e.Title, e.Note = "What the surge guard costs", "Poisson requests of 80 kbit/s that last 20 s on average; the threshold is 0.8."
	t := table.New("ingresses", "utilisation at load 1.6, unguarded", "guarded", "blocking at load 0.4")
	var costs, blockings []samples
	for _, n := range []int{1, 2, 4} {
		try := func(load float64, guard bool) runs {
			return e.run(pick(e, 3, 10), "one-link", append(ingresses(n, func(i int, host string) []string {
				return []string{class("voice", i, host, `rate = "80kbit", every = "%gms", arrivals = "poisson", hold = "20s", holding = "exponential"`, 160*float64(n)/load)}
			}), byMarks, fmt.Sprint("duration=150s & warmup=40s & control.surge_guard=", guard))...)
		}
		open, guarded, light := try(1.6, false).link(bottleneck, reserved), try(1.6, true).link(bottleneck, reserved), try(0.4, true).blocking("voice")
		costs, blockings = append(costs, open.minus(guarded)), append(blockings, light)
		t.Add(fmt.Sprint(n), open.String(), guarded.String(), light.String())
	}
	e.target("Surge guard: its cost under steady overload (utilisation, worst of 1, 2 and 4 ingresses)", most(costs...), atMost(0.05))
	e.target("Surge guard: blocking at an offered load of 0.4 (the same)", most(blockings...), atMost(0.01))
	e.Tables = append(e.Tables, t)
}

func scaling(e *experiment) {
	e.Title = "Scaling that settles"
	const noCalls = "traffic.voice.start=1h"
	seeds := pick(e, 5, 10)
	steady, printed := e.run(seeds, "scaling", "variant=steady", noCalls), e.run(seeds, "scaling", "variant=paper", noCalls)
	e.target("Scaling: steady holds two greedy flows at the threshold less 0.05 (load)", steady.link(bottleneck, reserved), near(0.75, 0.02))
	e.target("Scaling: without swinging (deviation over 250 ms)", steady.series(reservedLoad, deviation), atMost(0.02))
	e.target("Scaling: in proportion to their bookings of 3 to 1", steady.total(goodput, "large").over(steady.total(goodput, "small")), near(3, 0.1))
	e.target("Scaling: and leaves room for new calls (blocking)", e.run(seeds, "scaling", "variant=steady").blocking("voice"), atMost(0.05))
	woken := e.run(seeds, "scaling", "variant=steady", noCalls, "warmup=0s & duration=60s & control.excess=demote",
		`traffic.large={from = "alice", to = "bob", source = "onoff", on = "5s", off = "10s", rate = "12Mbit", reserve = "1.5Mbit"}`,
		`traffic.small={from = "alice", to = "bob", rate = "100kbit", reserve = "500kbit"}`)
	e.target("Scaling: it does not wind up while a source is silent (highest load)", woken.series(reservedLoad, highest), atMost(0.86))
	e.plot(overTime("Steady scaling beside the printed rule", loadAxis, steady.timeline("steady", reservedLoad, 100),
		printed.timeline("paper", reservedLoad, 100), guide("target", 75, 120)))
}

// variants runs each of a scenario's, and adds a table of their figures.
func (e *experiment) variants(name string, header []string, figures func(runs) []samples) map[string][]samples {
	s, err := testbed.Load(name)
	if err != nil {
		e.fail(err)
		return nil
	}
	t, found := table.New(append([]string{"variant"}, header...)...), map[string][]samples{}
	for _, variant := range s.Variants() {
		found[variant] = figures(e.run(pick(e, 5, 10), name, "variant="+variant))
		row := []string{variant}
		for _, figure := range found[variant] {
			row = append(row, figure.String())
		}
		t.Add(row...)
	}
	e.Note, e.Tables = s.Description(), append(e.Tables, t)
	return found
}

func hotHop(e *experiment) {
	e.Title = "Several hops"
	v := e.variants("hot-hop", []string{"load on the full link", "loss"}, func(rs runs) []samples {
		return []samples{rs.link(bottleneck, reserved), rs.loss("voice")}
	})
	e.target("Hops: Eq. 3 hides one full link among three (its load; threshold 0.8)", v["average"][0], atLeast(0.9))
	e.target("Hops: a ceiling of 0.85 bounds it", v["average-ceiling"][0], atMost(0.88))
	e.target("Hops: path_load = \"bottleneck\" holds it to the threshold", v["bottleneck"][0], near(0.8, 0.03))
}

func scaledTCP(e *experiment) {
	e.Title = "TCP"
	v := e.variants("scaling-tcp", []string{"the calls' loss", "reserved TCP (Mbit/s)", "background TCP (Mbit/s)"}, func(rs runs) []samples {
		return []samples{rs.loss("voice"), rs.total(goodput, "reserved").times(1e-6), rs.total(goodput, "background").times(1e-6)}
	})
	e.target("TCP: as background it costs calls nothing (their loss)", most(v["background"][0], v["scaled"][0]), atMost(1e-4))
	e.target("TCP: inside a scaled reservation it gains (goodput over the unscaled)", v["scaled"][1].over(v["reserved"][1]), atLeast(1.5))
}

func overbooking(e *experiment) {
	e.Title = "Overbooking"
	v := e.variants("overbooking", []string{"mean load", "highest load", "blocking", "loss"}, func(rs runs) []samples {
		return []samples{rs.link(bottleneck, reserved), rs.series(reservedLoad, highest), rs.blocking("voice"), rs.loss("voice")}
	})
	e.target("Overbooking: with a weight of 1, half-silent calls book up to the threshold (load)", v["full"][0], near(0.4, 0.05))
	e.target("Overbooking: with a weight of 0, they use up to it (load)", v["none"][0], near(0.8, 0.05))
}
