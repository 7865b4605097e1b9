package e2e

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/testbed"
)

// startLab returns a lab in its own process group, once its traffic runs.
func startLab(t testing.TB, flags []string) (cmd *exec.Cmd, dir string) {
	t.Helper()
	dir = filepath.Join(t.TempDir(), "out")
	cmd = exec.Command("loadgate", append([]string{"lab", "run", "voice", "--out", dir}, flags...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	stderr, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	var said string
	for lines := bufio.NewReader(stderr); !strings.Contains(said, "flows"); {
		line, err := lines.ReadString('\n')
		said += line
		if err != nil {
			t.Fatalf("got %q, %v; want progress", said, err)
		}
	}
	return cmd, dir
}

func TestCtrlCLeavesAPartialResult(t *testing.T) {
	t.Parallel()
	onRealPackets(t, func(t *trial, flags ...string) {
		cmd, dir := startLab(t, flags)
		if err := syscall.Kill(-cmd.Process.Pid, syscall.SIGINT); err != nil { // as a terminal does
			t.Fatal(err)
		}
		if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 1 {
			t.Errorf("ended with %v", err)
		}
		if s := t.read(dir).Points[0].Runs[0].Summary; !s.Partial || s.To >= 80 || testenv.Named(t, s.Traffic, "voice").Received == 0 {
			t.Errorf("summary %+v", s)
		}
		if page, err := os.ReadFile(testbed.ReportPath(dir)); !bytes.Contains(page, []byte("stopped early")) {
			t.Errorf("the report does not say that it is partial: %v", err)
		}
	})
}

func descendants(pid string) (all []string) {
	lists, _ := filepath.Glob("/proc/" + pid + "/task/*/children")
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for _, child := range strings.Fields(string(children)) {
			all = slices.Concat(all, []string{child}, descendants(child))
		}
	}
	return all
}

func TestARigThatWasHeldUpSaysSo(t *testing.T) {
	t.Parallel()
	needNamespaces(t)
	cmd, dir := startLab(t, slices.Concat([]string{"--engine", "netns"}, oneFlow(`rate="100kbit"`), set("duration=3s")))
	rig, err := strconv.Atoi(descendants(fmt.Sprint(cmd.Process.Pid))[0])
	must(t, err)
	must(t, syscall.Kill(rig, syscall.SIGSTOP))
	time.Sleep(time.Second)
	must(t, syscall.Kill(rig, syscall.SIGCONT), cmd.Wait())
	outcome, err := testbed.Read(dir)
	must(t, err)
	wantMatches(t, []byte(strings.Join(outcome.Warnings(), "\n")), `the machine (stalled|could not keep up)`, `the nodes were once read \d{3,} ms late`)
}

// Rules live in the namespaces, and those only while a process holds them.
func TestSIGKILLLeavesNothing(t *testing.T) {
	t.Parallel()
	onRealPackets(t, func(t *trial, flags ...string) {
		cmd, _ := startLab(t, flags)
		processes := descendants(fmt.Sprint(cmd.Process.Pid))
		if len(processes) != 6 {
			t.Fatalf("%d processes; want the rig and five nodes", len(processes))
		}
		own, _ := os.Readlink("/proc/self/ns/net")
		mounts, _ := os.ReadFile("/proc/self/mountinfo")
		for _, pid := range processes {
			if ns, err := os.Readlink("/proc/" + pid + "/ns/net"); err != nil || ns == own || bytes.Contains(mounts, []byte(ns)) {
				t.Errorf("process %s is in %q, %v; want an anonymous namespace", pid, ns, err)
			}
		}
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		alive := func(pid string) bool { _, err := os.Readlink("/proc/" + pid + "/ns/net"); return err == nil }
		for end := time.Now().Add(10 * time.Second); slices.ContainsFunc(processes, alive); time.Sleep(20 * time.Millisecond) {
			if time.Now().After(end) {
				t.Fatalf("some of %v live on", processes)
			}
		}
	})
}

// The demo is also two labs at once.
func TestDemoWithoutPrivilege(t *testing.T) {
	t.Parallel()
	needNamespaces(t)
	measure(t, func(t *trial) {
		dir, err := os.MkdirTemp("", "demo") // t.TempDir is closed to other users
		must(t, err)
		defer os.RemoveAll(dir)
		must(t, os.Chmod(dir, 0o777))
		cmd := exec.Command("loadgate", "demo")
		cmd.Dir = dir
		if os.Geteuid() == 0 {
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: nobody}
		}
		wantMatches(t, output(t, cmd), `With load control, \d+ of \d+ callers heard a busy tone, and the calls lost (nothing|too little)`,
			`Without it, nobody heard a busy tone, and the calls broke up`, `Engine netns, data path nfqueue`)
		folders, _ := filepath.Glob(filepath.Join(dir, "results", "demo-*"))
		if len(folders) != 1 {
			t.Fatalf("result folders: %v", folders)
		}
		t.read(folders[0])
	})
}

func TestAutoFallsBackToTheSimulator(t *testing.T) {
	t.Parallel()
	needNamespaces(t)
	cmd := exec.Command("loadgate", "demo", "--out", t.TempDir())
	// A user with no identity in its namespace may make no more of them.
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Error(err)
	}
	wantMatches(t, out, `Using the simulator, because network namespaces are not available`, `Engine sim`)
}

func TestTheManualPageByHand(t *testing.T) {
	t.Parallel()
	for _, tool := range []string{"bash", "tc", "nft", "sysctl"} {
		testenv.Tool(t, tool)
	}
	needNamespaces(t)
	page, err := os.ReadFile("../docs/by-hand.md")
	if err != nil {
		t.Fatal(err)
	}
	var blocks []string
	for _, match := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(page, -1) {
		blocks = append(blocks, string(match[1]))
	}
	const installed = `echo "installed: $(for n in in core out; do ip netns exec $n nft list tables; tc -n $n qdisc; done | grep -c -e table -e tbf)"` + "\n"
	stop := len(blocks) - 2
	script := slices.Concat([]string{"set -e; PATH=$PATH:/usr/sbin:/sbin; mount -t tmpfs none /run\n"},
		blocks[:stop], []string{installed, blocks[stop], installed, blocks[stop+1]})

	cmd := exec.CommandContext(t.Context(), "bash", "-c", strings.Join(script, ""))
	cmd.Dir, cmd.SysProcAttr = t.TempDir(), ownUser(syscall.CLONE_NEWNET|syscall.CLONE_NEWNS|syscall.CLONE_NEWPID)
	out := output(t, cmd)
	t.Logf("%s", out)
	wantMatches(t, out,
		`admitted: 1.80 Mbit/s for udp 198.18.0.1:\d+ > 198.18.3.2:5004`,
		`1\.[78]\d Mbit/s  loss 0%  delay \d`,
		`refused: admission control failure: requested bandwidth unavailable \(at 198.18.1.1\); the link from 198.18.2.1 has no room\n(.*\n)*send exited with 1`,
		`reserved +198.18.0.1 +198.18.2.2 +1.80 Mbit/s`,
		`198.18.2.2 +(8[6-9]|9[0-4])\.\d%`,
		`east +lbm +2.00 Mbit/s`,
		`(?s)installed: (4|10)\n.*installed: 0\n`, // 10 with the tables that set ECN in a user namespace
	)
	if bytes.Contains(out, []byte("with ECN bits")) {
		t.Error("the receiver saw ECN bits")
	}
}
