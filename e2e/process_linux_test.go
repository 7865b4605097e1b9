package e2e

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// process is a program that is running on a node, until the test ends.
type process struct {
	*exec.Cmd
	t      testing.TB
	mu     sync.Mutex
	output bytes.Buffer
	exited chan struct{}
}

// crashed is in a failure that no stall excuses.
const crashed = "has raced or crashed"

var nobody = &syscall.Credential{Uid: 65534, Gid: 65534}

// start runs loadgate as root.
func (n *network) start(node string, args ...string) *process {
	n.t.Helper()
	return n.startAs(nil, node, "loadgate", args...)
}

func (n *network) startAs(user *syscall.Credential, node, program string, args ...string) *process {
	n.t.Helper()
	cmd := exec.Command(program, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
	return n.launch(node, cmd)
}

func (n *network) launch(node string, cmd *exec.Cmd) *process {
	n.t.Helper()
	p := &process{Cmd: cmd, t: n.t, exited: make(chan struct{})}
	p.Stdout, p.Stderr = p, p
	n.in(node, func() { must(n.t, p.Start()) })
	go func() {
		_ = p.Wait()
		close(p.exited)
	}()
	n.t.Cleanup(func() {
		p.stop(syscall.SIGKILL)
		if text := p.text(); strings.Contains(text, "DATA RACE") || strings.Contains(text, "\ngoroutine ") {
			n.t.Errorf("%v on %s %s:\n%s", p.Args, node, crashed, text)
		}
	})
	return p
}

func (p *process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(b)
}

func (p *process) text() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

func (p *process) stop(signal syscall.Signal) {
	_ = p.Process.Signal(signal)
	<-p.exited
}

// expect waits for the output to match.
func (p *process) expect(pattern string) *process {
	p.t.Helper()
	eventually(p.t, func() error {
		if err := matches(p.text(), pattern); err != nil {
			return fmt.Errorf("%v: %w", p.Args[1:], err)
		}
		return nil
	})
	return p
}
