package cli

import (
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/loadgate/loadgate/internal/daemon/command"
)

// The test binary is also both programs, on the PATH of the scripts.
func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"loadgate": Main, "loadgated": func() { command.Main(command.Loadgated()) }})
}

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
