package netns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// RunOn runs a scenario on a box for each node. The ports of s have the names of
// the boxes' interfaces. Each box clears up when its connection ends.
func RunOn(ctx context.Context, s *scenario.Scenario, boxes map[string]Box, options Options, progress func(result.Progress)) (*result.Result, error) {
	text, err := s.Encode()
	if err := cmp.Or(checkReal(s), err, os.MkdirAll(filepath.Join(options.Dir, "nodes"), 0o777)); err != nil {
		return nil, err
	}
	r := &rig{rigJob: rigJob{Scenario: text, Options: options}, scenario: s, onBoxes: true}
	defer r.closeConnections()
	for _, node := range s.Network.Nodes {
		if err := r.call(node, boxes[node.Name]); err != nil {
			return nil, err
		}
	}
	// The answer to a first order says that a box is ready.
	if _, err := r.order(hostOrder{Ping: true}); err != nil {
		return nil, err
	}
	before, err := r.readClocks()
	if err != nil {
		return nil, err
	}
	for i, p := range r.hosts {
		p.ahead, r.lead = before[i].ahead, max(r.lead, 4*before[i].within)
	}
	res, err := r.measure(ctx, progress, func() error { return nil })
	if err != nil {
		return nil, err
	}
	after, err := r.readClocks()
	if err != nil {
		return nil, err
	}
	return res, r.describeBoxes(res, before, after)
}

func (r *rig) call(node *scenario.Node, box Box) error {
	w, err := newWorker(box.Shell(workerArgs("box")...))
	if err != nil {
		return err
	}
	p := &process{node: node, worker: w, logPath: r.nodeFile(node, ".ssh.log"), exited: make(chan struct{})}
	log, err := os.Create(p.logPath)
	if err != nil {
		return err
	}
	defer log.Close()
	// In its own process group it does not get the terminal's Ctrl-C.
	w.cmd.Stderr, w.cmd.SysProcAttr = log, &syscall.SysProcAttr{Setpgid: true}
	if err := w.cmd.Start(); err != nil {
		return fmt.Errorf("reach %s: %w", node.Name, err)
	}
	p.os, r.hosts = w.cmd.Process, append(r.hosts, p)
	go func() {
		_, _ = p.os.Wait()
		close(p.exited)
	}()
	job := boxJob{Scenario: r.Scenario, Options: r.Options, Node: node.Name}
	for _, port := range node.Ports {
		job.Interfaces = append(job.Interfaces, port.Name)
	}
	job.Dir = box.Dir
	if err := w.to.Encode(job); err != nil {
		return p.failure(err)
	}
	return nil
}

func (r *rig) closeConnections() {
	for _, p := range r.hosts {
		_ = p.worker.stdin.Close()
	}
	giveUp, stop := context.WithTimeout(context.Background(), 15*time.Second)
	defer stop()
	for _, p := range r.hosts {
		select {
		case <-p.exited:
		case <-giveUp.Done():
			_ = p.os.Kill()
		}
	}
}

// offset says that a clock is ahead of ours, give or take within.
type offset struct{ ahead, within time.Duration }

// readClocks takes the quickest of several round trips to each box, as NTP does.
func (r *rig) readClocks() (offsets []offset, err error) {
	for _, p := range r.hosts {
		best := offset{within: math.MaxInt64}
		for range 20 {
			var report hostReport
			asked := time.Now()
			if err := cmp.Or(p.worker.to.Encode(hostOrder{Ping: true}), p.worker.from.Decode(&report)); err != nil {
				return nil, p.failure(err)
			}
			if half := time.Since(asked) / 2; half < best.within {
				best = offset{report.Clock.Sub(asked.Round(0).Add(half)), half}
			}
		}
		offsets = append(offsets, best)
	}
	return offsets, nil
}

func (r *rig) describeBoxes(res *result.Result, before, after []offset) (err error) {
	warn := func(format string, args ...any) {
		res.Summary.Warnings = append(res.Summary.Warnings, fmt.Sprintf(format, args...))
	}
	ms := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
	res.Run.Rig.Boxes, res.Run.Kernel = map[string]result.Box{}, ""
	for i, p := range r.hosts {
		b := result.Box{Kernel: r.reports[i].Kernel, Offset: ms(before[i].ahead), Uncertainty: ms(before[i].within), Drift: ms(after[i].ahead - before[i].ahead)}
		if off := b.Uncertainty + math.Abs(b.Drift); p.node.Role == scenario.Host && off > 1 {
			warn("the clock of %s is known only to within %.1f ms, and so are the delays of its traffic", p.node.Name, off)
		}
		res.Run.Rig.Boxes[p.node.Name] = b
		if len(r.reports[i].Log) > 0 {
			err = errors.Join(err, result.WriteFile(r.nodeFile(p.node, ".log"), r.reports[i].Log))
		}
		_, _, fileErr := r.writeDaemonFile(p.node, 0)
		err = errors.Join(err, fileErr)
	}
	for _, port := range r.scenario.Network.Links {
		if l := port.Link; l.Delay > 0 || l.Loss > 0 {
			warn("link %s had its cable's own delay and loss, not the scenario's", l.Name)
		}
	}
	if r.scenario.Multipath || slices.ContainsFunc(r.scenario.Classes, (*scenario.Traffic).IsTCP) {
		warn("the boxes kept their own settings for TCP's ECN and for hashing flows onto paths")
	}
	return err
}
