//go:build unix

package sim

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/testenv"
)

// asInNS3 is the network of testdata/one-link.cc.
var asInNS3 = []string{
	"link.l.delay=20ms", "link.l.buffer=200p", `traffic.t={from="a", to="b", admit="none", count=5, every="100ms", ecn=false, packet=1500}`,
}

type ns3 struct{ program string }

type ns3Result struct {
	utilisation, dropped, wait, packets float64
	cpu                                 time.Duration
}

func buildNS3(t testing.TB) ns3 {
	program := filepath.Join(t.TempDir(), "one-link")
	out, err := exec.Command(testenv.Tool(t, "g++"), "-std=c++17", "-o", program, "testdata/one-link.cc",
		"-lns3-applications", "-lns3-internet", "-lns3-traffic-control", "-lns3-point-to-point", "-lns3-network", "-lns3-core").CombinedOutput()
	testenv.Require(t, fmt.Sprintf("libns3-dev (%.300s)", out), err)
	return ns3{program}
}

func (n ns3) run(t testing.TB, args ...string) (r ns3Result) {
	t.Helper()
	cmd := exec.Command(n.program, args...)
	out, err := cmd.Output()
	if err == nil {
		_, err = fmt.Sscan(string(out), &r.utilisation, &r.dropped, &r.wait, &r.packets)
	}
	if err != nil {
		t.Fatalf("ns-3 %v: %v\n%s", args, err, out)
	}
	r.cpu = cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	return r
}

// The manual's page on measurements has these figures. CoDel's wait moves by a tenth with
// half a percent of the load, so a Poisson source must run long to offer the same.
func TestLongAgainstNS3(t *testing.T) {
	testenv.Long(t)
	n := buildNS3(t)
	for ours, theirs := range map[string]string{"codel": "CoDel", "fq_codel": "FqCoDel", "pie": "Pie"} {
		link := append([]string{"link.l.aqm=" + ours}, asInNS3...)
		t.Run(ours+"/poisson", func(t *testing.T) {
			t.Parallel()
			want := n.run(t, theirs, "poisson", "1200")
			got := run(t, oneLink, append(link, "duration=2000s", "warmup=80s", "traffic.t.source=gamma", "traffic.t.rate=2.1Mbit")...).link("l")
			near(t, "utilisation", got.Utilisation, want.utilisation, 0.03)
			near(t, "wait in ms", got.Queue.Mean, want.wait, 0.1*want.wait)
		})
		// ns-3's two kinds of Reno differ by more than a tenth. The kernel's draws as many drops as ours, which lies between them.
		t.Run(ours+"/tcp", func(t *testing.T) {
			t.Parallel()
			meek := n.run(t, theirs, "tcp", "50", "TcpL4Protocol::SocketType=ns3::TcpNewReno", "TcpSocket::DelAckCount=1")
			bold := n.run(t, theirs, "tcp", "50")
			got := run(t, oneLink, append(link, "duration=50s", "warmup=10s", "traffic.t.source=tcp", "traffic.t.sack=true")...).link("l")
			t.Logf("ns-3's TcpNewReno: %+v; its TcpLinuxReno: %+v", meek, bold)
			between := func(what string, got, a, b, slack float64) { near(t, what, got, (a+b)/2, max(a-b, b-a)/2+slack) }
			between("share dropped", got.Dropped, meek.dropped, bold.dropped, 0)
			between("utilisation", got.Utilisation, meek.utilisation, bold.utilisation, 0.01)
			between("wait in ms", got.Queue.Mean, meek.wait, bold.wait, 0.05*got.Queue.Mean)
		})
	}
}

// BenchmarkBesideNS3 counts the packets that FQ-CoDel sends for TCP per CPU second.
func BenchmarkBesideNS3(b *testing.B) {
	n := buildNS3(b)
	var ours, theirs ns3Result
	for b.Loop() {
		start := cpuTime()
		s := run(b, oneLink, append(asInNS3, "link.l.aqm=fq_codel", "duration=100s", "warmup=20s", "traffic.t.source=tcp", "traffic.t.sack=true")...)
		ours.cpu, ours.packets = ours.cpu+cpuTime()-start, ours.packets+float64(s.traffic("t").Received)
		r := n.run(b, "FqCoDel", "tcp", "100")
		theirs.cpu, theirs.packets = theirs.cpu+r.cpu, theirs.packets+r.packets
	}
	rate, baseline := ours.packets/ours.cpu.Seconds(), theirs.packets/theirs.cpu.Seconds()
	b.ReportMetric(rate/1e6, "Mpackets/s")
	b.ReportMetric(baseline/1e6, "ns3-Mpackets/s")
	b.ReportMetric(rate/baseline, "x-ns3")
}
