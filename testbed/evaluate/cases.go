package evaluate

import (
	"fmt"
	"time"
)

// testCase is one scenario of RFC 7928.
type testCase struct {
	name, section, about string
	build                func(*network)
	// shown has the figures for its table, beyond the link's: a class, a dot, and a field.
	shown []string
	// A case varies either the round trip of a2, or something over time in phases, or nothing.
	roundTrips bool
	phases     []string
	// simulated says that real packets cannot do it.
	simulated bool
}

func cases() []testCase {
	fairness := []string{"bulk.fairness", "bulk.goodput_bps"}
	congestion := func(name, section string, level float64) testCase {
		return testCase{name: name, section: section, about: "Bulk flows that cause " + name + " congestion.", shown: fairness, build: func(n *network) { n.bulk("bulk", n.flows(level)) }}
	}
	return []testCase{{
		name: "friendly", section: "5.1.1", about: "One NewReno flow, with an initial window of 3.", simulated: true,
		build: func(n *network) { n.bulk("bulk", 1, "initial_window = 3") },
	}, {
		name: "windows", section: "5.1.2", about: "Transfers of 50 packets with initial windows of 3 and 10, beside one bulk flow.", simulated: true,
		shown: []string{"iw3.transfer_ms.mean", "iw10.transfer_ms.mean"},
		build: func(n *network) {
			n.bulk("bulk", 1)
			for i, window := range []int{3, 10} {
				n.class(fmt.Sprint("iw", window), `source = "tcp"; sack = true; size = "73kB"; initial_window = %d; start = %q; every = "6s"`, window, warmup+time.Duration(i)*3*time.Second)
			}
		},
	}, {
		name: "aggressive", section: "5.2", about: "One CUBIC flow.",
		build: func(n *network) { n.bulk("bulk", 1, `congestion = "cubic"`) },
	}, {
		name: "flood", section: "5.3", about: "UDP alone, at 1.2 times the link's rate.", shown: []string{"udp.loss"},
		build: func(n *network) { n.class("udp", `rate = %q; packet = 1500`, n.rate*6/5) },
	}, {
		name: "unresponsive", section: "5.3", about: "UDP at three quarters of the link's rate, beside one NewReno flow.", shown: []string{"bulk.goodput_bps", "udp.goodput_bps", "udp.loss"},
		build: func(n *network) { n.bulk("bulk", 1); n.class("udp", `rate = %q; packet = 1500`, n.rate*3/4) },
	}, {
		name: "scavenger", section: "5.4", about: "One LEDBAT flow, with a target of 5 ms and a gain of 10, beside one NewReno flow.", simulated: true,
		shown: []string{"bulk.goodput_bps", "ledbat.goodput_bps"},
		build: func(n *network) { n.bulk("bulk", 1); n.bulk("ledbat", 1, `congestion = "ledbat"`) },
	}, roundTrips("rtt", "6.2", "", "ecn = false"), roundTrips("rtt-ecn", "4.5", " Both use ECN.", "ecn = true"),
		bursts("I", false, false), bursts("II", false, true), bursts("III", true, false), bursts("IV", true, true),
		congestion("mild", "8.2.2", mild), congestion("medium", "8.2.3", medium), congestion("heavy", "8.2.4", heavy), {
			name: "levels", section: "8.2.5", about: "Mild, medium and heavy congestion for 20 s each, twice.", phases: []string{"mild", "medium", "heavy"}, build: varyCongestion,
		}, {
			name: "capacity-slow", section: "8.2.6", about: "The link has ten times its rate for 20 s, and then its own for 20 s.", phases: []string{"fast", "slow"},
			build: func(n *network) { n.alternate(phase) },
		}, {
			name: "capacity-fast", section: "8.2.6", about: "The link has ten times its rate for 100 ms, and then its own for 100 ms.", simulated: true,
			build: func(n *network) { n.duration = 2 * warmup; n.alternate(100 * time.Millisecond) },
		}, {
			name: "mix", section: "9.1", about: "A call in each direction, six web users, CBR, five bulk flows, and video that fetches 2 s at a time at a fixed quality.", build: mix,
			shown: []string{"voice.delay_ms.p99", "voice.jitter_ms", "voice.loss", "web.transfer_ms.mean", "video.transfer_ms.mean", "bulk.goodput_bps"},
		}, {
			name: "both-ways", section: "9.2", about: "Mild congestion in both directions. The way back has the same scheme, and a quarter of the rate.",
			shown: []string{"bulk.goodput_bps", "back.goodput_bps"},
			build: func(n *network) {
				n.link("back", "right", "left", n.rate/4, linkDelay)
				n.bulk("bulk", n.flows(mild))
				n.bulk("back", flowsAt(mild, n.rate/4), `from = "b"; to = "a"`)
			},
		}, {
			name: "sizes", section: "4.4", about: "Mild congestion, from as many flows with packets of 500 bytes as with 1500.", shown: []string{"small.goodput_bps", "large.goodput_bps", "small.loss", "large.loss"},
			build: func(n *network) { n.bulk("small", n.flows(mild/2), "packet = 500"); n.bulk("large", n.flows(mild/2)) },
		}, {
			name: "two-queues", section: "10.2", about: "Two links in a row have the scheme. Half of the flows cross both, and half only the second.", shown: []string{"both.goodput_bps", "second.goodput_bps"},
			build: func(n *network) {
				n.middle = true
				n.bulk("both", n.flows(mild/2))
				n.bulk("second", n.flows(mild/2), `from = "a2"`)
			},
		},
	}
}

func roundTrips(name, section, more, ecn string) testCase {
	return testCase{
		name: name, section: section, about: "A NewReno flow with a round trip of 100 ms (I), beside one with 5 to 560 ms (II)." + more, roundTrips: true,
		shown: []string{"I.goodput_bps", "II.goodput_bps", "I.loss", "II.loss"},
		build: func(n *network) {
			n.secondSender = true
			n.bulk("I", 1, ecn)
			n.bulk("II", 1, `from = "a2"`, ecn)
		},
	}
}

func bursts(number string, video, bulk bool) testCase {
	c := testCase{name: "bursts-" + number, section: "7.2", about: "Six web users, and CBR at a tenth of the link's rate.", shown: []string{"web.transfer_ms.mean", "cbr.delay_ms.p99", "cbr.jitter_ms"}}
	if video {
		c.about, c.shown = c.about+" Video comes in bursts of a frame.", append(c.shown, "video.loss")
	}
	if bulk {
		c.about, c.shown = c.about+" One bulk flow runs beside them.", append(c.shown, "bulk.goodput_bps")
	}
	c.build = func(n *network) {
		n.web()
		n.cbr()
		if video {
			n.video()
		}
		if bulk {
			n.bulk("bulk", 1)
		}
	}
	return c
}

func varyCongestion(n *network) {
	n.duration = warmup + 6*phase
	n.bulk("bulk", n.flows(mild))
	for round := range 2 {
		start := warmup + time.Duration(3*round)*phase
		n.bulk(fmt.Sprint("medium", round+1), max(n.flows(medium)-n.flows(mild), 1), fmt.Sprintf("start = %q; hold = %q", start+phase, 2*phase))
		n.bulk(fmt.Sprint("heavy", round+1), max(n.flows(heavy)-n.flows(medium), 1), fmt.Sprintf("start = %q; hold = %q", start+2*phase, phase))
	}
}

func mix(n *network) {
	n.class("voice", `rate = "80kbit"`)
	n.class("answer", `from = "b"; to = "a"; rate = "80kbit"`)
	n.class("video", `source = "tcp"; sack = true; size = %d; every = "2s"`, (n.rate / 10).SizeIn(2*time.Second))
	n.web()
	n.cbr()
	n.bulk("bulk", 5)
}
