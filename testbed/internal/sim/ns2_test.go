//go:build unix

package sim

import (
	"fmt"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/testbed/internal/result"
)

// ns2 runs a script, scans the numbers that it prints, and returns its CPU time.
func ns2(t testing.TB, args []string, into ...any) time.Duration {
	t.Helper()
	cmd := exec.Command(testenv.Tool(t, "ns"), args...)
	cmd.Dir = "testdata"
	out, err := cmd.Output()
	if err == nil {
		_, err = fmt.Sscan(string(out), into...)
	}
	if err != nil {
		t.Fatalf("ns %v: %v\n%s", args, err, out)
	}
	return cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
}

// The manual's page on measurements has these figures, and explains the differences.
func TestAgainstNS2(t *testing.T) {
	for _, c := range []struct{ queue, aqm string }{
		{"RED", `{scheme="red", min=10, max=30, max_p=0.1, weight=0.002, packet=1000, gentle=true, spare=2}`},
		{"PI", `{scheme="pi", a=0.0001822, b=0.0001816, interval="5882us", target="50kB", packet=1000}`},
		{"REM", `{scheme="rem", gamma=0.005, target="20kB"}`},
		{"Vq", `{scheme="avq", gamma=0.9, alpha=0.15, limit="50kB", arrivals="accepted"}`},
	} {
		for load, traffic := range map[string][]string{
			"1.1": {"traffic.t.source=gamma", "traffic.t.rate=11Mbit"},
			"tcp": {"traffic.t.source=tcp", "traffic.t.count=10", "traffic.t.every=100ms"},
		} {
			t.Run(c.queue+"/"+load, func(t *testing.T) {
				var want result.Link
				ns2(t, []string{"one-link.tcl", c.queue, load}, &want.Utilisation, &want.Dropped, &want.Queue.Mean)
				got := run(t, oneLink, append(traffic, "duration=400s", "warmup=100s", "link.l.delay=20ms", "traffic.t.packet=1000", "link.l.aqm="+c.aqm)...).link("l")
				near(t, "utilisation", got.Utilisation, want.Utilisation, 0.02)
				near(t, "share dropped", got.Dropped, want.Dropped, 0.01)
				near(t, "wait in ms", got.Queue.Mean, want.Queue.Mean, 0.15*want.Queue.Mean)
			})
		}
	}
}

// Here ns-2 keeps its own defaults: 50 packets, and no setting but those that turn ECN on.
func TestSchemesAsNS2HasThem(t *testing.T) {
	for queue, link := range map[string][]string{
		"RED":      {"link.l.buffer=25kB", `link.l.aqm={scheme="ns2-red", rtt="150ms"}`},
		"adaptive": {"link.l.buffer=25kB", `link.l.aqm={scheme="ns2-red", rtt="150ms", adaptive=true}`},
		"PI":       {"link.l.buffer=50p", "link.l.aqm=ns2-pi"},
		"REM":      {"link.l.buffer=50p", "link.l.aqm=ns2-rem"},
	} {
		t.Run(queue, func(t *testing.T) {
			var want result.Link
			ns2(t, []string{"defaults.tcl", queue}, &want.Utilisation, &want.Dropped, &want.Queue.Mean)
			got := run(t, oneLink, append(link, "duration=200s", "warmup=60s", "link.l.delay=50ms",
				`traffic.t={from="a", to="b", source="tcp", tcp_stack="ns2", packet=576, window=20, count=20, every="100ms"}`)...).link("l")
			near(t, "utilisation", got.Utilisation, want.Utilisation, 0.03)
			near(t, "share dropped", got.Dropped, want.Dropped, 0.003)
			near(t, "wait in ms", got.Queue.Mean, want.Queue.Mean, 0.25*want.Queue.Mean+0.3)
		})
	}
}

const twoLinks = `
hosts = ["a", "c"]
sample_every = "1s"
link.ab = { from = "a", to = "b", rate = "10Mbit", delay = "1ms", aqm = "red" }
link.bc = { from = "b", to = "c", rate = "10Mbit", delay = "1ms", aqm = "red" }
traffic.t = { from = "a", to = "c", admit = "none", rate = "80kbit", packet = 200, count = 120 }
`

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it fails only on bad arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkBesideNS2 counts the packets delivered per CPU second, start-up included.
func BenchmarkBesideNS2(b *testing.B) {
	for _, seconds := range []int{200, 2000} {
		b.Run(fmt.Sprint(seconds, "s"), func(b *testing.B) {
			var ours, theirs struct {
				packets uint64
				cpu     time.Duration
			}
			var live runtime.MemStats
			for b.Loop() {
				s, start := load(b, twoLinks, fmt.Sprintf("duration=%ds", seconds)), cpuTime()
				r, err := Run(b.Context(), s, func(p result.Progress) {
					if p.At == p.Duration {
						runtime.GC()
						runtime.ReadMemStats(&live)
					}
				})
				if err != nil {
					b.Fatal(err)
				}
				ours.cpu += cpuTime() - start
				ours.packets += summary{b, r.Summary}.traffic("t").Received

				var packets uint64
				theirs.cpu += ns2(b, []string{"two-links.tcl", fmt.Sprint(seconds)}, &packets)
				theirs.packets += packets
			}
			rate, baseline := float64(ours.packets)/ours.cpu.Seconds(), float64(theirs.packets)/theirs.cpu.Seconds()
			b.ReportMetric(ours.cpu.Seconds()*1e9/float64(b.N), "ns/op")
			b.ReportMetric(rate/1e6, "Mpackets/s")
			b.ReportMetric(baseline/1e6, "ns2-Mpackets/s")
			b.ReportMetric(rate/baseline, "x-ns2")
			b.ReportMetric(float64(live.HeapAlloc)/1e3, "live-kB")
		})
	}
}
