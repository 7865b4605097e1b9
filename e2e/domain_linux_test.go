package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
)

const (
	// fiveInARow is the smallest domain. bob is 198.18.3.2.
	fiveInARow = "alice in core out bob"
	bottleneck = "link.to-out = {rate = '10Mbit', aqm = 'lbm'}\n"
	metricsKey = "metrics = '127.0.0.1:9464'\n"
	// routers stands in the place of a data path, for a domain of IntServ routers.
	routers = "routers"
)

// daemon starts a role with exactly this file, and waits until it runs.
func (n *network) daemon(node, role, file string) *process {
	n.t.Helper()
	n.daemons[node] = n.startAs(nil, node, n.daemonProgram, role, "-c", n.file(node+".toml", file)).expect("msg=running")
	return n.daemons[node]
}

// sides returns a gateway's keys edge and core. A neighbour with no other cable is a host.
func (n *network) sides(node string) string {
	var edge, core []string
	for _, neighbour := range n.neighbours(node) {
		if len(n.neighbours(neighbour)) == 1 {
			edge = append(edge, "'to-"+neighbour+"'")
		} else {
			core = append(core, "'to-"+neighbour+"'")
		}
	}
	return fmt.Sprintf("edge = [%s]\ncore = [%s]\n", strings.Join(edge, ", "), strings.Join(core, ", "))
}

func (n *network) gateway(node, keys string) *process {
	n.t.Helper()
	return n.daemon(node, "gateway", fmt.Sprintf("datapath = %q\n%s%s", n.datapath, n.sides(node), keys))
}

func (n *network) node(node, keys string) *process {
	n.t.Helper()
	return n.daemon(node, "node", fmt.Sprintf("datapath = %q\n%s", n.datapath, keys))
}

// router limits the last of a node's cables to 10 Mbit/s.
func (n *network) router(node, keys string) {
	n.t.Helper()
	ends := n.neighbours(node)
	n.daemon(node, "router", fmt.Sprintf("link.to-%s = {}\nlink.to-%s = {rate = '10Mbit'}\n%s", ends[0], ends[1], keys))
}

// newDomain starts fiveInARow. Each daemon that speaks RSVP gets the keys.
func newDomain(t testing.TB, datapath, keys string) *network {
	t.Helper()
	n := newNetwork(t, datapath, fiveInARow)
	if datapath == routers {
		for _, node := range []string{"in", "core", "out"} {
			n.router(node, keys)
		}
		return n
	}
	n.gateway("in", keys)
	n.node("core", bottleneck)
	n.gateway("out", keys)
	return n
}

// onEachPath runs a test on each data path at once, and on those of more.
func onEachPath(t *testing.T, test func(t testing.TB, datapath string), more ...string) {
	t.Parallel()
	for _, datapath := range slices.Concat(kernelsPaths(), more) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			steadily(t, func(t testing.TB) { test(t, datapath) })
		})
	}
}

// onEveryDomain runs a test on fiveInARow with each data path, and with routers.
func onEveryDomain(t *testing.T, keys string, test func(t testing.TB, n *network)) {
	onEachPath(t, func(t testing.TB, datapath string) { test(t, newDomain(t, datapath, keys)) }, routers)
}

// restart kills a node's daemon, and starts another after a while.
func (n *network) restart(node string, away time.Duration) {
	n.t.Helper()
	old := n.daemons[node]
	old.stop(syscall.SIGKILL)
	time.Sleep(away)
	n.daemons[node] = n.startAs(nil, node, n.daemonProgram, old.Args[1:]...).expect("msg=running")
}

// edit changes a daemon's file, and has it read again.
func (n *network) edit(node, from, to string) *process {
	n.t.Helper()
	d := n.daemons[node]
	text, err := os.ReadFile(d.Args[3])
	must(n.t, err)
	n.file(node+".toml", strings.Replace(string(text), from, to, 1))
	must(n.t, d.Process.Signal(syscall.SIGHUP))
	return d
}

func (n *network) status(node string, request control.Request) (status control.Status) {
	n.t.Helper()
	n.in(node, func() {
		var err error
		status, err = control.Ask("", request)
		must(n.t, err)
	})
	return status
}

// await waits until a node's status is as wanted.
func (n *network) await(node, what string, wanted func(control.Status) bool) {
	n.t.Helper()
	eventually(n.t, func() error {
		s := n.status(node, control.Request{Sessions: true, Peers: true, Queues: true})
		shown := s // wanted may change the lists
		shown.Sessions, shown.Peers = slices.Clone(s.Sessions[:min(len(s.Sessions), 4)]), slices.Clone(s.Peers)
		if !wanted(s) {
			text, _ := json.Marshal(shown)
			return fmt.Errorf("%s does not have %s:\n%.4000s", node, what, text)
		}
		return nil
	})
}

// reserved is for await: so many flows have that rate.
func reserved(flows int, rate int64) func(control.Status) bool {
	return func(s control.Status) bool {
		return len(slices.DeleteFunc(s.Sessions, func(s control.Session) bool { return s.ReservedBps != rate })) == flows
	}
}

// scrape returns the metrics of a daemon that has the metricsKey.
func (n *network) scrape(node string) []byte {
	n.t.Helper()
	var conn net.Conn
	n.in(node, func() {
		var err error
		conn, err = net.Dial("tcp", "127.0.0.1:9464")
		must(n.t, err)
	})
	defer conn.Close()
	_, err := fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	must(n.t, err)
	answer, err := io.ReadAll(conn)
	must(n.t, err)
	_, body, _ := bytes.Cut(answer, []byte("\r\n\r\n"))
	return body
}
