package testenv

import (
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Namespace moves the calling goroutine into a new network namespace, for good.
// The sockets that it opens and the programs that it runs are there too; other
// goroutines, and so subtests, are not.
func Namespace(t testing.TB) {
	t.Helper()
	Root(t)
	runtime.LockOSThread() // never unlocked, so the thread ends with the test
	Require(t, "a network namespace", unix.Unshare(unix.CLONE_NEWNET))
}

// Batch has ip or tc carry out lines of commands, and returns what it prints.
func Batch(t testing.TB, tool, lines string) string {
	t.Helper()
	cmd := exec.Command(Tool(t, tool), "-batch", "-")
	cmd.Stdin = strings.NewReader(lines)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", tool, err, out)
	}
	return string(out)
}
