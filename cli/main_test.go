package cli

import (
	"bytes"
	"encoding/json"
	"flag"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/loadgate/loadgate/testbed"
)

// The test binary is also "loadgate" on the PATH.
func TestMain(m *testing.M) {
	if helper := helpers[filepath.Base(os.Args[0])]; helper != nil {
		helper()
		return
	}
	if os.Getenv(asLoadgate) != "" {
		Main()
	}
	testscript.Main(m, map[string]func(){"loadgate": func() {
		// The lab starts its nodes by the executable's real name.
		if err := os.Setenv(asLoadgate, "1"); err != nil {
			panic(err)
		}
		Main()
	}})
}

// helpers are the other programs that it can be.
var helpers = map[string]func(){}

const asLoadgate = "LOADGATE_TEST_MAIN"

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"status": expectStatus},
	})
}

// expectStatus is "status N ARGS...": it runs loadgate and checks its exit status.
func expectStatus(ts *testscript.TestScript, _ bool, args []string) {
	got := "exit status 0"
	if err := ts.Exec("loadgate", args[1:]...); err != nil {
		got = err.Error()
	}
	if want := "exit status " + args[0]; got != want {
		ts.Fatalf("got %s, want %s", got, want)
	}
}

func output(t testing.TB, cmd *exec.Cmd) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd.Args, err, out, stderr.Bytes())
	}
	return out
}

// lab runs a scenario with a program, and returns its summary and its folder.
func lab(t testing.TB, program, scenario string, args ...string) (summary testbed.Summary, dir string) {
	t.Helper()
	dir = filepath.Join(t.TempDir(), "out")
	out := output(t, exec.Command(program, append([]string{"lab", "run", scenario, "--json", "--out", dir}, args...)...))
	if err := json.Unmarshal(out, &summary); err != nil {
		t.Fatalf("%v in %s", err, out)
	}
	for _, warning := range summary.Warnings {
		t.Log("warning:", warning)
	}
	skipIfStalled(t, dir)
	return summary, dir
}

var long = flag.Bool("long", false, "run every scenario on real packets, at its full length, and judge it even if the machine stalls")

// skipIfStalled goes by the rig's own error alone, and not by the figures. A
// machine that stalls sends bursts that no scenario has asked for.
func skipIfStalled(t testing.TB, dir string) {
	t.Helper()
	const oftenMs, onceMs = 20, 60
	outcome, err := testbed.Read(dir)
	if err != nil {
		t.Fatal(err)
	}
	if rig := outcome.Points[0].Runs[0].Run.Rig; rig != nil && !*long && (max(rig.SendLate.P99, rig.DelayLate.P99) >= oftenMs || max(rig.SendLate.Max, rig.DelayLate.Max) >= onceMs) {
		t.Skipf("the machine stalled, so this run measures nothing: %+v", *rig)
	}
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
