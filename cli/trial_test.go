package cli

import (
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/testbed"
)

var long = flag.Bool("long", false, "run every scenario on real packets, at its full length")

// trial is one attempt at a measurement on real packets. It keeps its errors to itself.
type trial struct {
	testing.TB
	errors  []string
	stallMs float64
}

func (t *trial) Errorf(format string, args ...any) {
	t.errors = append(t.errors, fmt.Sprintf(format, args...))
}

// measure repeats a test that has failed while the machine stalled, by the rig's
// own account. The burst after a stall is traffic that no scenario has asked for.
// Any other failure stands, and so does the last.
func measure(t testing.TB, test func(t *trial)) {
	t.Helper()
	const attempts, harmlessMs = 5, 20
	for attempt := 1; ; attempt++ {
		trial := &trial{TB: t}
		test(trial)
		if trial.errors == nil {
			return
		}
		failure := fmt.Sprintf("attempt %d, with stalls of up to %.0f ms:\n%s", attempt, trial.stallMs, strings.Join(trial.errors, "\n"))
		if trial.stallMs < harmlessMs || attempt == attempts {
			t.Error(failure)
			return
		}
		t.Log(failure)
	}
}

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
		}
	}
	for _, warning := range outcome.Warnings() {
		t.Log("warning:", warning)
	}
	return outcome
}

// lab runs a scenario with a program, and returns its summary and its folder.
func lab(t *trial, program, scenario string, args ...string) (summary testbed.Summary, dir string) {
	t.Helper()
	dir = filepath.Join(t.TempDir(), "out")
	out := output(t, exec.Command(program, append([]string{"lab", "run", scenario, "--json", "--out", dir}, args...)...))
	if err := json.Unmarshal(out, &summary); err != nil {
		t.Fatalf("%v in %s", err, out)
	}
	t.read(dir)
	return summary, dir
}

func set(assignments ...string) (args []string) {
	for _, a := range assignments {
		args = append(args, "--set", a)
	}
	return args
}

func near(t testing.TB, what string, got, want, tolerance float64) {
	t.Helper()
	t.Logf("%s: %.4g", what, got)
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s is %.4g; want %.4g ± %.2g", what, got, want, tolerance)
	}
}

// verdicts stands in for a test, to see what measure tells it.
type verdicts struct {
	testing.TB
	failed bool
}

func (v *verdicts) Error(...any) { v.failed = true }
func (*verdicts) Log(...any)     {}

func TestOnlyAStallExcusesAFailure(t *testing.T) {
	for _, c := range []struct {
		stallMs            float64
		failures, attempts int
		failed             bool
	}{{100, 0, 1, false}, {5, 1, 1, true}, {100, 2, 3, false}, {100, 9, 5, true}} {
		v, attempts := &verdicts{TB: t}, 0
		measure(v, func(t *trial) {
			t.stallMs, attempts = c.stallMs, attempts+1
			if attempts <= c.failures {
				t.Errorf("off")
			}
		})
		if attempts != c.attempts || v.failed != c.failed {
			t.Errorf("%+v: %d attempts, and failed is %t", c, attempts, v.failed)
		}
	}
}
