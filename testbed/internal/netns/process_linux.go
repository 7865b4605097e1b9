package netns

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/loadgate/loadgate/internal/daemon/control"
	"github.com/loadgate/loadgate/internal/datapath/netdev"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// process is a daemon or a host, in its node's namespace.
type process struct {
	node    *scenario.Node
	ns      netdev.Namespace
	os      *os.Process
	logPath string
	exited  chan struct{}
	worker  *worker // a host's or a box's
	// ahead is how far its clock is ahead of the rig's.
	ahead time.Duration
}

func (r *rig) nodeFile(node *scenario.Node, suffix string) string {
	return filepath.Join(r.Dir, "nodes", node.Name+suffix)
}

func (r *rig) launch(node *scenario.Node, cmd *exec.Cmd, logSuffix string) (*process, error) {
	p := &process{node: node, ns: r.namespaces[node.Index], logPath: r.nodeFile(node, logSuffix), exited: make(chan struct{})}
	log, err := os.Create(p.logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stderr = log
	// Each has one busy goroutine at a time; idle threads would only spin.
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1")
	if err := p.ns.Do(cmd.Start); err != nil {
		return nil, fmt.Errorf("start %s: %w", node.Name, err)
	}
	p.os = cmd.Process
	go func() {
		_, _ = cmd.Process.Wait()
		close(p.exited)
	}()
	return p, nil
}

// failure prefers the process's own last words to err.
func (p *process) failure(err error) error {
	select {
	case <-p.exited:
		log, _ := os.ReadFile(p.logPath)
		log = bytes.TrimSpace(log)
		return fmt.Errorf("%s has stopped: %s (see %s)", p.node.Name, log[bytes.LastIndexByte(log, '\n')+1:], p.logPath)
	case <-time.After(time.Second):
		return fmt.Errorf("%s: %w", p.node.Name, err)
	}
}

func (r *rig) writeDaemonFile(node *scenario.Node, now time.Duration) (command, path string, err error) {
	command, file, err := r.scenario.DaemonFile(node, r.Datapath, r.scenario.Budget(), now)
	if err != nil || command == "" {
		return "", "", err
	}
	path = r.nodeFile(node, ".toml")
	return command, path, result.WriteFile(path, file)
}

func (r *rig) startDaemon(node *scenario.Node) error {
	command, path, err := r.writeDaemonFile(node, 0)
	if err != nil || command == "" {
		return err
	}
	p, err := r.launch(node, exec.Command(r.Program, command, "-c", path), ".log")
	if err == nil {
		r.daemons = append(r.daemons, p)
	}
	return err
}

func (p *process) status(request control.Request) (status control.Status, err error) {
	err = p.ns.Do(func() (err error) {
		status, err = control.Ask("", request)
		return err
	})
	return status, err
}

// awaitDaemon returns once the daemon answers, which it does only when it forwards.
func (p *process) awaitDaemon() error {
	giveUp := time.After(time.Minute)
	for {
		_, err := p.status(control.Request{})
		if err == nil {
			return nil
		}
		select {
		case <-p.exited:
			return p.failure(err)
		case <-giveUp:
			return p.failure(err)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func (r *rig) startHost(node *scenario.Node) error {
	w, err := newWorker(exec.Command(r.Program, workerArgs("host")...))
	if err != nil {
		return err
	}
	p, err := r.launch(node, w.cmd, ".host.log")
	if err != nil {
		return err
	}
	p.worker = w
	r.hosts = append(r.hosts, p)
	if err := cmp.Or(w.to.Encode(hostJob{r.Scenario, node.Name}), w.from.Decode(&hostReport{})); err != nil {
		return p.failure(err)
	}
	return nil
}

// order gives all hosts an order, and then collects their reports.
func (r *rig) order(order hostOrder) ([]hostReport, error) {
	sendErrs := make([]error, len(r.hosts))
	for i, p := range r.hosts {
		if !order.Epoch.IsZero() {
			order.Start = order.Epoch.Add(p.ahead)
		}
		sendErrs[i] = p.worker.to.Encode(order)
	}
	reports := make([]hostReport, len(r.hosts))
	for i, p := range r.hosts {
		if err := errors.Join(sendErrs[i], p.worker.from.Decode(&reports[i])); err != nil {
			return nil, p.failure(err)
		}
		if reports[i].Failure != "" {
			return nil, fmt.Errorf("%s: %s", p.node.Name, reports[i].Failure)
		}
	}
	return reports, nil
}
