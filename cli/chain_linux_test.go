package cli

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/internal/test/testenv"
)

// chain is a row of network namespaces, as in the manual's page by hand. Cable i
// is 198.18.i.0/24 and 2001:db8:i::/64, with host 1 at its west end and 2 at its east.
type chain struct {
	t     testing.TB
	nodes map[string]netdev.Namespace
	dir   string // that anybody can read
}

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func newChain(t testing.TB, names ...string) *chain {
	testenv.Root(t)
	dir, err := os.MkdirTemp("", "chain")
	must(t, err, os.Chmod(dir, 0o755))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	testenv.Output(t, "sh", "-c", `cp "$(command -v loadgate)" "$0"`, dir)
	c := &chain{t, map[string]netdev.Namespace{}, dir}
	for i, name := range names {
		ns, err := netdev.NewNamespace()
		must(t, err)
		t.Cleanup(func() { _ = ns.Close() })
		c.nodes[name] = ns
		c.in(name, func() {
			must(t, netdev.SetSysctl("ipv6/conf/default/accept_dad", "0"))
			if i > 0 && i < len(names)-1 {
				must(t, netdev.SetSysctl("ipv4/ip_forward", "1"), netdev.SetSysctl("ipv6/conf/all/forwarding", "1"))
			}
		})
		if i > 0 {
			c.ip(names[i-1], "link add name east type veth peer name west netns /proc/%d/fd/%d", os.Getpid(), ns.Fd())
		}
	}
	for i, name := range names {
		c.ip(name, "link set dev lo up")
		if i > 0 {
			c.plug(name, "west", i-1, 2, 0, i-1)
		}
		if i < len(names)-1 {
			c.plug(name, "east", i, 1, i+1, len(names)-1)
		}
	}
	return c
}

// plug gives an interface its addresses, and routes to the cables from first up to end.
func (c *chain) plug(node, iface string, cable, host, first, end int) {
	lines := fmt.Sprintf("link set dev %s up\naddress add 198.18.%d.%d/24 dev %[1]s\naddress add 2001:db8:%[2]d::%[3]d/64 dev %[1]s", iface, cable, host)
	for far := first; far < end; far++ {
		lines += fmt.Sprintf("\nroute add 198.18.%d.0/24 via 198.18.%d.%d\nroute add 2001:db8:%[1]d::/64 via 2001:db8:%[2]d::%[3]d", far, cable, 3-host)
	}
	c.ip(node, "%s", lines)
	c.in(node, func() { must(c.t, netdev.DisableOffloads(iface)) })
}

func (c *chain) in(node string, f func()) {
	c.t.Helper()
	must(c.t, c.nodes[node].Do(func() error { f(); return nil }))
}

func (c *chain) ip(node, format string, args ...any) {
	c.t.Helper()
	c.in(node, func() { testenv.Batch(c.t, "ip", fmt.Sprintf(format+"\n", args...)) })
}

func (c *chain) file(name, text string) string {
	path := filepath.Join(c.dir, name)
	must(c.t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// process is a program that is running on a node.
type process struct {
	*exec.Cmd
	t      testing.TB
	mu     sync.Mutex
	output bytes.Buffer
	exited chan struct{}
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

var nobody = &syscall.Credential{Uid: 65534, Gid: 65534}

// start runs loadgate as root.
func (c *chain) start(node string, args ...string) *process {
	return c.startAs(nil, node, "loadgate", args...)
}

func (c *chain) startAs(user *syscall.Credential, node, program string, args ...string) *process {
	c.t.Helper()
	p := &process{Cmd: exec.Command(filepath.Join(c.dir, program), args...), t: c.t, exited: make(chan struct{})}
	p.Stdout, p.Stderr, p.SysProcAttr = p, p, &syscall.SysProcAttr{Credential: user}
	c.in(node, func() { must(c.t, p.Start()) })
	go func() {
		_ = p.Wait()
		close(p.exited)
	}()
	c.t.Cleanup(func() { p.stop(syscall.SIGKILL) })
	return p
}

func (p *process) stop(signal syscall.Signal) {
	_ = p.Process.Signal(signal)
	<-p.exited
}

// eventually polls, and fails the test with what holds last said.
func eventually(t testing.TB, holds func() error) {
	t.Helper()
	for end := time.Now().Add(20 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		if err := holds(); err == nil || time.Now().After(end) {
			must(t, err)
			return
		}
	}
}

// expect waits for the output to match.
func (p *process) expect(pattern string) *process {
	p.t.Helper()
	eventually(p.t, func() error {
		if text := p.text(); !regexp.MustCompile(pattern).MatchString(text) {
			return fmt.Errorf("%v: no match for %s in:\n%s", p.Args[1:], pattern, text)
		}
		return nil
	})
	return p
}

func (c *chain) daemon(node, role, file string) *process {
	c.t.Helper()
	return c.start(node, role, "-c", c.file(node+".toml", file)).expect("msg=running")
}

func (c *chain) status(node string, request control.Request) (status control.Status) {
	c.t.Helper()
	c.in(node, func() {
		var err error
		status, err = control.Ask("", request)
		must(c.t, err)
	})
	return status
}

// await waits until a node's status is as wanted.
func (c *chain) await(node, what string, wanted func(control.Status) bool) {
	c.t.Helper()
	eventually(c.t, func() error {
		if s := c.status(node, control.Request{Sessions: true, Peers: true, Queues: true}); !wanted(s) {
			var text bytes.Buffer
			_ = printJSON(&text, s)
			return fmt.Errorf("%s does not have %s:\n%.3000s", node, what, text.String())
		}
		return nil
	})
}

// The files of the three nodes between alice and bob, for each kind of network.
const (
	ingressFile = "edge = ['west']\ncore = ['east']\n"
	egressFile  = "edge = ['east']\ncore = ['west']\n"
	nodeFile    = "link.east = {rate = '10Mbit', aqm = 'lbm'}\n"
	routerFile  = "link.west = {}\nlink.east = {rate = '10Mbit'}\n"
)

// newNetwork starts a domain on a data path, or three routers. Each daemon that speaks RSVP gets the keys.
func newNetwork(t testing.TB, kind, keys string) (c *chain, daemons map[string]*process) {
	c, daemons = newChain(t, "alice", "in", "core", "out", "bob"), map[string]*process{}
	for node, file := range map[string]string{"in": ingressFile + keys, "core": nodeFile, "out": egressFile + keys} {
		switch {
		case kind == "routers":
			daemons[node] = c.daemon(node, "router", routerFile+keys)
		case node == "core":
			daemons[node] = c.daemon(node, "node", file+"\ndatapath = '"+kind+"'")
		default:
			daemons[node] = c.daemon(node, "gateway", file+"\ndatapath = '"+kind+"'")
		}
	}
	return c, daemons
}

func onEveryNetwork(t *testing.T, keys string, test func(t *testing.T, c *chain)) {
	t.Parallel()
	for _, kind := range []string{"bpf", "nfqueue", "routers"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			c, _ := newNetwork(t, kind, keys)
			test(t, c)
		})
	}
}
