//go:build unix

package freebsd

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

// The jails stand in a row. Cable i is 198.18.i.0/24 and 2001:db8:i::/64, from host 1 on
// one jail's interface east to host 2 on the next one's west.
var row = []string{"alice", "in", "core", "out", "bob"}

const (
	bob4, bob6 = "198.18.3.2", "2001:db8:3::2"
	// The link is slow enough for an emulated machine.
	narrowLink = "link.east = {rate = '400kbit', buffer = '32kB', aqm = 'lbm'}\n"
)

type domain struct {
	t       *testing.T
	dir     string
	daemons map[string]*process
}

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func jailOf(node string) string { return fmt.Sprintf("loadgate%d_%s", os.Getpid(), node) }

// newJails returns the row with its routes, an open firewall in each jail, and no daemon.
func newJails(t *testing.T) *domain {
	if runtime.GOOS != "freebsd" {
		t.Skip("this test is for FreeBSD; see the package's comment")
	}
	testenv.Root(t)
	testenv.Require(t, "ipfw and ipdivert (start your firewall before you load that one)", exec.Command("/sbin/kldstat", "-q", "-m", "ipdivert").Run())
	dir, err := os.MkdirTemp("", "jails")
	must(t, err, os.Chmod(dir, 0o755))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	d := &domain{t: t, dir: dir, daemons: map[string]*process{}}
	for _, node := range row {
		testenv.Output(t, "jail", "-c", "name="+jailOf(node), "path=/", "vnet", "persist")
		t.Cleanup(func() { testenv.Output(t, "jail", "-r", jailOf(node)) })
		d.sh(node, "ipfw -q add 65000 allow ip from any to any; sysctl net.inet6.ip6.dad_count=0 net.inet6.ip6.fw.deny_unknown_exthdrs=0; ifconfig lo0 127.0.0.1/8 up")
	}
	for i, node := range row[:len(row)-1] {
		east := strings.TrimSpace(testenv.Output(t, "ifconfig", "epair", "create"))
		west := strings.TrimSuffix(east, "a") + "b"
		testenv.Output(t, "sh", "-ec", fmt.Sprintf("ifconfig %s vnet %s; ifconfig %s vnet %s", east, jailOf(node), west, jailOf(row[i+1])))
		t.Cleanup(func() { // only the machine that has made a pair can destroy it
			d.sh(node, "ifconfig east name "+east)
			d.sh(row[i+1], "ifconfig west name "+west)
			testenv.Output(t, "sh", "-ec", fmt.Sprintf("ifconfig %s -vnet %s; ifconfig %s -vnet %s; ifconfig %[1]s destroy", east, jailOf(node), west, jailOf(row[i+1])))
		})
		const plug = "ifconfig %s name %s; ifconfig %[2]s 198.18.%d.%d/24 up; ifconfig %[2]s inet6 2001:db8:%[3]d::%[4]d/64 -ifdisabled"
		d.sh(node, fmt.Sprintf(plug, east, "east", i, 1))
		d.sh(row[i+1], fmt.Sprintf(plug, west, "west", i, 2))
	}
	for i, node := range row {
		script := map[bool]string{true: "sysctl net.inet.ip.forwarding=1 net.inet6.ip6.forwarding=1\n"}[i > 0 && i < len(row)-1]
		const route = "route add -net 198.18.%d.0/24 198.18.%d.%d; route -6 add -net 2001:db8:%[1]d::/64 2001:db8:%[2]d::%[3]d\n"
		for cable := range len(row) - 1 {
			if cable > i {
				script += fmt.Sprintf(route, cable, i, 2)
			} else if cable < i-1 {
				script += fmt.Sprintf(route, cable, i-1, 1)
			}
		}
		d.sh(node, script)
	}
	return d
}

// newDomain also starts two gateways and a node.
func newDomain(t *testing.T) *domain { return newJails(t).startAll() }

func (d *domain) startAll() *domain {
	d.daemon("in", "gateway", "edge = ['west']\ncore = ['east']")
	d.daemon("core", "node", narrowLink)
	d.daemon("out", "gateway", "edge = ['east']\ncore = ['west']")
	return d
}

func (d *domain) sh(node, script string) string {
	d.t.Helper()
	return testenv.Output(d.t, "jexec", jailOf(node), "sh", "-ec", script)
}

func (d *domain) socket(node string) string { return filepath.Join(d.dir, node+".sock") }

// file writes a daemon's. The jails share their files, so each needs a socket of its own.
func (d *domain) file(node, text string) string {
	path := filepath.Join(d.dir, node+".toml")
	must(d.t, os.WriteFile(path, fmt.Appendf(nil, "socket = %q\n%s", d.socket(node), text), 0o600))
	return path
}

func (d *domain) daemon(node, role, text string) *process {
	d.t.Helper()
	d.daemons[node] = d.start(node, "loadgate", role, "-c", d.file(node, text)).expect("msg=running")
	d.t.Cleanup(func() {
		if d.t.Failed() {
			d.t.Logf("%s:\n%s", node, d.daemons[node].text())
		}
	})
	return d.daemons[node]
}

func (d *domain) status(node string) control.Status {
	d.t.Helper()
	status, err := control.Ask(d.socket(node), control.Request{Sessions: true, Peers: true, Queues: true})
	must(d.t, err)
	return status
}

func (d *domain) eventually(holds func() error) {
	d.t.Helper()
	for end := time.Now().Add(20 * time.Second); ; time.Sleep(200 * time.Millisecond) {
		if err := holds(); err == nil || time.Now().After(end) {
			must(d.t, err)
			return
		}
	}
}

func (d *domain) await(node, what string, wanted func(control.Status) bool) {
	d.t.Helper()
	d.eventually(func() error {
		if s := d.status(node); !wanted(s) {
			return fmt.Errorf("%s does not have %s: %+v\n%s", node, what, s, d.daemons[node].text())
		}
		return nil
	})
}

// process is a program that runs in a jail, until the test ends.
type process struct {
	*exec.Cmd
	d      *domain
	mu     sync.Mutex
	output bytes.Buffer
	exited chan struct{}
}

func (d *domain) start(node, program string, args ...string) *process {
	d.t.Helper()
	return d.startAs("root", node, program, args...)
}

func (d *domain) startAs(user, node, program string, args ...string) *process {
	d.t.Helper()
	p := &process{Cmd: exec.Command("jexec", append([]string{"-U", user, jailOf(node), filepath.Join(bin, program)}, args...)...), d: d, exited: make(chan struct{})}
	p.Stdout, p.Stderr = p, p
	must(d.t, p.Start())
	go func() {
		_ = p.Wait()
		close(p.exited)
	}()
	d.t.Cleanup(func() { p.stop(syscall.SIGKILL) })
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

func matches(text, pattern string) error {
	if !regexp.MustCompile(pattern).MatchString(text) {
		return fmt.Errorf("no match for %s in:\n%.3000s", pattern, text)
	}
	return nil
}

func (p *process) expect(pattern string) *process {
	p.d.t.Helper()
	p.d.eventually(func() error { return matches(p.text(), pattern) })
	return p
}
