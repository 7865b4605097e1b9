package e2e

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/cli"
	"github.com/loadgate/loadgate/internal/daemon/command"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

// programs are what the test binary is under other names. So the programs are built
// as the tests are, also with the race detector, and a guest needs no compiler.
var programs = map[string]func(){
	"loadgate":   cli.Main,
	"loadgated":  func() { command.Main(command.Loadgated()) },
	"bare-relay": bareRelay,
	"squat":      squat,
}

// bin holds the programs, for any user, and leads the PATH.
var bin string

func TestMain(m *testing.M) {
	if program := programs[filepath.Base(os.Args[0])]; program != nil {
		program()
		return
	}
	// The parallel tests mostly wait. A -parallel on the command line still wins.
	err := errors.Join(flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0))), installPrograms())
	defer os.RemoveAll(bin)
	if err != nil {
		panic(err)
	}
	outrankOtherPackages()
	m.Run()
}

// outrankOtherPackages keeps their compilers and simulations, which "go test" runs
// at the same time, from delaying packets. Only root may; others can pass -p 1.
func outrankOtherPackages() {
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		_ = syscall.Setpriority(syscall.PRIO_PROCESS, id, -15)
	}
}

// build compiles a program, behind all that handles packets, and returns its path.
func build(t testing.TB, source, folder string) string {
	t.Helper()
	program := filepath.Join(folder, filepath.Base(source))
	output(t, exec.Command("nice", "-n", "30", "go", "build", "-C", source, "-o", program))
	return program
}

func installPrograms() error {
	self, err := os.ReadFile("/proc/self/exe")
	if err != nil {
		return err
	}
	bin, err = os.MkdirTemp("", "loadgate-bin")
	if err != nil {
		return err
	}
	first := filepath.Join(bin, "test")
	err = errors.Join(os.Chmod(bin, 0o755), os.WriteFile(first, self, 0o755), os.Setenv("PATH", bin+":"+os.Getenv("PATH")+":/usr/sbin:/sbin"))
	for name := range programs {
		err = errors.Join(err, os.Link(first, filepath.Join(bin, name)))
	}
	return err
}

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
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

// eventually polls, and fails the test with what holds last said.
func eventually(t testing.TB, holds func() error) {
	t.Helper()
	patience := 20 * time.Second
	if inGuest() {
		patience *= 4
	}
	for end := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		if err := holds(); err == nil || time.Now().After(end) {
			must(t, err)
			return
		}
	}
}

func matches(text, pattern string) error {
	if !regexp.MustCompile(pattern).MatchString(text) {
		return fmt.Errorf("no match for %s in:\n%.5000s", pattern, text)
	}
	return nil
}

func wantMatches(t testing.TB, text []byte, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if err := matches(string(text), pattern); err != nil {
			t.Errorf("%v", err)
		}
	}
}

var near = testenv.Near
