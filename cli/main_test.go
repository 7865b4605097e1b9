package cli

import (
	"bytes"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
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
	// The parallel tests mostly wait. A -parallel on the command line still wins.
	if err := flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0))); err != nil {
		panic(err)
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
