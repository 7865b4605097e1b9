// Package testenv says what to do when a test needs something that this machine
// lacks: skip with the reason, but fail in CI, which must have everything.
package testenv

import (
	"maps"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Require skips or fails the test if err says that something is missing.
func Require(t testing.TB, what string, err error) {
	t.Helper()
	switch {
	case err == nil:
	case os.Getenv("CI") == "true":
		t.Fatalf("CI needs %s: %v", what, err)
	default:
		t.Skipf("this test needs %s: %v", what, err)
	}
}

// Tool returns the path of a program. It also looks where only root's PATH does.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		path, err = exec.LookPath(filepath.Join("/usr/sbin", name))
	}
	Require(t, name, err)
	return path
}

// Root requires real root.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Require(t, "root", os.ErrPermission)
	}
}

// Output runs a program that must succeed, and returns what it prints.
func Output(t testing.TB, tool string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(Tool(t, tool), args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s%s", tool, args, err, out, stderr.String())
	}
	return string(out)
}

// Long skips a test unless LOADGATE_LONG is set. CI finds such tests by their names.
func Long(t testing.TB) {
	t.Helper()
	if !strings.HasPrefix(t.Name(), "TestLong") {
		t.Fatal(`the name of a long test must begin with "TestLong"`)
	}
	if os.Getenv("LOADGATE_LONG") == "" {
		t.Skip("this test is long; set LOADGATE_LONG=1 to run it")
	}
}

// Named returns an entry of a summary. A name that it lacks fails the test, where
// the map itself would give zeros that pass for "no loss".
func Named[V any](t testing.TB, entries map[string]V, name string) V {
	t.Helper()
	entry, ok := entries[name]
	if !ok {
		t.Fatalf("there is no %q, only %q", name, slices.Sorted(maps.Keys(entries)))
	}
	return entry
}

// Near logs a figure, and fails the test unless it is within the tolerance. NaN never is.
func Near(t testing.TB, what string, got, want, tolerance float64) {
	t.Helper()
	t.Logf("%s: %.5g, against %.5g", what, got, want)
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s is %.6g; want %.6g ± %.2g", what, got, want, tolerance)
	}
}
