package sim

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/testbed/internal/result"
)

// dumbbell has a second sender, since a host has one setting of ECN for all its TCP.
const dumbbell = `
duration = "60s"
warmup = "20s"
hosts = ["a", "c", "b"]
wires = [["a", "r"], ["c", "r"]]
link.l = { from = "r", to = "b", rate = "40Mbit", delay = "10ms", buffer = "200ms" }
traffic.t = { from = "a", to = "b", source = "tcp" }
`

func TestDualPI2KeepsL4SShortAndSharesWithCUBIC(t *testing.T) {
	for _, link := range [][2]string{{"12Mbit", "10ms"}, {"40Mbit", "2ms"}, {"40Mbit", "10ms"}, {"40Mbit", "25ms"}, {"120Mbit", "10ms"}} {
		t.Run(link[0]+"/"+link[1], func(t *testing.T) {
			s := run(t, dumbbell, "duration=40s", "link.l.aqm=dualpi2", "link.l.rate="+link[0], "link.l.delay="+link[1], "traffic.t.congestion=dctcp",
				`traffic.cubic={from="c", to="b", source="tcp", congestion="cubic"}`, `traffic.probe={from="a", to="b", admit="none", ect=1, source="gamma", rate="50kbit"}`)
			delay, _ := strconv.ParseFloat(strings.TrimSuffix(link[1], "ms"), 64)
			near(t, "ms that L4S waits", s.traffic("probe").Delay.Mean-delay, 1, 1)
			near(t, "log of the ratio of the rates", math.Log(float64(s.traffic("t").GoodputBps)/float64(s.traffic("cubic").GoodputBps)), 0, math.Log(3))
			near(t, "loss of L4S", s.traffic("t").Loss, 0, 0)
			near(t, "utilisation", s.link("l").Utilisation, 1, 0.03)
		})
	}
}

// The model of RFC 9438 §5.1, and that of Mathis et al. for Reno, give the mean window under random loss.
func TestWindowsUnderRandomLoss(t *testing.T) {
	const loss, rtt = 1e-4, 0.2
	for congestion, window := range map[string]float64{"reno": 1.31 / math.Sqrt(loss), "cubic": 1.054 * math.Pow(rtt/loss, 0.75)} {
		s := run(t, dumbbell, "duration=1500s", "link.l.rate=200Mbit", "link.l.delay=100ms", fmt.Sprint("link.l.loss=", loss), "traffic.t.sack=true", "traffic.t.congestion="+congestion)
		near(t, "the window of "+congestion, float64(s.traffic("t").GoodputBps)*rtt/8/1500, window, 0.2*window)
	}
}

func TestBBRIgnoresLossAndKeepsTheQueueShort(t *testing.T) {
	s := run(t, dumbbell, "link.l.rate=10Mbit", "link.l.loss=0.01", "traffic.t.congestion=bbr")
	near(t, "utilisation", s.link("l").Utilisation, 0.96, 0.04)
	near(t, "wait in ms", s.link("l").Queue.Mean, 10, 10)
}

func TestLEDBATYields(t *testing.T) {
	alone := run(t, dumbbell, "link.l.rate=10Mbit", "traffic.t.congestion=ledbat")
	near(t, "utilisation alone", alone.link("l").Utilisation, 1, 0.01)
	near(t, "wait alone, in ms", alone.link("l").Queue.Mean, 5, 2.5)
	beside := run(t, dumbbell, "link.l.rate=10Mbit", "traffic.t.congestion=ledbat", `traffic.reno={from="c", to="b", source="tcp", start="5s"}`)
	near(t, "Mbit/s beside Reno", float64(beside.traffic("t").GoodputBps)/1e6, 0, 0.5)
}

func TestEveryTransferEndsOnALossyLink(t *testing.T) {
	for congestion := range controls {
		s := run(t, dumbbell, "duration=400s", "warmup=0s", "link.l.loss=0.1", "traffic.t.size=30kB", "traffic.t.count=200", "traffic.t.every=100ms", "traffic.t.sack=true", "traffic.t.congestion="+congestion)
		near(t, "transfers of "+congestion, float64(s.traffic("t").Transfers), 200, 0)
	}
}

func TestPriorityGivesIntServsDelay(t *testing.T) {
	wait := func(set ...string) float64 {
		s := run(t, "voice", append(set, "link.bottleneck.delay=0s", `traffic.background={from="alice", to="bob", source="tcp", congestion="cubic", count=5, ecn=false}`)...)
		near(t, "loss", s.traffic("voice").Loss, 0, 0)
		near(t, "reserved load", s.link("bottleneck").ReservedLoad, 0.8, 0.04)
		near(t, "utilisation", s.link("bottleneck").Utilisation, 1, 0.02)
		return s.traffic("voice").Delay.Mean
	}
	intServ := wait("control.admission=intserv", "link.bottleneck.aqm=droptail")
	near(t, "delay with priority, as a multiple of IntServ's", wait("link.bottleneck.aqm.priority=true")/intServ, 1, 0.5)
	if without := wait(); without < 5*intServ {
		t.Errorf("without priority the delay is only %v ms, against %v ms", without, intServ)
	}
}

// An unannounced change of rate moves any marker into the other kind of queue, which must make no difference.
func TestBothKindsOfQueueAgree(t *testing.T) {
	for _, scheme := range []string{`"droptail"`, `"red"`, `"lbm"`, `"avq"`, `{scheme="pcn", admissible="5Mbit", supportable="8Mbit"}`} {
		set := []string{"link.l.aqm=" + scheme, "traffic.t.source=gamma", "traffic.t.rate=10.5Mbit", "traffic.t.packet=1000", "traffic.t.ecn=true"}
		want, got := run(t, oneLink, set...).link("l"), run(t, oneLink, append(set, `event.e={at="1s", link="l", rate="10Mbit", unannounced=true}`)...).link("l")
		near(t, scheme+": marked", got.Marked, want.Marked, 0.001)
		near(t, scheme+": dropped", got.Dropped, want.Dropped, 0.001)
		near(t, scheme+": wait", got.Queue.Mean, want.Queue.Mean, 0.01*want.Queue.Mean)
	}
}

func TestWaitingPacketsFollowAnUnannouncedRate(t *testing.T) {
	s := run(t, oneLink, "duration=2.2s", "warmup=2s", "link.l.buffer=1MB", "traffic.t.rate=20Mbit", `event.e={at="2s", link="l", rate="1Mbit", unannounced=true}`)
	near(t, "Mbit/s", float64(s.traffic("t").GoodputBps)/1e6, 1, 0.02)
}

func TestFlowQueueingIsFair(t *testing.T) {
	rivals := []string{"link.l.rate=10Mbit", `traffic.t={from="a", to="b", admit="none", source="gamma", rate="9Mbit"}`, `traffic.meek={from="c", to="b", admit="none", source="gamma", rate="3Mbit"}`}
	near(t, "loss of the meek flow under fq_codel", run(t, dumbbell, append(rivals, "link.l.aqm=fq_codel")...).traffic("meek").Loss, 0, 0)
	near(t, "and under codel", run(t, dumbbell, append(rivals, "link.l.aqm=codel")...).traffic("meek").Loss, 1.0/6, 0.03)
}

func TestFlowsAddUpToTheirClass(t *testing.T) {
	r, err := Run(t.Context(), load(t, "tcp", "link.bottleneck.aqm=droptail", "traffic.voice.every=1s", "traffic.voice.count=0", "traffic.voice.hold=7s"), func(result.Progress) {})
	if err != nil {
		t.Fatal(err)
	}
	rows, err := csv.NewReader(bytes.NewReader(r.Flows)).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	sums := map[string]float64{}
	for _, row := range rows[1:] {
		cells := map[string]float64{}
		for i, name := range rows[0] {
			cells[name], _ = strconv.ParseFloat(row[i], 64)
			sums[row[0]+"."+name] += cells[name]
		}
		sums[row[0]+".bits"] += cells["goodput_bps"] * (cells["end_s"] - max(cells["start_s"], 20))
		sums[row[0]+"."+row[4]]++
	}
	for name, class := range r.Summary.Traffic {
		near(t, name+": sent", sums[name+".sent"], float64(class.Sent), 0)
		near(t, name+": resent", sums[name+".resent"], float64(class.Resent), 0)
		near(t, name+": goodput", sums[name+".bits"]/40, float64(class.GoodputBps), 0.02*float64(class.GoodputBps))
	}
	near(t, "voice: received", sums["voice.received"], float64(r.Summary.Traffic["voice"].Received), 0)
	near(t, "files: completed", sums["files.completed"], float64(r.Summary.Traffic["files"].Transfers), 0)
	// A segment's round trip is the cable's, the wait, its own 1.2 ms, and at times that of the next.
	near(t, "bulk: round trip", *r.Summary.Traffic["bulk"].RTT, 40+r.Summary.Links["bottleneck"].Queue.Mean+2, 8)
}

// One host has 55,000 ports.
func TestFlowsThatShareAPortStayApart(t *testing.T) {
	r, err := Run(t.Context(), load(t, oneLink, "duration=70s", "warmup=0s", "traffic.t.rate=80kbit", "traffic.t.every=1ms", "traffic.t.hold=50ms"), func(result.Progress) {})
	if err != nil {
		t.Fatal(err)
	}
	rows, _ := csv.NewReader(bytes.NewReader(r.Flows)).ReadAll()
	near(t, "flows", float64(len(rows)-1), 70_000, 0)
	for _, row := range rows[1:] {
		if row[6] != row[7] {
			t.Fatalf("%v has not received what it has sent", row)
		}
	}
}

func TestTheSimulatorRefusesAStockQdisc(t *testing.T) {
	if _, err := newWorld(load(t, oneLink, "traffic.t.rate=1Mbit", `link.l.aqm={scheme="linux", qdisc="cake"}`)); err == nil || !strings.Contains(err.Error(), "link.l.aqm: is a qdisc of Linux") {
		t.Error(err)
	}
}
