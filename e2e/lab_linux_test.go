package e2e

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/testbed"
)

var full = flag.Bool("full", false, "run the scenarios at their full length")

// read returns a result folder, and notes how far its machine has stalled.
func (t *trial) read(dir string) *testbed.Outcome {
	t.Helper()
	outcome, err := testbed.Read(dir)
	if err != nil {
		t.Fatal(err)
	}
	for _, point := range outcome.Points {
		if rig := point.Runs[0].Run.Rig; rig != nil {
			t.stallMs = max(t.stallMs, rig.Stall)
			if rig.SampleLate > 100 { // the kernel has held the rig up, and the run warns of it
				t.stallMs = max(t.stallMs, rig.SampleLate)
			}
		}
	}
	for _, warning := range outcome.Warnings() {
		t.Log("warning:", warning)
	}
	return outcome
}

// summary fails its test when it is asked for a name that it lacks.
type summary struct {
	t   testing.TB
	all testbed.Summary
}

func (s summary) link(name string) testbed.Link {
	s.t.Helper()
	return testenv.Named(s.t, s.all.Links, name)
}

func (s summary) traffic(name string) testbed.Traffic {
	s.t.Helper()
	return testenv.Named(s.t, s.all.Traffic, name)
}

// lab runs a scenario with a program, and returns its summary and its folder.
func lab(t *trial, program, scenario string, args ...string) (s summary, dir string) {
	t.Helper()
	s.t = t
	dir = filepath.Join(t.TempDir(), "out")
	out := output(t, exec.Command(program, append([]string{"lab", "run", scenario, "--json", "--out", dir}, args...)...))
	if err := json.Unmarshal(out, &s.all); err != nil {
		t.Fatalf("%v in %s", err, out)
	}
	t.read(dir)
	return s, dir
}

func set(assignments ...string) (args []string) {
	for _, a := range assignments {
		args = append(args, "--set", a)
	}
	return args
}

// ownUser makes a process root of new namespaces.
func ownUser(flags uintptr) *syscall.SysProcAttr {
	return &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | flags,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
	}
}

func needNamespaces(t *testing.T) {
	t.Helper()
	cmd := exec.Command(testenv.Tool(t, "ip"), "link", "add", "type", "veth")
	cmd.SysProcAttr = ownUser(syscall.CLONE_NEWNET)
	testenv.Require(t, "user and network namespaces", cmd.Run())
}

// onRealPackets runs a test on both data paths at once, with the flags that select
// each. A test of rates or delays is not parallel itself, since others flood.
func onRealPackets(t *testing.T, test func(t *trial, flags ...string)) {
	t.Helper()
	for _, datapath := range []string{"bpf", "nfqueue"} {
		t.Run(datapath, func(t *testing.T) {
			if datapath == "bpf" {
				testenv.Root(t)
			}
			needNamespaces(t)
			t.Parallel()
			measure(t, func(t *trial) { test(t, "--engine", "netns", "--datapath", datapath) })
		})
	}
}

// shortened offers 2.4 times the link's rate, to fill it within seconds.
func shortened(classes ...string) []string {
	if *full {
		return nil
	}
	args := set("duration=14s", "warmup=8s")
	for _, class := range classes {
		args = append(args, set("traffic."+class+".every=50ms", "traffic."+class+".hold=15s", "traffic."+class+".holding=exponential")...)
	}
	return args
}

// oneFlow replaces the traffic of the voice scenario.
func oneFlow(keys string) []string {
	return set("duration=6s", "warmup=1s", `traffic={flow={from="alice", to="bob", `+keys+`}}`)
}

// verdicts stands in for a test, to see what measure tells it.
type verdicts struct {
	testing.TB
	failed bool
}

func (v *verdicts) Error(...any)          { v.failed = true }
func (v *verdicts) Fatalf(string, ...any) { v.failed = true }
func (*verdicts) Log(...any)              {}

func TestAnUnknownNameFailsItsTest(t *testing.T) {
	all := testbed.Summary{Links: map[string]testbed.Link{"narrow": {}}, Traffic: map[string]testbed.Traffic{"voice": {}}}
	for _, c := range []struct {
		link, class string
		failed      bool
	}{{"narrow", "voice", false}, {"wide", "voice", true}, {"narrow", "video", true}} {
		v := &verdicts{TB: t}
		summary{v, all}.link(c.link)
		summary{v, all}.traffic(c.class)
		if v.failed != c.failed {
			t.Errorf("%+v: failed is %t", c, v.failed)
		}
	}
}
